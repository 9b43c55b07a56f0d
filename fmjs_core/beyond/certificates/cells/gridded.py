"""What all designs with cells have: a grid, the ranks on it, and the filter that follows them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.errors import PlantError

from ...design.convergence_bound import KEPT
from ...design.design import Design, length
from ...law import Portable
from ..ellipsoids.filter import RegionFilter
from ..nominal_inputs import input_cost
from .grid import INWARD, OUT, ROUNDING, Grid
from .law import BISECTIONS, CHOICES, HELD, CellLaw, Ranks
from .policy import correction
from .scalar_law import ScalarCellLaw
from .shape import Shape


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Gridded(Design):
    _kind_of_law: ClassVar[type[CellLaw]] = ScalarCellLaw
    _images: ClassVar[str] = "by_the_rules"  # the template that says where an input leads

    half_width: Array  # of the grid, [state]
    ranks: Array  # [mode, *grid]: how many moves a path can take to the rank 0; 65535 outside
    choice: Array  # [mode, *grid]: the input that proves each rank, as a row of `inputs`
    inputs: Array  # [choice, input]
    correction: Array  # to the built-in input, a gain times x, at the nodes of a coarser grid: [mode, *nodes, input]
    centre: Array | None = None  # of the grid, unless that is the origin

    @abstractmethod
    def grown(self, grid: Grid, among: Array | None = None) -> Self:
        """With the ranks on this grid, within the plant's bounds and the cells `among`. The built-in input is kept."""

    @abstractmethod
    def _inner(self) -> tuple[RegionFilter | None, Array]:
        """The filter that takes over at the rank 0, if one does, and the gain [mode, input, state]."""

    @abstractmethod
    def _held(self, mode: int) -> Array:
        """The cells that pictures and areas count."""

    @property
    def grid(self) -> Grid:
        return Grid(self.half_width, self.ranks.shape[1:], 0 * self.half_width if self.centre is None else self.centre)

    def improved(self) -> Self:
        """With the built-in input that dynamic programming finds on these cells."""
        return replace(self, correction=correction(self.model, self._ranks(), self.inputs, self._inner()[1]))

    def kept(self) -> str:
        """What the report says of the region and the bounds."""
        return KEPT

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, _, n, m = self.model.B.shape
        cells = (N, *(length(self.ranks, k + 1) for k in range(n)))
        own = {"half_width": (n,), "centre": (n,), "ranks": cells, "choice": cells}
        own |= {"inputs": (length(self.inputs, 0), m), "correction": (N, *[max(length(self.correction, 1), 2)] * n, m)}
        return super().shapes() | own

    def misfit(self) -> str | None:
        if self.ranks.dtype != np.uint16 or self.choice.dtype != np.uint8 or not np.all(self.half_width > 0):
            return "ranks and choice must be whole numbers of 16 and 8 bits, and half_width must be positive."
        if (misfit := super().misfit()) is None and not np.all(np.abs(self.grid.centre) < self.half_width):
            return "The grid must reach to both sides of the origin, so centre must be smaller than half_width."
        return misfit

    @cached_property
    def _cell_law(self) -> CellLaw:
        if misfit := self.misfit():
            raise PlantError(f"The design is damaged: {misfit}")
        return self._kind_of_law(self, self._ranks(), *self._inner(), self.inputs, self.choice, self.correction)

    def _ranks(self) -> Ranks:
        return Ranks(self.model, self.grid, self.ranks)

    def _around(self, inner: Portable | None) -> Portable:
        """The law for the exporters, from that of the inner filter."""
        law, modes = self._cell_law, self.model.modes
        tables = {
            "half_width": self.half_width,
            "lowest": self.grid.lowest,
            "cells": np.array(self.grid.shape),
            "nodes": law.nodes,
            "rank": self.ranks.reshape(modes, -1),
            "possible": law.ranks.plant.possible.astype(np.uint16),
            "table": self.inputs,
            "built_in_gain": law.gain,
            "built_in_limit": law.table_range,
            "wanted_limit": law.wanted_limit,
            "table_units": law.units,
            "correction": law.correction,
            "u_min": law.u_min,
            "u_max": law.u_max,
        }
        if law.holds_inputs:
            tables["choice"] = self.choice.reshape(modes, -1).astype(np.uint16)
        constants: dict[str, int | float] = {
            "node_count": law.nodes.shape[1],
            "table_size": len(self.inputs),
            "cell_bisections": BISECTIONS,
            "rounding": ROUNDING,
            "inward": INWARD,
            "out": OUT,
            "periods": law.periods,
            "held": float(HELD),
            "choices": CHOICES,
            "has_inner": int(inner is not None),
        }
        names = ("ranks", self._images, "without_inner" if inner is None else "with_inner", "step")
        inner = inner or Portable([Path()], 1, {}, {})
        tables |= {name: table for name, table in inner.tables.items() if name != "good_gain"}
        templates = [*inner.templates[:-1], *map(Path(__file__).with_name, names)]
        memory = float(law.start(1)[0])
        return Portable(templates, inner.rules, tables, inner.constants | constants, memory, law.periods)

    def _dearest_in_the_cells(self, inputs: Array) -> float:
        """The most that a step can cost on the grid, with inputs up to these sizes [mode, input]."""
        reach = self.reach(np.eye(self.model.states))
        return float((quadratic(np.abs(self.model.S), reach) + input_cost(self.model, inputs)).max())

    @cached_property
    def _shapes(self) -> dict[tuple[int, int], Shape]:
        return {}

    def _cells(self, mode: int, highest: int = OUT - 1) -> Shape:
        """Those up to a rank."""
        if (mode, highest) not in self._shapes:
            self._shapes[mode, highest] = Shape(self.grid, self.ranks[mode] <= highest)
        return self._shapes[mode, highest]

    def _furthest(self, held: Array) -> Array:
        """[state]: how far these cells reach."""
        centres = self.grid.state(np.argwhere(held).T + 0.5)
        return np.asarray(np.abs(centres).max(axis=1, initial=0) + self.grid.cell[:, 0] / 2)

    def _log_volume(self) -> float:
        counts = [max(self._held(i).sum(), 1) for i in range(self.model.modes)]
        return float(np.log(counts).mean() + np.log(self.grid.cell).sum())
