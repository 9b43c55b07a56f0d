"""Polytopes around the origin, as rows (row x <= 1) or as vertices. Each form is the polar of the other."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ...arrays import Array
from ...errors import SolverError


def hull(points: Array) -> tuple[Array, Array]:
    """The facets' rows and the extreme points' indices, for points [point, dimension] around the origin."""
    if points.shape[1] == 1:
        extreme = np.array([points.argmin(), points.argmax()])
        return 1 / points[extreme], extreme
    try:
        # Qhull works to a precision relative to the widest direction, so make all directions alike.
        whiten = np.linalg.inv(np.linalg.qr(points, mode="r"))
        try:
            found = ConvexHull(points @ whiten)
        except QhullError:
            found = ConvexHull(points @ whiten, qhull_options="QJ")
    except (QhullError, np.linalg.LinAlgError, ValueError) as error:
        raise SolverError("Qhull failed on a flat or degenerate polytope.") from error
    if (found.equations[:, -1] >= 0).any():
        raise SolverError("Qhull found a polytope that does not surround the origin.")
    rows = found.equations[:, :-1] / -found.equations[:, -1:]
    _, distinct = np.unique(np.round(rows / np.abs(rows).max(), 11), axis=0, return_index=True)
    return rows[np.sort(distinct)] @ whiten.T, found.vertices


def gauge(rows: Array, points: Array) -> Array:
    """The factor by which the polytope must grow to hold each point [point, dimension]."""
    pieces = np.array_split(points, 1 + len(points) * len(rows) // 4_000_000)
    return np.concatenate([(piece @ rows.T).max(axis=1) for piece in pieces])


def intersection(polytopes: list[Array]) -> Array:
    """The rows of the intersection, without the redundant ones."""
    rows = np.vstack(polytopes)
    return rows[hull(rows)[1]]
