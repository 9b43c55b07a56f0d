"""The filter of the cells.

A run has a budget of ranks, which falls by one at each step, and any input is allowed that keeps the next rank within
it. When the budget is spent, the state is in the inner design, whose own filter takes over. A run remembers one number:
1 plus its budget, and then the inner filter's schedule, which is at most 1. Without convergence the budget is never
spent, so any input is allowed that keeps the next state in a cell with a rank.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array, apply, total

from ...design.base import Design
from ...design.filter import by_branch
from ...law import Law
from ...model.plant import Plant
from ...support.bisection import bisected
from ...support.grids import Interpolant
from ..dpo.filter import RegionFilter
from .grid import INWARD, OUT, ROUNDING, Grid, HighestRank, bordered, targets

BISECTIONS = 12  # from the nearest allowed input of the table towards the wanted one
SPARE = 0.25  # a run's first budget is the highest rank, and this share more


@dataclass(frozen=True)
class Ranks:
    """Where a state is, and where an input takes it."""

    plant: Plant
    grid: Grid
    table: Array  # [mode, *grid]

    @cached_property
    def here(self) -> list[Array]:
        return [bordered(ranks) for ranks in self.table]

    @cached_property
    def following(self) -> list[Array]:
        return targets(self.table, self.plant.possible)

    @cached_property
    def _highest(self) -> list[HighestRank]:
        return list(map(HighestRank, self.following))

    @cached_property
    def _branches(self) -> tuple[Array, Array, Array]:
        return self.plant.candidate_modes.branches()

    def at(self, i: int, x: Array) -> Array:
        return self.here[i][tuple(self.grid.index(self.grid.place(INWARD * x)))]

    def steps(self, i: int, x: Array, theta: Array | None) -> tuple[Array, Array]:
        """The next state is drift + push u, for one of [branch, state, run] and [branch, state, input, run or 1]."""
        (A, B, pushes), memberships = self._branches, self.plant.memberships
        theta = None if memberships is None else memberships(x) if theta is None else theta
        return by_branch(apply(A[i, ..., None], x) + pushes[i, ..., None], theta), by_branch(B[i, ..., None], theta)

    def reached(self, i: int, steps: tuple[Array, Array], u: Array) -> Array:
        """The highest rank that the input can lead to."""
        after = steps[0] + apply(steps[1], u)
        low, high = self.grid.place(after.min(axis=0)) - ROUNDING, self.grid.place(after.max(axis=0)) + ROUNDING
        return self._highest[i](self.grid.index(low), self.grid.index(high))


class CellLaw(Law):
    numeric_memory = filters = True

    def __init__(self, design: Design, ranks: Ranks, inner: RegionFilter, inputs: Array, correction: Array) -> None:
        super().__init__(design.model.u_max, design.model.u_min)
        self.design, self.ranks, self.inner, self.inputs = design, ranks, inner, inputs
        self.nodes = ranks.grid.node_axes(correction.shape[1])
        self.correction = correction.reshape(len(correction), -1, len(self.u_max))
        self._corrections = [Interpolant(list(self.nodes), own) for own in correction]
        self.table_range = np.array([inputs.min(axis=0), inputs.max(axis=0)])
        self.widest = np.abs(inputs).max(axis=0)
        half_range = np.ptp(inputs, axis=0) / 2
        self.units = np.where(half_range > 0, half_range, 1)  # distances are measured in these
        #: An input without a bound gets the inner filter's, beyond which rounding would decide the next state.
        room = np.maximum(self.widest, inner.widest.max(axis=0))
        self.wanted_limit = np.array([np.maximum(self.u_min, -room), np.minimum(self.u_max, room)])
        self.budget = int(np.ceil((1 + SPARE) * ranks.table[ranks.table < OUT].max(initial=0)))

    def without_convergence(self) -> Self:
        law = copy(self)
        law.inner = self.inner.without_convergence()
        return law

    def start(self, runs: int) -> Array:
        return np.full(runs, 1.0 + self.budget)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None) -> Step:
        u, memory = np.zeros((len(self.u_max), len(mode))), memory.copy()
        inside, solved = np.zeros((2, len(mode)), bool)
        for i in np.unique(mode).tolist():
            (here,) = np.nonzero(mode == i)
            state, weights = x[:, here], None if theta is None else theta[:, here]
            limit = self.wanted_limit[..., None]
            asked = self.built_in(i, state) if wanted is None else np.clip(wanted[:, here], *limit)
            u[:, here], inside[here], solved[here], memory[here] = self._in_mode(
                i, state, weights, memory[here], asked, wanted is None
            )
        return self.within_bounds(u, inside, solved, memory)

    def built_in(self, i: int, x: Array) -> Array:
        u = apply(self.inner.nominal.gain[i, 0, ..., None], x) + self._corrections[i](x).T
        return np.clip(u, *self.table_range[..., None])

    def _in_mode(
        self, i: int, x: Array, theta: Array | None, memory: Array, wanted: Array, own: bool
    ) -> tuple[Array, ...]:
        def by_inner(runs: Array, schedule: Array, own: bool) -> Step:
            weights = None if theta is None else theta[:, runs]
            return self.inner.guard(x[:, runs], np.full(len(runs), i), weights, schedule, wanted[:, runs], own)

        in_inner = self.inner.holds(i, x)
        rank = np.where(in_inner, 0, self.ranks.at(i, x))
        budget = np.floor(np.fmin(np.fmax(memory - 1, 0), OUT - 1))  # whatever a caller's memory holds
        inside, allowed = rank < OUT, np.maximum(budget if self.inner.converges else OUT, rank) - 1
        u, solved = wanted.copy(), np.zeros(len(rank), bool)
        if len(spent := np.flatnonzero(allowed < 0)):
            step = by_inner(spent, memory[spent], own)
            u[:, spent], inside[spent], solved[spent], memory[spent] = step.u, step.inside, step.solved, step.memory
        (runs,) = np.nonzero(inside & (allowed >= 0))
        memory[runs] = 1 + allowed[runs]
        runs = runs[self.ranks.reached(i, self._steps(i, x, theta, runs), wanted[:, runs]) > allowed[runs]]
        if len(runs):
            steps, limit, refused = self._steps(i, x, theta, runs), allowed[runs], wanted[:, runs]
            fits = np.array([self.ranks.reached(i, steps, each[:, None]) <= limit for each in self.inputs])
            away = np.nan_to_num(self.inputs[..., None] - refused) / self.units[:, None]
            distance = total(away.swapaxes(0, 1) ** 2)
            safe = self.inputs[np.where(fits, distance, np.inf).argmin(axis=0)].T
            if len(none := np.flatnonzero(~fits.any(axis=0))):  # only in the inner region, which has its own way
                step = by_inner(runs[none], np.ones(len(none)), False)
                safe[:, none], inside[runs[none]] = step.u, step.inside
            safe = bisected(lambda each: self.ranks.reached(i, steps, each) <= limit, safe, refused, BISECTIONS)
            u[:, runs], solved[runs] = safe, True
        return u, inside, solved, memory

    def _steps(self, i: int, x: Array, theta: Array | None, runs: Array) -> tuple[Array, Array]:
        return self.ranks.steps(i, x[:, runs], None if theta is None else theta[:, runs])
