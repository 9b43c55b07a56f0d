"""A plant in the coordinates that the optimisation problems are posed in.

The solution X of the coupled Riccati equations for the mean rule sets every scale, so a change of units
changes nothing that a solver sees. The unit of cost is the largest level x'Xx at which the optimal
unconstrained gains respect the bounds, and that level set is about the unit ball.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, quadratic, root, symmetric
from fmjs_core.model.riccati import Riccati, radius, reference

from ..model.candidate_modes import side_by_side
from ..model.detector import as_seen
from ..model.narrowing import Sector, narrowed
from ..model.plant import Plant
from ..model.validity import fence

CAP = 30.0  # states without a bound are capped at this many times the unit ball
MARGIN = 1e-3  # of contraction per step, unless the plant is slower than that


class Held(NamedTuple):
    """A state, in the problem's coordinates, that the sets of these modes must hold."""

    x: Array
    modes: tuple[int, ...]


@dataclass(frozen=True)
class Setting:
    """What a problem is posed from."""

    plant: Plant
    guarantee: str
    solver: str
    cap: Array | None = None
    sector: Sector | None = None
    matched: bool = False
    suspects: Array | None = None  # states at which the memberships were seen to fail
    floor: Array | None = None  # the region must contain the ellipsoids x' floor^-1 x <= 1, [mode, state, state]


@dataclass(frozen=True)
class Problem:
    """x = T z and u = u_scale * v; every array below is in z and v, with cost in multiples of `unit`."""

    setting: Setting
    plant: Plant  # as its controller sees it; on a narrowed sector, with its corners for rules
    guarantee: str
    solver: str
    T: Array
    u_scale: Array
    unit: float
    A: Array  # [mode, candidate * rule, state, state]
    B: Array  # [mode, candidate * rule, state, input]
    pushes: Array  # E w at each extreme, of which only one sign is listed: [mode, candidate * rule, extreme, state]
    S_root: Array  # [mode, state, state]
    R_root: Array  # [mode, input, input]
    state_rows: Array  # abs(row z) <= 1: the plant's bounds, then `fence`, then `caps`
    input_gain: Array  # abs(input_gain * v) <= 1; zero for an input without a bound
    fence: Array  # abs(row x) <= 1, in the plant's units
    caps: Array  # abs(x) <= caps, in the plant's units
    margin: float
    rule_map: Array | None  # with matched premises on a narrowed sector, its corners: gains there are blends
    stretch: int  # about the inverse square root of the share by which a step moves the state
    rescaled: bool = False  # whether the scales come from robust gains, and not from the mean rule
    multiplier: float | None = None  # under a disturbance, that of the S-procedure; see `Pushes`
    careful: bool = False  # go straight to the solver's slower settings

    def slower(self) -> "Problem":
        """With far less margin, for a plant or a start on the edge of what is possible."""
        return replace(self, margin=self.margin / 30)

    @property
    def floor(self) -> Array | None:
        """The setting's, a hair larger for solver error; or a hair smaller, if it touches a bound."""
        if self.setting.floor is None:
            return None
        W = symmetric(np.linalg.solve(self.T, np.linalg.solve(self.T, self.setting.floor).mT))
        clear = quadratic(W[:, None], self.state_rows).max() < 1 - 1e-4
        return W * (1 + 2e-5 if clear else 1 - 1e-5)

    def reach(self, rows: Array) -> Array:
        """The largest abs(row x) within the state's bounds, fence and caps, for each row."""
        from scipy.optimize import linprog

        limits = np.vstack([self.state_rows, -self.state_rows])
        return np.array(
            [-linprog(-row, limits, np.ones(len(limits)), bounds=(None, None)).fun for row in rows @ self.T]
        )

    def state_in(self, x: Array) -> Array:
        return np.linalg.solve(self.T, x)

    def gains_in(self, K: Array) -> Array:
        return _blended(self.rule_map, K) @ self.T / self.u_scale[:, None]

    def gains_out(self, K: Array) -> Array:
        return self.inputs_out(K) @ np.linalg.inv(self.T)

    def inputs_out(self, M: Array) -> Array:
        """[mode, controller rule, input, column] in the plant's units, and by the plant's own rules."""
        return self.u_scale[:, None] * _blended(None if self.rule_map is None else np.linalg.inv(self.rule_map), M)

    def form_out(self, M: Array) -> Array:
        """A quadratic form in z, or in (z, eta), as one in x, or in (x, eta)."""
        back = np.eye(M.shape[-1])
        back[: len(self.T), : len(self.T)] = np.linalg.inv(self.T)
        M = back.T @ M @ back
        return (M + M.mT) / 2


