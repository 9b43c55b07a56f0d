"""Proved bounds on a formula within a plant's bounds, by interval arithmetic and bisection."""

import numpy as np

from fmjs_core.arrays import Array

from ..formulas.enclosure import Enclosure
from ..formulas.evaluation import Formulas
from ..formulas.tree import ONE, Tree, states_in
from ..plant.bounds import Bounds
from ..plant.equations import System
from ..plant.target import describe

MAX_BOXES, MAX_HALVINGS = 4000, 48  # for each variable; then the bounds found so far have to do
#: What can go wrong in each operation.
FAULTS = {
    "/": "It divides by zero",
    "sqrt": "It takes the square root of a negative number",
    "log": "It takes the logarithm of a number that is not positive",
    "tan": "It has a pole",
}


class Unbounded(Exception):
    """No bound was found near this point, at which the formula may be undefined."""

    def __init__(self, point: Array) -> None:
        self.point = point


@np.errstate(all="ignore")
def value_range(tree: Tree, bounds: Bounds, tolerance: float) -> tuple[float, float]:
    """It holds every value, and is about `tolerance` of its own width too wide. The tree's variables need bounds."""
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
        values, (least, greatest) = formula(middle)[0], Enclosure(low, high)(tree)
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


def check_domain(system: System, bounds: Bounds) -> None:
    """Each part of the equations must be defined wherever its variables are bounded."""
    bounded = set(np.flatnonzero(np.isfinite(bounds.box()).all(axis=0)).tolist())
    for tree, place in system.nonlinear.items():
        kind, tested = tree[0], ("/", ONE, tree[2]) if tree[0] == "/" else tree
        if kind not in (*FAULTS, "pow", "asin", "acos", "exp") or not states_in(tested) <= bounded:
            continue
        try:
            value_range(tested, bounds, np.inf)
        except Unbounded as fault:
            used, size = sorted(states_in(tested)), np.ptp(bounds.box(), axis=0)
            point = np.where(np.abs(fault.point) < 1e-9 * size, 0, fault.point)
            where = describe([system.names[k] for k in used], point[used])
            what = FAULTS.get(kind, "It is undefined or too large")
            raise place.error(f"{what} within the bounds, near {where}. Tighten the bounds.") from None
