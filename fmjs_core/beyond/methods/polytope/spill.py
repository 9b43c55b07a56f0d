"""What the proofs take from Qhull, and how it is checked. It merges faces that are nearly alike, and can miss a corner.

Qhull suggests a surface of simplices on some points. If that surface is closed and goes around the origin, then a
convex set around the origin that does not cross it lies within the points' hull. All three are checked here.
"""

from collections import Counter
from contextlib import suppress
from itertools import combinations

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.spatial import ConvexHull, QhullError

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...formulas.balls import ROUNDING
from .geometry import gauge, hull

#: Qhull's own simplices may not fit together where it has merged faces. They do once the points are shaken a little.
OPTIONS = ("Qt", "QJ1e-14", "QJ")


def spill(rows: Array, points: Array) -> float:
    """A factor by which the hull of the points, once grown, holds all of rows x <= 1."""
    faces = closed_surface(points)
    lowest = points @ rows.T - len(rows.T) * ROUNDING * np.abs(points) @ np.abs(rows).T  # [point, row]
    pieces = np.array_split(faces, 1 + faces.size * len(rows) // 4_000_000)
    # Each face lies beyond one of the rows, once that is moved in to this share of its distance.
    beyond = min(lowest[piece].min(axis=1).max(axis=1).min() for piece in pieces)
    if not beyond > 0:
        raise SolverError("The vertices of a polytope do not follow its facets.")
    return float(1 / beyond)


def corners_around(rows: Array) -> Array:
    """Points whose hull holds all of rows x <= 1. They are its vertices, to within Qhull's error."""
    corners = hull(rows)[0]
    return corners * spill(rows, corners)


def shared_rows(polytopes: list[Array]) -> Array:
    """The rows of the intersection. One is left out only if it is proved to cut nothing off."""
    rows = np.vstack(polytopes)
    rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    with suppress(SolverError):
        if len(needed := hull(rows)[1]) < len(rows):
            may_cut = gauge(corners_around(rows[needed]), rows) >= 1 - 1e-12
            return rows[np.union1d(needed, np.flatnonzero(may_cut))]
    return rows


def closed_surface(points: Array) -> Array:
    """[face, corner]: simplices on the boundary of the points' hull, which every ray from the origin meets."""
    distinct = np.unique(points, axis=0, return_index=True)[1]
    for options in OPTIONS:
        with suppress(QhullError, np.linalg.LinAlgError, ValueError):
            white = points[distinct] @ np.linalg.inv(np.linalg.qr(points[distinct], mode="r"))
            faces = hull(white)[1][:, None] if len(white.T) == 1 else ConvexHull(white, qhull_options=options).simplices
            if _is_closed(faces) and _crossings(points[distinct], faces, white) % 2:
                return np.asarray(distinct[faces])
    raise SolverError("Qhull found no closed surface around the origin.")


def _is_closed(faces: Array) -> bool:
    """Whether the faces meet in pairs along each of their sides."""
    sides = Counter(side for face in np.sort(faces).tolist() for side in combinations(face, len(face) - 1))
    return all(count % 2 == 0 for count in sides.values())


def _crossings(points: Array, faces: Array, white: Array) -> int:
    """How many faces one ray from the origin passes through, in exact fractions; or 0 if it grazes one."""
    widest = faces[np.abs(np.linalg.det(white[faces])).argmax()]
    ray = np.sqrt(np.arange(2, len(widest) + 2)) @ points[widest]
    exact = [[fmpq(*entry.as_integer_ratio()) for entry in point] for point in [*points.tolist(), ray.tolist()]]
    # The ray misses a face that lies wholly on one side of a plane through the ray. These planes are exact.
    k = np.abs(ray).argmax()
    sides = np.array(
        [[_sign(each * exact[-1][k] - point[k] * own) for each, own in zip(point, exact[-1])] for point in exact]
    )
    count = 0
    for face in faces[(np.abs(sides[faces].sum(axis=1)) < len(ray)).all(axis=1)].tolist():
        echelon, rank = fmpq_mat([exact[corner] for corner in (*face, -1)]).transpose().rref()
        if rank == len(ray) and echelon[rank - 1, rank - 1]:  # the last column is the ray as a blend of the corners
            least = min(echelon[row, rank] for row in range(rank))
        else:  # a face that is flat, seen from the origin
            least = -1 if rank > fmpq_mat([exact[corner] for corner in face]).rank() else 0
        if least == 0:
            return 0
        count += least > 0
    return count


def _sign(value: fmpq) -> int:
    return (value > 0) - (value < 0)
