"""The online step, as the controller, the simulator and the search for a worst case see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmjs_core.arrays import Array

#: A level up to EDGE is inside the region, and a controller accepts a hair more, so that the two agree in
#: spite of rounding. That is safe, since `verify()` checks a region that is larger by `proof.sets.ROOM`.
EDGE, CONTROLLER_EDGE = 1 + 1e-10, 1 + 2e-10

#: (x, mode, theta) -> u, or None outside the region. That of a law that filters takes a wanted input too.
OneRun = Callable[..., Array | None]


@dataclass(frozen=True)
class Step:
    """One step of a batch of runs. The last axis is the run."""

    u: Array  # [input, run], within the bounds; the saturated fallback where the state is outside
    inside: Array
    solved: Array  # whether the step solved an optimisation problem
    memory: Array
    clipped: Any = False  # [run]: whether the law asked for more than the bounds allow


class Law:
    """A control law for many runs at once. This base applies no input: the open loop."""

    filters = False  # whether it has a `guard`
    numeric_memory = False  # whether a run remembers a number, which a block diagram must hold as a state

    def __init__(self, u_max: Array) -> None:
        self.u_max = u_max

    def start(self, runs: int) -> Array:
        """What each run remembers before its first step."""
        return np.ones(runs)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        """`x` is [state, run], and `theta` [rule, run] holds the plant's memberships if they are known."""
        always = np.ones(len(mode), bool)
        return Step(np.zeros((len(self.u_max), len(mode))), always, ~always, memory)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None) -> Step:
        """`step` for the inputs nearest to `wanted` [input, run] that keep the guarantee; None wants the law's own."""
        raise NotImplementedError

    def one_run(self) -> OneRun:
        """The step of a single run, with its own memory."""
        return _SingleRun(self)

    def within_bounds(self, wanted: Array, inside: Array, solved: Array, memory: Array) -> Step:
        """The step that applies the input `wanted`, clipped to the bounds. Mere rounding does not count as clipping."""
        clipped = (np.abs(wanted) > (1 + 1e-9) * self.u_max[:, None]).any(axis=0)
        return Step(self.saturate(wanted), inside, solved, memory, clipped)

    def saturate(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, -self.u_max[:, None]), self.u_max[:, None])


class _SingleRun:
    def __init__(self, law: Law) -> None:
        self._law, self._memory = law, law.start(1)

    def __call__(self, x: Array, mode: int, theta: Array | None, wanted: Array | None = None) -> Array | None:
        given = x[:, None], np.array([mode]), theta, self._memory
        step = self._law.step(*given) if wanted is None else self._law.guard(*given, wanted[:, None])
        if not step.inside[0]:
            return None
        self._memory = step.memory
        return step.u[:, 0]
