"""The certificate of the cells, checked again in interval arithmetic. It shares no arithmetic with `growth`."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from operator import mul

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...formulas.balls import Ball
from ...formulas.intervals import Interval, add, divide, multiply, subtract
from ...models.model import Model
from ...proof.law import widest_inputs
from ...support.progress import report_stage
from .flow_table import FlowTable
from .grid import OUT, OVERHANG, PAD, Grid, HighestRank, targets
from .weights import Weights, cell_weights

CHUNK = 16_384  # cells at a time


#: For a mode, some cells and their choices: the first and the last cell along each state that each image can touch.
Touched = Callable[[int, Array, Array], tuple[Array, Array]]


def cell_checks(
    model: Model, grid: Grid, ranks: Array, choice: Array, inputs: Array, level: Array | None
) -> list[Check]:
    """Of a plant that is given by its rules. `level` [mode, state, state] gives the inner ellipsoids."""
    if model.memberships is not None and model.memberships.expressions is None:
        return [Check("cells: well formed, with expressions for memberships", [""], np.full(model.modes, -1.0))]
    weights, w = cell_weights(model, grid), [Interval(-bound, bound) for bound in model.candidate_modes.w_max]

    def images(i: int, cells: Array, chosen: Array) -> tuple[Array, Array]:
        acting = np.clip(inputs[chosen], *model.input_ranges[:, i])
        point = _box(grid, cells) + [_exact(column) for column in acting.T] + w
        return _image_cells(grid, _matrices(model, i, weights, cells), point)

    return rank_checks(model, grid, ranks, choice, inputs, level, images)


def rank_checks(
    model: Model, grid: Grid, ranks: Array, choice: Array, inputs: Array, level: Array | None, images: Touched
) -> list[Check]:
    """The plant gives the bounds and the possible transitions. Each margin is the least over the mode's cells.

    Without a `level` there is no inner region, and the rank 0 must lead to itself.
    """
    if choice.max() >= len(inputs):
        return [Check("cells: well formed", [""], np.full(model.modes, -1.0))]
    in_the_inner, of_the_states, of_the_ranks = np.full((3, model.modes), np.inf)
    for i, target in enumerate(map(HighestRank, targets(ranks, model.possible))):
        report_stage(f"checking the cells of mode {i + 1}")
        rank = ranks[i].ravel()
        if level is not None:
            highest = [
                _highest_level(level[i], _box(grid, cells)) for cells in _chunks(_outermost(ranks[i] == 0).ravel())
            ]
            in_the_inner[i] = 1 - np.max(highest, initial=-np.inf)
        is_ranked = (ranks[i] >= (level is not None)) & (ranks[i] < OUT)
        for cells in _chunks(_outermost(is_ranked).ravel()):
            reachable = _box(grid, cells, -OVERHANG)
            rows = [_dot([_exact(entry) for entry in row], reachable) for row in model.Phi]
            extremes = np.array([[row.low.min() for row in rows], [row.high.max() for row in rows]])
            of_the_states[i] = np.minimum(of_the_states[i], 1 - model.state_load(extremes).max(initial=-np.inf))
        for cells in _chunks(is_ranked.ravel()):
            reached = target(*images(i, cells, choice[i].ravel()[cells]))
            of_the_ranks[i] = min(of_the_ranks[i], (np.maximum(rank[cells].astype(int), 1) - reached).min())
    highest_input, lowest_input = widest_inputs(model)
    within = np.where(((lowest_input <= inputs) & (inputs <= highest_input)).all(), np.inf, -1.0)
    checks = [
        Check("cells: state bound", [""], of_the_states),
        Check("cells: input bound", [""], np.full(model.modes, within)),
        Check("cells: the rank falls on every path", [""], of_the_ranks),
    ]
    return checks if level is None else [Check("cells: rank 0 is inside the inner region", [""], in_the_inner), *checks]


def table_images(table: FlowTable, modes: Array, cells: Array, chosen: Array) -> tuple[Array, Array]:
    """`Touched` by a table of the flow. One is beyond the grid unless the bounds hold on the way there."""
    grid, index = table.setting.grid, np.array(np.unravel_index(cells, table.setting.grid.shape))
    (pieces, places), n = table.stored, len(index)
    entry = table.block_of(index) + pieces[chosen]
    start = [*(Ball(middle, radius + PAD) for middle, radius in zip(*grid.boxes(index))), *map(Ball, places[:, chosen])]
    lows, highs = [], []
    for i in modes:
        maps, roots = table.maps[i, entry].astype(float).transpose(1, 2, 0), table.roots[i, entry].T
        end = [sum(map(mul, map(Ball, row), start), Ball(row[-2], row[-1] + PAD)) for row in maps]
        safe = pieces[chosen] >= 0
        for row, limit, root in zip(table.rows, table.limits, roots):
            if root.any():
                below = [sum(map(mul, map(Ball, -row), each), Ball(limit)).low for each in (start[:n], end)]
                safe &= np.sqrt(np.maximum(below, 0)).sum(axis=0) >= root
        lows.append([np.where(safe, each.low, -1) for each in end])
        highs.append([each.high for each in end])
    return grid.index(np.min(lows, axis=0)), grid.index(np.max(highs, axis=0))


def _outermost(cells: Array) -> Array:
    """Without those that lie between two others. A convex set that holds the rest holds them too."""
    around, inside, kept = np.pad(cells, 1), (slice(1, -1),) * cells.ndim, cells.copy()
    for axis in range(cells.ndim):
        kept &= ~(np.roll(around, 1, axis) & np.roll(around, -1, axis))[inside]
    return kept


def _chunks(marked: Array) -> Iterator[Array]:
    (cells,) = np.nonzero(marked)
    return (cells[start : start + CHUNK] for start in range(0, len(cells), CHUNK))


def _exact(value: Array | float) -> Interval:
    return Interval(np.float64(value), np.float64(value))


def _dot(row: list[Interval], column: list[Interval]) -> Interval:
    terms = [multiply(a, b) for a, b in zip(row, column) if np.any(a.low) or np.any(a.high)]
    return reduce(add, terms) if terms else multiply(_exact(0), column[0])


def _side(grid: Grid, k: int) -> Interval:
    return divide(_exact(2 * grid.half_width[k]), _exact(grid.shape[k]))


def _below_origin(grid: Grid, k: int) -> Interval:
    """How far the grid reaches there."""
    return subtract(_exact(grid.half_width[k]), _exact(grid.centre[k]))


def _box(grid: Grid, cells: Array, pad: float = PAD) -> list[Interval]:
    """Each state's range in these cells, when they are larger by `pad`."""
    box = []
    for k, index in enumerate(np.unravel_index(cells, grid.shape)):
        edges = grid.edges_along(k)
        places = add(Interval(edges[:-1], edges[1:]), Interval(-pad, pad))
        low, high = subtract(multiply(places, _side(grid, k)), _below_origin(grid, k))
        box.append(Interval(low[index], high[index]))
    return box


