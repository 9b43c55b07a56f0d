"""The projection of a polytope in states and inputs on the states."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError

from .geometry import gauge, hull

MAX_FACETS = 1500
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
                f"The polytope needs more than the limit of {MAX_FACETS} facets. "
                "Use method='dpo' with guarantee='every-path'."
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


def work_of(rows: Array) -> int:
    """About how long `project` takes, in the time of one row with two states and one input."""
    return (len(rows) + 60) * {2: 1, 3: 1, QHULL_DIMENSION: 3}.get(rows.shape[1], 30)


def _by_vertices(rows: Array, n: int) -> Callable[[Array], Array]:
    vertices = hull(rows)[0]
    return lambda ways: _inside(rows, vertices[(ways @ vertices[:, :n].T).argmax(axis=1)])


def _by_programs(rows: Array, n: int) -> Callable[[Array], Array]:
    def batch(ways: Array) -> Array:
        """Several programs as one, since a call to HiGHS costs more than a small program does."""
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
