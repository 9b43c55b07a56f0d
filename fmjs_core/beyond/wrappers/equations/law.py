"""A law in the user's coordinates, around the laws that work on the distances from the target."""

from dataclasses import replace
from operator import add, sub
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...plant.plant import Plant
from ...proof.law import Law, Status, Stepper, WrappedLaw
from ...proof.successors import Box, Successors


class TargetLaw(WrappedLaw):
    """It shifts the state and the input, and clips the input to the plant's bounds. Its state is the inner law's."""

    def __init__(self, plant: Plant, law: Law) -> None:
        super().__init__(law)
        self._plant, self.u_max, self.u_min = plant, plant.u_max, plant.u_min
        self._target, self._holding = plant.by_reading(plant.target), plant.by_reading(plant.holding_input)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        step = self.inner.step(x - self._target[mode].T, mode, None, memory)
        applied = self.saturate(u := self._holding[mode].T + step.u)
        return replace(step, u=applied, clipped=step.clipped | (~step.inside & (applied != u).any(axis=0)))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None) -> Step:
        if wanted is None:
            return self.step(x, mode, theta, memory)
        asked = wanted - (holding := self._holding[mode].T)
        step = self.inner.guard(x - self._target[mode].T, mode, None, memory, asked)
        # A wanted input that passes is applied to the last digit.
        return replace(step, u=self.saturate(np.where(step.u == asked, wanted, holding + step.u)))

    def stepper(self) -> Stepper:
        """The same in plain floats."""
        first, inner = self.inner.stepper()
        target, holding = list(self._target), self._holding.tolist()
        ends = list(zip(self.u_min.tolist(), self.u_max.tolist()))

        def step(
            x: Array, mode: int, theta: Array | None, state: Any, wanted: Array | None
        ) -> tuple[Array, Status, Any]:
            if theta is not None:
                raise PlantError("theta cannot be given: the plant's equations decide it.")
            asked = None if wanted is None else wanted - self._holding[mode]
            v, status, state = inner(x - target[mode], mode, None, state, asked)
            u = list(map(add, holding[mode], v.tolist()))
            if wanted is not None:
                u = [
                    exact if passed else near for near, exact, passed in zip(u, wanted.tolist(), (v == asked).tolist())
                ]
            clipped = [low if each < low else high if each > high else each for each, (low, high) in zip(u, ends)]
            return np.array(clipped), status, state

        return Stepper(first, step)


class TargetSuccessors(Successors):
    """In the user's coordinates, from those of the inner certificate."""

    def __init__(self, plant: Plant, inner: Successors) -> None:
        self.inner = inner
        self._target = plant.by_reading(plant.target).tolist()
        self._holding = plant.by_reading(plant.holding_input).tolist()

    def __call__(self, x: list[float], mode: int, u: list[float], state: Any) -> Box:
        target = self._target[mode]
        centre, radius = self.inner(list(map(sub, x, target)), mode, list(map(sub, u, self._holding[mode])), state)
        return Box(list(map(add, centre, target)), radius)
