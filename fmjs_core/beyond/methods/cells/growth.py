"""The ranks. Rank 0 is the cells inside the inner design. A cell has rank r if one input takes the box around its
whole image into cells of lower rank, in every possible next mode."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...support.progress import report_stage
from .grid import OUT, OVERHANG, PAD, Boxes, Grid, HighestRank, Moves, targets

MAX_RANK = 1500
CHUNK = 8192  # cells at a time, which the processor's cache holds
MARGIN = 3 * PAD  # more than the verifier takes


class Grown(NamedTuple):
    ranks: Array  # [mode, *grid]
    choice: Array  # [mode, *grid]: which input earns the rank


#: Takes some of the moves away.
Restriction = Callable[[Moves], Moves]


def in_bounds(grid: Grid, rows: Array, among: Array | None) -> Array:
    """[cell]."""
    middle, radius = grid.boxes(grid.indices())
    allowed = (rows @ grid.state(middle) + np.abs(rows) @ ((radius - OVERHANG / 2) * grid.cell) < 1).all(axis=0)
    return np.asarray(allowed if among is None else allowed & among.ravel())


def in_ellipsoids(grid: Grid, level: Array) -> Array:
    """[mode, cell]: a little inside, so that the verifier's outward rounding agrees."""
    inside, indices = np.zeros((len(level), np.prod(grid.shape)), bool), grid.indices()
    for start in range(0, inside.shape[1], CHUNK):
        middle, radius = grid.boxes(indices[:, start : start + CHUNK])
        sides = np.array(list(product((-1, 1), repeat=len(grid.shape))))[..., None]
        corners = grid.state(middle + sides * (radius + MARGIN))  # [corner, state, cell]
        inside[:, start : start + CHUNK] = (((level[:, None] @ corners) ** 2).sum(axis=2) < 1 - 1e-9).all(axis=1)
    return inside


def ranked(grid: Grid, core: Array, moves: Moves) -> Grown:
    """The `core` [mode, cell] has the rank 0."""
    allowed, possible, boxes_of, choices = moves
    ranks, choice = np.where(core, 0, OUT).astype(np.uint16), np.zeros(core.shape, np.uint8)
    waiting = [np.flatnonzero(allowed & ~own) for own in core]
    images = [_Images(grid, cells, boxes_of(i, cells), choices) for i, cells in enumerate(waiting)]
    follows = [row.tobytes() for row in possible]
    before = dict.fromkeys(follows, np.zeros(len(allowed), bool))
    for rank in range(1, MAX_RANK + 1):
        report_stage(f"cells of rank {rank}")
        good = {key: (ranks[np.frombuffer(key, bool)] < OUT).all(axis=0) for key in before}
        fresh = {key: _Count(good[key] & ~before[key], grid) for key in good if (good[key] != before[key]).any()}
        if not fresh:
            break
        counts = {key: _Count(good[key], grid) for key in fresh}
        for i, key in enumerate(follows):
            if key in fresh:
                cells, chosen = images[i].take(counts[key], fresh[key])
                ranks[i, cells], choice[i, cells] = rank, chosen
        before = good
    return Grown(ranks.reshape(-1, *grid.shape), choice.reshape(-1, *grid.shape))


class _Count:
    """How many marked cells a box holds, from a summed-area table. Boxes are in the indices of a bordered grid."""

    def __init__(self, marked: Array, grid: Grid) -> None:
        self.marked = np.pad(marked.reshape(grid.shape), 1)
        self._table = np.pad(self.marked, [(1, 0)] * self.marked.ndim).astype(np.int32)
        for axis in range(self.marked.ndim):
            np.cumsum(self._table, axis=axis, out=self._table)

    def __call__(self, low: Array, high: Array) -> Array:
        strides = np.array(self._table.strides, np.int32)[:, None] // 4
        ends, count = (low * strides, (high + 1) * strides), np.zeros(low.shape[1], np.int32)
        for side in product((0, 1), repeat=len(low)):
            corner = self._table.take(sum(ends[upper][k] for k, upper in enumerate(side)))
            count += -corner if (len(low) - sum(side)) % 2 else corner
        return count


