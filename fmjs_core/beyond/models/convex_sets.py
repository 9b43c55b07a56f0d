"""The convex sets around the origin that regions are made of, as the proofs see them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmjs_core.algorithms.solution import ROOM
from fmjs_core.arrays import Array, directions
from fmjs_core.checked import shape_of


class ConvexSet(Protocol):
    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over the set, for each row."""

    def misses(self, rows: Array, low: Array, high: Array) -> Array:
        """For boxes [row, box]: true only if no x in the set has low <= rows x <= high."""

    def point(self, rows: Array, values: Array) -> Array:
        """A state of the set at which rows x = values, or comes near to that."""

    def edge(self) -> Array:
        """States [point, state] spread over the boundary, with all vertices and each state's extremes."""


def separated(normals: Array, low: Array, high: Array, support: Array, reach: Array) -> Array:
    """Whether each box lies beyond the plane normal z = support, for a set with abs(z) <= `reach` [row].

    Large terms may cancel in both sides, so the box must clear the plane by far more than their rounding.
    """
    rounding = 1e-13 * (np.abs(normals) * (np.maximum(-low, high) + reach[:, None])).sum(axis=0)
    return np.minimum(normals * low, normals * high).sum(axis=0) > support + rounding


@dataclass(frozen=True)
class Ellipsoid:
    """x = factor w, for |w| <= 1."""

    factor: Array

    @staticmethod
    def of(P: Array) -> "Ellipsoid":
        """x' P x <= 1."""
        return Ellipsoid(shape_of(P))

    def reach(self, rows: Array) -> Array:
        return ROOM * np.linalg.norm(rows @ self.factor, axis=1)

    def misses(self, rows: Array, low: Array, high: Array) -> Array:
        """By the plane that is normal to the level's gradient at each box's centre. Any other would be as sound."""
        shape = rows @ self.factor @ (rows @ self.factor).T
        normals = np.linalg.solve(shape + 1e-9 * np.diag(np.diag(shape)), low + high)
        return separated(normals, low, high, self.reach(normals.T @ rows), self.reach(rows))

    def point(self, rows: Array, values: Array) -> Array:
        w = np.linalg.lstsq(rows @ self.factor, values)[0]
        return self.factor @ w / max(1.0, float(np.linalg.norm(w)))

    def edge(self) -> Array:
        n = len(self.factor)
        ways = np.vstack([directions(32 * n, n), self.factor, np.linalg.inv(self.factor).T])
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        return np.vstack([ways, -ways[-2 * n :]]) @ self.factor.T
