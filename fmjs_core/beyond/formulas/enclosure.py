"""Bounds on a formula's values over many boxes at once."""

from functools import lru_cache, reduce

import numpy as np

from fmjs_core.arrays import Array

from ..support.patience import may_give_up
from .evaluation import ARITHMETIC
from .exponentials import Term, exponential_quotient
from .intervals import OPERATIONS, Interval, add, around, divide, multiply, subtract
from .structure import affine, pivot, replaced, tidied
from .taylor import VARIABLE, taylor_range
from .tree import ZERO, Tree, is_leaf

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
            found = OPERATIONS[tree[0]](*map(self._of, tree[1:]))
            found = found.where(found.low <= found.high)
            if tree[0] in ARITHMETIC and (inner := pivot(tree[1])) is not None and inner == pivot(tree[2]):
                found = found.meet(self._by_series(replaced(tree, {inner: VARIABLE}), self._of(inner)))
            if (quotient := exponential_quotient(tree)) is not None:
                found = found.meet(self._by_ratios(*quotient, ~(found.high - found.low <= LOOSE)))
            self._known[tree] = found
        return self._known[tree]

    def _by_ratios(self, top: list[Term], bottom: list[Term], boxes: Array) -> Interval:
        """On the marked boxes: c exp(b) over the sum of d exp(a) is c over the sum of d exp(a - b)."""

        def on_boxes(tree: Tree) -> Interval:
            may_give_up()
            return Interval(*(np.broadcast_to(end, boxes.shape)[boxes] for end in self._of(tree)))

        def ratio(below: Term, exponent: Tree) -> Interval:
            same = below.exponent == exponent
            difference = on_boxes(ZERO) if same else subtract(on_boxes(below.exponent), on_boxes(exponent))
            return multiply(on_boxes(below.factor), OPERATIONS["exp"](difference))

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
            ranges.append([taylor_range(function, low, high, centre) for centre in (middle, *nearest)])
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
