"""The ranks. Rank 0 is the cells inside the inner design. A cell has rank r if one input takes the box around its
whole image into cells of lower rank, in every possible next mode."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...support.progress import report_stage
from .grid import OUT, OVERHANG, PAD, Grid

MAX_RANK = 1500
CHUNK = 8192  # cells at a time, which the processor's cache holds
MARGIN = 3 * PAD  # more than the verifier takes


class Grown(NamedTuple):
    ranks: Array  # [mode, *grid]
    choice: Array  # [mode, *grid]: which input earns the rank


#: For some of the cells that it was made for, and a choice of input for each or for all: the first and the last cell of
#: each image, [state, image], in a bordered grid.
Boxes = Callable[[Array, Array], tuple[Array, Array]]


class Moves(NamedTuple):
    """What ranks are grown from."""

    allowed: Array  # [cell]: whether it may earn a rank
    possible: Array  # [mode, next mode]
    boxes_of: Callable[[int, Array], Boxes]  # for a mode and some cells
    choices: int


#: Takes some of the moves away.
Restriction = Callable[[Moves], Moves]


def in_bounds(grid: Grid, rows: Array, among: Array | None) -> Array:
    """[cell]."""
    centres = grid.state(grid.indices() + 0.5)
    allowed = (rows @ centres + np.abs(rows) @ ((0.5 - OVERHANG / 2) * grid.cell) < 1).all(axis=0)
    return np.asarray(allowed if among is None else allowed & among.ravel())


def in_ellipsoids(grid: Grid, level: Array) -> Array:
    """[mode, cell]: a little inside, so that the verifier's outward rounding agrees."""
    centres, radius = grid.state(grid.indices() + 0.5), (0.5 + MARGIN) * grid.cell
    corners = [np.array(side)[:, None] * radius for side in product((-1, 1), repeat=len(grid.shape))]
    return np.array(
        [
            np.all([np.sum((own @ (centres + each)) ** 2, axis=0) < 1 - 1e-9 for each in corners], axis=0)
            for own in level
        ]
    )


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
        place, choice = np.nonzero(good.marked.take(self._anchors[self._open[woken]]))
        low, high = self._boxes(self._open[woken[place]], choice)
        inside = good(low, high) == (high - low + 1).prod(axis=0)
        done, first = np.unique(woken[place[inside]], return_index=True)
        cells, left = self._cells[self._open[done]], np.ones(len(self._open), bool)
        left[done] = False
        self._keep(left)
        return cells, choice[inside][first]

    def _keep(self, kept: Array) -> None:
        self._open, self._low, self._high = (
            each.compress(kept, axis=-1) for each in (self._open, self._low, self._high)
        )
