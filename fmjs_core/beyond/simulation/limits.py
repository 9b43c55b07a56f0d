"""The limits of any controller on a nonlinear plant with two states and one input, by dynamic programming.

These are estimates on a grid, not certificates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from fmjs_core.arrays import Array, quadratic, show
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.model.riccati import reference

from ..plant.plant import Plant
from ..support.checks import integer, mode_index, suggests_keywords, vector
from ..support.grids import interpolation, nearest_inside
from ..support.progress import progress_bar

INPUTS, SWEEPS = 21, 1000


@dataclass(frozen=True)
class Limit:
    """The viability kernel and the optimal expected cost, under the constraints on every path."""

    axes: tuple[Array, Array]
    load: Array  # [mode, x1, x2]: the least peak ratio to a bound that can be promised; the kernel is load <= 1
    X: Array  # the Riccati solution at the origin
    excess: Array  # [mode, x1, x2]: the optimal cost less x' X x; NaN where it did not settle

    def area(self, mode: int) -> float:
        """Of the kernel, from the interpolated load on a grid of 600 by 600 cells."""
        edges = [np.linspace(axis[0], axis[-1], 601) for axis in self.axes]
        centres = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges)), axis=-1).reshape(-1, 2)
        inside = interpolation(self.axes, centres.T) @ self.load[mode].ravel() <= 1
        return float(inside.mean() * np.ptp(self.axes[0]) * np.ptp(self.axes[1]))

    def cost(self, x: Any, mode: int) -> float:
        """The optimal expected cost from x; infinite outside the kernel."""
        x, mode = vector("x", x, 2), mode_index("mode", mode, len(self.X))
        load, excess = (interpolation(self.axes, x[:, None]) @ M[mode].ravel() for M in (self.load, self.excess))
        on_grid = all(axis[0] <= value <= axis[-1] for value, axis in zip(x, self.axes))
        if not (on_grid and load[0] <= 1):
            return np.inf
        if np.isnan(excess[0]):
            raise SolverError(
                f"The cost from x = {show(x)} was still rising after {SWEEPS} sweeps. Either this state can be held "
                "but never brought to rest, or the grid is too coarse."
            )
        return float(excess[0] + quadratic(self.X[mode], x - [axis[len(axis) // 2] for axis in self.axes]))

    def edge(self, mode: int) -> Array:
        """The outermost grid points of the kernel, [point, 2]."""
        inside = self.load[mode] <= 1
        index = np.argwhere(inside & ~binary_erosion(inside))
        return np.column_stack([self.axes[0][index[:, 0]], self.axes[1][index[:, 1]]])


def room_for(plant: Plant, reach: Array) -> Array:
    """A grid's reach for regions that reach this far: a little past a state's bound, or else well past them."""
    own = plant.own_sides().max(axis=0)
    return np.where(np.isfinite(own), 1.05 * own, 1.5 * np.asarray(reach))


@suggests_keywords
def grid_limit(plant: Plant, reach: Any, points: int = 121) -> Limit:
    """Value iteration on `points` by `points` states within `reach` of the target, which counts as a bound too.

    Parameters
    ----------
    plant : Plant
        With two states, one bounded input, and memberships if there are several rules.
    reach : array_like, shape (2,)
    points : int

    Returns
    -------
    Limit
        Its `area(mode)` is that of the states that any controller could hold, and its `cost(x, mode)` the least
        expected cost. These are estimates, and no certificates.
    """
    known = not plant.any_blend or plant.rules == 1
    if (plant.states, plant.inputs) != (2, 1) or not known or np.isinf([plant.u_min, plant.u_max]).any():
        raise PlantError("grid_limit needs two states, one bounded input, and memberships if there are several rules.")
    if fields := plant.uncertainties():
        raise PlantError(f"grid_limit cannot allow for the plant's {' and '.join(fields)}.")
    reach, points = np.abs(vector("reach", reach, 2)), integer("points", points, 11, 401) | 1
    axes = (np.linspace(-reach[0], reach[0], points), np.linspace(-reach[1], reach[1], points))
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    lq, P = reference(plant, *plant.linearised()), plant.P
    rows = np.vstack([plant.half_spaces(), np.diag(1.02 / reach), np.diag(-1.02 / reach)])
    Y = np.tensordot(P, lq.X, 1)

    # Interpolating a convex cost overestimates it, so only its excess over x' X x is interpolated. The inputs
    # tried crowd around the one that minimises that quadratic part, and reach both bounds.
    spread = np.linspace(-1, 1, INPUTS)[:, None] ** 3
    moves, loads, stages = [], [], []
    for i in range(plant.modes):
        (low,), (high,) = plant.u_min - plant.holding_input[i], plant.u_max - plant.holding_input[i]
        drift, push, step = _motion(plant, i, x)
        best = np.clip(-np.sum(push @ Y[i] * drift, axis=1) / (plant.R[i, 0, 0] + quadratic(Y[i], push)), low, high)
        u = best + spread * np.where(spread > 0, high - best, best - low)
        after = step(u)
        moves.append(interpolation(axes, after.reshape(-1, 2).T))
        loads.append((after @ rows.T).max(axis=2))
        stages.append(quadratic(plant.S[i] - lq.X[i], x) + plant.R[i, 0, 0] * u**2 + quadratic(Y[i], after))

    def next_load(i: int, load: Array) -> Array:
        return np.maximum((moves[i] @ load[P[i] > 0].max(axis=0)).reshape(INPUTS, -1), loads[i])

    here = (x @ rows.T).max(axis=1)
    # Only the level 1 matters, and the ceiling keeps hopeless states from swamping their neighbours.
    load = _fixed_point(
        lambda i, load: np.clip(next_load(i, load).min(axis=0), here, 2), np.tile(here, (len(P), 1)), 1e-3
    )
    if np.isnan(load).any():
        raise SolverError(f"Value iteration did not settle in {SWEEPS} sweeps. Try a finer grid.")
    for i in range(plant.modes):  # outside the kernel the safest input stands in, which keeps the cost continuous
        risk = next_load(i, load)
        stages[i] = np.where(risk <= np.maximum(risk.min(axis=0), 1), stages[i], np.inf)
    scale = quadratic(lq.X[:, None], x).max()

    # A state outside the kernel may be stuck there, at a cost that grows for ever and seeps in by interpolation. So it
    # takes the excess of the nearest state inside.
    nearest = [nearest_inside(own.reshape(points, points) <= 1) for own in load]

    def improve(i: int, excess: Array) -> Array:
        best = (stages[i] + (moves[i] @ (P[i] @ excess)).reshape(INPUTS, -1)).min(axis=0)
        best[len(best) // 2] = 0  # rest costs nothing, whatever the interpolation around it suggests
        return np.minimum(best, 100 * scale)[nearest[i]]

    apart = plant.rests_apart  # each jump then costs anew, for ever
    excess = np.nan * load if apart else _fixed_point(improve, np.zeros_like(load), 1e-6 * scale, load <= 0.9)
    placed = axes[0] + plant.origin[0], axes[1] + plant.origin[1]
    return Limit(placed, load.reshape(-1, points, points), lq.X, excess.reshape(-1, points, points))


def _motion(plant: Plant, i: int, x: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """From the states [point, 2], the next is about drift + push u. The function gives it for inputs [choice, point].

    States count from the plant's origin, and inputs from the holding one.
    """

    def step(u: Array) -> Array:
        start, mode = (x + plant.origin).T, np.full(len(x), i)
        after = np.array(
            [plant.period(start, plant.holding_input[i] + each[None], mode, None, rough=True).x.T for each in u]
        )
        return np.nan_to_num(after - plant.origin, nan=1e30).clip(-1e30, 1e30)

    drift, pushed = step(np.outer([0, nudge := plant.u_bound[0] / 2], np.ones(len(x))))
    return drift, (pushed - drift) / nudge, step


def _fixed_point(update: Callable[[int, Array], Array], values: Array, tolerance: float, watched: Any = ...) -> Array:
    """If the `watched` values do not all settle, those that still move are NaN."""
    with progress_bar(None, "Value iteration", "sweep") as bar:
        for _ in range(SWEEPS):
            before = values.copy()
            for i in range(len(values)):
                values[i] = update(i, values)
            if np.abs(values - before)[watched].max(initial=0) <= tolerance:
                return values
            bar.update()
    return np.where(np.abs(values - before) <= tolerance, values, np.nan)
