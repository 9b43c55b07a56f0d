"""The filter of the cells.

A run has a budget of ranks, which falls by one at each step, and any input is allowed that keeps the next rank within
it. When the budget is spent, the state is in the inner design, whose own filter takes over. Without convergence the
budget is never spent, so any input is allowed that keeps the next state in a cell with a rank. Without an inner design,
its last unit is never spent, which keeps the rank 0.

Where a period is too short to leave a cell, a rank takes a move of several periods, and the budget counts periods. If
no input is allowed, the cell's own is held until one is, which takes at most that move.

Outside the region no wanted input is heeded, and the run's state stays as it was.

Where the modes have different ranges of the input, the law's inputs span them all. The target's law around this one
clips each to the present mode's range, and the images are those of the clipped input.
"""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array, apply, total

from ...proof.law import Law, of_runs, widest_inputs, with_runs
from ...support.bisection import bisected
from ...support.grids import Interpolant
from ..ellipsoids.filter import EllipsoidFilter
from .grid import OUT, Images

BISECTIONS = 12  # from the nearest allowed input of the table towards the wanted one
SPARE = 0.25  # a run's first budget is the highest rank, and this share more
NEARER = 1 / (1 + 2.0 ** np.arange(-10, 6))  # the shares of a state at which the way back looks for the rim
HELD, CHOICES = 2**31, 32  # the places of the held input and of the periods left, in a packed state


class CellState(NamedTuple):
    """Of many runs, as arrays; or of one, as plain numbers."""

    budget: Any  # the periods left in which to reach the rank 0
    inner: Any  # the state of the inner filter, which acts once they are spent
    held: Any  # the input that is being held, as a row of the table
    left: Any  # the periods for which it may still be held

    @property
    def holds(self) -> Any:
        return (self.held > 0) | (self.left > 0)


