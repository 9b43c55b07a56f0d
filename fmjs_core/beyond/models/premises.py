"""The structure of a plant's memberships: which combinations of states they depend on, and how they factor."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fmjs_core.arrays import Array, directions

from ..formulas.enclosure import Enclosure
from ..formulas.evaluation import Formulas
from ..formulas.structure import affine, factors, pivot, replaced
from ..formulas.tree import Tree, is_leaf
from ..plant.memberships import Memberships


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
