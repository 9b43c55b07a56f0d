"""The images of the cells for the flow of a plant's own equations. They are looked up in a `FlowTable`."""

import math
from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...models.envelope import EnvelopeModel
from ...models.model import Model
from ...models.seen import as_seen, tightened
from ...proof.law import Portable
from ...proof.successors import SLACK, Box, Successors
from .check import rank_checks, table_images
from .flow_table import UNKNOWN, FlowTable, Layout, Setting
from .grid import INWARD, OUT, ROUNDING, Boxes, Grid, Images, Moves
from .growth import MARGIN, in_bounds
from .rough_images import rough_images

ONE_FOR_ALL = np.zeros(1, int)  # the mode of a table of moves
NUDGE = 0.02  # of the inputs' range, for the slope of a step in the input


@dataclass(frozen=True)
class ByTheTable(Images):
    """The `actual` model may have a narrow envelope. The cells use all of the flow's own bounds."""

    template = "by_the_table"

    actual: EnvelopeModel
    layouts: Array  # of the table for one period, and of that for a move

    @staticmethod
    def of(
        actual: EnvelopeModel, grid: Grid, ranks: Array, inputs: Array, periods: int, layouts: Array
    ) -> "ByTheTable":
        model = with_the_flows_bounds(actual)
        if periods > 1:
            model = model.changed(transitions=model.transitions.hull([np.eye(model.modes)] * model.modes))
        return ByTheTable(model, grid, ranks, inputs, periods, actual, layouts)

    def setting(self, periods: int) -> Setting:
        return Setting(self.actual.flow, self.actual.measurement_error, self.grid, self.inputs, periods)

    def table(self, periods: int) -> FlowTable:
        return self.setting(periods).table(Layout.stored(self.layouts[int(periods > 1)], self.model.states))

    @cached_property
    def one_period(self) -> FlowTable:
        return self.table(1)

    @cached_property
    def true_modes(self) -> Array:
        """[mode or reading, candidate]."""
        return self.actual.true_modes()

    def moves(self, among: Array | None) -> Moves:
        table = self.setting(self.periods).table(Layout.stored(self.layouts[1], self.model.states))

        def boxes_of(i: int, cells: Array) -> Boxes:
            return table_boxes(table, self._acting(i), cells)

        possible = self.model.possible if self.periods == 1 else np.ones((1, 1), bool)
        allowed = in_bounds(self.grid, self.model.half_spaces(), among)
        return Moves(allowed, possible, boxes_of, len(self.inputs), lambda i: rough_images(table, self._acting(i)))

    def work(self) -> float:
        setting, layout = self.setting(self.periods), Layout.stored(self.layouts[1], self.model.states)
        pieces = len(self.inputs) if self.periods > 1 else math.prod(layout.pieces)
        return setting.work_of(math.prod(layout.blocks(self.grid)) * pieces, layout.substeps)

    def checks(self, choice: Array, level: Array | None) -> list[Check]:
        def images(i: int, cells: Array, chosen: Array) -> tuple[Array, Array]:
            return table_images(self.table(self.periods), self._acting(i), cells, chosen)

        return rank_checks(self.model, self.grid, self.ranks, choice, self.inputs, level, images)

    def steps(self, i: int, x: Array, theta: Array | None) -> tuple[Array, Array]:
        """The places, and their blocks; -1 beyond the grid."""
        cell = self.cell_of(x) - 1
        on_grid = ((cell >= 0) & (cell < np.array(self.grid.shape)[:, None])).all(axis=0)
        return self.grid.place(x), np.where(on_grid, self.one_period.block_of(cell * on_grid), -1)

    def reached(self, i: int, steps: tuple[Array, Array], u: Array) -> Array:
        (x, block), table = steps, self.one_period
        piece = table.piece_of(place := table.input_place(u))
        known = (block >= 0) & (piece >= 0)
        with np.errstate(all="ignore"):
            images = [table.images(j, known * (block + piece), x, place, None, ROUNDING) for j in self.true_modes[i]]
        low, high = np.min(images, axis=0)[0], np.max(images, axis=0)[1]
        return self._highest[i](*(self.grid.index(np.where(known, each, UNKNOWN)) for each in (low, high)))

    def motion(self, i: int, x: Array, theta: Array) -> tuple[Array, Array]:
        """By integration, which unlike the table is smooth around the target. Only states of the region need it."""
        setting, (drift, push) = self.one_period.setting, super().motion(i, x, theta)
        flow, (needed,) = setting.flow, np.nonzero(self.at(i, x) < OUT)
        nudges = NUDGE * np.ptp(setting.span(), axis=0)
        for v, j in enumerate(self.true_modes[i]):
            point, ends = flow.points[:, j], []
            for u in (0 * nudges, *np.diag(nudges)):
                others = np.repeat(np.pad(u, (0, len(flow.w_max)))[:, None], len(needed), axis=1)
                following = flow.period(point + np.vstack([x[:, needed], others]), np.full(len(needed), j), rough=True)[
                    0
                ]
                ends.append(np.nan_to_num(following - point[: flow.states]))
            drift[v][:, needed] = ends[0]
            push[v][..., needed] = ((ends[1:] - ends[0]) / nudges[:, None, None]).swapaxes(0, 1)
        return drift, push

    def successors(self, size: Array, stride: Array | None = None) -> Successors:
        """For a region of this `size` [state], and for moves in which no period goes further than `stride`."""
        stride = self.table(self.periods).stride if stride is None else stride
        return _Successors(self.one_period, self.true_modes, size, stride)

    def exported(self) -> tuple[dict[str, Array], dict[str, int]]:
        table = self.one_period
        count = len(table.limits) or 1  # C has no empty arrays, so a bound that always holds may stand in
        tables = {
            "true_modes": self.true_modes,
            "maps": table.maps,
            "roots": table.roots if len(table.limits) else np.zeros((*table.maps.shape[:2], 1), np.float32),
            "bound_rows": np.vstack([table.rows, np.zeros(self.model.states)])[:count],
            "bound_limits": np.r_[table.limits, 1.0][:count],
            "block_sides": np.array(table.layout.sides),
            "blocks": np.array(table.blocks),
            "pieces": np.array(table.layout.pieces),
            "lowest_input": table.lowest_input,
            "piece_width": table.piece_width,
        }
        return tables, {"candidates": self.true_modes.shape[1], "half_spaces": count}

    def _acting(self, i: int) -> Array:
        """The modes of a move's table that may act."""
        return np.unique(self.true_modes[i]) if self.periods == 1 else ONE_FOR_ALL


