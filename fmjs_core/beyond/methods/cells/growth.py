"""The ranks. Rank 0 is the cells inside the inner design. A cell has rank r if one input takes the box around its
whole image into cells of lower rank, in every possible next mode."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...model.plant import Plant
from ...support.progress import report_stage
from .grid import OUT, OVERHANG, PAD, Grid
from .weights import Weights, cell_weights

MAX_RANK = 1500
MARGIN = 3 * PAD  # more than the verifier takes


class Grown(NamedTuple):
    ranks: Array  # [mode, *grid]
    choice: Array  # [mode, *grid]: which input earns the rank


def grow(plant: Plant, grid: Grid, inputs: Array, level: Array, rows: Array, among: Array | None = None) -> Grown:
    """From the ellipsoids abs(level[mode] x) <= 1, within rows x <= 1, with the `inputs` [choice, input].

    `among` [*grid] marks the only cells that may earn a rank.
    """
    centres, radius = grid.state(grid.indices() + 0.5), (0.5 + MARGIN) * grid.cell
    allowed = (rows @ centres + np.abs(rows) @ ((0.5 - OVERHANG / 2) * grid.cell) < 1).all(axis=0)
    allowed &= True if among is None else among.ravel()
    ranks, choice = (
        np.full((plant.modes, len(allowed)), OUT, np.uint16),
        np.zeros((plant.modes, len(allowed)), np.uint8),
    )
    for i in range(plant.modes):
        corners = (centres + np.array(side)[:, None] * radius for side in product((-1, 1), repeat=plant.states))
        # A little inside, so that the verifier's outward rounding agrees.
        ranks[i, np.all([np.sum((level[i] @ x) ** 2, axis=0) < 1 - 1e-9 for x in corners], axis=0)] = 0
    weights = cell_weights(plant, grid)
    images = [
        _Images(plant, grid, weights, i, inputs, np.flatnonzero(allowed & (ranks[i] == OUT)))
        for i in range(plant.modes)
    ]
    follows = [row.tobytes() for row in plant.possible]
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
    """The boxes around the images of one mode's cells that have no rank yet, as centres and radii in cells."""

    def __init__(self, plant: Plant, grid: Grid, weights: Weights | None, i: int, inputs: Array, cells: Array) -> None:
        self._grid, self._inputs, self._cells = grid, inputs, cells
        self._parts = list(_affine_parts(plant, grid, weights, i, cells))
        everything, bordered = np.arange(len(cells)), np.add(grid.shape, 2)
        self._anchors = np.empty((len(cells), len(inputs)), np.int32)  # each box's lowest cell, as a quick first test
        self._low, self._high = (
            np.full((plant.states, len(cells)), OUT, np.int32),
            np.zeros((plant.states, len(cells)), np.int32),
        )
        for k, u in enumerate(inputs):
            low, high = self._box(everything, u[:, None])
            self._anchors[:, k] = np.ravel_multi_index(tuple(low), bordered)
            self._low, self._high = (
                np.minimum(self._low, low, dtype=np.int32),
                np.maximum(self._high, high, dtype=np.int32),
            )
        self._open = everything

    def take(self, good: _Count, fresh: _Count) -> tuple[Array, Array]:
        """The cells that now have an input into the good cells, and that input. That takes a fresh one."""
        (woken,) = np.nonzero(fresh(self._low, self._high))
        place, choice = np.nonzero(good.marked.take(self._anchors[self._open[woken]]))
        low, high = self._box(self._open[woken[place]], self._inputs[choice].T)
        inside = good(low, high) == (high - low + 1).prod(axis=0)
        done, first = np.unique(woken[place[inside]], return_index=True)
        cells, left = self._cells[self._open[done]], np.ones(len(self._open), bool)
        left[done] = False
        self._open, self._low, self._high = self._open[left], self._low[:, left], self._high[:, left]
        return cells, choice[inside][first]

    def _box(self, which: Array, u: Array) -> tuple[Array, Array]:
        low, high = np.inf, -np.inf
        for drift, spread, push, doubt in self._parts:
            centre = drift[:, which] + (push[..., which if push.shape[-1] > 1 else slice(None)] * u).sum(axis=1)
            radius = spread[:, which] + (doubt[..., which if doubt.shape[-1] > 1 else slice(None)] * np.abs(u)).sum(
                axis=1
            )
            low, high = np.minimum(low, centre - radius), np.maximum(high, centre + radius)
        return self._grid.index(np.asarray(low)), self._grid.index(np.asarray(high))


def _affine_parts(
    plant: Plant, grid: Grid, weights: Weights | None, i: int, cells: Array
) -> Iterator[tuple[Array, ...]]:
    """The next place is within spread + doubt abs(u) of drift + push u, for one of the candidates.

    Without memberships, for one of its rules too.
    """
    n, candidates = plant.states, plant.candidate_modes.joined(i)[..., None]
    inputs, disturbances = slice(n, n + plant.inputs), slice(n + plant.inputs, None)
    x, radius = grid.state(np.array(np.unravel_index(cells, grid.shape)) + 0.5), (0.5 + MARGIN) * grid.cell
    blends = [blend for rules in candidates for blend in _blends(rules, weights, cells)]
    for middle, doubt in blends:
        spread = (np.abs(middle[:, :n]) * radius + doubt[:, :n] * (np.abs(x) + radius)).sum(axis=1)
        spread += ((np.abs(middle) + doubt)[:, disturbances] * plant.candidate_modes.w_max[:, None]).sum(axis=1)
        push = (M[:, inputs] / grid.cell[..., None] for M in (middle, doubt))
        yield grid.place((middle[:, :n] * x).sum(axis=1)), spread / grid.cell + MARGIN, *push


def _blends(rules: Array, weights: Weights | None, cells: Array) -> list[tuple[Array, Array]]:
    """Matrices [row, column, cell or 1] as a middle and a radius: the blend's, or else each rule's."""
    if weights is None:
        return [(rule, 0 * rule) for rule in rules]
    # sum theta_h M_h = (sum theta_h) M_0 + sum theta_h (M_h - M_0)
    low, high = (np.vstack([total, theta[1:]])[:, None, None] for total, theta in zip(weights.total, weights.theta))
    terms = np.concatenate([rules[:1], rules[1:] - rules[:1]])
    middle, doubt = ((high + low) / 2 * terms).sum(axis=0), ((high - low) / 2 * np.abs(terms)).sum(axis=0)
    return [(middle[..., weights.block[cells]], doubt[..., weights.block[cells]])]
