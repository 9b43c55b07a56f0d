"""Bounds on a formula's values over many boxes at once."""

import math
import threading
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_series, ctx, fmpq

from fmjs_core.arrays import Array

from ..support.patience import may_give_up
from .evaluation import Term, exponential_quotient
from .intervals import Interval, add, around, divide, ends, multiply, subtract
from .operations import ARITHMETIC, OPERATIONS
from .structure import affine, pivot, replaced, tidied
from .tree import ZERO, Tree, is_leaf
from .zeros import vanishes

FAR = 20  # widths of an interval: a series around a singularity so far from it adds nothing
LOOSE = 1e-3  # a quotient of exponentials with a wider enclosure than this is worth a second, dearer one


class Enclosure:
    """``enclosure(tree)`` holds every value of the tree on each box; `low` and `high` are [state, box].

    The numbers in a formula are the floats that they are read as. A removable singularity takes its limit.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._known: dict[Tree, Interval] = {}

    def __call__(self, tree: Tree) -> Interval:
        with np.errstate(all="ignore"):
            low, high = self._of(tidied(tree))
        spread = np.zeros(self._low.shape[1])
        return Interval(low + spread, high + spread)

    def _of(self, tree: Tree) -> Interval:
        if tree[0] == "number":
            return around(tree[1])
        if tree[0] == "state":
            return Interval(self._low[tree[1]], self._high[tree[1]])
        if tree not in self._known:
            may_give_up()
            self._known[tree] = self._new(tree)
        return self._known[tree]

    def _new(self, tree: Tree) -> Interval:
        found: Interval = OPERATIONS[tree[0]].in_intervals(*map(self._of, tree[1:]))
        found = found.where(found.low <= found.high)
        if tree[0] in ARITHMETIC and (inner := pivot(tree[1])) is not None and inner == pivot(tree[2]):
            found = found.meet(self._by_series(replaced(tree, {inner: VARIABLE}), self._of(inner)))
        if (quotient := exponential_quotient(tree)) is not None:
            found = found.meet(self._by_ratios(*quotient, ~(found.high - found.low <= LOOSE)))
        return found

    def _by_ratios(self, top: list[Term], bottom: list[Term], boxes: Array) -> Interval:
        """On the marked boxes: c exp(b) over the sum of d exp(a) is c over the sum of d exp(a - b)."""

        def on_boxes(tree: Tree) -> Interval:
            may_give_up()
            return Interval(*(np.broadcast_to(end, boxes.shape)[boxes] for end in self._of(tree)))

        def ratio(below: Term, exponent: Tree) -> Interval:
            same = below.exponent == exponent
            difference = on_boxes(ZERO) if same else subtract(on_boxes(below.exponent), on_boxes(exponent))
            return multiply(on_boxes(below.factor), OPERATIONS["exp"].in_intervals(difference))

        found = np.full((2, len(boxes)), np.nan)
        if boxes.any():
            sums = [reduce(add, [ratio(below, term.exponent) for below in bottom]) for term in top]
            found[:, boxes] = reduce(add, [divide(on_boxes(term.factor), total) for term, total in zip(top, sums)])
        return Interval(*found).where(found[0] <= found[1])

    def _by_series(self, function: Tree, t: Interval) -> Interval:
        """For a function in which t occurs twice: around each interval's middle, and the nearest singularity."""
        spans, box = np.unique(t.low + 1j * t.high, return_inverse=True)
        zeros, ranges = _zeros_below_the_line(function), []
        for low, high in zip(spans.real.tolist(), spans.imag.tolist()):
            may_give_up()
            middle = (low + high) / 2
            nearest = sorted(zeros, key=lambda zero: abs(zero - middle))[:1] or [middle]
            own = taylor_range(function, low, high, middle)
            is_needless = abs(nearest[0] - middle) > FAR * (high - low) and math.isfinite(own[1] - own[0])
            ranges.append([own, own if is_needless else taylor_range(function, low, high, nearest[0])])
        first, second = np.array(ranges)[box].transpose(1, 2, 0)
        return Interval(*first).meet(Interval(*second))


@lru_cache(maxsize=1024)
def _zeros_below_the_line(tree: Tree, below: bool = False) -> frozenset[float]:
    """Where a singularity may be: 0, and the roots of the affine parts of denominators."""
    if below and (line := affine(tree, 1)) is not None:
        return frozenset([0.0, float(-line[1] / line[0]) + 0.0] if line[0] else [])
    if is_leaf(tree):
        return frozenset()
    inverted = tree[0] == "pow" and tree[2][0] == "number" and tree[2][1] < 0
    lower = [below or inverted, below or tree[0] == "/"]
    return frozenset().union(*map(_zeros_below_the_line, tree[1:], lower))


