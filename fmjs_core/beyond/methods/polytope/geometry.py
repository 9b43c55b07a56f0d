"""Polytopes around the origin, as rows (row x <= 1) or as vertices. Each form is the polar of the other."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from fmjs_core.algorithms.solution import ROOM
from fmjs_core.arrays import Array, directions
from fmjs_core.errors import SolverError

from ...proof.region import separated
from ...support.solvers import nearest_weights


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


def log_volume(points: Array) -> float:
    R = np.linalg.qr(points, mode="r")
    white = points @ np.linalg.inv(R)
    try:
        volume = np.ptp(white) if len(R) == 1 else ConvexHull(white, qhull_options="QJ").volume
    except QhullError as error:
        raise SolverError("Qhull failed on a flat or degenerate polytope.") from error
    return float(np.log(volume) + np.linalg.slogdet(R)[1])


def gauge(rows: Array, points: Array, taken: Array | float = 0.0) -> Array:
    """The factor by which the polytope must grow to hold each point [point, dimension], with `taken` of each row."""
    pieces = np.array_split(points, 1 + len(points) * len(rows) // 4_000_000)
    return np.concatenate([(piece @ rows.T + taken).max(axis=1) for piece in pieces])


def intersection(polytopes: list[Array]) -> Array:
    """The rows of the intersection, without those that Qhull finds redundant. No proof rests on that."""
    rows = np.vstack(polytopes)
    return rows[hull(rows)[1]]


@dataclass(frozen=True)
class Hull:
    """The convex hull of points [point, state], as a `ConvexSet`."""

    points: Array

    def reach(self, rows: Array) -> Array:
        return ROOM * np.abs(rows @ self.points.T).max(axis=1)

    def misses(self, rows: Array, low: Array, high: Array) -> Array:
        """By the facet of the shadow that each box's centre lies furthest beyond."""
        ranks = [np.linalg.matrix_rank(rows[: k + 1]) for k in range(len(rows))]
        independent = np.diff(ranks, prepend=0) > 0  # the shadow on all rows would be flat
        rows, low, high = rows[independent], low[independent], high[independent]
        facets = hull(self.points @ rows.T)[0]
        chosen = (facets @ (low + high)).argmax(axis=0)
        support = ROOM * (facets @ rows @ self.points.T).max(axis=1)
        return separated(facets[chosen].T, low, high, support[chosen], self.reach(rows))

    def point(self, rows: Array, values: Array) -> Array:
        reach = self.reach(rows)
        system = np.vstack([rows @ self.points.T / reach[:, None], np.ones(len(self.points))])
        weights = nearest_weights(system, np.r_[values / reach, 1])
        return weights @ self.points / max(1, weights.sum())

    def edge(self) -> Array:
        n = self.points.shape[1]
        rays = directions(32 * n, n) @ np.linalg.cholesky(self.points.T @ self.points).T
        return np.vstack([self.points, rays / gauge(hull(self.points)[0], rays)[:, None]])
