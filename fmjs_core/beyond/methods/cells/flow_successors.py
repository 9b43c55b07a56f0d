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
        self._table, self._lookup, self._true_modes = table, Lookup(table), true_modes.tolist()
        #: [holding][state]: what is added to the table's box, and what stands in for it.
        self._slack = np.outer([SLACK, HOLDING_SLACK], size).tolist()
        self._stride = [[UNKNOWN] * len(size), (stride + HOLDING_SLACK * size).tolist()]

    def __call__(self, x: list[float], mode: int, u: list[float], memory: Any) -> Box:
        holding, start = bool(memory > HELD), self._lookup.block(x)
        if (found := start and self._lookup.entry(*start, u)) is None:
            return Box(x, self._stride[holding])
        (places, entry), box = found, Box([], [])
        by_candidate = [self._table.maps[j, entry].tolist() for j in self._true_modes[mode]]
        for (lowest, cell, _), slack, *rows in zip(self._lookup.axes, self._slack[holding], *by_candidate):
            low, high = UNKNOWN, -UNKNOWN
            for row in rows:
                centre = row[-2] + sum(map(mul, row, places))
                low, high = min(low, centre - row[-1]), max(high, centre + row[-1])
            if high - low > UNKNOWN:
                return Box(x, self._stride[holding])
            box.centre.append(lowest + cell * (low + high) / 2)
            box.radius.append(cell * (high - low) / 2 + slack)
        return box

    def portable(self) -> Portable:
        tables = {"next_slack": np.array(self._slack), "next_stride": np.array(self._stride)}
        return Portable([Path(__file__).with_name("flow_successors")], 1, tables, {"unknown": UNKNOWN})