# Enclosures of a function of one variable t by Taylor's theorem, in Arb's power series.
#
# Plain intervals fail at a removable singularity, and overestimate wherever t occurs twice. Here each part of the
# function has two series: one at a centre c, and one over a ball that holds c and the whole interval, whose last
# coefficient bounds the remainder. If both sides of a quotient vanish at c to the order k, both series drop their first
# k terms. That is sound because the j-th coefficient of f(t) / (t - c)^k is a divided difference of f, which lies in
# the range of f's (j + k)-th coefficient over the ball. That a side vanishes is proved, and never inferred from
# its being small.


VARIABLE: Tree = ("state", 0)
TERMS = 8  # of each series; a singularity uses up as many as its order
BITS = 256
_lock = threading.Lock()  # Arb's precision is a global setting


class Series(NamedTuple):
    centre: Any
    ball: Any


class NotSmooth(Exception):
    """The function may have a kink, a jump or a pole in the ball."""


@lru_cache(maxsize=50_000)
def taylor_range(tree: Tree, low: float, high: float, centre: float) -> tuple[float, float]:
    """Bounds on the values of `tree` for t from `low` to `high`, or NaN."""
    if not math.isfinite(high - low):
        return math.nan, math.nan
    with _lock, ctx.workprec(BITS):
        c = arb(centre)
        t = Series(*(arb_series([value, 1], prec=TERMS) for value in (c, c.union(low).union(high))))
        try:
            found = _series(tree, t)
        except (NotSmooth, ValueError, ZeroDivisionError):
            return math.nan, math.nan
        order = min(found.centre.prec, found.ball.prec) - 1
        left, right, least, greatest = arb(low) - c, arb(high) - c, arb(0), arb(0)
        for k in range(order + 1):
            coefficient = found.centre[k] if k < order else found.ball[k]
            powers = [left**k, right**k]
            if k > 0 and low < centre < high:
                powers.append(arb(0))
            terms = [coefficient * power for power in powers]
            if not all(term.is_finite() for term in terms):
                return math.nan, math.nan
            least, greatest = least + min(t.lower() for t in terms), greatest + max(t.upper() for t in terms)
        return ends(least)[0], ends(greatest)[1]


def _series(tree: Tree, t: Series, known: dict[Tree, Series] | None = None) -> Series:
    """`known` has the series of some of its parts."""
    if known and tree in known:
        return known[tree]
    kind, *operands = tree
    if kind in ("number", "state"):
        return t if kind == "state" else _constant(operands[0])
    parts = [_series(operand, t, known) for operand in operands]
    if not all(part.ball[0].is_finite() for part in parts):
        raise NotSmooth
    if kind == "/":
        return _quotient(parts[0], parts[1], _shared_zero((operands[0], parts[0]), (operands[1], parts[1]), t))
    if kind == "pow" and operands[1][0] == "number" and operands[1][1].is_integer():
        raised = Series(*(base ** abs(int(operands[1][1])) for base in parts[0]))
        return raised if operands[1][1] >= 0 else _quotient(_constant(1.0), raised, 0)
    operation = OPERATIONS[kind]
    if operation.branches is not None:  # a function with a kink is smooth on a ball that keeps to one side of it
        known = dict(zip(operands, parts))
        switch = _series(operation.branches.switch(*operands), t, known).ball[0]
        if not (switch > 0 or switch < 0):
            raise NotSmooth
        return _series((operation.branches.above if switch > 0 else operation.branches.below)(*operands), t, known)
    if operation.in_series is None or not operation.is_analytic(*(part.ball[0] for part in parts)):
        raise NotSmooth
    return Series(*map(operation.in_series, *parts))


@lru_cache(maxsize=1024)
def _constant(number: float | Fraction) -> Series:
    return Series(*[arb_series([arb(fmpq(*number.as_integer_ratio()))], prec=TERMS)] * 2)


def _shared_zero(top: tuple[Tree, Series], bottom: tuple[Tree, Series], t: Series) -> int:
    """The order to which both sides are proved to vanish at the centre."""

    def is_zero(tree: Tree, series: Series, k: int) -> bool:
        value = series.centre[k]
        return k < series.centre.prec and (
            value.is_zero() or (value.contains(0) and vanishes(tree, float(t.centre[0]), k))
        )

    return next(k for k in count() if not (is_zero(*bottom, k) and is_zero(*top, k)))


def _quotient(top: Series, bottom: Series, order: int) -> Series:
    """After dividing both by (t - c)^order."""
    length = min(each.prec for each in (*top, *bottom))
    if order >= length:
        raise NotSmooth

    def shifted(series: Any) -> Any:
        return arb_series([series[k] for k in range(order, length)], prec=length - order)

    if shifted(bottom.ball)[0].contains(0):
        raise NotSmooth
    return Series(*(shifted(a) / shifted(b) for a, b in zip(top, bottom)))
