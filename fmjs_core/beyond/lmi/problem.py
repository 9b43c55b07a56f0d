"""From a plant with everything that the paper lacks, to the plain problem that the paper's builders take."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.solution import Terminal
from fmjs_core.arrays import Array, quadratic, symmetric
from fmjs_core.errors import SolverError
from fmjs_core.lmi.problem import Data, Problem, margin_for
from fmjs_core.lmi.scales import Scales, admissible_level, whitening
from fmjs_core.model.riccati import Riccati, radius, reference

from ..models.fence import fence
from ..models.model import Model
from ..models.sector import Sector, narrowed
from ..models.seen import as_seen
from ..support.budget import spend
from ..support.progress import report_stage
from ..support.solvers import highest, ranges_within
from .loop import DisturbedLoop, loop_of

if TYPE_CHECKING:
    from fmjs_core.lmi.decrease import MeanSquare
    from fmjs_core.lmi.solver import Program

CAP = 30.0  # states without a bound are capped at this many times the unit ball
#: Slower settings, for a second try. A solve that stalls this close to the optimum is verified too.
CAREFUL: dict[str, dict[str, Any]] = {"clarabel": {"equilibrate_enable": True, "reduced_tol_gap_rel": 1e-2}}
ROUGH: dict[str, dict[str, Any]] = {"clarabel": {"tol_gap_abs": 1e-5, "tol_gap_rel": 1e-4, "tol_feas": 1e-6}}


@dataclass(frozen=True)
class Setting:
    """What a problem is posed from."""

    model: Model
    guarantee: str
    solver: str
    cap: Array | None = None
    sector: Sector | None = None
    matched: bool = False
    controller_rules: int = 1  # that can differ
    both_sides: bool = False  # whether the region can use the whole of uneven bounds, which an ellipsoid cannot
    suspects: Array | None = None  # states at which the memberships were seen to fail
    floor: Array | None = None  # the region must contain the ellipsoids x' floor^-1 x <= 1, [mode, state, state]


@dataclass(frozen=True)
class SectorScales(Scales):
    """With matched premises on a narrowed sector, the problem's controller rules are blends of the plant's own."""

    corners: Array | None = None

    def inputs_out(self, M: Array) -> Array:
        return super().inputs_out(_blended(None if self.corners is None else np.linalg.inv(self.corners), M))

    def gains_in(self, K: Array) -> Array:
        return _blended(self.corners, K) @ self.T / self.u_scale[:, None]

    def terminal_in(self, terminal: Terminal) -> Terminal:
        P = symmetric(self.T.T @ terminal.P @ self.T) / self.unit
        return Terminal(self.gains_in(terminal.K), P, terminal.sigma / self.unit, terminal.multipliers)


def _blended(weights: Array | None, M: Array) -> Array:
    return M if weights is None else np.einsum("cv,ivab->icab", weights, M)


@dataclass(frozen=True)
class Posed(Problem):
    """A problem that knows what it was posed from, and how hard it is being tried.

    Its `state_rows` are the plant's bounds, then those of a sector, then the `fence`, then the `caps`. They are
    symmetric, as `input_gain` is. For a region that need not be, `sides` and `input_gains` give each side its own.
    """

    scales: SectorScales
    loop: DisturbedLoop
    setting: Setting
    model: Model  # as its controller sees it; on a narrowed sector, with its corners for rules
    sides: tuple[Array, Array]  # row z <= 1: in two halves, which if `mirrored` are each other's negative
    input_gains: Array  # [2, input]: one over how far each input may go below 0, and above
    mirrored: bool  # whether these are symmetric too
    fence: Array  # row x <= 1, in the plant's units; if `mirrored`, on both sides
    caps: Array  # abs(x) <= caps, in the plant's units
    stretch: int  # about the inverse square root of the share by which a step moves the state
    rescaled: bool = False  # whether the scales come from robust gains, and not from the mean rule
    multiplier: float | None = None  # under a disturbance, that of the S-procedure; None leaves the disturbance out
    careful: bool = False  # go straight to the solver's slower settings
    rough: bool = False  # whether a few digits will do, as for comparing sectors

    @property
    def guarantee(self) -> str:
        return self.setting.guarantee

    @property
    def possible(self) -> Array:
        return self.model.possible

    @property
    def gain_by_mode(self) -> Array:
        return self.scales.u_scale / self.model.u_bounds

    @property
    def gains_by_side(self) -> Array:
        """[2, mode, input]: `input_gains`, for each mode's own range."""
        return (
            np.array([self.gain_by_mode] * 2)
            if self.mirrored
            else self.scales.u_scale / np.abs(self.model.input_ranges)
        )

    @property
    def joint_sides(self) -> Array:
        """The joint bounds as row (z, v) <= 1, each side with its own limit, and for each controller rule."""
        return self.loop.for_each_rule(self.scales.rows_in(self.model.joint.half_spaces()))

    def decrease(self, margin: float | None = None) -> "MeanSquare":
        """The paper's condition, with each part replaced that this problem has another of."""
        from .decrease import DeltaForm, EveryPath, UnderDisturbance
        from .means import UncertainChain

        decrease = super().decrease(margin)
        if not self.model.transitions.known:
            decrease = replace(decrease, chain=UncertainChain.around(self.model.transitions, self.solver))
        if self.rescaled and self.stretch > 1:
            decrease = replace(decrease, form=DeltaForm(self.stretch))
        if self.guarantee == "every-path":
            decrease = EveryPath(decrease.chain, decrease.rho, decrease.form)
        if self.multiplier is not None:
            decrease = UnderDisturbance.of(EveryPath(**vars(decrease)), self.loop.pushes, self.multiplier)
        return decrease

    def solve(self, stage: str, build: Callable[[Data], "Program"], data: Data, **options: Any) -> dict[str, Array]:
        report_stage(stage)
        options = (ROUGH.get(self.solver, {}) if self.rough else {}) | options
        if self.solver in CAREFUL and not self.careful:
            spend(0)  # so that a large problem is not even built, once the work has run out
            with suppress(SolverError):
                return super().solve(stage, build, data, **options)
        spend(0)
        return super().solve(stage, build, data, **CAREFUL.get(self.solver, {}) | options)

    def slower(self) -> "Posed":
        """With far less margin, for a plant or a start on the edge of what is possible."""
        return replace(self, margin=self.margin / 30)

    @property
    def floor(self) -> Array | None:
        """The setting's, a hair larger for solver error; or a hair smaller, if it touches a bound."""
        if self.setting.floor is None:
            return None
        W = symmetric(self.scales.state_in(self.scales.state_in(self.setting.floor).mT))
        clear = quadratic(W[:, None], self.state_rows).max() < 1 - 1e-4
        return W * (1 + 2e-5 if clear else 1 - 1e-5)

    def reach(self, rows: Array) -> Array:
        """The largest abs(row x) within the state's bounds, fence and caps, for each row."""
        return self.reach_by_side(rows).max(axis=0)

    def reach_by_side(self, rows: Array) -> Array:
        """[2, row]: the same for -row x, and for row x."""
        limits, rows = np.vstack(self.sides), rows @ self.scales.T

        def furthest(ways: Array) -> list[float]:
            return [highest(way, limits, np.ones(len(limits))).value for way in ways]

        above = furthest(rows)
        return np.array([above if self.mirrored else furthest(-rows), above])


