"""Whether a plant's weights stay, over a whole region, within those that a design's inequalities cover."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple, Protocol

import numpy as np

from fmjs_core.arrays import Array, directions

from ..formulas.closer_enclosure import CloserEnclosure
from ..formulas.enclosure import Enclosure
from ..formulas.evaluation import DOUBTFUL, Formulas
from ..formulas.identity import excess
from ..formulas.intervals import Interval, add
from ..formulas.operations import OPERATIONS, Course
from ..formulas.structure import affine, factors, pivot, replaced
from ..formulas.tree import ONE, Tree, is_leaf, states_in
from ..plant.memberships import TOLERANCE, Memberships

# The structure of a plant's memberships: which combinations of states they depend on, and how they factor.


@dataclass(frozen=True, eq=False)
class Premises:
    """Each membership is a product of one weight from each group, and each group's weights sum to 1.

    Sector models have a group per nonlinear term. Memberships of any other form are a single group. The weights are
    formulas in z = rows x; for callables they are None.
    """

    rows: Array  # [premise, state]
    member: Array  # which of each group's weights a rule takes: [group, rule]
    groups: tuple[tuple[Tree, ...], ...] | None

    @staticmethod
    def of(memberships: Memberships, states: int) -> "Premises":
        if memberships.expressions is None:
            return Premises(np.eye(states), np.arange(len(memberships))[None], None)
        return _analysed(tuple(expression.tree for expression in memberships.expressions), states)

    @property
    def takes(self) -> Array:
        """[weight, rule]: 1 where the rule takes that weight, for all groups' weights in turn."""
        return np.vstack([np.eye(member.max() + 1)[:, member] for member in self.member])

    def corners(self, floors: Array) -> Array:
        """[corner, rule]: the weights that are at least these floors [weight] are the convex blends of its rows."""
        corners = np.ones((self.member.shape[1],) * 2)
        for member, least in zip(self.member, self.by_group(floors)):
            corners *= (least + (1 - least.sum()) * np.eye(len(least)))[member][:, member]
        return corners

    def by_group(self, values: Array) -> list[Array]:
        """Values [weight, ...], split into their groups."""
        return np.split(values, np.cumsum(self.member.max(axis=1) + 1)[:-1])


@lru_cache(maxsize=64)
def _analysed(trees: tuple[Tree, ...], states: int) -> Premises:
    forms = {form: row for tree in trees for form, row in _linear_forms(tree, states).items()}
    forms = forms or {("state", 0): np.eye(states)[0]}
    names = {form: ("state", k) for k, form in enumerate(forms)}
    rows = np.array(list(forms.values()))
    parts = [factors(replaced(tree, names)) for tree in trees]
    groups = [tuple(dict.fromkeys(column)) for column in zip(*parts)]
    complete = len({tuple(part) for part in parts}) == len(parts) == np.prod([len(group) for group in groups])
    if complete and len(set(map(len, parts))) == 1 and all(_sums_to_one(group, rows) for group in groups):
        member = [[group.index(weight) for weight in column] for group, column in zip(groups, zip(*parts))]
        return Premises(rows, np.array(member), tuple(groups))
    return Premises(rows, np.arange(len(trees))[None], (tuple(replaced(tree, names) for tree in trees),))


def _linear_forms(tree: Tree, states: int) -> dict[Tree, Array]:
    """The states and the sums of states, such as x2 - 2*x1, through which the tree depends on x."""
    if pivot(tree) == tree and (line := affine(tree, states)) is not None and _is_linear(tree, line[:-1]):
        return {tree: line[:-1]}
    parts = () if is_leaf(tree) else tree[1:]
    return {form: row for part in parts for form, row in _linear_forms(part, states).items()}


def _is_linear(tree: Tree, row: Array) -> bool:
    """Whether an affine tree is row x, to far better than the room that the sets leave. If not, its states serve."""
    points = np.column_stack([np.eye(len(row)), np.zeros(len(row))])
    values = np.r_[row, 0]
    errors = np.abs(np.array(Enclosure(points, points)(tree)) - values)
    return bool(row.any() and (errors <= 1e-13 * np.abs(values)).all())


def _sums_to_one(group: tuple[Tree, ...], rows: Array) -> bool:
    """Near the origin. This only chooses the grouping; the proof does not rest on it."""
    points = rows @ (directions(6, rows.shape[1]).T * np.geomspace(1e-6, 1e-1, 6))
    return bool((np.abs(Formulas(group)(points).sum(axis=0) - 1) < 1e-6).all())


# The proof.


MAX_BOXES, MAX_DEPTH = 12_000, 120  # for each group of weights; then the proof is left undecided
MAX_PATTERNS = 200  # of branches taken by min, max, abs and sign
DEPTHS = np.array([0.1, 0.3, 0.5, 0.7, 0.85, 1.0])  # of the samples, on the way to each set's edge


