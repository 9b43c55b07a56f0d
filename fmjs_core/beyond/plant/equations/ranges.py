"""The range of a formula within a plant's bounds, and the check that its equations are defined there."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from fmjs_core.arrays import Array

from ...formulas.balls import UP, Ball
from ...formulas.closer_enclosure import BySlopesAlone, CloserEnclosure
from ...formulas.enclosure import Enclosure
from ...formulas.evaluation import Formulas
from ...formulas.intervals import Interval
from ...formulas.operations import OPERATIONS, derivative
from ...formulas.structure import affine
from ...formulas.tree import ONE, Tree, states_in
from .bounds import Bounds
from .system import SINGULAR, System
from .target import describe

MAX_BOXES, MAX_HALVINGS = 4000, 48  # for each variable; then the bounds found so far have to do
TIGHT, LOOSE = 2e-3, 1.0  # the share by which a sector, and a mere bound on a size, may be too wide


class Unbounded(Exception):
    """No bound was found near this point, at which the formula may be undefined."""

    def __init__(self, point: Array) -> None:
        self.point = point


class Ranges:
    """Of formulas within some bounds. Once the plain enclosure has failed on one, it goes on `by_slopes`."""

    def __init__(self, bounds: Bounds, by_slopes: bool = False) -> None:
        self._bounds, self.by_slopes = bounds, by_slopes
        self._closer = partial(BySlopesAlone, known_range=cache(partial(_range_of_a_line, bounds)))

    def __call__(self, tree: Tree, tolerance: float) -> tuple[float, float]:
        if not self.by_slopes:
            with suppress(Unbounded):
                return _by_bisection(tree, self._bounds, tolerance, Enclosure)
        self.by_slopes = True
        try:
            return _by_bisection(tree, self._bounds, tolerance, self._closer)
        except Unbounded:
            return _by_bisection(tree, self._bounds, tolerance, partial(CloserEnclosure, **self._closer.keywords))


def value_range(tree: Tree, bounds: Bounds, tolerance: float) -> tuple[float, float]:
    """It holds every value, and is about `tolerance` of its own width too wide. The tree's variables need bounds."""
    return Ranges(bounds)(tree, tolerance)


def _range_of_a_line(bounds: Bounds, tree: Tree) -> Interval | None:
    """If the tree is affine in several variables, which slanted bounds join. Boxes would only close in on that."""
    count, used = bounds.rows.shape[1], sorted(states_in(tree))
    if len(used) < 2 or not bounds.rows[bounds.slanted][:, used].any() or (line := affine(tree, count)) is None:
        return None
    at_0, sizes = Enclosure(*np.zeros((2, count, 1))), np.abs(bounds.box()).max(axis=0)
    slopes = {k: Ball.between(*at_0(derivative(tree, k))) for k in used}
    rounding = sum((slope - Ball(line[k])).size * sizes[k] for k, slope in slopes.items())
    whole = Ball.between(*bounds.range_of(line[:-1])) + Ball.between(*at_0(tree)) + Ball(0.0, UP * rounding)
    return Interval(whole.low[0], whole.high[0]) if np.isfinite(whole.size).all() else None


@np.errstate(all="ignore")
def _by_bisection(
    tree: Tree, bounds: Bounds, tolerance: float, enclosure: Callable[[Array, Array], Enclosure]
) -> tuple[float, float]:
    used, box, units = sorted(states_in(tree)), bounds.box(), bounds.units()
    finite = np.isfinite(box).all(axis=0)
    checked = ~bounds.rows[:, ~finite].any(axis=1)  # leaving a bound out only widens the range
    bounds = Bounds(bounds.rows[checked], bounds.low[checked], bounds.high[checked])
    low, high = np.where(finite, box, 0)[..., None]
    span, formula, count = (high - low)[used], Formulas([tree], units), 0
    seen, proved = np.array([np.inf, -np.inf]), np.array([np.inf, -np.inf])
    for halving in range(last := MAX_HALVINGS * max(len(used), 1)):
        near = ~bounds.misses(low, high)
        low, high, count = low[:, near], high[:, near], count + near.sum()
        middle = (low + high) / 2
        values, (least, greatest) = formula(middle)[0], enclosure(low, high)(tree)
        for point in middle.T[np.isnan(values) & bounds.holds(middle) & ~np.isfinite(greatest - least)]:
            raise Unbounded(point)
        seen = _hull(seen, values, values)
        slack = tolerance * max(seen[1] - seen[0], 1e-3 * np.abs(seen).max()) if tolerance < np.inf else np.inf
        done = np.isfinite(greatest - least)
        if count <= MAX_BOXES and halving < last - 1:
            done &= (least >= seen[0] - slack) & (greatest <= seen[1] + slack)
        elif not done.all():
            raise Unbounded(middle[:, done.argmin()])
        proved = _hull(proved, least[done], greatest[done])
        if done.all():
            break
        low, high, middle = low[:, ~done], high[:, ~done], middle[:, ~done]
        widest = np.arange(len(low))[:, None] == np.array(used)[((high - low)[used] / span).argmax(axis=0)]
        low, high = np.hstack([low, np.where(widest, middle, low)]), np.hstack([np.where(widest, middle, high), high])
    return float(proved[0]), float(proved[1])


def _hull(ends: Array, low: Array, high: Array) -> Array:
    return np.array([np.fmin.reduce(low, initial=ends[0]), np.fmax.reduce(high, initial=ends[1])])


def sign_within(bounds: Bounds, tree: Tree) -> int:
    """1 or -1 if that is proved to be the tree's sign everywhere within the bounds, and otherwise 0."""
    box = bounds.box()
    if tree[0] in ("number", "state"):
        low, high = [tree[1]] * 2 if tree[0] == "number" else box[:, tree[1]]
    elif np.isinf(box[:, sorted(states_in(tree))]).any():
        return 0
    elif (line := _range_of_a_line(bounds, tree)) is not None:
        low, high = line
    else:
        try:
            low, high = value_range(tree, bounds, TIGHT)
        except Unbounded:
            return 0
    return int(low > 0) - int(high < 0)


def check_domain(system: System, bounds: Bounds) -> None:
    """Each part of the equations must be defined wherever its variables are bounded."""
    bounded = set(np.flatnonzero(np.isfinite(bounds.box()).all(axis=0)).tolist())
    for tree, place in system.nonlinear.items():
        kind, tested = tree[0], ("/", ONE, tree[2]) if tree[0] == "/" else tree
        if not OPERATIONS[kind].fault or not states_in(tested) <= bounded:
            continue
        try:
            value_range(tested, bounds, np.inf)
        except Unbounded as fault:
            used, size = sorted(states_in(tested)), np.ptp(bounds.box(), axis=0)
            point = np.where(np.abs(fault.point) < 1e-9 * size, 0, fault.point)
            where = describe([system.names[k] for k in used], point[used])
            what = SINGULAR if tree in system.solved else OPERATIONS[kind].fault
            raise place.error(f"{what} within the bounds, near {where}. Tighten the bounds.") from None