def table_boxes(table: FlowTable, modes: Array, cells: Array) -> Boxes:
    """Around the images in any of the table's `modes`."""
    grid, (pieces, places) = table.setting.grid, table.stored
    index = np.array(np.unravel_index(cells, grid.shape), np.int32)
    blocks, (middle, radius) = table.block_of(index).astype(np.int32), grid.boxes(index)
    radius += MARGIN

    def boxes(which: Array, choice: Array) -> tuple[Array, Array]:
        entry = blocks.take(which) + pieces[choice]
        move = entry, middle.take(which, axis=1), places[:, choice], radius.take(which, axis=1), MARGIN
        (low, high), *others = (table.images(j, *move) for j in modes)
        for least, greatest in others:
            low, high = np.minimum(low, least), np.maximum(high, greatest)
        return grid.index(low), grid.index(high)

    return boxes


def with_the_flows_bounds(model: EnvelopeModel) -> Model:
    """As its controller sees it. Each mode has its whole input, even if that enters nonlinearly."""
    flow, error = model.flow, model.measurement_error
    Phi, low, high = flow.rules.bounds.on_states(flow.states)
    u_min, u_max = flow.box[:, flow.states : flow.states + flow.inputs]
    whole = flow.rules.whole_inputs()
    has_own_ranges = np.any(whole != [[u_min], [u_max]]) and not flow.rules.bounds.of_format3
    bounds = {"Phi": Phi, "x_min": -tightened(Phi, -low, error), "x_max": tightened(Phi, high, error)}
    return as_seen(model).changed(**bounds, u_min=u_min, u_max=u_max, own_inputs=whole if has_own_ranges else None)


