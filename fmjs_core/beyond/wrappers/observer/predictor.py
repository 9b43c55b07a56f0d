"""An observer's prediction over one period, and what can be proved of its error anywhere within the bounds.

States and inputs are in the user's coordinates, and time is in periods.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError

from ...formulas.balls import UP, Ball, exponential_above
from ...formulas.evaluation import Formulas
from ...formulas.operations import Course, courses, derivative, has_a_kink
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

    def __call__(self, x: Array, u: Array, mode: Array, substeps: int) -> Array:
        """By the midpoint rule. The last axis is the run."""
        others, on = np.vstack([u, np.repeat(self.w_centre[:, None], len(mode), axis=1)]), self.flows[:, None]
        jumped = np.empty_like(x)
        with np.errstate(all="ignore"):
            for i in () if self.flows.all() else np.unique(mode).tolist():
                jumped[:, mode == i] = self.formulas[i](np.vstack([x, others])[:, mode == i])
            for _ in range(substeps if self.flows.any() else 0):
                halfway = x + np.where(on, self.field(np.vstack([x, others]), mode), 0) / (2 * substeps)
                x = x + np.where(on, self.field(np.vstack([halfway, others]), mode), 0) / substeps
        return np.where(on, x, jumped)

    @cached_property
    def formulas(self) -> list[Formulas]:
        return [Formulas(own) for own in self.trees]

    @cached_property
    def slopes(self) -> Ball:
        """[mode, state, state and disturbance], over the bounds."""
        variables = [*range(self.states), *range(len(self.sizes), self.box.shape[1])]
        try:
            return self._ranges([[derivative(tree, k) for k in variables] for tree in self.field.merged])
        except SolverError:
            if Course.JUMP not in courses(self.field.merged):
                raise
        raise PlantError(
            "The memberships may jump within the bounds, as sign does at 0, so the error of an observer has no bound. "
            "Smooth them, as in tanh(x1/0.01), or keep the jump out of the bounds."
        )

    @cached_property
    def drift(self) -> Drift:
        """The true path and the predicted one are both within the bounds, and so is all between them."""
        n, J = self.states, self.slopes
        push, centre = UP * J.size[..., n:] @ self.w_max, J.middle[..., :n]
        rates = Rates(centre, np.zeros((0, *centre.shape)), J.radius[..., :n], push, 0 * push)
        sampled = Sampled(rates, self.flows, Bounds(np.eye(n), -self.sizes[:n], self.sizes[:n]))
        return Drift(sampled.centre, sampled.doubt, sampled.push)

    @cached_property
    def steepest(self) -> Array:
        """[state, state]: the largest slopes of the rates."""
        return np.asarray(self.flows[:, None] * self.slopes.size[..., : self.states].max(axis=0))

    @cached_property
    def _growth(self) -> Array:
        """[state, state]: the most that a period can make of an error."""
        return exponential_above(self.steepest)

    def bend(self, error: Array) -> Array:
        """[state]: how far an error that begins within this can be from the line between its values at two samples."""
        n, J, on = self.states, self.slopes, self.flows
        push = on * (J.size[..., n:] @ self.w_max).max(axis=0)
        largest = SAFE * self._growth @ (error + push)
        varying = on * (J.radius[..., :n] @ largest).max(axis=0) + push
        return np.asarray(SAFE * (self.steepest @ (self.steepest @ largest + push) / 8 + varying / 2))

    def slip(self, substeps: int) -> Array:
        """[state]: how far the computed prediction, and each point that it visits, can be from the exact one."""
        rounding, h = ROUNDING * self.sizes[: self.states], 1 / substeps
        if not self.flows.any():
            return rounding
        second, third = self._derivatives
        of_the_mean = h**2 / 4 * second if third is None else h**3 / 24 * third
        each_step = of_the_mean + h**3 / 8 * self.steepest @ second
        return np.asarray(rounding + SAFE * substeps * self._growth @ each_step)

    def detour(self, substeps: int) -> Array:
        """[state]: how far the midpoint rule's halfway points are from the path."""
        return self._derivatives[0] / (8 * substeps**2) if self.flows.any() else np.zeros(self.states)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array | None]:
        """Bounds on the second and the third derivative of a path. One with a kink has no third."""
        flowing = np.flatnonzero(self.flows).tolist()
        trees = [tree if own else ZERO for tree, own in zip(self.field.merged, self.flows)]
        speed = self._ranges([[tree] for tree in trees]).size.max(axis=(0, 2))
        second = self.steepest @ speed
        if has_a_kink(*trees):
            return second, None
        pairs = [[derivative(derivative(tree, j), k) for j in flowing for k in flowing] for tree in trees]
        curving = self._ranges(pairs).size.max(axis=0) @ np.outer(speed[flowing], speed[flowing]).ravel()
        return second, curving + self.steepest @ second

    def _ranges(self, rows: list[list[Tree]]) -> Ball:
        """[mode, row, column]: of these formulas, over the bounds."""
        trees = [tree for row in rows for tree in row]
        used = sorted({operands[0] for kind, operands in Steps(trees).steps if kind == "state"})
        for k in (k for k in used if not np.isfinite(self.box[:, k]).all()):
            raise PlantError(
                f"With outputs, {self.names[k]} needs a bound on each side, to bound the observer's error."
            )
        box = np.where(np.isfinite(self.box), self.box, 0)
        low, high = pieces_of(box, np.array(used, int), MOST_BOXES)
        with np.errstate(all="ignore"):
            found = Field([trees] * self.modes, len(low)).values(list(map(Ball.between, low, high)))
            least, greatest = found.low.min(axis=2), found.high.max(axis=2)
        for k, i in np.argwhere(~np.isfinite(greatest - least)):  # as at a removable singularity
            least[k, i], greatest[k, i] = _by_bisection(_in_mode(trees[k], i), box)
        whole = Ball.between(least.T, greatest.T)
        shape, is_zero = (self.modes, len(rows), -1), np.array([tree == ZERO for tree in trees])
        return Ball(whole.middle.reshape(shape), (whole.radius * ~is_zero).reshape(shape))


def _by_bisection(tree: Tree, box: Array) -> tuple[float, float]:
    try:
        return value_range(tree, Bounds(np.eye(box.shape[1]), *box), TIGHT)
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
