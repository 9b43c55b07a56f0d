"""A control law, as the simulator and a controller see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

#: (x, mode, theta) -> u, or None outside the region.
OneRun = Callable[..., Array | None]
#: (x [state, run], the plant's weights if known) -> the controller's weights [controller rule, run], as in (7).
RuleWeights = Callable[[Array, Array | None], Array]


@dataclass(frozen=True)
class Step:
    """One step of a batch of runs. The last axis is the run.

    Attributes
    ----------
    u : ndarray, shape (inputs, runs)
        Within the bounds. Where the state is outside the region, it is the fallback.
    inside, solved : ndarray of bool, shape (runs,)
        Whether the state was in the region, and whether the step solved an optimisation problem.
    memory
        The law's state after the step.
    clipped : ndarray of bool, shape (runs,)
        Whether the law asked for more than the bounds allow.
    """

    u: Array
    inside: Array
    solved: Array
    memory: Any
    clipped: Any = False


class Law:
    """A control law for many runs at once. This base applies no input: the open loop."""

    def __init__(self, u_max: Array) -> None:
        self.u_max = u_max

    def start(self, runs: int) -> Any:
        """What each run remembers before its first step."""
        return np.ones(runs)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        """`x` is [state, run], and `theta` [rule, run] holds the plant's memberships if they are known."""
        always = np.ones(len(mode), bool)
        return Step(np.zeros((len(self.u_max), len(mode))), always, ~always, memory)

    def one_run(self) -> OneRun:
        """The step of a single run, with its own memory."""
        return SingleRun(self.step, self.start(1))

    def within_bounds(self, u: Array, inside: Array, solved: Array, memory: Any) -> Step:
        """The step that applies `u`, clipped to the bounds. Mere rounding does not count as clipping."""
        applied = self.saturate(u)
        return Step(applied, inside, solved, memory, (np.abs(u) > (1 + 1e-9) * np.abs(applied)).any(axis=0))

    def saturate(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, -self.u_max[:, None]), self.u_max[:, None])


@dataclass
class SingleRun:
    """A batch of one. Any further arguments of a call go to `step` as they are."""

    step: Callable[..., Step]
    memory: Any

    def __call__(self, x: Array, mode: int, theta: Array | None = None, *further: Any) -> Array | None:
        step = self.step(x[:, None], np.array([mode]), theta, self.memory, *further)
        if not step.inside[0]:
            return None
        self.memory = step.memory
        return step.u[:, 0]


def one_rule(x: Array, theta: Array | None) -> Array:
    """The `RuleWeights` of a controller with a single rule."""
    return np.ones((1, x.shape[1]))
