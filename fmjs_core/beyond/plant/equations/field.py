"""The right-hand sides of the equations in several modes at once, as floats and as enclosures."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...formulas import evaluation
from ...formulas.balls import Ball
from ...formulas.in_balls import InBalls
from ...formulas.operations import IN_ARRAYS, derivative, has_a_kink
from ...formulas.tree import LEAVES, ZERO, Steps, Tree, is_leaf
from .system import System


def merged(trees: Sequence[Tree]) -> Tree:
    """One tree for all modes, whose own differ in their numbers alone. Such a number becomes ("by mode", values)."""
    first = trees[0]
    if all(tree == first for tree in trees):
        return first
    if is_leaf(first):
        return ("by mode", tuple(tree[1] for tree in trees))
    return (first[0], *map(merged, zip(*(tree[1:] for tree in trees))))


class Field:
    """A formula for each state, from `trees` [mode][state], in this many variables.

    Its Jacobian is in them all, or else only in the variable `column`.
    """

    def __init__(self, trees: list[list[Tree]], variables: int, column: int | None = None) -> None:
        self.trees, self._variables = trees, variables
        self._differentiated = range(variables) if column is None else [column]
        self.merged = [merged(own) for own in zip(*trees)]
        self._values = InBalls(self.merged, len(trees))

    def __call__(self, variables: Array, mode: Array) -> Array:
        """[state, run], from the variables [variable, run] and the modes [run]."""

        def leaf(kind: str, value: Any) -> Any:
            return variables[value] if kind == "state" else np.take(value, mode) if kind == "by mode" else value

        values = np.empty((len(self.merged), len(mode)))
        for row, value in zip(values, self._values(leaf, IN_ARRAYS)):
            row[:] = value
        if (undefined := np.isnan(values).any(axis=0)).any():  # it may be a removable singularity
            for i in np.unique(mode[undefined]).tolist():
                values[:, undefined & (mode == i)] = self._careful[i](variables[:, undefined & (mode == i)])
        return values

    def computed(self, variables: Sequence[Any], mode: int, operations: Mapping[str, Callable[..., Any]]) -> list[Any]:
        """For one mode, in whatever arithmetic these operations do."""

        def leaf(kind: str, value: Any) -> Any:
            return variables[value] if kind == "state" else value[mode] if kind == "by mode" else value

        return self._values(leaf, operations)

    def values(self, variables: list[Ball]) -> Ball:
        """[state, mode, box], from each variable as [mode or 1, box]."""
        return self._values.enclosed(variables)

    def jacobian(self, variables: list[Ball], centred: bool = False) -> Ball:
        """[state, variable, mode, box]. If `centred`, an entry takes its mean-value form wherever that is tighter."""
        flat = self._slopes.enclosed(variables)
        if centred and (loose := self._loose).entries:
            form = loose.slopes.enclosed([Ball(each.middle) for each in variables])
            curvatures = loose.curvatures.enclosed(variables)
            for place, k in enumerate(loose.variables):
                form = form + curvatures[place :: len(loose.variables)] * Ball(0.0, variables[k].radius)
            is_tighter = form.radius < flat.radius[loose.entries]
            for own, other in ((flat.middle, form.middle), (flat.radius, form.radius)):
                own[loose.entries] = np.where(is_tighter, other, own[loose.entries])
        return Ball(*(each.reshape(len(self.merged), -1, *each.shape[1:]) for each in (flat.middle, flat.radius)))

    def remainder(self, centre: list[Ball], box: list[Ball], radii: list[Array], slope: Array) -> Ball:
        """[state, mode, box]: f(centre + d) - f(centre) - slope d for abs(d) <= `radii`, by Taylor's theorem.

        Only the first variables move, one for each radius. The `box` holds all those points. It is NaN for a formula
        with a kink.
        """
        curved, at_centre = self._curved, self.jacobian(centre)
        radius = np.sum([(at_centre[:, k] - Ball(slope[:, k])).size * own for k, own in enumerate(radii)], axis=0)
        middle, curvatures = np.zeros_like(radius), curved.curvatures.enclosed(box)
        for place, (row, j, k) in enumerate(curved.entries):
            if k < len(radii):
                own, area = curvatures[place], radii[j] * radii[k]
                if j == k:  # half of a square lies between 0 and half of the area
                    middle[row] += own.middle * area / 4
                    radius[row] += (np.abs(own.middle) / 4 + own.radius / 2) * area
                else:  # a product appears twice
                    radius[row] += own.size * area
        radius[curved.kinked] = np.nan
        return Ball(middle, (1 + 1e-12) * radius)

    @property
    def length(self) -> int:
        """About how many operations its values and its Jacobian take."""
        return len(self._values.steps) + len(self._slopes.steps) * (1 + len(self._loose.variables))

    @property
    def curved_length(self) -> int:
        """Likewise with its `remainder`."""
        return self.length + len(self._slopes.steps) + len(self._curved.curvatures.steps)

    @cached_property
    def columns(self) -> list["Field"]:
        """For each variable, this field with a Jacobian in that variable alone."""
        return [Field(self.trees, self._variables, k) for k in range(self._variables)]

    @property
    def dependence(self) -> set[int]:
        """The variables on which its Jacobian depends."""
        return set(self._slopes.variables)

    @cached_property
    def _slopes(self) -> InBalls:
        return InBalls(self._slope_trees, len(self.trees))

    @cached_property
    def _slope_trees(self) -> list[Tree]:
        return [derivative(tree, k) for tree in self.merged for k in self._differentiated]

    @cached_property
    def _loose(self) -> "_Loose":
        entries = [k for k, tree in enumerate(self._slope_trees) if _is_smooth_and_repeats(tree)]
        trees = [self._slope_trees[k] for k in entries]
        slopes = InBalls(trees, len(self.trees))
        curvatures = [derivative(each, k) for each in trees for k in slopes.variables]
        return _Loose(entries, slopes.variables, slopes, InBalls(curvatures, len(self.trees)))

    @cached_property
    def _curved(self) -> "_Curved":
        count, kinked = self._variables, [row for row, tree in enumerate(self.merged) if has_a_kink(tree)]
        trees = {
            (row, j, k): tree
            for row in sorted(set(range(len(self.merged))) - set(kinked))
            for j, k in combinations_with_replacement(range(count), 2)
            if (tree := derivative(self._slope_trees[row * count + j], k)) != ZERO
        }
        return _Curved(list(trees), InBalls(list(trees.values()), len(self.trees)), kinked)

    @cached_property
    def _careful(self) -> list[evaluation.Formulas]:
        return [evaluation.Formulas(own) for own in self.trees]


class _Loose(NamedTuple):
    """The entries of a Jacobian that plain intervals overestimate, such as a polynomial whose terms nearly cancel."""

    entries: list[int]
    variables: list[int]  # that they depend on
    slopes: InBalls  # those entries
    curvatures: InBalls  # the slope of each in each of those variables


class _Curved(NamedTuple):
    """The second derivatives that are not 0, each once."""

    entries: list[tuple[int, int, int]]  # the state, and the two variables in their order
    curvatures: InBalls
    kinked: list[int]  # the states whose formulas have none


def _is_smooth_and_repeats(tree: Tree) -> bool:
    """Whether it has no kink, and some variable occurs in it twice."""
    counts: list[Counter[int]] = []
    for kind, operands in Steps([tree]).steps:
        is_operation = kind not in LEAVES
        if is_operation:
            counts.append(sum((counts[k] for k in operands), Counter()))
        else:
            counts.append(Counter(operands) if kind == "state" else Counter())
    return max(counts[-1].values(), default=0) > 1 and not has_a_kink(tree)


def fields_of(system: System, modes: list[int], exact: bool) -> tuple[Array, Field, Field]:
    """Which states flow; their rates, with a period for the unit of time; and the next values of the others."""
    flows = np.array([exact and each.kind == "rate" for each in system.equations])
    rates = [
        [("*", ("number", system.dt), tree) if own else ZERO for tree, own in zip(system.changes[i], flows)]
        for i in modes
    ]
    jumps = [[ZERO if own else tree for tree, own in zip(system.steps[i], flows)] for i in modes]
    return flows, Field(rates, len(system.names)), Field(jumps, len(system.names))