def _highest_level(factor: Array, box: list[Interval]) -> float:
    """The level is convex, so it is highest at a corner."""
    highest = 0.0
    for corner in product(*box):
        image = [_dot([_exact(entry) for entry in row], [_exact(x) for x in corner]) for row in factor]
        highest = float(_dot(image, image).high.max(initial=highest))
    return highest


def _matrices(model: Model, i: int, weights: Weights | None, cells: Array) -> list[list[list[Interval]]]:
    """Enclosures of [A B E] on the cells, as [row][column]: for each candidate, its blend or else each rule."""
    candidates = model.candidate_modes.joined(i)
    if weights is None:
        return [[[_exact(entry) for entry in row] for row in rule] for rules in candidates for rule in rules]
    blocks, block = np.unique(weights.block[cells], return_inverse=True)
    theta = [Interval(low[blocks], high[blocks]) for low, high in (weights.total, *list(zip(*weights.theta))[1:])]

    def blend(entries: Array) -> Interval:
        terms = [_exact(entries[0]), *(subtract(_exact(entry), _exact(entries[0])) for entry in entries[1:])]
        low, high = _dot(terms, theta)
        return Interval(low[block], high[block])

    return [[[blend(entries) for entries in row] for row in rules.transpose(1, 2, 0)] for rules in candidates]


def _image_cells(grid: Grid, matrices: list[list[list[Interval]]], point: list[Interval]) -> tuple[Array, Array]:
    """The first and the last cell along each state that the image can touch. An undefined one is beyond the grid."""
    lows, highs = [], []
    for k in range(len(grid.shape)):
        images = [_dot(matrix[k], point) for matrix in matrices]
        image = Interval(np.min([each.low for each in images], axis=0), np.max([each.high for each in images], axis=0))
        low, high = add(divide(add(image, _below_origin(grid, k)), _side(grid, k)), Interval(-PAD, PAD))
        lows.append(np.where(low <= high, low, -1))
        highs.append(np.where(low <= high, high, -1))
    return grid.index(np.array(lows)), grid.index(np.array(highs))
