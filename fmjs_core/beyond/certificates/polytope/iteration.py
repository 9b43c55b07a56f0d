"""The backward iteration towards the maximal contractive controlled-invariant polytopes (Blanchini, 1994)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import InfeasibleError
from fmjs_core.lmi.problem import MARGIN

from ...lmi.problem import Posed
from ...support.progress import Budget, report_stage
from .geometry import gauge, intersection
from .projection import project, work_of

MAX_SWEEPS = 1000
PACE, LEAST_STRIDE = 0.05, 8  # see `stride_for`


class Sweep(NamedTuple):
    facets: list[Array]  # per mode
    points: list[Array]  # per mode, the vertices with their inputs: [vertex, state + stacked input]
    reached: float  # the largest gauge of any vertex's next state


def stride_for(problem: Posed) -> float:
    """How many steps a sweep takes at once. At a short sampling period, single steps would need too many sweeps.

    The step x + k (x+ - x) of stride k has x+ on the way to it. So a convex set that all modes share, and that
    contracts under the long step, contracts under the true one too, k times more slowly.
    """
    pace = np.linalg.norm(problem.loop.A - np.eye(problem.states), 2, axis=(2, 3)).max()
    stride = min(PACE / max(pace, 1e-12), 2 * MARGIN / problem.margin)
    return float(stride) if stride >= LEAST_STRIDE else 1.0


def sweeps(problem: Posed, shrink: float, tolerance: float, stride: float, budget: Budget | None) -> Iterator[Sweep]:
    """Each sweep keeps the states that can be sent into `shrink` times the last sets, to within `tolerance`."""
    n = problem.states
    follows = problem.plant.possible | (stride > 1)
    step = np.concatenate([problem.loop.A, problem.loop.B], axis=3)
    size, pushes = step.shape[-1], stride * problem.loop.pushes
    if stride > 1:
        step = np.eye(n, size) + stride * (step - np.eye(n, size))
    # Qhull needs a bounded set, so an input without a bound gets one far beyond any use.
    widest = 1e3 * max(1, np.abs(problem.loop.A).max()) / np.linalg.norm(np.vstack(problem.sides), axis=1).min()
    below, above = (
        np.eye(size)[n:] * np.tile(np.maximum(side, 1 / widest), problem.loop.rules)[:, None]
        for side in problem.input_gains
    )
    upper, lower = (side @ np.eye(n, size) for side in problem.sides)
    limits, facets = np.vstack([upper, above, lower, -below]), [np.vstack(problem.sides)] * len(follows)
    points: list[Array] = [np.empty(0)] * len(follows)

    def target(i: int) -> Array:
        return intersection([facets[j] for j in np.flatnonzero(follows[i])])

    def taken(i: int, rows: Array) -> Array:
        """[vertex, row]: how much of each row the disturbance takes."""
        return np.abs(pushes[i] @ rows.T).max(axis=1)

    def reached(i: int) -> float:
        rows = target(i)
        return max(gauge(rows, after, own).max() for after, own in zip(points[i] @ step[i].mT, taken(i, rows)))

    for count in range(MAX_SWEEPS):
        report_stage(f"polytope sweep {count + 1}")
        for i in range(len(follows)):
            rows = target(i)
            if (left := shrink - taken(i, rows)).min() <= 0:
                raise InfeasibleError("The polytope iteration leaves no room for the disturbance.")
            rows = np.vstack([limits, *(rows @ step[i] / left[..., None])])
            if budget is not None:
                budget.spend(work_of(rows))
            facets[i], points[i] = project(rows, n, tolerance, problem.mirrored)
            if np.linalg.norm(facets[i], axis=1).max() > 1e5:
                raise InfeasibleError("The polytope iteration shrinks to nothing.")
        yield Sweep(facets, points, max(map(reached, range(len(follows)))))
