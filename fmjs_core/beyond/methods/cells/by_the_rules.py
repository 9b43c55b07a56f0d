"""The images of the cells for a plant that is given by its rules."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import numpy as np

from fmjs_core.arrays import Array, apply
from fmjs_core.verifier import Check

from ...models.model import Model
from ...proof.filter.filter import by_branch
from .check import cell_checks
from .grid import ROUNDING, SLAB, Grid, Images, Moves, RoughImages, around_all
from .growth import MARGIN, in_bounds
from .weights import Weights, cell_weights, work_of_the_weights

OF_A_BLEND = 2e-5  # the work of one entry of one rule, on one cell
AT_ONCE = 2**16  # cells, whose matrices take far more memory than their images do


class ByTheRules(Images):
    template = "by_the_rules"

    def moves(self, among: Array | None) -> Moves:
        model, grid, weights = self.model, self.grid, cell_weights(self.model, self.grid)
        steps = lru_cache(1)(partial(_Steps, model, grid, weights, self.inputs))
        return Moves(
            in_bounds(grid, model.half_spaces(), among),
            model.possible,
            lambda i, cells: partial(steps(i).boxes, cells),
            len(self.inputs),
            lambda i: steps(i).roughly(),
        )

    def work(self) -> float:
        entries = len(self.model.candidate_modes) * self.model.rules * self.model.states**2
        return OF_A_BLEND * self.ranks.size * entries + work_of_the_weights(self.model, self.grid)

    def checks(self, choice: Array, level: Array | None) -> list[Check]:
        return cell_checks(self.model, self.grid, self.ranks, choice, self.inputs, level)

    def steps(self, i: int, x: Array, theta: Array | None) -> tuple[Array, Array]:
        """The next state is drift + push u, for one of [branch, state, run] and [branch, state, input, run or 1]."""
        (A, B, pushes), memberships = self._branches, self.model.memberships
        theta = None if memberships is None else memberships(x) if theta is None else theta
        return by_branch(apply(A[i, ..., None], x) + pushes[i, ..., None], theta), by_branch(B[i, ..., None], theta)

    def reached(self, i: int, steps: tuple[Array, Array], u: Array) -> Array:
        after = steps[0] + apply(steps[1], np.clip(u, *self._ranges[:, i]))
        low, high = self.grid.place(after.min(axis=0)) - ROUNDING, self.grid.place(after.max(axis=0)) + ROUNDING
        return self._highest[i](self.grid.index(low), self.grid.index(high))

    @cached_property
    def _ranges(self) -> Array:
        return self.model.input_ranges[..., None]

    @cached_property
    def _branches(self) -> tuple[Array, Array, Array]:
        return self.model.candidate_modes.branches()


class _Steps:
    """Of all cells in one mode."""

    def __init__(self, model: Model, grid: Grid, weights: Weights | None, inputs: Array, i: int) -> None:
        cells = np.arange(np.prod(grid.shape))
        chunks = [
            _affine_parts(model, grid, weights, i, own) for own in np.array_split(cells, 1 + len(cells) // AT_ONCE)
        ]
        self._parts = [list(map(_joined, zip(*of_a_blend))) for of_a_blend in zip(*chunks)]
        self._grid, self._inputs = grid, np.clip(inputs, *model.input_ranges[:, i])

    def boxes(self, cells: Array, which: Array, choice: Array) -> tuple[Array, Array]:
        """See `Boxes`."""
        cells, u = cells[which], self._inputs[choice].T
        images = [_image([M.take(cells, -1) if M.shape[-1] > 1 else M for M in part], u) for part in self._parts]
        middle, radius = (np.broadcast_to(each, (len(self._grid.shape), len(which))) for each in around_all(images))
        return self._grid.index(middle - radius), self._grid.index(middle + radius)

    def roughly(self) -> Iterator[RoughImages]:
        count = math.prod(self._grid.shape)
        for cells in (slice(first, min(first + SLAB, count)) for first in range(0, count, SLAB)):
            parts = [[(M[..., cells] if M.shape[-1] > 1 else M).astype(np.float32) for M in own] for own in self._parts]
            for choice, u in enumerate(self._inputs.astype(np.float32)):
                middle, radius = around_all([_image(part, u[:, None]) for part in parts])
                yield RoughImages(
                    cells, choice, np.broadcast_to(middle, (len(middle), cells.stop - cells.start)), radius
                )


def _image(part: list[Array], u: Array) -> tuple[Array, Array]:
    drift, spread, push, doubt = part
    return drift + apply(push, u), spread + apply(doubt, np.abs(u))


def _joined(chunks: tuple[Array, ...]) -> Array:
    """Along the cells, unless it is the same for all of them."""
    first = chunks[0][..., :1]
    return first if all((each == first).all() for each in chunks) else np.concatenate(chunks, axis=-1)


def _affine_parts(
    model: Model, grid: Grid, weights: Weights | None, i: int, cells: Array
) -> Iterator[tuple[Array, ...]]:
    """The next place is within spread + doubt abs(u) of drift + push u, for one of the candidates.

    Without memberships, for one of its rules too.
    """
    n, candidates = model.states, model.candidate_modes.joined(i)[..., None]
    inputs, disturbances = slice(n, n + model.inputs), slice(n + model.inputs, None)
    place, half = grid.boxes(np.array(np.unravel_index(cells, grid.shape)))
    x, radius = grid.state(place), (half + MARGIN) * grid.cell
    blends = [blend for rules in candidates for blend in _blends(rules, weights, cells)]
    for middle, doubt in blends:
        spread = (np.abs(middle[:, :n]) * radius + doubt[:, :n] * (np.abs(x) + radius)).sum(axis=1)
        spread += ((np.abs(middle) + doubt)[:, disturbances] * model.candidate_modes.w_max[:, None]).sum(axis=1)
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
