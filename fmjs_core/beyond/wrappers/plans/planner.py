"""From a start to a proved plan: the optimiser's path, gains that hold the modes together, and a tube that fits."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show, symmetric
from fmjs_core.errors import NoPlanError

from ...methods.nominal_inputs import pace_of_a_good_loop
from ...models.model import Model
from ...plant.equations.plant import EquationPlant
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...support.progress import report_stage
from .motion import has_fast_lags
from .optimiser import Goal, Optimiser, Path
from .plan import MOST_PERIODS, MOST_SUBSTEPS, Plan
from .proof import NAMES, Carried, Maps, carried, is_in_the_region, maps_of, margins_of, spares_of

HORIZONS = (2.5, 6.0, 15.0)  # in the time that a good linear loop takes to bring a state nearer by the factor e
SHORTEST = 8  # periods
MARGINS = (0.02, 0.07, 0.2)  # of each range, which the path keeps clear for the tube
EFFORTS = (1.0, 0.1, 10.0)  # the weight of an input beside that of a state, in the gains
ENTERED, DEEP = 0.98, 0.3  # levels of the inner region, between which a plan may end
PRECISE = 2e-4  # of the usual sizes: the error of a period's integration
ROUNDS, WIDER, SNUG = 12, 1.4, 1.08  # of guessing the tube, and the factors on each guess
RAYS = 200


class Planner:
    """Its answer depends on the start alone."""

    def __init__(self, inner: Certificate, plant: EquationPlant) -> None:
        self._inner, self._plant, self._optimisers = inner, plant, dict[int, Optimiser]()
        self._sizes, self._is_stiff = plant.sizes, has_fast_lags(plant)
        self._path = lru_cache(len(HORIZONS) * len(MARGINS))(self._new_path)  # for a search over boxes of starts

    def plan(self, start: Array, within: Array, persistent: bool = False, enough: int = MOST_PERIODS) -> Plan:
        """Raises `NoPlanError`. A `persistent` search tries every horizon, even if the first has no path at all.

        None is tried after one whose path has `enough` periods, which can be more than the horizon asks for.
        """
        failure, horizons = None, self._horizons
        for periods in horizons:
            longest = periods
            for margin in MARGINS:
                report_stage(f"planning {periods} periods")
                if (path := self._path(start.tobytes(), periods, margin)) is None or not self._arrives(path):
                    break
                found = self.around(self._cut(path, start), within)
                if isinstance(found, Plan):
                    return found
                failure, longest = found, len(path.inputs)
            if longest >= enough or (not persistent and (path is None or failure)):
                break
        if failure is None:
            raise NoPlanError(
                f"The optimiser found no path from {show(start)} into the inner region, within the bounds and "
                f"{periods} periods. There may be none.",
                has_a_path=False,
            )
        raise NoPlanError(
            f"The optimiser found a path from {show(start)}, but it could not be proved that {failure}.",
            has_a_path=True,
        )

    def around(self, path: Path, within: Array) -> Plan | str:
        """A proved plan; or else the name of what failed."""
        draft, maps = self._draft(path, within)
        failure = NAMES["tube"]
        for effort in EFFORTS if np.isfinite(maps.error).all() else ():
            if isinstance(found := self._with_a_tube(*self._steered(draft, maps, effort)), Plan):
                return found
            failure = found if effort == EFFORTS[0] else failure
        return failure

    def _draft(self, path: Path, within: Array) -> tuple[Plan, Maps]:
        """Without gains or a tube, and with as many substeps as it needs."""
        gains, n = np.zeros((*path.inputs.shape, len(within))), len(within)
        draft = Plan(path.states, within, 0 * path.states, path.inputs, 0 * path.inputs, gains, 4, self._is_stiff)
        before = np.inf
        while True:
            maps = maps_of(self._plant, draft)
            error = (maps.error / self._sizes[:n]).max()
            # Only the error of the integration falls with more substeps. That of a disturbance stays.
            if error <= PRECISE or error > 0.7 * before or draft.substeps == MOST_SUBSTEPS or not self._plant.exact:
                return draft, maps
            draft, before = replace(draft, substeps=2 * draft.substeps), error

    def _steered(self, draft: Plan, maps: Maps, effort: float) -> tuple[Plan, Maps]:
        """With time-varying LQR gains, and the path and inputs that its closed loop takes, to first order.

        Each mode's gain and input then change so that all modes do the same, as nearly as their inputs allow.
        """
        n, is_shared = self._plant.states, draft.inputs.shape[1] < self._plant.modes
        S, R = np.diag(self._sizes[:n] ** -2.0), effort * np.diag(self._sizes[n:] ** -2.0)
        X, gains, shifts = S * self._horizons[0] / HORIZONS[0], draft.gains.copy(), 0 * draft.inputs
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

        clear = MARGINS[0] / 2 * self._sizes[n:]
        lowest, highest = (
            np.minimum(self._plant.u_min + clear, draft.inputs),
            np.maximum(self._plant.u_max - clear, draft.inputs),
        )
        path, inputs, centres = draft.path.copy(), draft.inputs.copy(), maps.centre.copy()
        for k in range(draft.periods):
            away = path[k] - draft.path[k]
            inputs[k] = np.clip(draft.inputs[k] + shifts[k] + gains[k] @ away, lowest[k], highest[k])
            centres[k] += maps.A[k] @ away + (maps.B[k] @ (inputs[k] - draft.inputs[k])[..., None])[..., 0]
            path[k + 1] = centres[k].mean(axis=0)
        return replace(draft, path=path, inputs=inputs, gains=gains), maps._replace(centre=centres)

    def _with_a_tube(self, plan: Plan, maps: Maps) -> Plan | str:
        """Each guess at the tube is wider than what the last one led to. Once a guess holds, they close in."""
        plant, of_states = self._plant, self._sizes[: self._plant.states]
        runs, factor, spare = carried(plant, plan, maps), WIDER, spares_of(plant)
        for _ in range(ROUNDS):
            if not (runs.tube < of_states).all():
                break
            tube, input_tube = factor * runs.tube + spare[0], factor * runs.input_tube + spare[1]
            plan = replace(plan, tube=tube, input_tube=input_tube)
            runs = carried(plant, plan, maps := maps_of(plant, plan))
            so_far = _cut_short(self._first_inside(plan, runs), plan, maps, runs)
            margins = margins_of(self._inner, plant, *so_far)
            if failed := margins.failed_beyond_the_tube():
                return failed[0] if np.isfinite(runs.tube).all() else NAMES["tube"]
            if min(margins.tube, margins.snug) > 0.005:  # which leaves another machine's rounding no say
                return so_far.plan
            if margins.tube > 0:
                (plan, maps, runs), factor = so_far, SNUG
        return NAMES["tube"]

    def _first_inside(self, plan: Plan, runs: Carried) -> int:
        """The first sample at which the inner design can take over; or else the last."""
        for k in np.flatnonzero(self._levels(plan.path[1:]) < 1).tolist():
            if is_in_the_region(self._inner, self._plant, plan.path[k + 1], runs.sets[k + 1]):
                return k + 1
        return plan.periods

    def _arrives(self, path: Path) -> bool:
        return bool((self._levels(path.states[1:]) < ENTERED).any())

    def _cut(self, path: Path, start: Array) -> Path:
        """At the first sample that is deep in the region, or else at the deepest. It begins at the very start."""
        levels = np.maximum(self._levels(path.states[1:]), 0 if self._plant.disturbed else DEEP)
        periods = int(levels.argmin()) + 1
        return Path(np.vstack([start, path.states[1 : periods + 1]]), path.inputs[:periods])

    def _levels(self, states: Array) -> Array:
        with np.errstate(all="ignore"):
            levels = [self._inner.region(i).levels(np.nan_to_num(states.T)) for i in range(self._plant.readings)]
        return np.where(np.isfinite(states).all(axis=1), np.max(levels, axis=0), np.inf)

    def _new_path(self, start: bytes, periods: int, margin: float) -> Path | None:
        if periods not in self._optimisers:
            self._optimisers[periods] = Optimiser(self._plant, self._linear, self._sizes, self._goal, periods)
        return self._optimisers[periods].path(np.frombuffer(start), margin)

    @cached_property
    def _linear(self) -> Plant:
        plant, n = self._plant, self._plant.states
        steps = plant.steps_at_the_target()[:, None]
        return Plant(steps[..., :n], steps[..., n : n + plant.inputs], plant.P, plant.S, plant.R)

    @cached_property
    def _horizons(self) -> list[int]:
        time = max(1 / pace_of_a_good_loop(Model.of(self._linear), self._sizes), SHORTEST / HORIZONS[0])
        return sorted({min(int(np.ceil(each * time)), MOST_PERIODS // 2) for each in HORIZONS})

    @cached_property
    def _goal(self) -> Goal:
        """An ellipsoid that is shaped like the inner region, and about fits in it in every mode."""
        regions = [self._inner.region(i) for i in range(self._plant.readings)]
        centre, to_ball = self._plant.target[0], np.linalg.inv(np.linalg.cholesky(regions[0].shape()))
        nearest = min(np.linalg.norm((each.boundary(RAYS) - centre) @ to_ball.T, axis=1).min() for each in regions)
        return Goal(centre, to_ball / nearest)


def _shared(M: Array, by_all_modes: bool) -> Array:
    return M.mean(axis=0, keepdims=True) if by_all_modes else M


class _Stretch(NamedTuple):
    plan: Plan
    maps: Maps
    runs: Carried


def _cut_short(periods: int, plan: Plan, maps: Maps, runs: Carried) -> _Stretch:
    by_period = {name: getattr(plan, name)[:periods] for name in ("inputs", "input_tube", "gains")}
    return _Stretch(
        replace(plan, path=plan.path[: periods + 1], tube=plan.tube[: periods + 1], **by_period),
        Maps(*(each[:periods] for each in maps)),
        Carried(runs.sets[: periods + 1], runs.tube[: periods + 1], runs.input_tube[:periods]),
    )
