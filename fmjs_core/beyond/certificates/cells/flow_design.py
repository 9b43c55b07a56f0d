"""Cells whose ranks hold for the flow of a plant's own equations."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from fmjs_core.arrays import Array, stacked
from fmjs_core.verifier import Check

from ...design.design import Design, length
from ...law import Portable
from ...models.flow.enclosing import Enclosing
from ...models.flow.flow import Flow
from ...models.seen import as_seen, tightened
from ...plant.plant import Plant
from ...successors import Successors
from ..ellipsoids.design import EllipsoidDesign
from .check import rank_checks, table_images
from .design import CellDesign
from .flow_law import FlowLaw, FlowRanks
from .flow_layout import MOST_ENTRIES, MOST_PERIODS, MOST_SUBSTEPS, chosen_layout
from .flow_successors import ByTheTable
from .flow_table import FlowTable, Layout, Setting
from .grid import OUT, Grid
from .gridded import Gridded
from .growth import MARGIN, MAX_RANK, Boxes, Grown, Moves, Restriction, in_bounds, in_ellipsoids, ranked
from .law import CHOICES, CellLaw

ONE_FOR_ALL = np.zeros(1, int)  # the mode of a table of moves


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnTheFlow(Gridded):
    """Its plant may have a narrow room. The cells use all of the flow's own bounds."""

    _kind_of_law: ClassVar[type[CellLaw]] = FlowLaw
    _images = "by_the_table"

    plant: Enclosing
    #: Of the table for one period, and of that for a move: [2, state and input and 1]. See `Layout`.
    layouts: Array
    periods: int  # of a move. With several, all modes share their ranks

    @staticmethod
    def no_cells(model: Plant, inputs: Array) -> dict[str, Any]:
        """The fields of a design that is yet to be `grown`."""
        N, _, n, m = model.B.shape
        cells = {"ranks": np.full((N, *[1] * n), OUT, np.uint16), "choice": np.zeros((N, *[1] * n), np.uint8)}
        cells |= {"half_width": np.ones(n), "inputs": inputs, "correction": np.zeros((N, *[2] * n, m), np.float32)}
        return cells | {"layouts": np.ones((2, n + m + 1), int), "periods": 1}

    def with_moves(self, grid: Grid, inputs: Array, periods: int) -> Self:
        """On this grid, and yet to be `grown`."""
        design, shape = replace(self, inputs=inputs, periods=periods), (1, *grid.shape)
        none = Grown(np.full(shape, OUT, np.uint16), np.zeros(shape, np.uint8))
        return design._with(grid, design._layouts_for(grid), none)

    @cached_property
    def whole(self) -> Plant:
        """The plant as the cells see it."""
        plant = with_the_flows_bounds(self.plant)
        if self.periods == 1:
            return plant
        return plant.derived(transitions=plant.transitions.hull([np.eye(plant.modes)] * plant.modes))

    @abstractmethod
    def grown(self, grid: Grid, among: Array | None = None, only: Restriction | None = None) -> Self:
        """With `only` some of the moves."""

    def improved(self) -> Self:
        own = self.layouts[1] if self.periods == 1 else chosen_layout(self._setting(self.grid, 1)).as_row()
        return Gridded.improved(replace(self, layouts=np.array([own, self.layouts[1]])))

    def growth(self) -> float:
        """How many times as many cells have a rank as have the rank 0."""
        return float((self.ranks < OUT).sum() / max((self.ranks == 0).sum(), 1))

    def share_of_grid(self) -> float:
        """That has a rank, in the mode with the most."""
        return float((self.ranks < OUT).reshape(len(self.ranks), -1).mean(axis=1).max())

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return super().shapes() | {"layouts": (2, self.model.states + self.model.inputs + 1)}

    def misfit(self) -> str | None:
        if misfit := super().misfit():
            return misfit
        if type(self.periods) is not int or not 1 <= self.periods <= MOST_PERIODS:
            return f"periods must be a whole number from 1 to {MOST_PERIODS}."
        if self.periods > 1 and not self.plant.flow.flows.all():
            return "A move of several periods needs a rate for every state."
        if length(self.inputs, 0) > CHOICES or self.ranks[self.ranks < OUT].max(initial=0) > MAX_RANK:
            return f"There may be up to {CHOICES} inputs, and {MAX_RANK} ranks."
        if self.layouts.dtype.kind != "i" or not 1 <= self.layouts.min() <= self.layouts.max() <= 2**24:
            return "layouts must be positive whole numbers."
        for layout in (Layout.stored(row, self.model.states) for row in self.layouts):
            entries = np.prod([*layout.blocks(self.grid), *layout.pieces], dtype=float)
            if entries > 4 * MOST_ENTRIES or layout.substeps > MOST_SUBSTEPS or layout.substeps.bit_count() > 1:
                return (
                    f"A layout may have {4 * MOST_ENTRIES} blocks, and a power of two up to {MOST_SUBSTEPS} substeps."
                )
        return None

    def _moves(self, grid: Grid, among: Array | None, only: Restriction | None) -> tuple[Array, Moves]:
        """With the layouts, which are chosen afresh for a new grid."""
        layouts, setting = self.layouts, self._setting(grid, self.periods)
        if (grid.shape, grid.half_width.tolist()) != (self.grid.shape, self.half_width.tolist()):
            layouts = self._layouts_for(grid)
        boxes_of = partial(self._boxes, setting.table(Layout.stored(layouts[1], self.model.states)))
        possible = self.model.possible if self.periods == 1 else np.ones((1, 1), bool)
        moves = Moves(in_bounds(grid, self.whole.half_spaces(), among), possible, boxes_of, len(self.inputs))
        return layouts, moves if only is None else only(moves)

    def _layouts_for(self, grid: Grid) -> Array:
        return np.array([chosen_layout(self._setting(grid, self.periods)).as_row()] * 2)

    def _with(self, grid: Grid, layouts: Array, found: Grown) -> Self:
        ranks, choice = (np.repeat(each, self.model.modes // len(each), axis=0) for each in found)
        return replace(
            self, half_width=grid.half_width, centre=grid.centre, ranks=ranks, choice=choice, layouts=layouts
        )

    def _around(self, inner: Portable | None) -> Portable:
        found, table = super()._around(inner), self._table(1)
        count = len(table.limits) or 1  # C has no empty arrays, so a bound that always holds may stand in
        found.tables.update(
            true_modes=self._true_modes,
            maps=table.maps,
            roots=table.roots if len(table.limits) else np.zeros((*table.maps.shape[:2], 1), np.float32),
            bound_rows=np.vstack([table.rows, np.zeros(self.model.states)])[:count],
            bound_limits=np.r_[table.limits, 1.0][:count],
            block_sides=np.array(table.layout.sides),
            blocks=np.array(table.blocks),
            pieces=np.array(table.layout.pieces),
            lowest_input=table.lowest_input,
            piece_width=table.piece_width,
        )
        found.constants.update(candidates=self._true_modes.shape[1], half_spaces=count)
        return found

    @cached_property
    def _true_modes(self) -> Array:
        """[mode or reading, candidate]."""
        detector = self.plant.detector if self.plant.hides_mode else np.eye(self.plant.modes)
        return stacked([np.flatnonzero(column) for column in np.asarray(detector).T])

    def _setting(self, grid: Grid, periods: int) -> Setting:
        return Setting(self.plant.flow, _error_of(self.plant), grid, self.inputs, periods)

    def _table(self, periods: int) -> FlowTable:
        return self._setting(self.grid, periods).table(Layout.stored(self.layouts[int(periods > 1)], self.model.states))

    def _acting(self, i: int) -> Array:
        """The modes of a move's table that may act."""
        return np.unique(self._true_modes[i]) if self.periods == 1 else ONE_FOR_ALL

    def _boxes(self, table: FlowTable, i: int, cells: Array) -> Boxes:
        return table_boxes(table, self._acting(i), cells)

    def _ranks(self) -> FlowRanks:
        return FlowRanks(self.whole, self.grid, self.ranks, self._table(1), self._true_modes, self.periods)

    def _rank_checks(self, level: Array | None) -> list[Check]:
        def images(i: int, cells: Array, chosen: Array) -> tuple[Array, Array]:
            return table_images(self._table(self.periods), self._acting(i), cells, chosen)

        return rank_checks(self.whole, self.grid, self.ranks, self.choice, self.inputs, level, images)

    @cached_property
    def successors(self) -> Successors:
        return self.successors_within(self._table(self.periods).stride)

    def successors_within(self, stride: Array) -> Successors:
        """For moves in which no period goes further than this."""
        return ByTheTable(self._table(1), self._true_modes, self.reach(np.eye(self.model.states)), stride)

    def table_of_moves(self, flow: Flow, layout: Layout) -> FlowTable:
        """On another flow, whose distances count from the same point."""
        return replace(self._setting(self.grid, self.periods), flow=flow).table(layout)

    def kept(self) -> str:
        if self.periods == 1:
            return super().kept()
        return (
            "From any state in the region and on every sequence of modes, all bounds hold, whatever input is wanted. "
            f"Since a period is short beside a cell, the state may step outside the region for up to "
            f"{self.periods - 1} steps. The controller then holds an input that brings it back, so one controller must "
            "serve the whole run."
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FlowCellDesign(OnTheFlow, CellDesign):
    """Around an inner design for the enclosing plant, which makes runs converge."""

    @staticmethod
    def bare(inner: EllipsoidDesign, inputs: Array) -> "FlowCellDesign":
        """With no cells yet. The inner design is a filter."""
        own = {field.name: getattr(inner, field.name) for field in fields(inner)}
        own.update(OnTheFlow.no_cells(inner.model, inputs), method="cells")
        return FlowCellDesign(**own)

    def grown(self, grid: Grid, among: Array | None = None, only: Restriction | None = None) -> Self:
        (layouts, moves), core = self._moves(grid, among, only), in_ellipsoids(grid, self.kernel.level)
        return self._with(
            grid, layouts, ranked(grid, core if self.periods == 1 else np.array([core.all(axis=0)]), moves)
        )

    def alternatives(self) -> list[Design]:
        return []

    def _cell_checks(self) -> list[Check]:
        return self._rank_checks(self.kernel.level)


def table_boxes(table: FlowTable, modes: Array, cells: Array) -> Boxes:
    """Around the images in any of the table's `modes`."""
    grid, (pieces, places) = table.setting.grid, table.stored
    index = np.array(np.unravel_index(cells, grid.shape), np.int32)
    blocks = table.block_of(index).astype(np.int32)

    def boxes(which: Array, choice: Array) -> tuple[Array, Array]:
        entry, x = blocks.take(which) + pieces[choice], index.take(which, axis=1) + 0.5
        move = entry, x, places[:, choice], 0.5 + MARGIN, MARGIN
        (low, high), *others = (table.images(j, *move) for j in modes)
        for least, greatest in others:
            low, high = np.minimum(low, least), np.maximum(high, greatest)
        return grid.index(low), grid.index(high)

    return boxes


def _error_of(plant: Plant) -> Array:
    return np.zeros(plant.states) if plant.x_error is None else plant.x_error


def with_the_flows_bounds(plant: Enclosing) -> Plant:
    """As its controller sees it."""
    flow, error = plant.flow, _error_of(plant)
    Phi, low, high = flow.rules.bounds.on_states(flow.states)
    u_min, u_max = flow.box[:, flow.states : flow.states + flow.inputs]
    bounds = {"Phi": Phi, "x_min": -tightened(Phi, -low, error), "x_max": tightened(Phi, high, error)}
    return as_seen(plant).derived(**bounds, u_min=u_min, u_max=u_max)
