"""A law in the user's coordinates, around the laws that work on the distances from the target."""

from collections.abc import Callable
from operator import add, sub
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...law import Law, OneRun, Step
from ...plant.plant import Plant
from ...successors import Box, Successors
from ..cells.law import held_part


class TargetLaw(Law):
    """There is one inner law, or one for each mode if they rest `apart`.

    A run then remembers its last mode too, and begins afresh after each jump. It goes on holding any input, though.
    """

    def __init__(self, plant: Plant, laws: list[Law], apart: bool) -> None:
        super().__init__(plant.u_max, plant.u_min)
        self._plant, self._laws, self._apart = plant, laws, apart
        self.filters, self.numeric_memory = laws[0].filters, laws[0].numeric_memory
        self.holds_inputs = laws[0].holds_inputs
        self._target, self._holding = _by_reading(plant)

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
        return _TargetRun(self, [law.one_run() for law in self._laws])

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


class _TargetRun:
    """Its memory is the inner run's, if that has any. If the modes rest apart, the last mode follows it."""

    def __init__(self, law: TargetLaw, runs: list[Any]) -> None:
        self._law, self._runs, self._first = law, runs, [getattr(run, "memory", None) for run in runs]
        self._target, self._holding = list(law._target), law._holding.tolist()
        self._ends = list(zip(law.u_min.tolist(), law.u_max.tolist()))
        self.memory: Any = (self._first[0], 0) if law._apart else self._first[0]

    def __call__(self, x: Array, mode: int, theta: Any = None, wanted: Array | None = None) -> Array | None:
        if theta is not None:
            raise PlantError("theta cannot be given: the plant's equations decide it.")
        law, part = self._law, mode if self._law._apart else 0
        run, (own, last) = self._runs[part], self.memory if law._apart else (self.memory, 0)
        if own is not None:
            run.memory = own if part == last else self._first[part] + held_part(own)
        asked = [] if wanted is None else [wanted - law._holding[mode]]
        if (v := run(x - self._target[mode], mode - part, None, *asked)) is None:
            return None
        if own is not None:
            self.memory = (run.memory, mode) if law._apart else run.memory
        # As `TargetLaw._moved` does, in plain floats.
        inputs = v.tolist()
        u = list(map(add, self._holding[mode], inputs))
        if wanted is not None:
            u = [exact if a == b else near for near, exact, a, b in zip(u, wanted.tolist(), inputs, asked[0].tolist())]
        return np.array(
            [low if each < low else high if each > high else each for each, (low, high) in zip(u, self._ends)]
        )


class TargetSuccessors(Successors):
    """In the user's coordinates, from those of the inner designs."""

    def __init__(self, plant: Plant, parts: list[Successors], apart: bool) -> None:
        self.parts, self._apart = parts, apart
        self._target, self._holding = (M.tolist() for M in _by_reading(plant))

    def __call__(self, x: list[float], mode: int, u: list[float], memory: Any) -> Box:
        target, (part, own) = self._target[mode], (mode, memory[0]) if self._apart else (0, memory)
        distance, v = list(map(sub, x, target)), list(map(sub, u, self._holding[mode]))
        centre, radius = self.parts[part](distance, mode - part, v, own)
        return Box(list(map(add, centre, target)), radius)


def _by_reading(plant: Plant) -> tuple[Array, Array]:
    """The target, and the holding input."""
    told = np.arange(plant.readings) % plant.modes
    return plant.target[told], plant.holding_input[told]