def pose(setting: Setting, lq: Riccati | None = None, gap: float | None = None) -> Posed:
    """`lq` sets the scales, and a level can fall by the share `gap` per step. Both default to the mean rule's."""
    corners = None if setting.sector is None else setting.sector.corners
    model = narrowed(as_seen(setting.model), corners)
    A, B = model.A.mean(axis=1), model.B.mean(axis=1)
    lq = reference(model, A, B) if lq is None else lq
    gap = 1 - radius(A + B @ lq.K, model.P) if gap is None else gap
    limits, mirrored = _limits(setting, model, lq, gap), not (setting.both_sides and model.uneven)
    sides = _Sides((limits.rows, -limits.rows), limits.fence, limits.caps) if mirrored else _sides(setting, lq, limits)
    scales = replace(SectorScales.of(model, lq, limits.unit), corners=corners if setting.matched else None)
    step = np.linalg.solve(scales.T, (A + B @ lq.K) @ scales.T) - np.eye(model.states)
    pace = np.linalg.norm(step, 2, axis=(1, 2)).max()
    return Posed(
        scales=scales,
        loop=loop_of(model, scales, setting.controller_rules, setting.matched),
        P=model.P,
        input_gain=scales.u_scale / model.u_bound,
        state_rows=limits.rows @ scales.T,
        joint_rows=scales.rows_in(model.joint_rows),
        margin=margin_for(gap),
        per_rule=False,
        solver=setting.solver,
        setting=setting,
        model=model,
        sides=(sides.rows[0] @ scales.T, sides.rows[1] @ scales.T),
        input_gains=scales.u_scale / np.array([model.u_bound] * 2 if mirrored else [-model.u_min, model.u_max]),
        mirrored=mirrored,
        fence=sides.fence,
        caps=sides.caps,
        stretch=2 ** max(0, int(-np.log2(pace + 1e-12) / 2)),
    )


