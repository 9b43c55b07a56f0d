"""Interval arithmetic on whole arrays of boxes.

Arb (python-flint) encloses every function value. The four basic operations, which IEEE 754 rounds correctly, are
done in NumPy and moved outward by one float. NaN means that the result may be undefined somewhere in the box.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from fmjs_core.arrays import Array


class Interval(NamedTuple):
    low: Any
    high: Any

    def meet(self, other: "Interval") -> "Interval":
        """Of two enclosures of the same values. One that is defined shows that the values are."""
        return Interval(np.fmax(self.low, other.low), np.fmin(self.high, other.high))

    def where(self, defined: Array) -> "Interval":
        return Interval(np.where(defined, self.low, np.nan), np.where(defined, self.high, np.nan))


def ends(ball: Any) -> tuple[float, float]:
    """Floats on both sides of one of Arb's balls."""
    if not ball.is_finite():
        return math.nan, math.nan
    low, high = float(ball.lower()), float(ball.upper())
    return low if ball >= low else math.nextafter(low, -math.inf), high if ball <= high else math.nextafter(
        high, math.inf
    )


def around(number: float | Fraction) -> Interval:
    """The nearest floats on both sides of an exact number."""
    value = np.float64(number)
    nearest = float(value)
    return Interval(value if nearest <= number else _down(value), value if nearest >= number else -_down(-value))


def add(a: Interval, b: Interval) -> Interval:
    low, high = a.low + b.low, a.high + b.high  # a sum that rounds to zero is zero
    return Interval(np.where(low == 0, 0.0, _down(low)), np.where(high == 0, 0.0, -_down(-high)))


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, Interval(-b.high, -b.low))


def multiply(a: Interval, b: Interval) -> Interval:
    return _hull([_rounded(x * y, (x == 0) | (y == 0)) for x in a for y in b])


def divide(a: Interval, b: Interval) -> Interval:
    return _hull([_rounded(x / y, x == 0) for x in a for y in b]).where((b.low > 0) | (b.high < 0))


def absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b.low) == 0 and b.low == b.high and float(b.low).is_integer():
        exponent = int(b.low)
        base = a if exponent % 2 else absolute(a)
        return _hull([_at(_power, x, b.low) for x in base]).where((exponent >= 0) | (absolute(a).low > 0))
    # For a base that is not negative, a power is monotone in each argument.
    return _hull([_at(_power, x, y) for x in a for y in b]).where((a.low > 0) | ((a.low == 0) & (b.low > 0)))


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent


def monotone(function: Callable[[Any], Any], at_infinity: tuple[float, float] = (np.nan, np.nan)) -> Any:
    """`at_infinity` has bounds on the function's range, which stand in where a value is too large for Arb."""

    def enclosure(a: Interval) -> Interval:
        least, greatest = at_infinity
        rising = Interval(_at(function, a.low).low, _at(function, a.high).high)
        return rising.meet(Interval(least, greatest)).where(a.low <= a.high)

    return enclosure


def on_domain(function: Callable[[Any], Any]) -> Any:
    """A monotone function whose domain is an interval: it is defined on the box if it is at both ends."""
    return lambda a: _hull([_at(function, x) for x in a])


def wave(function: Callable[[Any], Any], peak: float) -> Any:
    """The sine or the cosine, with a maximum at the angle `peak`."""

    def enclosure(a: Interval) -> Interval:
        low, high = _hull([_at(function, x) for x in a])
        low = np.where(_may_hold(a, peak + math.pi, 2 * math.pi), -1.0, np.maximum(low, -1))
        high = np.where(_may_hold(a, peak, 2 * math.pi), 1.0, np.minimum(high, 1))
        return Interval(low, high).where(np.isfinite(a.high - a.low))

    return enclosure


def tangent(a: Interval) -> Interval:
    return on_domain(arb.tan)(a).where(~_may_hold(a, math.pi / 2, math.pi))


def angle(y: Interval, x: Interval) -> Interval:
    """Off the negative axis, the angle is extreme at the corners."""
    low, high = _hull([_at(arb.atan2, b, a) for b in y for a in x])
    on_cut, half_turn = (x.low <= 0) & (y.low <= 0) & (y.high >= 0), math.nextafter(math.pi, 4)
    return Interval(np.where(on_cut, -half_turn, low), np.where(on_cut, half_turn, high))


def hyperbolic_cosine(a: Interval) -> Interval:
    return monotone(arb.cosh, (1, np.inf))(absolute(a))


def by_ends(function: Callable[..., Any]) -> Callable[..., Interval]:
    """One that is exact in floats, and does not fall as any operand rises."""
    return lambda *operands: Interval(*(function(*ends) for ends in zip(*operands)))


def _down(value: Any) -> Array:
    return np.nextafter(value, -np.inf)


def _rounded(value: Array, exact: Array) -> Interval:
    """Around a product or a quotient, whose sign is right even if it underflows."""
    negative = np.signbit(value)
    low, high = _down(value), -_down(-value)
    low, high = np.where(negative, low, np.maximum(low, 0)), np.where(negative, np.minimum(high, 0), high)
    return Interval(np.where(exact, value, low), np.where(exact, value, high))


def _hull(parts: list[Interval]) -> Interval:
    lows, highs = zip(*parts)
    return Interval(np.minimum.reduce(np.broadcast_arrays(*lows)), np.maximum.reduce(np.broadcast_arrays(*highs)))


def _may_hold(a: Interval, first: float, period: float) -> Array:
    """Whether the interval may hold first + k period for a whole k.

    The allowance is far above the rounding, and a needless yes only widens an enclosure.
    """
    allowance = 1e-12 * (1 + absolute(a).high)
    return np.floor((a.high - first) / period + allowance) >= np.ceil((a.low - first) / period - allowance)


def _at(function: Callable[..., Any], *points: Array) -> Interval:
    """The function's values at floats."""
    columns = np.broadcast_arrays(*points)
    found = np.array([_value(function, *point) for point in zip(*(column.ravel().tolist() for column in columns))])
    return Interval(*found.reshape(-1, 2).T.reshape(2, *columns[0].shape))


@lru_cache(maxsize=100_000)  # neighbouring boxes share their ends
def _value(function: Callable[..., Any], *point: float) -> tuple[float, float]:
    # Arb takes NaN for any number at all, and may then give a finite answer.
    return (math.nan, math.nan) if any(map(math.isnan, point)) else ends(function(*map(arb, point)))
