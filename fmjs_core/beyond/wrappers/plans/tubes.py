"""From the optimiser's path to a proved plan: gains that hold the runs together, and a tube that fits them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, symmetric

from ...plant.equations.plant import EquationPlant
from ...proof.certificate import Certificate
from ...support.budget import spend
from .motion import has_fast_lags
from .optimiser import Path
from .plan import MOST_SUBSTEPS, Plan
from .proof import NAMES, Carried, Maps, carried, flow_of, is_in_the_region, maps_of, margins_of, spares_of

EFFORTS = (1.0, 0.1, 10.0)  # the weight of an input beside that of a state, in the gains
CLEAR = 0.01  # of each input's size, which the gains leave between its path and its bounds
PRECISE = 2e-4  # of the usual sizes: the error of a period's integration
ROUNDS, WIDER, SNUG = 12, 1.4, 1.08  # of guessing the tube, and the factors on each guess
#: The work of a substep, for itself and for each operation of each period; and that of carrying a state for a period.
OF_A_SUBSTEP, OF_AN_OPERATION, OF_A_STATE = 0.6, 1e-5, 0.007


class _Stretch(NamedTuple):
    plan: Plan
    maps: Maps


class Tubes:
    """Around one path. A good loop takes `time` periods to bring a state nearer by the factor e."""

    def __init__(
        self, inner: Certificate, plant: EquationPlant, path: Path, time: float, precision: float = PRECISE
    ) -> None:
        self._inner, self._plant, self._path, self._time = inner, plant, path, time
        self._precise = precision * min(1, 20 / time)  # the errors of a slow loop's many periods add up
        self._steered: dict[float, _Stretch] = {}
        self.periods = len(path.inputs)

    def proved(self, within: Array) -> Plan | str:
        """A plan for this box of starts; or else the name of what failed."""
        failures = []
        for effort in EFFORTS if np.isfinite(self._draft.maps.error).all() else ():
            if effort not in self._steered:
                self._steered[effort] = self._with_gains(effort)
            plan, maps = self._steered[effort]
            if isinstance(found := self._with_a_tube(replace(plan, within=within), maps), Plan):
                return found
            failures.append(found)
        return failures[0] if failures else NAMES["tube"]

    @cached_property
    def _draft(self) -> _Stretch:
        """Without gains or a tube, and with as many substeps as it needs."""
        (states, inputs), plant, n = self._path, self._plant, self._plant.states
        gains, before = np.zeros((*inputs.shape, n)), np.inf
        draft = Plan(states, np.zeros(n), 0 * states, inputs, 0 * inputs, gains, 1, has_fast_lags(plant))
        while True:
            maps = self._maps_of(draft)
            error = (maps.error / plant.sizes[:n]).max()
            # Only the error of the integration falls with more substeps, as their square. That of a disturbance stays.
            if error <= self._precise or error > 0.7 * before or draft.substeps == MOST_SUBSTEPS or not plant.exact:
                return _Stretch(draft, maps)
            doublings = np.clip(np.nan_to_num(np.log2(error / self._precise) // 3, nan=1), 1, 3)
            draft, before = replace(draft, substeps=min(draft.substeps << int(doublings), MOST_SUBSTEPS)), error

    def _maps_of(self, plan: Plan) -> Maps:
        flow = flow_of(self._plant)
        operations = (flow.rates.length + flow.jumps.length + 40 * flow.states**2) * (plan.periods * flow.modes + 150)
        spend(plan.substeps * (OF_A_SUBSTEP + OF_AN_OPERATION * operations))
        return maps_of(self._plant, plan)

    def _carried(self, plan: Plan, maps: Maps) -> Carried:
        spend(OF_A_STATE * plan.periods * (self._plant.states + 4 * self._plant.modes))
        return carried(self._plant, plan, maps)

    def _with_gains(self, effort: float) -> _Stretch:
        """Those of a time-varying LQR, with the path and inputs that its closed loop takes, to first order.

        Each mode's gain and input then change so that all modes do the same, as nearly as their inputs allow.
        """
        (draft, maps), plant, n = self._draft, self._plant, self._plant.states
        sizes, is_shared = plant.sizes, draft.inputs.shape[1] < plant.modes
        S, R = np.diag(sizes[:n] ** -2.0), effort * np.diag(sizes[n:] ** -2.0)
        X, gains, shifts = S * self._time, draft.gains.copy(), 0 * draft.inputs
        for k in reversed(range(draft.periods)):
            A, B = maps.A[k], maps.B[k]
            BXB, BXA = B.mT @ X @ B, B.mT @ X @ A
            K = -np.linalg.solve(R + _shared(BXB, is_shared), _shared(BXA, is_shared))
            if not is_shared and len(A) > 1:
                towards = np.linalg.solve(BXB + 1e-6 * R, B.mT @ X)
                K += towards @ ((A + B @ K).mean(axis=0) - (A + B @ K))
                shifts[k] = (towards @ (maps.centre[k].mean(axis=0) - maps.centre[k])[..., None])[..., 0]
            loop, gains[k] = A + B @ K, K
            X = symmetric(S + (loop.mT @ X @ loop + K.mT @ R @ K).mean(axis=0))

        lowest = np.minimum(plant.u_min + CLEAR * sizes[n:], draft.inputs)
        highest = np.maximum(plant.u_max - CLEAR * sizes[n:], draft.inputs)
        path, inputs, centres = draft.path.copy(), draft.inputs.copy(), maps.centre.copy()
        for k in range(draft.periods):
            away = path[k] - draft.path[k]
            inputs[k] = np.clip(draft.inputs[k] + shifts[k] + gains[k] @ away, lowest[k], highest[k])
            centres[k] += maps.A[k] @ away + (maps.B[k] @ (inputs[k] - draft.inputs[k])[..., None])[..., 0]
            path[k + 1] = centres[k].mean(axis=0)
        return _Stretch(replace(draft, path=path, inputs=inputs, gains=gains), maps._replace(centre=centres))

    def _with_a_tube(self, plan: Plan, maps: Maps) -> Plan | str:
        """Each guess at the tube is wider than what the last one led to. Once a guess holds, they close in."""
        plant, factor, (of_states, of_inputs) = self._plant, WIDER, spares_of(self._plant)
        runs = self._carried(plan, maps)
        for _ in range(ROUNDS):
            if not (runs.tube < plant.sizes[: plant.states]).all():
                break
            plan = replace(plan, tube=factor * runs.tube + of_states, input_tube=factor * runs.input_tube + of_inputs)
            runs = self._carried(plan, maps := self._maps_of(plan))
            so_far = _cut_short(self._first_inside(plan, runs), plan, maps, runs)
            margins = margins_of(self._inner, plant, *so_far)
            if failed := margins.failed_beyond_the_tube():
                return failed[0] if np.isfinite(runs.tube).all() else NAMES["tube"]
            if min(margins.tube, margins.snug) > 0.005:  # which leaves another machine's rounding no say
                return so_far[0]
            if margins.tube > 0:
                (plan, maps, runs), factor = so_far, SNUG
        return NAMES["tube"]

    def _first_inside(self, plan: Plan, runs: Carried) -> int:
        """The first sample at which the inner design can take over; or else the last."""
        for k in np.flatnonzero(levels_in(self._inner, plan.path[1:]) < 1).tolist():
            if is_in_the_region(self._inner, self._plant, plan.path[k + 1], runs.sets[k + 1]):
                return k + 1
        return plan.periods


def levels_in(inner: Certificate, states: Array) -> Array:
    """Of states [sample, state], in the mode in which each is furthest out."""
    with np.errstate(all="ignore"):
        levels = [inner.region(i).levels(np.nan_to_num(states.T)) for i in range(inner.plant.readings)]
    return np.where(np.isfinite(states).all(axis=1), np.max(levels, axis=0), np.inf)


def _shared(M: Array, by_all_modes: bool) -> Array:
    return M.mean(axis=0, keepdims=True) if by_all_modes else M


def _cut_short(periods: int, plan: Plan, maps: Maps, runs: Carried) -> tuple[Plan, Maps, Carried]:
    by_period = {name: getattr(plan, name)[:periods] for name in ("inputs", "input_tube", "gains")}
    return (
        replace(plan, path=plan.path[: periods + 1], tube=plan.tube[: periods + 1], **by_period),
        Maps(*(each[:periods] for each in maps)),
        Carried(runs.sets[: periods + 1], runs.tube[: periods + 1], runs.input_tube[:periods]),
    )