class ConvexSet(Protocol):
    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over the set, for each row."""

    def misses(self, rows: Array, low: Array, high: Array) -> Array:
        """For boxes [row, box]: true only if no x in the set has low <= rows x <= high."""

    def point(self, rows: Array, values: Array) -> Array:
        """A state of the set at which rows x = values, or comes near to that."""

    def edge(self) -> Array:
        """States [point, state] spread over the boundary, with all vertices and each state's extremes."""


class Verdict(NamedTuple):
    proved: bool
    defect: Array  # the largest that was met in each mode's sets; above TOLERANCE, the weights are not covered
    witnesses: Array  # states [point, state] at which they are not


@dataclass(frozen=True)
class Claim:
    """Each group's weights are at least their `floors`, and sum to 1."""

    memberships: Memberships
    premises: Premises
    floors: Array  # [weight]

    def defect(self, x: Array) -> Array:
        """By how much that fails at states [state, point]."""
        theta = self.memberships(x)
        below = np.maximum(-theta.min(axis=0), (self.floors[:, None] - self.premises.takes @ theta).max(axis=0))
        defect = np.maximum(below, np.abs(theta.sum(axis=0) - 1))
        return np.where(np.isfinite(defect), defect, np.inf)


def examine(claim: Claim, region: Sequence[Sequence[ConvexSet]], covered: float | None) -> Verdict:
    """Sample the claim on each mode's sets, and then try to prove it.

    The inequalities tolerate weights whose distance from the claimed ones sums to `covered`. That is what lets
    intervals succeed where a weight touches its floor. With None, no proof is tried.
    """
    states, groups = claim.premises.rows.shape[1], claim.premises.groups
    samples = [
        (DEPTHS[:, None, None] * np.vstack([each.edge() for each in sets])).reshape(-1, states) for sets in region
    ]
    defects = np.split(claim.defect(np.vstack(samples).T), np.cumsum([len(each) for each in samples])[:-1])
    largest = np.array([defect.max() for defect in defects])
    witnesses = np.vstack([points[defect > TOLERANCE] for points, defect in zip(samples, defects)])
    # If each of a group's k weights and their sum are within `slack`, the group is within (2k + 1) slack in all.
    slack = min((covered or 0) / (2 * len(claim.floors) + len(claim.premises.member) + 1), TOLERANCE)
    # Samples can only refute, or show that a proof is not worth trying. They never make one succeed.
    if groups is None or not slack > 0 or len(witnesses) or largest.max() > max(slack, 10 * DOUBTFUL):
        return Verdict(False, largest, witnesses)
    search, proved = _Search(claim, region, 100 ** np.floor(np.log10(slack) / 2)), True
    for group, floors in zip(groups, claim.premises.by_group(claim.floors)):
        proved &= search.proves(group, floors)
        if search.witness is not None:
            mode, x = search.witness
            largest[mode] = claim.defect(x[:, None])[0]
            return Verdict(False, largest, x[None])
    return Verdict(proved, largest, witnesses)


