"""A law in the user's coordinates, around the laws that work on the distances from the target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..law import Law, OneRun, Step
from ..methods.cells.law import held_part
from ..model.plant import Plant


class TargetLaw(Law):
    """There is one inner law, or one for each mode if they rest `apart`.

    A run then remembers its last mode too, and begins afresh after each jump. It goes on holding any input, though.
    """

    def __init__(self, plant: Plant, laws: list[Law], apart: bool) -> None:
        super().__init__(plant.u_max, plant.u_min)
        self._plant, self._laws, self._apart = plant, laws, apart
        self.filters, self.numeric_memory = laws[0].filters, laws[0].numeric_memory
        self.holds_inputs = laws[0].holds_inputs
        self._target, self._holding = (
            M[np.arange(plant.readings) % plant.modes] for M in (plant.target, plant.holding_input)
        )

    def without_convergence(self) -> Law:
        return TargetLaw(self._plant, [law.without_convergence() for law in self._laws], self._apart)

    def start(self, runs: int) -> Array:
        first = self._laws[0].start(runs)
        return np.column_stack([first, np.zeros(runs)]) if self._apart else first

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        return self._moved(x, mode, memory, None, lambda law, e, i, own, _: law.step(e, i, None, own))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None) -> Step:
        return self._moved(x, mode, memory, wanted, lambda law, e, i, own, v: law.guard(e, i, None, own, v))

    def one_run(self) -> OneRun:
        """Around the inner law's own, which may be far quicker than a batch of one."""
        current: tuple[int, Any] = 0, self._laws[0].one_run()

        def run(x: Array, mode: int, theta: Any = None, wanted: Array | None = None) -> Array | None:
            nonlocal current
            if theta is not None:
                raise PlantError("theta cannot be given: the plant's equations decide it.")
            if self._apart and mode != current[0]:
                fresh: Any = self._laws[mode].one_run()
                fresh.memory += held_part(current[1].memory)
                current = mode, fresh
            asked = () if wanted is None else (wanted - self._holding[mode],)
            if (v := current[1](x - self._target[mode], 0 if self._apart else mode, None, *asked)) is None:
                return None
            u = self._holding[mode] + v
            return np.minimum(np.maximum(np.where(v == asked[0], wanted, u) if asked else u, self.u_min), self.u_max)

        return run

    def _moved(self, x: Array, mode: Array, memory: Array, wanted: Array | None, inner: Callable[..., Step]) -> Step:
        distance, holding = x - self._target[mode].T, self._holding[mode].T
        asked = None if wanted is None else wanted - holding
        step = (self._by_mode if self._apart else self._together)(distance, mode, memory, asked, inner)
        # A wanted input that passes is applied to the last digit.
        u = holding + step.u if wanted is None else np.where(step.u == asked, wanted, holding + step.u)
        return Step(self.saturate(u), step.inside, step.solved, step.memory, step.clipped)

    def _together(self, e: Array, mode: Array, memory: Array, asked: Array | None, inner: Callable[..., Step]) -> Step:
        return inner(self._laws[0], e, mode, memory, asked)

    def _by_mode(self, e: Array, mode: Array, memory: Array, asked: Array | None, inner: Callable[..., Step]) -> Step:
        v, flags, memory = np.zeros((len(self.u_max), len(mode))), np.zeros((3, len(mode)), bool), memory.copy()
        for i in np.unique(mode).tolist():
            law, here = self._laws[i], np.flatnonzero(mode == i)
            own = np.where(memory[here, 1] == i, memory[here, 0], law.start(len(here)) + held_part(memory[here, 0]))
            step = inner(law, e[:, here], 0 * here, own, None if asked is None else asked[:, here])
            v[:, here], flags[:, here] = step.u, [step.inside, step.solved, step.clipped]
            memory[here, 0], memory[here, 1] = step.memory, i
        return Step(v, flags[0], flags[1], memory, flags[2])
