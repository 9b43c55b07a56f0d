"""Where the next state of a flow can be, by the table that the filter reads."""

from operator import mul
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array

from ...law import Portable
from ...successors import SLACK, Box, Successors
from .flow_law import Lookup
from .flow_table import UNKNOWN, FlowTable
from .law import HELD

#: A held input is safe only on the move that it was chosen for, so its run gets little more than an integrator's error.
HOLDING_SLACK = 1e-5


class ByTheTable(Successors):
    """`true_modes` is [mode or reading, candidate], and `size` [state] is that of the region.

    A held input can take the state where the table knows nothing. No period of a move goes further than `stride`.
    """

    def __init__(self, table: FlowTable, true_modes: Array, size: Array, stride: Array) -> None:
        self._lookup, self._maps = Lookup(table), [[table.maps[j] for j in own] for own in true_modes]
        #: [holding][state]: what is added to the table's box, and what stands in for it.
        self._slack = np.outer([SLACK, HOLDING_SLACK], size).tolist()
        self._stride = [[UNKNOWN] * len(size), (stride + HOLDING_SLACK * size).tolist()]

    def __call__(self, x: list[float], mode: int, u: list[float], memory: Any) -> Box:
        holding, start = bool(memory > HELD), self._lookup.block(x)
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