class CellLaw(Law):
    numeric_memory = filters = converges = True

    def __init__(
        self, images: Images, inner: EllipsoidFilter | None, gain: Array, choice: Array, correction: Array
    ) -> None:
        super().__init__(*widest_inputs(images.model))
        self.periods, self.holds_inputs, self._choice = images.periods, images.periods > 1, choice
        self.images, self.inner, self.gain, self.inputs = images, inner, gain, images.inputs
        self.nodes = images.grid.node_axes(correction.shape[1])
        self.correction = correction.reshape(len(correction), -1, len(self.u_max))
        self._corrections = [Interpolant(list(self.nodes), own) for own in correction]
        self.table_range = images.input_range
        self.widest = np.abs(self.inputs).max(axis=0)
        half_range = np.ptp(self.inputs, axis=0) / 2
        self.units = np.where(half_range > 0, half_range, 1)  # distances are measured in these
        #: An input without a bound gets the inner filter's, beyond which rounding would decide the next state.
        most = self.widest if inner is None else np.maximum(self.widest, inner.widest.max(axis=0))
        self.wanted_limit = np.array([np.maximum(self.u_min, -most), np.minimum(self.u_max, most)])
        self.budget = self.periods * int(np.ceil((1 + SPARE) * images.ranks[images.ranks < OUT].max(initial=0)))

    def without_convergence(self) -> Self:
        law = copy(self)
        law.inner, law.converges = self.inner and self.inner.without_convergence(), False
        return law

    @property
    def pull(self) -> float:
        """No quicker than by a factor of ten over the budget."""
        if not self.converges:
            return 1.0
        return float(max(0.1 ** (1 / max(self.budget, 1)), self.inner.pace if self.inner else 0))

    def resumed(self, state: CellState) -> CellState:
        return state._replace(held=0 * state.held, left=0 * state.left)

    def start(self, runs: int) -> CellState:
        return CellState(np.full(runs, self.budget), np.ones(runs), np.zeros(runs, int), np.zeros(runs, int))

    def taking_over(self, state: CellState) -> CellState:
        """From another mode's cells. A run begins afresh, but goes on holding any input."""
        return state._replace(budget=0 * state.budget + self.budget, inner=0 * state.budget + 1.0)

    def packed(self, state: CellState) -> Array:
        """One number: 1 plus the budget, with any held input in its higher digits; and then the inner filter's."""
        digits = 1.0 + state.budget + HELD * (state.held + CHOICES * state.left)
        return np.where(digits > 1, digits, state.inner)

    def unpacked(self, memory: Array) -> CellState:
        whole = np.fmin(np.fmax(memory - 1, 0), 2**52).astype(np.int64)
        move, budget = np.divmod(whole, HELD) if self.holds_inputs else (0 * whole, whole)
        return CellState(budget, np.fmin(memory, 1), np.minimum(move % CHOICES, len(self.inputs) - 1), move // CHOICES)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: CellState, wanted: Array | None) -> Step:
        u = np.zeros((len(self.u_max), len(mode)))
        inside, solved = np.zeros((2, len(mode)), bool)
        for i in np.unique(mode).tolist():
            (here,) = np.nonzero(mode == i)
            state, weights = x[:, here], None if theta is None else theta[:, here]
            limit = self.wanted_limit[..., None]
            asked = self.built_in(i, state) if wanted is None else np.clip(wanted[:, here], *limit)
            u[:, here], inside[here], solved[here], following = self._in_mode(
                i, state, weights, of_runs(memory, here), asked, wanted is None
            )
            memory = with_runs(memory, here[inside[here]], of_runs(following, inside[here]))
            if len(out := here[~inside[here]]):
                u[:, out] = self._way_back(i, x[:, out])
        return self.within_bounds(u, inside, solved, memory)

    def built_in(self, i: int, x: Array) -> Array:
        u = apply(self.gain[i, ..., None], x) + self._corrections[i](x).T
        return np.clip(u, *self.table_range[..., None])

    def _way_back(self, i: int, x: Array) -> Array:
        """The input that leads furthest in from the rim, between x and the target. A tie goes to the built-in one."""
        grid, x, runs = self.images.grid, np.nan_to_num(x), np.arange(x.shape[1])
        on_the_grid = np.clip(x, grid.lowest[:, None], (grid.lowest + 2 * grid.half_width)[:, None])
        nearer = on_the_grid[:, None] * NEARER[:, None]  # [state, share, run]
        has_a_rank = self.images.at(i, nearer.reshape(len(x), -1)).reshape(len(NEARER), -1) < OUT
        steps = self.images.steps(i, nearer[:, has_a_rank.argmax(axis=0), runs], None)
        built_in = np.nan_to_num(self.built_in(i, x))
        tried = np.array([built_in, *(each[:, None] + 0 * built_in for each in self.inputs)])
        reached = np.array([self.images.reached(i, steps, each) for each in tried])
        away = total((((tried - built_in) / self.units[:, None]) ** 2).swapaxes(0, 1))
        return np.asarray(tried[np.where(reached == reached.min(axis=0), away, np.inf).argmin(axis=0), :, runs].T)

    def _in_mode(
        self, i: int, x: Array, theta: Array | None, state: CellState, wanted: Array, own: bool
    ) -> tuple[Array, Array, Array, CellState]:
        def by_inner(runs: Array, schedule: Array, own: bool) -> Step:
            weights = None if theta is None else theta[:, runs]
            if self.inner is None:  # which only an unsound design comes to
                return self.within_bounds(wanted[:, runs], np.zeros(len(runs), bool), solved[runs], schedule)
            return self.inner.guard(x[:, runs], np.full(len(runs), i), weights, schedule, wanted[:, runs], own)

        rank = np.where(self.inner is not None and self.inner.holds(i, x), 0, self.images.at(i, x)).astype(int)
        never = OUT * self.periods
        budget = np.clip(state.budget, self.inner is None, never - 1) if self.converges else np.full(len(rank), never)
        holding = (state.left > 0) & ((rank == OUT) | (rank * self.periods > budget)) & (budget > 0)
        budget = np.where(holding, budget, np.maximum(budget, rank * self.periods))
        inside, allowed = holding | (rank < OUT), (budget - 1) // self.periods
        u, solved = wanted.copy(), np.zeros(len(rank), bool)
        following = CellState(np.maximum(budget - 1, 0), np.ones(len(rank)), 0 * rank, 0 * rank)
        if len(spent := np.flatnonzero(allowed < 0)):
            step = by_inner(spent, state.inner[spent], own)
            u[:, spent], inside[spent], solved[spent] = step.u, step.inside, step.solved
            following.inner[spent] = step.memory
        (runs,) = np.nonzero(inside & (allowed >= 0))
        runs = runs[self.images.reached(i, self._steps(i, x, theta, runs), wanted[:, runs]) > allowed[runs]]
        if not len(runs):
            return u, inside, solved, following

        steps, limit, refused = self._steps(i, x, theta, runs), allowed[runs], wanted[:, runs]
        fits = np.array([self.images.reached(i, steps, each[:, None]) <= limit for each in self.inputs])
        away = np.nan_to_num(self.inputs[..., None] - refused) / self.units[:, None]
        safe = self.inputs[np.where(fits, total(away.swapaxes(0, 1) ** 2), np.inf).argmin(axis=0)].T
        holds = ~fits.any(axis=0) & self.holds_inputs & (holding | (rank >= (self.inner is not None)))[runs]
        if len(none := np.flatnonzero(~fits.any(axis=0) & ~holds)):  # only in the inner region, which has its own way
            step = by_inner(runs[none], np.ones(len(none)), False)
            safe[:, none], inside[runs[none]] = step.u, step.inside
        u[:, runs] = bisected(lambda each: self.images.reached(i, steps, each) <= limit, safe, refused, BISECTIONS)
        solved[runs], runs = True, runs[holds]
        old, fresh = runs[holding[runs]], runs[~holding[runs]]
        following.held[old], following.left[old] = state.held[old], state.left[old] - 1
        following.held[fresh] = self._choice[i][tuple(self.images.cell_of(x[:, fresh]) - 1)]
        following.left[fresh] = self.periods - 1
        u[:, runs] = self.inputs[following.held[runs]].T
        return u, inside, solved, following

    def _steps(self, i: int, x: Array, theta: Array | None, runs: Array) -> tuple[Array, Array]:
        return self.images.steps(i, x[:, runs], None if theta is None else theta[:, runs])
