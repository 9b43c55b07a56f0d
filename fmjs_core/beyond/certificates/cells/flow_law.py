"""The filter of the cells on a flow. It is that of any cells, but it looks up where an input leads in a table."""

from collections.abc import Callable
from dataclasses import dataclass
from math import floor, sqrt
from operator import mul

import numpy as np

from fmjs_core.algorithms.law import OneRun
from fmjs_core.arrays import Array

from .flow_table import UNKNOWN, FlowTable
from .grid import INWARD, OUT, ROUNDING
from .law import CellLaw, Ranks
from .scalar_law import Run

NUDGE = 0.02  # of the inputs' range, for the slope of a step in the input


@dataclass(frozen=True)
class FlowRanks(Ranks):
    flow_table: FlowTable  # of one period
    true_modes: Array  # [mode or reading, candidate]
    move: int

    @property
    def periods(self) -> int:
        return self.move

    def steps(self, i: int, x: Array, theta: Array | None) -> tuple[Array, Array]:
        """The places, and their blocks; -1 beyond the grid."""
        cell = self.cell_of(x) - 1
        on_grid = ((cell >= 0) & (cell < np.array(self.grid.shape)[:, None])).all(axis=0)
        return self.grid.place(x), np.where(on_grid, self.flow_table.block_of(cell * on_grid), -1)

    def reached(self, i: int, steps: tuple[Array, Array], u: Array) -> Array:
        (x, block), table = steps, self.flow_table
        piece = table.piece_of(place := table.input_place(u))
        known = (block >= 0) & (piece >= 0)
        with np.errstate(all="ignore"):
            images = [table.images(j, known * (block + piece), x, place, 0, ROUNDING) for j in self.true_modes[i]]
        low, high = np.min(images, axis=0)[0], np.max(images, axis=0)[1]
        return self._highest[i](*(self.grid.index(np.where(known, each, UNKNOWN)) for each in (low, high)))

    def motion(self, i: int, x: Array, theta: Array) -> tuple[Array, Array]:
        """By integration, which unlike the table is smooth around the target. Only states of the region need it."""
        setting, (drift, push) = self.flow_table.setting, super().motion(i, x, theta)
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


class FlowLaw(CellLaw):
    ranks: FlowRanks

    def one_run(self) -> OneRun:
        return _ByTheTable(self) if self.ranks.true_modes.shape[1] == 1 else super().one_run()


class Lookup:
    """The entry of a table for one state and one input, in plain floats. Beyond the table there is none."""

    def __init__(self, table: FlowTable) -> None:
        grid = table.setting.grid
        self.axes = list(zip(grid.lowest.tolist(), grid.cell[:, 0].tolist(), grid.shape))
        self._blocks = list(zip(table.layout.sides, table.blocks))
        self._input_axes = list(zip(table.lowest_input.tolist(), table.piece_width.tolist(), table.layout.pieces))

    def block(self, state: list[float]) -> tuple[list[float], int] | None:
        """With the state's place."""
        place, block = [], 0
        for value, (lowest, cell, count), (side, blocks) in zip(state, self.axes, self._blocks):
            if not 0 <= (index := floor((INWARD * value - lowest) / cell)) < count:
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


class _ByTheTable(Run):
    """`FlowTable.images` for one state, in plain floats."""

    def __init__(self, law: FlowLaw) -> None:
        super().__init__(law)
        table, inner, plant = law.ranks.flow_table, law.inner, law.design.model
        modes = law.ranks.true_modes[:, 0]
        self.maps, self.roots = [table.maps[j] for j in modes], [table.roots[j] for j in modes]
        self.lookup = Lookup(table)
        self.half_spaces = list(zip(table.rows.tolist(), np.abs(table.rows).tolist(), table.limits.tolist()))
        if inner is not None:
            self.inner_bounds, steps = list(zip(inner.u_min, inner.u_max)), np.concatenate([plant.A, plant.B], axis=3)
            #: [mode][entry, next mode and rule, state and input]
            self.gauges = [np.hstack((own[:, None] @ step).swapaxes(1, 2)) for own, step in zip(inner.targets, steps)]

    def _reached(self, x: Array, state: list[float], mode: int) -> Callable[[list[float]], int]:
        if (start := self.lookup.block(state)) is None:
            return lambda u: OUT
        place, block = start

        def reached(u: list[float]) -> int:
            if (found := self.lookup.entry(place, block, u)) is None:
                return OUT
            places, entry = found
            centres, radii, box = [], [], []
            for row, (_, _, count) in zip(self.maps[mode][entry].tolist(), self.axes):
                centres.append(centre := row[-2] + sum(map(mul, row, places)))
                radii.append(radius := row[-1] + ROUNDING)
                if not (centre - radius >= 0 and centre + radius < count):
                    return OUT
                box.append(slice(int(centre - radius) + 1, int(centre + radius) + 2))
            for root, (row, sizes, limit) in zip(self.roots[mode][entry].tolist(), self.half_spaces):
                if root:
                    at_the_start = limit - sum(map(mul, row, place)) - ROUNDING
                    at_the_end = limit - sum(map(mul, row, centres)) - sum(map(mul, sizes, radii))
                    if not sqrt(max(at_the_start, 0)) + sqrt(max(at_the_end, 0)) >= root:
                        return OUT
            return int(max(self.following[mode][tuple(box)].ravel().tolist()))

        return reached

    def _within(self, mode: int, state: list[float], u: list[float], gauge: float) -> bool:
        if not all(low <= value <= high for value, (low, high) in zip(u, self.inner_bounds)):
            return False
        return bool(np.hypot.reduce(self.gauges[mode].dot(state + u), initial=0).max() <= gauge)