class Lookup:
    """The entry of a table for one state and one input, in plain floats. Beyond the table there is none."""

    def __init__(self, table: FlowTable) -> None:
        grid = table.setting.grid
        self.axes = list(zip(grid.lowest.tolist(), grid.cell[:, 0].tolist(), grid.shape))
        self.edges = grid.edge_lists()
        self._blocks = list(zip(table.layout.sides, table.blocks))
        self._input_axes = list(zip(table.lowest_input.tolist(), table.piece_width.tolist(), table.layout.pieces))

    def block(self, state: list[float]) -> tuple[list[float], int] | None:
        """With the state's place."""
        place, block = [], 0
        for value, (lowest, cell, count), edges, (side, blocks) in zip(state, self.axes, self.edges, self._blocks):
            if not 0 <= (index := bisect(edges, (INWARD * value - lowest) / cell) - 1) < count:
                return None
            place.append((value - lowest) / cell)
            block = block * blocks + index // side
        return place, block

    def entry(self, place: list[float], block: int, u: list[float]) -> tuple[list[float], int] | None:
        """With the places of the state and of the input."""
        places, entry = place.copy(), block
        for value, (lowest, width, pieces) in zip(u, self._input_axes):
            if not 0 <= (own := (value - lowest) / width) < pieces:
                return None
            places.append(own)
            entry = entry * pieces + int(own)
        return places, entry


#: A held input is safe only on the move that it was chosen for, so its run gets little more than an integrator's error.
HOLDING_SLACK = 1e-5


class _Successors(Successors):
    """`true_modes` is [mode or reading, candidate], and `size` [state] is that of the region.

    A held input can take the state where the table knows nothing. No period of a move goes further than `stride`.
    """

    def __init__(self, table: FlowTable, true_modes: Array, size: Array, stride: Array) -> None:
        self._lookup, self._maps = Lookup(table), [[table.maps[j] for j in own] for own in true_modes]
        #: [holding][state]: what is added to the table's box, and what stands in for it.
        self._slack = np.outer([SLACK, HOLDING_SLACK], size).tolist()
        self._stride = [[UNKNOWN] * len(size), (stride + HOLDING_SLACK * size).tolist()]

    def __call__(self, x: list[float], mode: int, u: list[float], state: Any) -> Box:
        holding, start = bool(state.holds), self._lookup.block(x)
        if (found := start and self._lookup.entry(*start, u)) is None:
            return Box(x, self._stride[holding])
        (places, entry), (maps, *others) = found, self._maps[mode]
        images = [(row[-2] + sum(map(mul, row, places)), row[-1]) for row in maps[entry].tolist()]
        for maps in others:
            more = [(row[-2] + sum(map(mul, row, places)), row[-1]) for row in maps[entry].tolist()]
            images = list(map(_around_both, images, more))
        if images[0][1] > UNKNOWN / 2:
            return Box(x, self._stride[holding])
        centres, radii = [], []
        for (centre, radius), (lowest, cell, _), slack in zip(images, self._lookup.axes, self._slack[holding]):
            centres.append(lowest + cell * centre)
            radii.append(cell * radius + slack)
        return Box(centres, radii)

    def portable(self) -> Portable:
        tables = {"next_slack": np.array(self._slack), "next_stride": np.array(self._stride)}
        return Portable([Path(__file__).with_name("flow_successors")], 1, tables, {"unknown": UNKNOWN})


def _around_both(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    """Each is a centre and a radius."""
    low, high = min(first[0] - first[1], second[0] - second[1]), max(sum(first), sum(second))
    return (low + high) / 2, (high - low) / 2
