"""Where the flow takes each block of cells, under each piece of the inputs' range: an affine map, and its proved error.

The growth, the verifier and the filter all read this table, so none of them integrates anything. It is never saved. It
follows from the equations and a `Layout`, and is computed again when a design is loaded.

Here a state is a place on the grid, and an input is a place among its pieces. The entries are numbers of 32 bits, to
keep the exports small, and the errors include that rounding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, apply

from ...models.seen import tightened
from ...models.validated_flow import enclose
from ...plant.equations.flow import Flow
from ...support.progress import report_stage
from .grid import PAD, ROUNDING, Grid

UNKNOWN = 1e30  # the error of a block whose flow has no enclosure
OF_AN_OPERATION = 2e-6  # its work, on one box
CHUNK = 4096  # blocks and modes at a time
#: Times the sizes of the numbers, this covers the rounding of the shifts to and from the target, and to places.
SHIFT = 2e-15


class Layout(NamedTuple):
    sides: tuple[int, ...]  # of a block, in cells
    pieces: tuple[int, ...]  # of each input's range. A move of several periods has none: it is for the stored inputs
    substeps: int  # a power of two

    @staticmethod
    def stored(row: Array, states: int) -> "Layout":
        return Layout(tuple(row[:states].tolist()), tuple(row[states:-1].tolist()), int(row[-1]))

    def as_row(self) -> list[int]:
        return [*self.sides, *self.pieces, self.substeps]

    def for_cells(self, before: Grid, after: Grid) -> "Layout":
        """With blocks of about the same size, when the same box has another number of cells."""
        sides = np.ceil(np.array(self.sides) * after.shape / before.shape).astype(int)
        return self._replace(sides=tuple(sides.tolist()))

    def blocks(self, grid: Grid) -> tuple[int, ...]:
        return tuple(-(-count // side) for count, side in zip(grid.shape, self.sides))


@dataclass(frozen=True, eq=False)
class Setting:
    """What a table is for."""

    flow: Flow
    x_error: Array
    grid: Grid
    inputs: Array  # the stored ones, [choice, input]
    periods: int

    def table(self, layout: Layout) -> "FlowTable":
        """It takes a while, so all designs on this flow share the last few."""
        key = self.x_error.tobytes(), self.inputs.tobytes(), self.grid.key, self.periods, layout
        known: dict[object, FlowTable] = self.flow.proved.setdefault("tables", {})
        known[key] = table = known.pop(key, None) or FlowTable(self, layout)
        for old in list(known)[:-4]:
            known.pop(old, None)
        return table

    @cached_property
    def saturated(self) -> bool:
        """Whether an input is beyond the bounds of some mode. The controller clips it there, and so does the table."""
        low, high = self.flow.box[:, self.flow.states : self.flow.states + self.flow.inputs]
        return bool(((self.inputs < low) | (self.inputs > high)).any())

    def work_of(self, boxes: int, substeps: int) -> float:
        """That of `enclosed`."""
        flow = self.flow
        operations = flow.rates.curved_length + flow.jumps.length + 25 * flow.states * (flow.states + flow.inputs)
        return (substeps + 1 if flow.flows.any() else 1) * OF_AN_OPERATION * operations * (boxes * flow.modes + 1200)

    def span(self) -> Array:
        """[2, input]: a little beyond the stored inputs, unevenly, so that none of them is on the edge of a piece."""
        ends = np.array([self.inputs.min(axis=0), self.inputs.max(axis=0)])
        return np.asarray(ends + np.ptp(ends, axis=0) * [[-1e-4 * np.sqrt(2)], [1e-4]] + [[-1e-200], [1e-200]])

    def enclosed(self, centres: Array, radii: Array, substeps: int) -> "NextMeasurement":
        """For boxes of measurements and inputs."""
        n, error = self.flow.states, np.pad(self.x_error, (0, self.flow.inputs))[:, None]
        sizes = np.abs(self.flow.points[: len(error), :, 0]).max(axis=1)[:, None] + np.abs(centres) + radii
        error = error + SHIFT * sizes
        # Cells of format version 3 were grown without second derivatives, and must find the same table again.
        curved = bool(self.flow.rates.dependence) and not self.flow.rules.bounds.of_format3
        (centre, slope, radius), bend, speed = enclose(
            self.flow, centres, radii + error, substeps, self.periods, self.saturated, curved
        )
        with np.errstate(all="ignore"):
            radius = radius + np.einsum("abik,bk->aik", np.abs(slope), error) + error[:n, None] + SHIFT * np.abs(centre)
        return NextMeasurement(centre, slope, radius, bend, speed + 2 * error[:n, None])


class NextMeasurement(NamedTuple):
    """The first three are as in `Reach`. The others are of the path on the way there."""

    centre: Array
    slope: Array
    radius: Array
    bend: Array
    speed: Array


class FlowTable:
    """`maps` is [mode, block and piece, state, column]. Its columns multiply the places of the state and of the input,
    and then come the offset and the error. `roots` [mode, block and piece, half-space] are those of the bends.

    A move of several periods has one mode for all, and a piece for each stored input.
    """

    def __init__(self, setting: Setting, layout: Layout) -> None:
        flow, grid = setting.flow, setting.grid
        self.setting, self.layout, self.blocks = setting, layout, layout.blocks(grid)
        self.lowest_input, highest = setting.span()
        self.piece_width = (highest - self.lowest_input) / layout.pieces
        #: In places, the bounds on the measurement are rows place <= limits.
        self.rows = flow.rows * grid.cell.T
        self.limits = tightened(flow.rows, flow.limits, setting.x_error) - flow.rows @ grid.lowest
        self._per_cell = np.abs(self.rows).sum(axis=1)
        self.rows, self.limits = self.rows / self._per_cell[:, None], self.limits / self._per_cell

        sides = np.array(layout.sides)[:, None]
        first = np.indices(self.blocks).reshape(len(sides), -1) * sides
        first, last = grid.edge(first), grid.edge(np.minimum(first + sides, np.array(grid.shape)[:, None]))
        inputs, half = np.indices(layout.pieces).reshape(flow.inputs, -1) + 0.5, 0.5
        if setting.periods > 1:
            inputs, half = self.input_place(setting.inputs.T), 0
        self.pieces = inputs.shape[1]
        centres = np.vstack([np.repeat((first + last) / 2, self.pieces, axis=1), np.tile(inputs, first.shape[1])])
        radii = np.repeat((last - first) / 2, self.pieces, axis=1)
        radii = np.vstack([radii, np.full((flow.inputs, radii.shape[1]), half)]) + 4 * PAD
        chunks = 1 + centres.shape[1] * flow.modes // CHUNK
        parts = [self._of_boxes(*each) for each in zip(*(np.array_split(M, chunks, axis=1) for M in (centres, radii)))]
        self.maps, self.roots, speeds = (np.concatenate(each, axis=1) for each in zip(*parts))
        #: [state]: the furthest that one period of any known move takes a measurement, if all states flow.
        self.stride = speeds.max(axis=(0, 1))

    def errors_at(self, cells: Array) -> Array:
        """[cell]: in cells, under the best input, in the worst state and mode."""
        entries = self.block_of(cells)[:, None] + np.arange(self.pieces)
        widths = 2 * self.setting.grid.boxes(cells)[1].T[:, None]
        return np.asarray((self.maps[..., -1][:, entries] / widths).max(axis=(0, 3)).min(axis=1))

    def input_place(self, u: Array) -> Array:
        return (u - self.lowest_input[:, None]) / self.piece_width[:, None]

    def block_of(self, cell: Array) -> Array:
        """Of cells [state, run] on the grid: the number of the first of its entries."""
        return np.ravel_multi_index(tuple(cell // np.array(self.layout.sides)[:, None]), self.blocks) * self.pieces

    def piece_of(self, place: Array) -> Array:
        """Of inputs [input, run]; -1 beyond the table."""
        pieces = np.array(self.layout.pieces)[:, None]
        within = ((place >= 0) & (place < pieces)).all(axis=0)
        return np.where(within, np.ravel_multi_index(tuple(np.where(within, place, 0).astype(int)), pieces[:, 0]), -1)

    @cached_property
    def stored(self) -> tuple[Array, Array]:
        """The piece [choice] and the place [input, choice] of each stored input."""
        place = self.input_place(self.setting.inputs.T)
        return np.arange(self.pieces) if self.setting.periods > 1 else self.piece_of(place), place

    def images(self, i: int, entry: Array, x: Array, u: Array, size: Array | None, pad: float) -> tuple[Array, Array]:
        """The lowest and the highest places after a move from within any `size` of the places x, with a `pad`.

        They are far beyond the grid unless the bounds hold on the way, as long as they hold at both ends.
        """
        n, maps = len(x), self._by_column[i].take(entry, axis=-1)
        centre = maps[:, -2] + apply(maps[:, :n], x) + apply(maps[:, n:-2], u)
        radius = maps[:, -1] + np.float64(pad)
        if size is not None:
            radius += apply(np.abs(maps[:, :n]), size)
        if len(bent := np.flatnonzero(self._bends[i].take(entry))):
            rows, limits = self.rows[..., None], self.limits[:, None]
            spread = pad if size is None else apply(np.abs(rows), size[:, bent])
            at_the_start = limits - apply(rows, x[:, bent]) - spread
            at_the_end = limits - apply(rows, centre[:, bent]) - apply(np.abs(rows), radius[:, bent])
            clearance = np.sqrt(np.maximum(at_the_start, 0)) + np.sqrt(np.maximum(at_the_end, 0))
            radius[:, bent[~(clearance >= self.roots[i, entry[bent]].T).all(axis=0)]] = UNKNOWN
        return centre - radius, centre + radius

    @cached_property
    def _by_column(self) -> Array:
        """[mode, state, column, entry]."""
        return np.ascontiguousarray(self.maps.transpose(0, 2, 3, 1))

    @cached_property
    def _bends(self) -> Array:
        return np.asarray(self.roots.any(axis=2))

    def _of_boxes(self, centres: Array, radii: Array) -> tuple[Array, ...]:
        """From boxes of places [state and input, box]."""
        report_stage("enclosing the flow")
        grid, n = self.setting.grid, self.setting.flow.states
        lowest, unit = np.r_[grid.lowest, self.lowest_input][:, None], np.r_[grid.cell[:, 0], self.piece_width][:, None]
        found = self.setting.enclosed(lowest + unit * centres, unit * radii, self.layout.substeps)
        with np.errstate(all="ignore"):
            centre = ((found.centre.T - grid.lowest) / grid.cell[:, 0]).T
            slope = found.slope * (unit.T / grid.cell)[..., None, None]
            short = slope.astype(np.float32).astype(float)
            offset = centre - np.einsum("abik,bk->aik", short, centres)
            sizes = np.abs(offset) + np.einsum("abik,bk->aik", np.abs(short), centres + radii + np.abs(lowest / unit))
            error = found.radius / grid.cell[..., None] + np.einsum("abik,bk->aik", np.abs(slope - short), radii)
            error += np.abs(offset - offset.astype(np.float32)) + 1e-14 * (sizes + np.abs(centre)) + ROUNDING
            roots = np.sqrt(found.bend / self._per_cell[:, None, None])
            known = (error + sizes < 1e6).all(axis=0) & (roots < 1e6).all(axis=0)
            maps = np.concatenate([short, offset[:, None], (1 + 1e-6) * error[:, None]], axis=1)
        maps = np.where(known, maps, UNKNOWN * np.eye(len(centres) + 2)[-1, :, None, None]).reshape(n, -1, *known.shape)
        roots = np.where(known & (roots > 0), (1 + 1e-6) * roots + 1e-6, 0)
        stored = [np.ascontiguousarray(M, np.float32) for M in (maps.transpose(2, 3, 0, 1), roots.transpose(1, 2, 0))]
        return *stored, np.where(known, found.speed, 0).transpose(1, 2, 0)