class _Images:
    """The boxes around the images of one mode's cells that have no rank yet."""

    def __init__(self, grid: Grid, cells: Array, boxes: Boxes, choices: int) -> None:
        self._cells, self._boxes, self._open, bordered = cells, boxes, np.arange(len(cells)), np.add(grid.shape, 2)
        self._anchors = np.empty((len(cells), choices), np.int32)  # each box's lowest cell, as a quick first test
        # The hull of each cell's images. One that leaves the grid can never earn a rank, and is left out.
        self._low = np.repeat(bordered.astype(np.int32)[:, None] - 1, len(cells), axis=1)
        self._high = np.zeros_like(self._low)
        for which, k in product(np.array_split(self._open, 1 + len(cells) // CHUNK), range(choices)):
            low, high = boxes(which, np.array([k]))
            on_grid = ((low > 0) & (high < bordered[:, None] - 1)).all(axis=0)
            span = slice(which[0], which[-1] + 1) if len(which) else slice(0)
            self._anchors[span, k] = on_grid * np.ravel_multi_index(tuple(low), bordered)
            np.minimum(self._low[:, span], low, out=self._low[:, span], where=on_grid, casting="unsafe")
            np.maximum(self._high[:, span], high, out=self._high[:, span], where=on_grid, casting="unsafe")
        self._keep(np.asarray(self._anchors.any(axis=1)))

    def take(self, good: _Count, fresh: _Count) -> tuple[Array, Array]:
        """The cells that now have an input into the good cells, and that input. That takes a fresh one."""
        (woken,) = np.nonzero(fresh(self._low, self._high))
        parts = [self._first_inputs(good, part) for part in np.array_split(woken, 1 + len(woken) // CHUNK)]
        done, choice = np.hstack(parts)
        cells, left = self._cells[self._open[done]], np.ones(len(self._open), bool)
        left[done] = False
        self._keep(left)
        return cells, choice

    def _first_inputs(self, good: _Count, woken: Array) -> Array:
        """Those of the `woken` that have such an input, above the first one of each.

        Where many inputs pass the quick test, the first usually serves. So that is tried before the others.
        """

        def fitting(place: Array, choice: Array) -> Array:
            low, high = self._boxes(self._open[woken[place]], choice)
            return np.array([place, choice])[:, good(low, high) == (high - low + 1).prod(axis=0)]

        hopeful, found = good.marked.take(self._anchors[self._open[woken]]), np.empty((2, 0), int)
        if np.count_nonzero(hopeful) > CHUNK:
            (place,) = np.nonzero(hopeful.any(axis=1))
            found = fitting(place, first := hopeful[place].argmax(axis=1))
            hopeful[place, first], hopeful[found[0]] = False, False
        place, choice = np.hstack([found, fitting(*np.nonzero(hopeful))])
        done, first = np.unique(place, return_index=True)
        return np.array([woken[done], choice[first]])

    def _keep(self, kept: Array) -> None:
        self._open, self._low, self._high = (
            each.compress(kept, axis=-1) for each in (self._open, self._low, self._high)
        )


# A small set of cells around the target that keeps itself under a disturbance, and the ranks that lead to it.


SMALLEST, WIDER = 4.0, 1.3  # the radius of the first ball that is searched, in cells, and of each after the one before
ROOMY = 1.3  # a core is taken from a ball this much wider than the least that has one, so that ranks can grow from it
MOST_CELLS = 200_000  # of a ball
#: Ranks can stall in a narrow passage, which a wider core may hold. So unless they fill this share of the grid in some
#: mode, a few far wider ones are tried. Each must enlarge the region by a share that is worth the wider final set.
NEARLY_ALL, ATTEMPTS, FAR_WIDER, WORTHWHILE = 0.5, 3, 2.5, 0.2


def grown_from_a_core(grid: Grid, moves: Moves) -> Grown:
    """The best of a few attempts, each from a wider core."""
    centres = grid.centres(grid.indices()) / grid.half_width[:, None]
    distance = np.linalg.norm(centres, axis=0) * np.exp(np.log(grid.shape).mean()) / 2
    radius, found = ROOMY * _least_radius(grid, moves, distance), list[tuple[float, Grown]]()
    for attempt in range(ATTEMPTS):
        if np.count_nonzero(ball := distance <= radius * FAR_WIDER**attempt) > MOST_CELLS and found:
            break
        core, choice = kept(grid, moves, ball)
        ranks, outside = ranked(grid, core, moves)
        shares = (ranks < OUT).reshape(len(ranks), -1).mean(axis=1)
        grown = Grown(ranks, np.where(ranks == 0, choice.reshape(ranks.shape), outside))
        found.append((shares.mean() / (1 + WORTHWHILE) ** attempt, grown))
        if shares.max() > NEARLY_ALL:
            break
    return max(found, key=lambda each: each[0])[1]


def _least_radius(grid: Grid, moves: Moves, distance: Array) -> float:
    radius, at_the_target = SMALLEST, distance.argmin()
    while np.count_nonzero(ball := distance <= radius) <= MOST_CELLS:
        report_stage(f"a final set of {np.count_nonzero(ball)} cells")
        if kept(grid, moves, ball)[0][:, at_the_target].all():
            return radius
        if ball.all():
            break
        radius *= WIDER
    raise SolverError("No set of cells around the target withstands the disturbance.")


def kept(grid: Grid, moves: Moves, ball: Array) -> tuple[Array, Array]:
    """[mode, cell]: the most cells of the ball in which some input keeps the state, and that input.

    Cells without one are removed until none is left to remove. That is done on a window around the ball.
    """
    cells, modes = np.flatnonzero(ball & moves.allowed), range(len(moves.possible))
    core, choice = np.zeros((len(modes), len(ball)), bool), np.zeros((len(modes), len(ball)), np.uint8)
    if not len(cells):
        return core, choice
    index = np.array(np.unravel_index(cells, grid.shape))
    corner, size = index.min(axis=1, keepdims=True), np.ptp(index, axis=1, keepdims=True) + 1
    place, everything = tuple(index - corner), np.arange(len(cells))
    boxes = []  # [mode][end, choice, state, cell], in the bordered window
    for own in (moves.boxes_of(i, cells) for i in modes):
        boxes.append(ends := np.empty((2, moves.choices, *index.shape), np.int32))
        for k in range(moves.choices):
            ends[:, k] = np.clip(own(everything, np.array([k])) - corner, 0, size + 1)

    ranks, chosen = np.full((len(modes), *size[:, 0]), OUT, np.uint16), np.zeros((len(modes), len(cells)), int)
    ranks[(slice(None), *place)] = 0
    while True:
        before = np.count_nonzero(ranks)
        for i, highest in enumerate(map(HighestRank, targets(ranks, moves.possible))):
            # An input that has failed once fails for good, since the set only shrinks.
            (waiting,) = np.nonzero(ranks[i][place] == 0)
            while len(waiting := waiting[highest(*boxes[i][:, chosen[i, waiting], :, waiting].transpose(1, 2, 0)) > 0]):
                lost = chosen[i, waiting] == moves.choices - 1
                ranks[i][tuple(each[waiting[lost]] for each in place)] = OUT
                waiting = waiting[~lost]
                chosen[i, waiting] += 1
        if np.count_nonzero(ranks) == before:
            core[:, cells], choice[:, cells] = ranks[(slice(None), *place)] == 0, chosen
            return core, choice
