"""The backward iteration towards the maximal contractive controlled-invariant polytopes (Blanchini, 1994)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fmjs_core.arrays import Array
from fmjs_core.errors import InfeasibleError, PlantError, SolverError
from fmjs_core.lmi.problem import MARGIN

from ...lmi.problem import Posed
from ...support.budget import count as count_work, spend
from ...support.progress import report_stage
from .geometry import gauge, hull, intersection

MAX_SWEEPS = 1000
WITHIN_JOINT_BOUNDS = 1 - 1e-4  # the vertices and their inputs are later scaled by slightly different factors
FEW = 5  # next modes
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


def sweeps(problem: Posed, shrink: float, tolerance: float, stride: float) -> Iterator[Sweep]:
    """Each sweep keeps the states that can be sent into `shrink` times the last sets, to within `tolerance`."""
    n = problem.states
    follows = problem.model.possible | (stride > 1)
    step = np.concatenate([problem.loop.A, problem.loop.B], axis=3)
    size, pushes = step.shape[-1], stride * problem.loop.pushes
    if stride > 1:
        step = np.eye(n, size) + stride * (step - np.eye(n, size))
    # Qhull needs a bounded set, so an input without a bound gets one far beyond any use.
    widest = 1e3 * max(1, np.abs(problem.loop.A).max()) / np.linalg.norm(np.vstack(problem.sides), axis=1).min()
    below, above = (
        np.eye(size)[n:] * np.tile(np.maximum(problem.gains_by_side, 1 / widest), problem.loop.rules)[..., None]
    )
    upper, lower = (side @ np.eye(n, size) for side in problem.sides)
    joint = problem.joint_sides / WITHIN_JOINT_BOUNDS
    limits = [np.vstack([upper, own_above, lower, -own_below, joint]) for own_below, own_above in zip(below, above)]
    facets = [np.vstack(problem.sides)] * len(follows)
    points: list[Array] = [np.empty(0)] * len(follows)

    shared: dict[bytes, Array] = {}

    def target(i: int) -> Array:
        """With many modes, those that have the same next ones take their sets as they were when the sweep began."""
        if (key := follows[i].tobytes()) not in shared or follows[i].sum() <= FEW:
            shared[key] = intersection([facets[j] for j in np.flatnonzero(follows[i])])
        return shared[key]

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
            rows = np.vstack([limits[i], *(rows @ step[i] / left[..., None])])
            facets[i], points[i] = project(rows, n, tolerance, problem.mirrored)
            if np.linalg.norm(facets[i], axis=1).max() > 1e5:
                raise InfeasibleError("The polytope iteration shrinks to nothing.")
        shared.clear()
        yield Sweep(facets, points, max(map(reached, range(len(follows)))))


# The projection of a polytope in states and inputs on the states.


MAX_FACETS = 1500
#: The work of a projection by Qhull. That of a row depends on the dimension.
OF_A_HULL, OF_A_VERTEX, OF_A_ROW = 1.0, 0.005, {2: 0.0005, 3: 0.001, 4: 0.025}
OF_A_CALL, OF_AN_ENTRY = 2.0, 0.0006  # and that of a call to HiGHS
QHULL_DIMENSION = 4  # of states and inputs together; beyond it, there are too many vertices to list them all


def project(rows: Array, n: int, tolerance: float, mirrored: bool) -> tuple[Array, Array]:
    """A polytope inside the projection of rows y <= 1 on its first n coordinates, and within `tolerance` of it.

    It grows from a few points: each facet is pushed out to the furthest point beyond it, until none is far.
    A `mirrored` polytope is symmetric about the origin, which halves the work.
    """
    furthest = _by_vertices(rows, n) if rows.shape[1] <= QHULL_DIMENSION else _by_programs(rows, n)
    points, span = np.empty((0, rows.shape[1])), np.eye(n)
    for k in range(n):
        points = np.vstack([points, furthest(span[k : k + 1])])
        span = np.linalg.svd(points[:, :n])[2]  # its later rows are orthogonal to the points so far
    if not mirrored:  # where their opposite rays leave the polytope, which puts the origin inside the first hull
        points = np.vstack([points, -points / gauge(rows, -points)[:, None]])
    done: set[bytes] = set()
    while True:
        both = np.vstack([points, -points]) if mirrored else points
        facets, extreme = hull(both[:, :n])
        if len(facets) > MAX_FACETS:
            raise PlantError(
                f"The polytope needs more than the limit of {MAX_FACETS} facets.",
                "Use method='dpo' with guarantee='every-path'.",
            )
        half = facets[facets @ np.sqrt(np.arange(2, n + 2)) >= 0] if mirrored else facets
        keys = [row.tobytes() for row in half.astype(np.float32)]
        fresh = half[[key not in done for key in keys]]
        done.update(keys)
        found = furthest(fresh) if len(fresh) else points[:0]
        beyond = found[np.sum(found[:, :n] * fresh, axis=1) > 1 + tolerance]
        if not len(beyond):
            return facets, both[extreme]
        _, distinct = np.unique(beyond[:, :n].astype(np.float32), axis=0, return_index=True)
        points = np.vstack([points, beyond[distinct]])


def _by_vertices(rows: Array, n: int) -> Callable[[Array], Array]:
    spend(OF_A_HULL + len(rows) * OF_A_ROW[rows.shape[1]])
    vertices = hull(rows)[0]
    count_work(OF_A_VERTEX * len(vertices))
    return lambda ways: _inside(rows, vertices[(ways @ vertices[:, :n].T).argmax(axis=1)])


def _by_programs(rows: Array, n: int) -> Callable[[Array], Array]:
    def batch(ways: Array) -> Array:
        """Several programs as one, since a call to HiGHS costs more than a small program does."""
        spend(OF_A_CALL + OF_AN_ENTRY * len(ways) * rows.size)
        cost = -ways / np.linalg.norm(ways, axis=1, keepdims=True) @ np.eye(n, rows.shape[1])
        A = sparse.kron(sparse.eye(len(ways)), rows)
        for presolve in (False, True):
            result = linprog(cost.ravel(), A, np.ones(A.shape[0]), bounds=(None, None), options={"presolve": presolve})
            if result.success:
                return _inside(rows, result.x.reshape(len(ways), -1))
        raise SolverError(f"HiGHS failed in the polytope iteration: {result.message}")

    return lambda ways: np.vstack([batch(ways[k : k + 8]) for k in range(0, len(ways), 8)])


def _inside(rows: Array, points: Array) -> Array:
    return points / np.maximum(gauge(rows, points), 1)[:, None]
