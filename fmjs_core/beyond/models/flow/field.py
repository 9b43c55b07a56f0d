"""The right-hand sides of the equations in several modes at once, as floats and as enclosures."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fmjs_core.arrays import Array

from ...formulas import balls, evaluation
from ...formulas.balls import Ball
from ...formulas.derivatives import derivative
from ...formulas.steps import Steps
from ...formulas.tree import ZERO, Tree, is_leaf
from ...plant.equations import System


def merged(trees: Sequence[Tree]) -> Tree:
    """One tree for all modes, whose own differ in their numbers alone. Such a number becomes ("by mode", values)."""
    first = trees[0]
    if all(tree == first for tree in trees):
        return first
    if is_leaf(first):
        return ("by mode", tuple(tree[1] for tree in trees))
    return (first[0], *map(merged, zip(*(tree[1:] for tree in trees))))


class Field:
    """A formula for each state, from `trees` [mode][state], in this many variables."""

    def __init__(self, trees: list[list[Tree]], variables: int) -> None:
        self._by_mode, self._variables = trees, variables
        self._trees = [merged(own) for own in zip(*trees)]
        self._values = Steps(self._trees)

    def __call__(self, variables: Array, mode: Array) -> Array:
        """[state, run], from the variables [variable, run] and the modes [run]."""

        def leaf(kind: str, value: Any) -> Any:
            return variables[value] if kind == "state" else np.take(value, mode) if kind == "by mode" else value

        values = np.empty((len(self._trees), len(mode)))
        for row, value in zip(values, self._values(leaf, evaluation.OPERATIONS)):
            row[:] = value
        if (undefined := np.isnan(values).any(axis=0)).any():  # it may be a removable singularity
            for i in np.unique(mode[undefined]).tolist():
                values[:, undefined & (mode == i)] = self._careful[i](variables[:, undefined & (mode == i)])
        return values

    def values(self, variables: list[Ball]) -> Ball:
        """[state, mode, box], from each variable as [mode or 1, box]."""
        return self._enclosed(self._values, variables)

    def jacobian(self, variables: list[Ball]) -> Ball:
        """[state, variable, mode, box]."""
        flat = self._enclosed(self._slopes, variables)
        return Ball(*(each.reshape(len(self._trees), -1, *each.shape[1:]) for each in (flat.middle, flat.radius)))

    @cached_property
    def _slopes(self) -> Steps:
        return Steps([derivative(tree, k) for tree in self._trees for k in range(self._variables)])

    @cached_property
    def _careful(self) -> list[evaluation.Formulas]:
        return [evaluation.Formulas(own) for own in self._by_mode]

    def _enclosed(self, program: Steps, variables: list[Ball]) -> Ball:
        def leaf(kind: str, value: Any) -> Ball:
            if kind == "state":
                return variables[int(value)]
            return Ball(np.array(value)[:, None] if kind == "by mode" else np.float64(value))

        found = program(leaf, balls.OPERATIONS)
        middle, radius = np.empty((2, len(found), len(self._by_mode), variables[0].middle.shape[-1]))
        for k, ball in enumerate(found):
            middle[k], radius[k] = ball.middle, ball.radius
        return Ball(middle, radius)


def fields_of(system: System, modes: list[int], exact: bool) -> tuple[Array, Field, Field]:
    """Which states flow; their rates, with a period for the unit of time; and the next values of the others."""
    flows = np.array([exact and each.kind == "rate" for each in system.equations])
    rates = [
        [("*", ("number", system.dt), tree) if own else ZERO for tree, own in zip(system.changes[i], flows)]
        for i in modes
    ]
    jumps = [[ZERO if own else tree for tree, own in zip(system.steps[i], flows)] for i in modes]
    return flows, Field(rates, len(system.names)), Field(jumps, len(system.names))