class _Search:
    """Bisection in the space of the premises. A box is done once it is proved, or is clear of the region."""

    def __init__(self, claim: Claim, region: Sequence[Sequence[ConvexSet]], slack: float) -> None:
        self.claim, self.slack, self.rows = claim, slack, claim.premises.rows
        self.sets = [(mode, each) for mode, sets in enumerate(region) for each in sets]
        # Rounded up, like the slack down, so that the proof for one region serves others that differ by rounding.
        fraction, exponent = np.frexp(np.max([each.reach(self.rows) for _, each in self.sets], axis=0))
        self.reach = np.ldexp(np.ceil(fraction * 2**16), exponent - 16)
        self.whole_box = True  # whether no box was left out for being clear of the region
        self.witness: tuple[int, Array] | None = None

    def proves(self, group: tuple[Tree, ...], floors: Array) -> bool:
        known = _proved_boxes(group, tuple(floors), self.slack)
        if any((self.reach <= box).all() for box in list(known)):
            return True
        weights = Formulas(group)

        def sampled(z: Array) -> Array:
            values = weights(z)
            return np.nan_to_num(np.maximum((floors[:, None] - values).max(axis=0), abs(values.sum(axis=0) - 1)), nan=1)

        def open_floors(low: Array, high: Array) -> Array:
            enclosure, matter = CloserEnclosure(low, high), np.zeros(low.shape, bool)
            for weight, floor in zip(group, floors):
                # A controller clips its weights at zero and rescales them, which must keep them above any other floor.
                needed = floor + (len(group) + 1) * TOLERANCE if floor else -self.slack
                least, greatest = enclosure(weight)
                matter |= self._used(weight)[:, None] & ~((least >= needed) & np.isfinite(greatest))
            return matter

        def open_sum(low: Array, high: Array) -> Array:
            matter = np.ones(low.shape, bool)
            for boxes, smooth in _by_branch(group, CloserEnclosure(low, high), low.shape[1]):
                residual = excess(smooth)
                least, greatest = CloserEnclosure(low[:, boxes], high[:, boxes])(residual)
                matter[:, boxes] = self._used(residual)[:, None] & ~(np.maximum(-least, greatest) <= self.slack)
            return matter

        signs = self._bisect(open_floors, sampled)
        proved = self.witness is None and self._bisect(open_sum, sampled) and signs
        if proved and self.whole_box:
            known.append(self.reach)
        return proved

    def _bisect(self, undecided: Callable[[Array, Array], Array], sampled: Callable[[Array], Array]) -> bool:
        """`undecided` marks [premise, box] the premises on which an open question in that box depends."""
        low, high, count = -self.reach[:, None], self.reach[:, None], 0
        for _ in range(MAX_DEPTH):
            matter, count = undecided(low, high), count + low.shape[1]
            (unclear,), felt = np.nonzero(matter.any(axis=0)), matter.any(axis=1)
            if not len(unclear):
                return True
            keep = np.zeros(low.shape[1], bool)
            box = low[felt][:, unclear], high[felt][:, unclear]
            keep[unclear] = ~np.all([each.misses(self.rows[felt], *box) for _, each in self.sets], axis=0)
            self.whole_box &= bool(keep[unclear].all())
            low, high, matter = low[:, keep], high[:, keep], matter[:, keep]
            if not keep.any():
                return True
            middle = (low + high) / 2
            defect = sampled(middle)
            if self._refutes(middle[:, np.argsort(-defect)[:2]][:, np.sort(-defect)[:2] < -TOLERANCE]):
                return False
            if count + 2 * len(defect) > MAX_BOXES:
                return False
            widest = np.arange(len(low))[:, None] == (matter * (high - low) / self.reach[:, None]).argmax(axis=0)
            low, high = (
                np.hstack([low, np.where(widest, middle, low)]),
                np.hstack([np.where(widest, middle, high), high]),
            )
        return False

    def _refutes(self, suspects: Array) -> bool:
        """Whether the claim fails at a state of the region with one of these premises [premise, point]."""
        for z in suspects.T:
            points = np.array([each.point(self.rows, z) for _, each in self.sets])
            defect = self.claim.defect(points.T)
            if defect.max() > TOLERANCE:
                self.witness = self.sets[defect.argmax()][0], points[defect.argmax()]
                return True
        return False

    def _used(self, tree: Tree) -> Array:
        return np.isin(np.arange(len(self.rows)), list(states_in(tree)) or [0])


@lru_cache(maxsize=256)
def _proved_boxes(group: tuple[Tree, ...], floors: tuple[float, ...], slack: float) -> deque[Array]:
    """The half-widths of the last few boxes on which this was proved. Online MPC asks again at every step."""
    return deque(maxlen=8)


def _by_branch(group: tuple[Tree, ...], enclosure: Enclosure, boxes: int) -> list[tuple[Array, tuple[Tree, ...]]]:
    """The boxes that take the same branch of each min, max, abs and sign, with the formulas on that branch."""
    sides: dict[Tree, Array] = {}  # the sign of its switch; 0 where that may change

    def visit(tree: Tree) -> None:
        if is_leaf(tree):
            return
        if (operation := OPERATIONS[tree[0]]).branches is not None and tree not in sides:
            least, greatest = enclosure(operation.branches.switch(*tree[1:]))
            jumps = operation.course is Course.JUMP  # otherwise both branches hold on the switch itself
            above, below = (least > 0, greatest < 0) if jumps else (least >= 0, greatest <= 0)
            sides[tree] = np.where(above, 1, -below.astype(int))
        for operand in tree[1:]:
            visit(operand)

    def on_branch(tree: Tree, box: int) -> Tree:
        if is_leaf(tree):
            return tree
        operands, branches = [on_branch(operand, box) for operand in tree[1:]], OPERATIONS[tree[0]].branches
        if branches is None or not sides[tree][box]:
            return (tree[0], *operands)
        return (branches.above if sides[tree][box] > 0 else branches.below)(*operands)

    for weight in group:
        visit(weight)
    patterns = np.array([np.zeros(boxes, int), *sides.values()])
    _, first, pattern = np.unique(patterns, axis=1, return_index=True, return_inverse=True)
    chosen = enumerate(first[:MAX_PATTERNS])
    return [(pattern == k, tuple(on_branch(weight, box) for weight in group)) for k, box in chosen]


def weights_over(memberships: Memberships, low: Array, high: Array) -> tuple[Interval, Interval]:
    """Enclosures of the weights [rule, box] and of their sum [box], over boxes of states [state, box]."""
    trees = tuple(expression.tree for expression in memberships.expressions or ())
    enclosure, total = CloserEnclosure(low, high), np.full((2, low.shape[1]), np.nan)
    theta = [enclosure(tree) for tree in trees]
    for boxes, smooth in _by_branch(trees, enclosure, low.shape[1]):
        total[:, boxes] = CloserEnclosure(low[:, boxes], high[:, boxes])(("+", ONE, excess(smooth)))
    with np.errstate(invalid="ignore"):
        return Interval(*np.swapaxes(theta, 0, 1)), Interval(*total).meet(reduce(add, theta))