class _Limits(NamedTuple):
    rows: Array  # all of them, with abs(row x) <= 1
    fence: Array
    caps: Array
    unit: float  # of cost
    far: Array  # the cap that each state would get without a bound


class _Sides(NamedTuple):
    rows: tuple[Array, Array]
    fence: Array
    caps: Array


def _limits(setting: Setting, model: Model, lq: Riccati, gap: float) -> _Limits:
    """The plant's bounds, and those that keep a region finite and inside the model's validity."""
    cap, sector, memberships = setting.cap, setting.sector, setting.model.memberships
    start = 0.0 if model.x0 is None else float(quadratic(lq.X, model.x0).max())
    one_push = float(quadratic(lq.X[:, None, None, None, None], model.candidate_modes.pushes()).max())
    # The caps are ours, so they must leave room for where the pushes add up to, with an input or without one.
    decays = 1 - np.abs(np.linalg.eigvals(model.A.mean(axis=1))) ** 2
    all_pushes = one_push * (2 / decays[decays > 1e-9].min(initial=gap if gap > 0 else 0.01)) ** 2
    extent = np.sqrt(np.diagonal(np.linalg.inv(lq.X), axis1=1, axis2=2).max(axis=0))

    bounds = model.Phi / model.x_bound[:, None]
    free = _free_sides(model.own_bounds()[None], np.vstack([bounds, -bounds]), cap).any(axis=0)

    def far(level: float) -> Array:
        return extent * max(CAP * np.sqrt(max(level, all_pushes)), 3 * np.sqrt(start)) if cap is None else cap

    def caps_at(level: float) -> Array:
        return np.where(free, far(level), np.inf)

    def capped(rows: Array, level: float) -> Array:
        caps = caps_at(level)
        return np.vstack([rows, np.diag(1 / caps)[np.isfinite(caps)]])

    rows = np.vstack([bounds, *([] if sector is None else [sector.rows])])
    unit = admissible_level(lq, model, rows)
    if np.isinf(unit):  # nothing sets a scale: take 100 times x0, or 100 times the unit ball
        unit = 1e4 * (max(start, one_push) or float(np.linalg.eigvalsh(lq.X).max()))
    cuts = np.empty((0, model.states))
    if memberships is not None:
        T = whitening(lq) * np.sqrt(unit)
        cuts = fence(memberships, T, capped(rows, unit) @ T, setting.suspects) @ np.linalg.inv(T)
    rows = np.vstack([rows, cuts])
    unit = min(unit, admissible_level(lq, model, rows if cap is None else capped(rows, unit)))
    return _Limits(capped(rows, unit), cuts, caps_at(unit), max(unit, one_push), far(unit))


def _free_sides(own: Array, half_spaces: Array, cap: Array | None) -> Array:
    """[side, state]: where a state has no bound of its `own`. Unless a cap is given, slanted bounds count too."""
    return np.isinf(own if cap is not None or np.isfinite(own).all() else ranges_within(half_spaces))


def _sides(setting: Setting, lq: Riccati, symmetric_limits: _Limits) -> _Sides:
    """The same with each side apart. A state gets a cap on each side on which it is free."""
    model, far = as_seen(setting.model), symmetric_limits.far
    free_below, free_above = _free_sides(model.own_sides(), model.half_spaces(), setting.cap)
    sector = np.empty((0, model.states)) if setting.sector is None else setting.sector.rows
    upper = np.vstack([model.half_spaces(), sector, np.diag(1 / far)[free_above]])
    lower = -np.vstack([sector, np.diag(1 / far)[free_below]])
    cuts = np.empty((0, model.states))
    if model.memberships is not None:
        T = whitening(lq) * np.sqrt(symmetric_limits.unit)
        cuts = fence(model.memberships, T, np.vstack([upper, lower]) @ T, setting.suspects, False) @ np.linalg.inv(T)
    return _Sides((np.vstack([upper, cuts]), lower), cuts, np.where(free_below | free_above, far, np.inf))