def _blended(weights: Array | None, M: Array) -> Array:
    return M if weights is None else np.einsum("cv,ivab->icab", weights, M)


def pose(setting: Setting, lq: Riccati | None = None, gap: float | None = None) -> Problem:
    """Scale the plant, and add the bounds that keep a region finite and inside the model's validity.

    `lq` sets the scales, and `gap` is the share by which a level can fall per step. Both default to the mean rule's.
    """
    cap, sector, memberships = setting.cap, setting.sector, setting.plant.memberships
    plant = narrowed(as_seen(setting.plant), None if sector is None else sector.corners)
    A, B = plant.A.mean(axis=1), plant.B.mean(axis=1)
    lq = reference(plant, A, B) if lq is None else lq
    shapes = np.linalg.inv(lq.X)
    mean = lq.X.mean(axis=0)
    size = np.sqrt(np.diag(mean))
    whiten = np.linalg.inv(np.linalg.cholesky(mean / size / size[:, None])).T / size[:, None]
    start = 0.0 if plant.x0 is None else float(quadratic(lq.X, plant.x0).max())
    gap, pushes = (
        1 - radius(A + B @ lq.K, plant.P) if gap is None else gap,
        side_by_side(plant.candidate_modes.pushes()),
    )
    pushed = float(quadratic(lq.X[:, None, None, None], pushes).max())  # the level of one push
    # The caps are ours, so they must leave room for where the pushes add up to, with an input or without one.
    decays = 1 - np.abs(np.linalg.eigvals(A)) ** 2
    driven = pushed * (2 / decays[decays > 1e-9].min(initial=gap if gap > 0 else 0.01)) ** 2

    def admissible(rows: Array) -> float:
        limited = np.concatenate([lq.K / plant.u_max[:, None], np.tile(rows, (plant.modes, 1, 1))], axis=1)
        peak = float(quadratic(shapes[:, None], limited).max())
        return 1 / peak if peak > 1e-200 else np.inf

    def caps_at(level: float) -> Array:
        extent = np.sqrt(np.diagonal(shapes, axis1=1, axis2=2).max(axis=0))
        wide = extent * max(CAP * np.sqrt(max(level, driven)), 3 * np.sqrt(start)) if cap is None else cap
        return np.where(np.isfinite(plant.own_bounds()), np.inf, wide)

    def box(caps: Array) -> Array:
        return np.diag(1 / caps)[np.isfinite(caps)]

    rows = np.vstack([plant.Phi / plant.x_max[:, None], *([] if sector is None else [sector.rows])])
    unit = admissible(rows)
    if np.isinf(unit):  # nothing sets a scale: take 100 times x0, or 100 times the unit ball
        unit = 1e4 * (max(start, pushed) or float(np.linalg.eigvalsh(lq.X).max()))
    cuts = np.empty((0, plant.states))
    if memberships is not None:
        T = whiten * np.sqrt(unit)
        cuts = fence(memberships, T, np.vstack([rows, box(caps_at(unit))]) @ T, setting.suspects) @ np.linalg.inv(T)
    rows = np.vstack([rows, cuts])
    unit = min(unit, admissible(rows if cap is None else np.vstack([rows, box(caps_at(unit))])))
    caps, unit = caps_at(unit), max(unit, pushed)

    T = whiten * np.sqrt(unit)
    curvature = plant.R + B.mT @ np.tensordot(plant.P, lq.X, 1) @ B
    u_scale = np.sqrt(unit / np.diagonal(curvature, axis1=1, axis2=2).mean(axis=0))
    pace = np.linalg.norm(np.linalg.solve(T, (A + B @ lq.K) @ T) - np.eye(plant.states), 2, axis=(1, 2)).max()
    return Problem(
        setting=setting,
        plant=plant,
        guarantee=setting.guarantee,
        solver=setting.solver,
        T=T,
        u_scale=u_scale,
        unit=unit,
        A=np.linalg.solve(T, side_by_side(plant.candidate_modes.A) @ T),
        B=np.linalg.solve(T, side_by_side(plant.candidate_modes.B) * u_scale),
        pushes=pushes @ np.linalg.inv(T).T,
        S_root=root(T.T @ plant.S @ T / unit),
        R_root=root(u_scale[:, None] * plant.R * u_scale / unit),
        state_rows=np.vstack([rows, box(caps)]) @ T,
        input_gain=u_scale / plant.u_max,
        fence=cuts,
        caps=caps,
        margin=min(MARGIN, 0.05 * gap) if gap > 0 else MARGIN,
        rule_map=sector.corners if setting.matched and sector is not None else None,
        stretch=2 ** max(0, int(-np.log2(pace + 1e-12) / 2)),
    )
