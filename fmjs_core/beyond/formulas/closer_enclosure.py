"""Further enclosures, for the formulas on which the plain one finds no bound."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fmjs_core.arrays import Array

from .enclosure import VARIABLE, Enclosure
from .intervals import Interval
from .operations import Course, courses, derivative
from .structure import replaced
from .tree import Tree, is_leaf, states_in
from .zeros import vanishes

STAND_IN: Tree = ("state", -1)


class CloserEnclosure(Enclosure):
    """It bounds a divided difference by the slopes of its function, through kinks and nested functions alike.

    `known_range` may give the values that a part takes on the states that matter. It then holds only on those.
    """

    def __init__(self, low: Array, high: Array, known_range: Callable[[Tree], Interval | None] | None = None) -> None:
        super().__init__(low, high)
        self._known_range = known_range

    def _new(self, tree: Tree) -> Interval:
        found = super()._new(tree)
        if tree[0] == "/" and self._is_loose(found) and (slope := _slope_behind(tree)) is not None:
            found = found.meet(self._between_0_and(self._of(tree[2]), slope))
        if self._known_range is not None and (whole := self._known_range(tree)) is not None:
            found = Interval(*(np.clip(end, *whole) for end in found))
        return found

    def _is_loose(self, found: Interval) -> bool:
        return not np.isfinite(found.high - found.low).all()

    def _between_0_and(self, t: Interval, function: Tree) -> Interval:
        low, high = np.minimum(t.low, 0), np.maximum(t.high, 0)
        return type(self)(np.atleast_2d(low), np.atleast_2d(high))(function)


@lru_cache(maxsize=1024)
def _slope_behind(quotient: Tree) -> Tree | None:
    """g' if the quotient is g(t)/t, for a g that is continuous and is 0 at 0. It is then a mean of g' from 0 to t."""
    top = replaced(quotient[1], {quotient[2]: STAND_IN})
    if is_leaf(top) or states_in(top) != {STAND_IN[1]} or Course.JUMP in courses([top]):
        return None
    g, zero = replaced(top, {STAND_IN: VARIABLE}), np.zeros((1, 1))
    at_0 = Enclosure(zero, zero)(g)
    return derivative(g, 0) if at_0.low == 0 == at_0.high or (np.isfinite(at_0.low) and vanishes(g, 0.0, 0)) else None


class BySlopesAlone(CloserEnclosure):
    """Without power series, which take long on nested functions."""

    def _is_loose(self, found: Interval) -> bool:
        return True

    def _by_series(self, function: Tree, t: Interval) -> Interval:
        return Interval(np.nan, np.nan)
