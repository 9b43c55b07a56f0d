"""Interval arithmetic by middles and radii, for arrays that are too large to ask Arb about each value.

Each radius grows by more than the rounding of its operation can take. NumPy's elementary functions are trusted to
`FUNCTION_ERROR`, which is 64 times the error that NumPy allows them. NaN means that nothing is known.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from fmjs_core.arrays import Array

ROUNDING = 2.0**-52  # the relative error of one operation
FUNCTION_ERROR = 2.0**-44  # relative
#: Covers the rounding of a few sums of up to 200 products that are not negative.
UP = 1 + 2.0**-42
TINY = 1e-300  # covers underflow
SERIES = 9  # terms of the exponential, for a matrix that is scaled down


class Ball:
    """All numbers within `radius` of `middle`. Most of a design's time is spent here, so sums are made in place."""

    __slots__ = ("_inverse", "middle", "radius")

    def __init__(self, middle: Any, radius: Any = 0.0) -> None:
        self.middle, self.radius = middle, radius
        self._inverse: Ball | None = None

    @staticmethod
    def between(low: Any, high: Any, error: float = 0.0) -> "Ball":
        """Each end may be wrong by the share `error` of its size."""
        radius = np.maximum(abs(low), abs(high)) * (error + 2 * ROUNDING)
        radius += (high - low) * 0.5
        radius *= UP
        radius += TINY
        return Ball((low + high) * 0.5, radius)

    @property
    def low(self) -> Any:
        return self.middle - self._outward()

    @property
    def high(self) -> Any:
        return self.middle + self._outward()

    def ends(self) -> tuple[Any, Any]:
        outward = self._outward()
        return self.middle - outward, self.middle + outward

    def _outward(self) -> Any:
        """The radius, with what adding it to the middle can lose."""
        outward = abs(self.middle) + self.radius
        outward *= 2 * ROUNDING * UP
        outward += self.radius
        return outward

    @property
    def size(self) -> Any:
        """A bound on the absolute value."""
        size = abs(self.middle) + self.radius
        size *= UP
        return size

    def __getitem__(self, index: Any) -> "Ball":
        has_its_shape = np.shape(self.radius) == self.middle.shape
        radius = self.radius if has_its_shape else np.broadcast_to(self.radius, self.middle.shape)
        return Ball(self.middle[index], radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.middle, self.radius)

    def __add__(self, other: "Ball") -> "Ball":
        return _rounded(self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: "Ball") -> "Ball":
        return _rounded(self.middle - other.middle, self.radius + other.radius)

    def __mul__(self, other: "Ball") -> "Ball":
        if _is_exact(other):
            spread = self.radius * abs(other.middle)
        elif _is_exact(self):
            spread = abs(self.middle) * other.radius
        else:
            spread = (abs(self.middle) + self.radius) * other.radius + self.radius * abs(other.middle)
        product = _rounded(self.middle * other.middle, spread)
        product.radius += TINY
        return product

    def __truediv__(self, other: "Ball") -> "Ball":
        if other._inverse is None:  # a derivative divides by the same ball many times
            low, high = other.ends()
            other._inverse = Ball.between(np.where((low > 0) | (high < 0), 1 / high, np.nan), 1 / low, ROUNDING)
        return self * other._inverse

    def __matmul__(self, other: "Ball") -> "Ball":
        """A zero stays exact, so the entries must be far above underflow."""
        own, their = np.abs(self.middle), np.abs(other.middle)
        doubt = other.radius + their.shape[-2] * ROUNDING * their
        return Ball(self.middle @ other.middle, UP * ((own + self.radius) @ doubt + (self.radius + 0 * own) @ their))

    def where(self, defined: Any) -> "Ball":
        return Ball(self.middle, np.where(defined, self.radius, np.nan))


def _is_exact(a: Ball) -> bool:
    return isinstance(a.radius, float) and a.radius == 0


def _rounded(middle: Any, spread: Any) -> Ball:
    """The result of one operation."""
    radius = ROUNDING * abs(middle) + spread
    radius *= UP
    return Ball(middle, radius)


def _nearest(a: Ball) -> Any:
    """A bound from below on the absolute value."""
    low, high = a.ends()
    return np.maximum(np.maximum(low, -high), 0)


def rising(function: Callable[[Any], Any]) -> Callable[[Ball], Ball]:
    return lambda a: Ball.between(function(a.low), function(a.high), FUNCTION_ERROR)


def even(function: Callable[[Any], Any]) -> Callable[[Ball], Ball]:
    """One that rises with the absolute value."""
    return lambda a: Ball.between(function(_nearest(a)), function(a.size), FUNCTION_ERROR)


