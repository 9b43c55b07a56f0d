"""A set of states in one mode: a region or a terminal set. It is asked where it ends, and needs no formula."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fmjs_core.algorithms.solution import CORNERS, EDGE, ROOM, area, outline
from fmjs_core.arrays import Array, directions
from fmjs_core.checked import shape_of

from ..models.blend import ConvexSet

WELL_INSIDE = 1 - 1e-6  # the gauge up to which a whole set of states counts as held


class Region(ABC):
    """A set of states around the origin, in one mode.

    Give `levels`, `shape` and `convex_sets`. The rest follows, if each ray from the origin leaves the set once.

    Attributes
    ----------
    corners : int
        Of the polygon that `outline` gives.
    """

    corners = CORNERS

    @abstractmethod
    def levels(self, x: Array) -> Array:
        """The square of how far each state [state, point] is on its way to the boundary, where it is 1."""

    @abstractmethod
    def shape(self) -> Array:
        """W of an ellipsoid x' W^-1 x <= 1 that is this set, or is shaped like it."""

    @abstractmethod
    def convex_sets(self) -> list[ConvexSet]:
        """Sets that hold every state at which the certificate is used. The memberships are proved on them."""

    def contains(self, x: Array) -> bool:
        """For one state."""
        return bool(self.levels(x[:, None])[0] <= EDGE)

    def holds(self, centre: Array, generators: Array) -> bool:
        """True only if it holds the zonotope centre + generators w, for all abs(w) <= 1. A kind may never say so."""
        return False

    def boundary(self, points: int) -> Array:
        """[point, state]."""
        factor = np.linalg.cholesky(self.shape())
        return self._stretched(factor @ directions(points, len(factor)).T).T

    def edge(self) -> Array:
        """States [point, state] of the set, among them its vertices and its extremes."""
        points = np.vstack([each.edge() for each in self.convex_sets()])
        return points / np.sqrt(np.maximum(self.levels(points.T), 1))[:, None]

    def outline(self, plane: list[int]) -> Array:
        """A polygon [point, 2] inscribed in the projection on two states."""
        return outline(self.levels, self.shape(), plane, self.corners)

    def interval(self) -> Array:
        """With one state, the two ends."""
        return self._stretched(np.sqrt(self.shape()) * [[-1, 1]])[0]

    def area(self, plane: list[int]) -> float:
        """Of the projection on two states; or the length, if there is only one."""
        return float(np.ptp(self.interval())) if len(plane) == 1 else area(self.outline(plane))

    def volume(self) -> float:
        """In all the states, along `corners` rays. It is exact for an ellipsoid, and otherwise an estimate."""
        factor = np.linalg.cholesky(self.shape())
        lengths = self.levels(factor @ directions(self.corners, len(factor)).T) ** -0.5  # where the shape has 1
        return math.exp(Region.log_volume(self)) * float(np.mean(lengths ** len(factor)))

    def log_volume(self) -> float:
        """A quick measure of the volume, for the search. Here it is that of the `shape`."""
        half = len(W := self.shape()) / 2
        return half * math.log(math.pi) - math.lgamma(half + 1) + float(np.linalg.slogdet(W)[1] / 2)

    def extent(self) -> Array:
        """How far the set reaches along each state."""
        return np.diag(self._stretched(self.shape())).copy()

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x), for each row."""
        return np.max([each.reach(rows) for each in self.convex_sets()], axis=0)

    def _stretched(self, rays: Array) -> Array:
        return rays / np.sqrt(self.levels(rays))


class Wrapped(Region):
    """It passes every question on to another region, so that a subclass need give only what differs."""

    def __init__(self, own: Region) -> None:
        self._own = own

    def levels(self, x: Array) -> Array:
        return self._own.levels(x)

    def boundary(self, points: int) -> Array:
        return self._own.boundary(points)

    def edge(self) -> Array:
        return self._own.edge()

    def outline(self, plane: list[int]) -> Array:
        return self._own.outline(plane)

    def interval(self) -> Array:
        return self._own.interval()

    def shape(self) -> Array:
        return self._own.shape()

    def convex_sets(self) -> list[ConvexSet]:
        return self._own.convex_sets()

    def area(self, plane: list[int]) -> float:
        return self._own.area(plane)

    def volume(self) -> float:
        return self._own.volume()

    def log_volume(self) -> float:
        return self._own.log_volume()

    def extent(self) -> Array:
        return self._own.extent()

    def reach(self, rows: Array) -> Array:
        return self._own.reach(rows)


class Empty(Region):
    """What a design has in place of a terminal set, if it has none."""

    def __init__(self, states: int) -> None:
        self._states = states

    def levels(self, x: Array) -> Array:
        return np.full(x.shape[1], np.inf)

    def shape(self) -> Array:
        return np.zeros((self._states, self._states))

    def convex_sets(self) -> list[ConvexSet]:
        return []

    def boundary(self, points: int) -> Array:
        return np.empty((0, self._states))

    def outline(self, plane: list[int]) -> Array:
        return np.empty((0, 2))

    def area(self, plane: list[int]) -> float:
        return 0.0

    def volume(self) -> float:
        return 0.0


def within_a_ball(centre: Array, generators: Array) -> bool:
    """Whether a zonotope is surely in the unit ball, by far more than rounding."""
    products = np.abs(generators.T @ generators).sum() + 2 * np.abs(centre @ generators).sum()
    return bool(centre @ centre + products < WELL_INSIDE**2)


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


class EllipsoidSet(Region):
    """The region x = factor w, for all w of length 1 at most.

    Parameters
    ----------
    factor : ndarray, shape (states, states)
    """

    def __init__(self, factor: Array) -> None:
        self.factor, self._inverse = factor, np.linalg.inv(factor)

    def levels(self, x: Array) -> Array:
        return np.asarray(((self._inverse @ x) ** 2).sum(axis=0))

    def holds(self, centre: Array, generators: Array) -> bool:
        return within_a_ball(self._inverse @ centre, self._inverse @ generators)

    def shape(self) -> Array:
        return self.factor @ self.factor.T

    def convex_sets(self) -> list[ConvexSet]:
        return [Ellipsoid(self.factor)]
