"""The equations by which an observer predicts, and what they make of an error anywhere within the bounds.

States and inputs are in the user's coordinates, and time is in periods.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError

from ...formulas.balls import UP, Ball, exponential_above
from ...formulas.evaluation import Formulas
from ...formulas.operations import Course, courses, derivative
from ...formulas.structure import joined
from ...formulas.tree import ZERO, Steps, Tree, states_in
from ...models.blend import weights_over
from ...models.sampled import Rates, Sampled
from ...plant.equations.bounds import Bounds, usual_sizes
from ...plant.equations.field import Field, fields_of
from ...plant.equations.ranges import Unbounded, value_range
from ...plant.plant import Plant
from ...support.grids import pieces_of
from ...support.solvers import ranges_within

MOST_BOXES, TIGHT = 4096, 0.02  # on which the slopes are enclosed; and the slack where they need a bisection
ROUNDING = 1e-9  # of the usual sizes: what evaluating the equations may lose in a period
SAFE = 1.001  # covers the rounding of sums that have no negative terms


class Drift(NamedTuple):
    """If the estimate is off by e, the prediction is off by centre e, to within spread abs(e) + push."""

    centre: Array  # [mode, state, state]
    spread: Array
    push: Array  # [mode, state]: of the disturbances


class Prediction:
    """`trees` [mode][state] is the rate of a state that `flows`, and the next value of any other."""

    def __init__(self, plant: Plant, system: Any = None, exact: bool = False) -> None:
        """A plant with equations gives their `system` and its bounds."""
        n, self.names = plant.states, plant.labels
        self.states, self.modes, self.w_max = n, plant.modes, np.empty(0) if plant.w_max is None else plant.w_max
        self.w_centre = plant.w_centre * np.ones_like(self.w_max)
        of_states, inputs = plant.origin + ranges_within(plant.half_spaces()), [plant.u_min, plant.u_max]
        self.box = np.hstack([of_states, inputs, self.w_centre + self.w_max * [[-1], [1]]])
        slanted, count = np.count_nonzero(plant.Phi, axis=1) > 1, self.box.shape[1]
        ends = np.hstack([self.box, [plant.x_min[slanted], plant.x_max[slanted]]])
        self._bounds = Bounds(np.vstack([np.eye(count), plant.Phi[slanted] @ np.eye(n, count)]), *ends)
        if system is None:
            self.flows, self.trees = np.zeros(n, bool), _blended_rules(plant, self.box)
        else:
            self.flows, rates, jumps = fields_of(system, list(range(plant.modes)), exact)
            pairs = zip(rates.trees, jumps.trees)
            self.trees = [[each[not own] for each, own in zip(zip(*pair), self.flows)] for pair in pairs]
            self.names = tuple(system.names)
        self.field = Field(self.trees, self.box.shape[1])
        ranges = self.box[:, : n + plant.inputs] - np.r_[plant.origin, plant.holding_input[0]]
        #: [state and input]
        self.sizes = np.nan_to_num(usual_sizes(ranges, np.concatenate(plant.linearised(), axis=2)), nan=1)

    @cached_property
    def formulas(self) -> list[Formulas]:
        return [Formulas(own) for own in self.trees]

    @cached_property
    def slopes(self) -> Ball:
        """[mode, state, state and disturbance], over the bounds."""
        self._check_that_it_has_bounds()
        try:
            return self.ranges(self._slope_trees)
        except SolverError:
            if Course.JUMP not in courses(self.field.merged):
                raise
        raise PlantError(
            "The memberships may jump within the bounds, as sign does at 0, so the error of an observer has no bound. "
            "Smooth them, as in tanh(x1/0.01), or keep the jump out of the bounds."
        )

    @cached_property
    def varies(self) -> Array:
        """[state, state and disturbance]: whether that slope depends on any variable."""
        return np.array([[bool(_variables_in([tree])) for tree in row] for row in self._slope_trees])

    @cached_property
    def _slope_trees(self) -> list[list[Tree]]:
        variables = [*range(self.states), *range(len(self.sizes), self.box.shape[1])]
        return [[derivative(tree, k) for k in variables] for tree in self.field.merged]

    def _check_that_it_has_bounds(self) -> None:
        """On what the slopes depend on, and on what moves a state in which they vary."""
        in_them = np.flatnonzero(self.varies[self.flows, : self.states].any(axis=0) & self.flows)
        trees = [*(tree for row in self._slope_trees for tree in row), *(self.field.merged[k] for k in in_them)]
        if lacking := [self.names[k] for k in _variables_in(trees) if not np.isfinite(self.box[:, k]).all()]:
            need = "needs" if len(lacking) == 1 else "each need"
            raise PlantError(
                f"With outputs, {' and '.join(lacking)} {need} a bound on each side, to bound the observer's error."
            )

    @cached_property
    def _sampled(self) -> Sampled:
        """The true path and the predicted one are both within the bounds, and so is all between them."""
        n, J = self.states, self.slopes
        push, centre = UP * J.size[..., n:] @ self.w_max, J.middle[..., :n]
        rates = Rates(centre, np.zeros((0, *centre.shape)), J.radius[..., :n], push, 0 * push)
        return Sampled(rates, self.flows, Bounds(np.eye(n), -self.sizes[:n], self.sizes[:n]))

    @cached_property
    def drift(self) -> Drift:
        return Drift(self._sampled.centre, self._sampled.doubt, self._sampled.push)

    @cached_property
    def steepest(self) -> Array:
        """[state, state]: the largest slopes of the rates."""
        return np.asarray(self.flows[:, None] * self.slopes.size[..., : self.states].max(axis=0))

    @cached_property
    def growth(self) -> Array:
        """[state, state]: the most that a period can make of an error. The second bound knows that a lag decays."""
        return np.fmin(exponential_above(self.steepest), self._sampled.growth.max(axis=0))

    @cached_property
    def _sag(self) -> Array:
        return np.asarray(self._sampled.sag().max(axis=0))

    def bend(self, error: Array) -> Array:
        """[state]: how far an error that begins within this can be from the line between its values at two samples.

        One bound is by its second derivative. The other takes the mean slopes exactly, and suits a fast lag.
        """
        n, J, on, felt = self.states, self.slopes, self.flows, self._sampled.felt.max(axis=0)
        push = on * (J.size[..., n:] @ self.w_max).max(axis=0)
        largest = SAFE * (self.growth @ error + np.fmin(self.growth, felt) @ push)
        varying = on * (J.radius[..., :n] @ largest).max(axis=0) + push
        by_its_curvature = self.steepest @ (self.steepest @ largest + push) / 8 + varying / 2
        return np.asarray(SAFE * np.fmin(by_its_curvature, self._sag @ error + 2 * felt @ varying))

    def ranges(self, rows: list[list[Tree]]) -> Ball:
        """[mode, row, column]: of these formulas, over the bounds. One with a variable that has none is infinite."""
        trees, free = [tree for row in rows for tree in row], set(np.flatnonzero(np.isinf(self.box).any(axis=0)))
        is_free = np.array([bool(free.intersection(_variables_in([tree]))) for tree in trees])
        trees = [ZERO if own else tree for tree, own in zip(trees, is_free)]
        low, high = pieces_of(
            np.where(np.isfinite(self.box), self.box, 0), np.array(_variables_in(trees), int), MOST_BOXES
        )
        with np.errstate(all="ignore"):
            found = Field([trees] * self.modes, len(low)).values(list(map(Ball.between, low, high)))
            least, greatest = found.low.min(axis=2), found.high.max(axis=2)
        for k, i in np.argwhere(~np.isfinite(greatest - least)):  # as at a removable singularity
            least[k, i], greatest[k, i] = _by_bisection(_in_mode(trees[k], i), self._bounds)
        whole = Ball.between(least.T, greatest.T)
        radius = np.where(is_free, np.inf, whole.radius * np.array([tree != ZERO for tree in trees]))
        return Ball(*(each.reshape(self.modes, len(rows), -1) for each in (whole.middle, radius)))


def _variables_in(trees: list[Tree]) -> list[int]:
    return sorted({operands[0] for kind, operands in Steps(trees).steps if kind == "state"})


def _by_bisection(tree: Tree, bounds: Bounds) -> tuple[float, float]:
    try:
        return value_range(tree, bounds, TIGHT)
    except Unbounded:
        raise SolverError(
            "The slopes of the equations have no bound within the bounds, which an observer needs."
        ) from None


def _in_mode(tree: Tree, mode: int) -> Tree:
    if tree[0] in ("by mode", "number", "state"):
        return ("number", tree[1][mode]) if tree[0] == "by mode" else tree
    return (tree[0], *(_in_mode(each, mode) for each in tree[1:]))


def _blended_rules(plant: Plant, box: Array) -> list[list[Tree]]:
    """The first rule, plus each other one's weight times how it differs from that."""
    rules = np.concatenate([plant.A, plant.B, *([] if plant.E is None else [plant.E])], axis=3)
    rules[:, 1:] -= rules[:, :1]
    weights = _weights(plant, box)

    def row(i: int, a: int) -> Tree:
        parts = []
        for h, weight in enumerate(weights):
            terms = [("*", ("number", float(rules[i, h, a, b])), ("state", int(b))) for b in np.flatnonzero(felt[h, a])]
            parts += [joined("+", terms) if weight is None else ("*", weight, joined("+", terms))] if terms else []
        return joined("+", parts) if parts else ZERO

    felt = np.asarray(rules.any(axis=0))
    return [[row(i, a) for a in range(plant.states)] for i in range(plant.modes)]


def _weights(plant: Plant, box: Array) -> list[Tree | None]:
    """The sum of the memberships, or None if that is 1; and then each but the first."""
    if plant.memberships is None and plant.rules == 1:
        return [None]
    if plant.memberships is None or plant.memberships.expressions is None:
        raise PlantError(
            "With outputs, the memberships must be given as expressions, so that the observer can predict."
        )
    trees = [each.tree for each in plant.memberships.expressions]
    used = np.isin(np.arange(plant.states), list(set().union(*map(states_in, trees))))
    for k in np.flatnonzero(used & np.isinf(box[:, : plant.states]).any(axis=0)):
        raise PlantError(
            f"With outputs, {plant.labels[k]} needs a bound on each side, since the memberships depend on it."
        )
    total = weights_over(plant.memberships, *np.where(used, box[:, : plant.states], 0)[..., None])[1]
    is_one = total.low.min() > 1 - 1e-14 and total.high.max() < 1 + 1e-14
    return [None if is_one else joined("+", trees), *trees[1:]]
