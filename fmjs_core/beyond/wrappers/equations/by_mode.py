"""The law of modes that rest apart, which takes the cells of each mode in turn."""

from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array

from ...methods.cells.law import CellLaw, CellState
from ...proof.law import Law, Status, Stepper, of_runs, with_runs
from ...proof.successors import Box, Successors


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
        u, inner = np.zeros((len(self.u_max), len(mode))), memory.inner
        inside, solved, clipped = np.zeros((3, len(mode)), bool)
        for i in np.unique(mode).tolist():
            law, here, jumped = self._laws[i], mode == i, (mode == i) & (memory.mode != i)
            inner = with_runs(inner, jumped, law.taking_over(of_runs(inner, jumped)))
            asked = None if wanted is None else wanted[:, here]
            step = law.guard(x[:, here], 0 * mode[here], None, of_runs(inner, here), asked)
            u[:, here], inside[here], solved[here], clipped[here] = step.u, step.inside, step.solved, step.clipped
            inner = with_runs(inner, here, step.memory)
        return Step(u, inside, solved, InMode(inner, mode.copy()), clipped)

    def stepper(self) -> Stepper:
        steppers = [law.stepper() for law in self._laws]

        def step(
            x: Array, mode: int, theta: Array | None, state: InMode, wanted: Array | None
        ) -> tuple[Array, Status, InMode]:
            inner = state.inner if mode == state.mode else self._laws[mode].taking_over(state.inner)
            u, status, inner = steppers[mode].step(x, 0, None, inner, wanted)
            return u, status, InMode(inner, mode)

        return Stepper(InMode(steppers[0].first, 0), step)


class SuccessorsByMode(Successors):
    def __init__(self, parts: list[Successors]) -> None:
        self._parts = parts

    def of_each_part(self) -> list[Successors]:
        return self._parts

    def __call__(self, x: list[float], mode: int, u: list[float], state: InMode) -> Box:
        return self._parts[mode](x, 0, u, state.inner)
