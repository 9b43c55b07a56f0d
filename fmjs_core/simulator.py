"""The closed loop, for many seeded runs at once. Within a step, the last axis is the run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .algorithms.law import Law, Step
from .arrays import Array, apply, mode_last, total
from .model.system import JumpSystem

MODES, RULES = range(2)  # the streams of random numbers


class Dynamics:
    """The system's side of a step."""

    def __init__(self, system: JumpSystem) -> None:
        self._A, self._B, self._S, self._R = map(mode_last, (system.A, system.B, system.S, system.R))

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array) -> Array:
        """(3). Memberships are used as they come, not clipped: a sector model stays exact outside its sector."""
        return total(theta[:, None] * (apply(self._A.take(mode, -1), x) + apply(self._B.take(mode, -1), u)))

    def stage_cost(self, x: Array, u: Array, mode: Array) -> Array:
        return total(x * apply(self._S.take(mode, -1), x)) + total(u * apply(self._R.take(mode, -1), u))


@dataclass(frozen=True)
class Chance:
    """What the runs with these numbers meet.

    Each step and each kind of draw has its own generator, in which each run has its own place. So all controllers are
    compared on the same modes, and no run depends on the others.
    """

    system: JumpSystem
    seed: int
    runs: range

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system)

    def rule_weights(self, x: Array, step: int) -> Array:
        """The memberships; or without them, any convex weights."""
        if self.system.rules == 1:
            return np.ones((1, len(self.runs)))
        if self.system.memberships is not None:
            return self.system.memberships(x)
        draws = -np.log1p(-self.uniform(RULES, step, self.system.rules))
        return draws / total(draws)

    def observed(self, mode: Array, step: int) -> Array:
        """What the controller is told: the mode itself."""
        return mode

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array, step: int) -> Array:
        return self.dynamics.next_state(x, u, mode, theta)

    def next_mode(self, mode: Array, step: int) -> Array:
        """(2)."""
        return self.drawn(self.system.P, mode, MODES, step)

    def drawn(self, rows: Array, row: Array, stream: int, step: int) -> Array:
        """For each run, a draw from its `row` of probabilities."""
        cumulative = np.cumsum(rows, axis=1).T
        # Dividing by the last sum makes it exactly 1, so rounding never selects what is impossible.
        return ((cumulative[:-1] / cumulative[-1]).take(row, 1) <= self.uniform(stream, step, 1)[0]).sum(axis=0)

    def uniform(self, stream: int, step: int, width: int) -> Array:
        """[width, run]."""
        bits = np.random.PCG64([self.seed, stream, step]).advance(self.runs.start * width)
        return np.random.Generator(bits).random((len(self.runs), width)).T.copy()


class Move(NamedTuple):
    """One step of the runs, and where it leads."""

    observed: Array
    control: Step
    cost: Array
    x: Array
    mode: Array


def closed_loop(law: Law, chance: Chance, x: Array, mode: Array, steps: int) -> Iterator[Move]:
    """Step 2 of Algorithm 2, from the states [state, run] and the modes [run]: apply u, and return to Step 1."""
    memory = law.start(len(mode))
    for step in range(steps):
        theta, observed = chance.rule_weights(x, step), chance.observed(mode, step)
        control = law.step(x, observed, theta, memory)
        cost, memory = chance.dynamics.stage_cost(x, control.u, mode), control.memory
        x, mode = chance.next_state(x, control.u, mode, theta, step), chance.next_mode(mode, step)
        yield Move(observed, control, cost, x, mode)


def costs(system: JumpSystem, law: Law, x0: Array, mode0: int, steps: int, runs: int, seed: int = 0) -> Array:
    """[run]: the sum of the stage costs from one start. A run that leaves the region goes on, saturated."""
    x, mode = np.tile(np.reshape(x0, (-1, 1)), runs), np.full(runs, mode0)
    return total(np.array([move.cost for move in closed_loop(law, Chance(system, seed, range(runs)), x, mode, steps)]))
