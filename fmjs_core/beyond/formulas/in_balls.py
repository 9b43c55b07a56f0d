"""Many formulas on many boxes at once, in balls.

On a few boxes a call to NumPy costs more than its arithmetic. Like operations that do not wait for each other then
share one call.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from .balls import Ball
from .operations import IN_BALLS
from .tree import LEAVES, Steps, Tree

FEW = 500  # boxes, in all modes together


class _Group(NamedTuple):
    kind: str
    places: Array  # of its steps
    operands: list[Array | Ball]  # the places of each operand; or an exponent, which they share


class InBalls(Steps):
    """A leaf ("by mode", values) has one value for each of the `modes`."""

    def __init__(self, trees: Sequence[Tree], modes: int) -> None:
        super().__init__(trees)
        self._modes, self._constants = modes, dict[int, Ball]()
        with np.errstate(all="ignore"):
            for k, (kind, operands) in enumerate(self.steps):
                if kind in ("number", "by mode"):
                    value = operands[0]
                    self._constants[k] = Ball(np.float64(value) if kind == "number" else np.array(value)[:, None])
                elif kind != "state" and all(each in self._constants for each in operands):
                    self._constants[k] = IN_BALLS[kind](*(self._constants[each] for each in operands))
        self._states = {k: operands[0] for k, (kind, operands) in enumerate(self.steps) if kind == "state"}
        self._varying = [
            (k, *step) for k, step in enumerate(self.steps) if step.kind not in LEAVES and k not in self._constants
        ]

    @property
    def variables(self) -> list[int]:
        return sorted(self._states.values())

    def enclosed(self, variables: list[Ball]) -> Ball:
        """[formula, mode, box], from each variable as [mode or 1, box]."""
        count = variables[0].middle.shape[-1]
        values = self._constants | {k: variables[variable] for k, variable in self._states.items()}
        if self._modes * count <= FEW and 2 * len(self._groups) < len(self._varying):
            return self._in_groups(variables, count)
        for k, kind, operands in self._varying:
            values[k] = IN_BALLS[kind](*[values[each] for each in operands])
        middle, radius = np.empty((2, len(self.outputs), self._modes, count))
        for row, k in enumerate(self.outputs):
            middle[row], radius[row] = values[k].middle, values[k].radius
        return Ball(middle, radius)

    def _in_groups(self, variables: list[Ball], count: int) -> Ball:
        middle, radius = np.repeat(self._first_values, count, axis=-1)
        for k, variable in self._states.items():
            middle[k], radius[k] = variables[variable].middle, variables[variable].radius
        for kind, places, operands in self._groups:
            found = IN_BALLS[kind](*(k if isinstance(k, Ball) else Ball(middle[k], radius[k]) for k in operands))
            middle[places], radius[places] = found.middle, found.radius
        return Ball(middle[self.outputs], radius[self.outputs])

    @cached_property
    def _first_values(self) -> Array:
        """[middle and radius, step, mode, 1]."""
        values = np.zeros((2, len(self.steps), self._modes, 1))
        for k, ball in self._constants.items():
            values[0, k], values[1, k] = ball.middle, ball.radius
        return values

    @cached_property
    def _groups(self) -> list[_Group]:
        depths, members = defaultdict[int, int](int), defaultdict[tuple[int, str, int], list[Any]](list)
        for k, kind, operands in self._varying:
            depths[k] = 1 + max(depths[each] for each in operands)
            exponent = operands[1] if kind == "pow" and operands[1] in self._constants else -1
            members[depths[k], kind, exponent].append((k, *operands))
        groups = []
        for (_, kind, exponent), steps in sorted(members.items()):
            places, *of_each = np.array(steps).T
            groups.append(_Group(kind, places, of_each if exponent < 0 else [of_each[0], self._constants[exponent]]))
        return groups
