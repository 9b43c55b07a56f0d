"""A law in the user's coordinates, around the laws that work on the distances from the target."""

from dataclasses import replace
from operator import add, sub
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...methods.cells.law import CellLaw, CellState
from ...plant.plant import Plant
from ...proof.law import Around, Law, Status, Stepper, of_runs, with_runs
from ...proof.successors import Box, Successors


class TargetLaw(Around):
    """It shifts the state and the input, and clips the input to the plant's bounds. Its state is the inner law's."""

    def __init__(self, plant: Plant, law: Law) -> None:
        super().__init__(law)
        self._plant, self.u_max, self.u_min = plant, plant.u_max, plant.u_min
        self._target, self._holding = _by_reading(plant)

    def without_convergence(self) -> Law:
        return TargetLaw(self._plant, self.inner.without_convergence())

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


class InMode(NamedTuple):
    """The state of `LawByMode`."""

    inner: CellState
    mode: Any  # of the last step


class LawByMode(Law):
    """Each mode's own cells, for modes that rest apart. After a jump, the next mode's law takes the run over."""

    filters = numeric_memory = True

    def __init__(self, laws: list[CellLaw]) -> None:
        super().__init__(np.max([law.u_max for law in laws], axis=0), np.min([law.u_min for law in laws], axis=0))
        self._laws, self.holds_inputs = laws, laws[0].holds_inputs

    def without_convergence(self) -> Law:
        return LawByMode([law.without_convergence() for law in self._laws])

    @property
    def pull(self) -> float:
        return max(law.pull for law in self._laws)

    def resumed(self, state: InMode) -> InMode:
        return state._replace(inner=self._laws[0].resumed(state.inner))

    def start(self, runs: int) -> InMode:
        return InMode(self._laws[0].start(runs), np.zeros(runs, int))

    def packed(self, state: InMode) -> Array:
        return np.column_stack([self._laws[0].packed(state.inner), state.mode])

    def unpacked(self, memory: Array) -> InMode:
        return InMode(self._laws[0].unpacked(memory[:, 0]), memory[:, 1])

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: InMode, wanted: Array | None) -> Step:
        u, flags, inner = np.zeros((len(self.u_max), len(mode))), np.zeros((3, len(mode)), bool), memory.inner
        for i in np.unique(mode).tolist():
            law, here, jumped = self._laws[i], mode == i, (mode == i) & (memory.mode != i)
            inner = with_runs(inner, jumped, law.taking_over(of_runs(inner, jumped)))
            asked = None if wanted is None else wanted[:, here]
            step = law.guard(x[:, here], 0 * mode[here], None, of_runs(inner, here), asked)
            u[:, here], flags[:, here] = step.u, [step.inside, step.solved, step.clipped]
            inner = with_runs(inner, here, step.memory)
        return Step(u, flags[0], flags[1], InMode(inner, mode.copy()), flags[2])

    def stepper(self) -> Stepper:
        steppers = [law.stepper() for law in self._laws]

        def step(
            x: Array, mode: int, theta: Array | None, state: InMode, wanted: Array | None
        ) -> tuple[Array, Status, InMode]:
            inner = state.inner if mode == state.mode else self._laws[mode].taking_over(state.inner)
            u, status, inner = steppers[mode].step(x, 0, None, inner, wanted)
            return u, status, InMode(inner, mode)

        return Stepper(InMode(steppers[0].first, 0), step)


class TargetSuccessors(Successors):
    """In the user's coordinates, from those of the inner designs."""

    def __init__(self, plant: Plant, parts: list[Successors], apart: bool) -> None:
        self.parts, self._apart = parts, apart
        self._target, self._holding = (M.tolist() for M in _by_reading(plant))

    def __call__(self, x: list[float], mode: int, u: list[float], state: Any) -> Box:
        target, (part, own) = self._target[mode], (mode, state.inner) if self._apart else (0, state)
        distance, v = list(map(sub, x, target)), list(map(sub, u, self._holding[mode]))
        centre, radius = self.parts[part](distance, mode - part, v, own)
        return Box(list(map(add, centre, target)), radius)


def _by_reading(plant: Plant) -> tuple[Array, Array]:
    """The target, and the holding input."""
    told = np.arange(plant.readings) % plant.modes
    return plant.target[told], plant.holding_input[told]
