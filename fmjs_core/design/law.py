"""The online step, as the simulator and the search for a worst case see it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Step:
    """One step of a batch of runs. The last axis is the run."""

    u: Array  # [input, run], within the bounds; the saturated fallback where the state is outside
    inside: Array
    solved: Array  # whether the step solved an optimisation problem
    memory: Array


class Law:
    """A control law for many runs at once. This base applies no input: the open loop."""

    def __init__(self, u_max: Array) -> None:
        self.u_max = u_max

    def start(self, runs: int) -> Array:
        """What each run remembers before its first step."""
        return np.ones(runs)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        """`x` is [state, run], and `theta` [rule, run] holds the plant's memberships if they are known."""
        always = np.ones(len(mode), bool)
        return Step(np.zeros((len(self.u_max), len(mode))), always, ~always, memory)

    def saturate(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, -self.u_max[:, None]), self.u_max[:, None])