def wave(function: Callable[[Any], Any]) -> Callable[[Ball], Ball]:
    """The sine or the cosine. Its slope at the middle follows from its value there, and its curvature is at most 1."""

    def enclosure(a: Ball) -> Ball:
        value = function(a.middle)
        slope = np.sqrt(1 + 8 * FUNCTION_ERROR - value * value)
        return Ball(value, UP * np.minimum(a.radius * np.minimum(slope + a.radius / 2, 1), 2) + 2 * FUNCTION_ERROR)

    return enclosure


def power(a: Ball, b: Ball) -> Ball:
    if np.any(b.radius) or np.ndim(b.middle):
        return rising(np.exp)(b * rising(np.log)(a))
    exponent = float(b.middle)
    if exponent < 0:
        return Ball(1.0) / power(a, -b)
    if exponent == 1:
        return a
    if exponent in (2, 3, 4, 5):  # products are many times quicker, above all for a negative base
        return (rising if exponent % 2 else even)(lambda x: reduce(mul, [x] * int(exponent)))(a)
    return (even if exponent % 2 == 0 else rising)(lambda x: np.power(x, exponent))(a)


def tangent(a: Ball) -> Ball:
    return rising(np.tan)(a).where(_nearest(wave(np.cos)(a)) > 0)


def arc_cosine(a: Ball) -> Ball:
    return Ball(math.pi / 2, ROUNDING) - rising(np.asin)(a)


def angle(y: Ball, x: Ball) -> Ball:
    """Off the negative axis, the angle is extreme at the corners."""
    corners = np.broadcast_arrays(*(np.atan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)))
    on_the_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    low, high = np.where(on_the_cut, -np.pi, np.min(corners, 0)), np.where(on_the_cut, np.pi, np.max(corners, 0))
    return Ball.between(low, high, FUNCTION_ERROR)


def sign(a: Ball) -> Ball:
    """At 0 this is every slope that abs can have."""
    return Ball.between(np.sign(a.low - TINY), np.sign(a.high + TINY))


def by_ends(function: Callable[[Any, Any], Any]) -> Callable[[Ball, Ball], Ball]:
    """The lesser or the greater."""
    return lambda a, b: Ball.between(function(a.low, b.low), function(a.high, b.high))


def geometric_sum(K: Array) -> Array | None:
    """A bound on I + K + K^2 + ..., for matrices K >= 0. None unless it is seen to converge."""
    identity, power = np.eye(K.shape[-1]), K
    total = identity
    with np.errstate(all="ignore"):
        for _ in range(10):
            total, power = total + total @ power, power @ power
        bound = total + 1e-6 * total @ total
        return bound if np.isfinite(bound).all() and (UP * (identity + K @ bound) <= bound).all() else None


def exponential_above(M: Array) -> Array:
    """A bound on exp(M), for a matrix M >= 0. Nothing cancels, so rounding costs only the factor `UP` at each step."""
    halvings = max(int(np.frexp(np.abs(np.linalg.eigvals(M)).max())[1]) + 8, 0)  # any number would be as sound
    X = M / 2.0**halvings
    if (tail := geometric_sum(X)) is None:
        return np.full(M.shape, np.inf)
    bound = UP * (np.eye(len(M)) + X + X @ X / 2 + X @ X @ X / 6 + X @ X @ X @ X @ tail / 24)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            bound = UP * bound @ bound
    return np.asarray(bound)


def exponential_and_its_integral(M: Array) -> tuple[Ball, Ball]:
    """exp(M), and the integral of exp(M t) for t from 0 to 1. It is for a large stack, and is NaN where it fails."""
    identity, size = np.eye(M.shape[-1]), np.abs(M).reshape(-1, *M.shape[-2:]).max(axis=0)
    halvings = min(max(int(np.frexp(np.abs(np.linalg.eigvals(size)).max())[1]) + 3, 0), 60)  # any would be as sound
    X, size = M / 2.0**halvings, size / 2.0**halvings
    series = identity + 0 * X
    for power in range(SERIES, 1, -1):
        series = identity + X @ series / power
    tail = geometric_sum(size)
    left_out = np.linalg.matrix_power(size, SERIES) / math.factorial(SERIES) + 400 * SERIES * ROUNDING * identity
    integral = Ball(series, np.broadcast_to(np.nan if tail is None else UP * left_out @ tail, X.shape))
    exponential = Ball(identity) + Ball(X) @ integral
    for _ in range(halvings):
        exponential, integral = exponential @ exponential, Ball(0.5) * (integral + exponential @ integral)
    return exponential, integral
