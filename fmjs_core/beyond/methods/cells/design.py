"""The cells as a design: an inner DPO design with a filter, and the ranks around it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.algorithms.solution import EDGE
from fmjs_core.arrays import Array, directions, quadratic
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...design.base import Design, length
from ...design.convergence_bound import KEPT
from ...law import Law, Portable
from ...support.checks import integer
from ..dpo.design import EllipsoidDesign
from ..nominal_inputs import input_cost, other_gains
from .check import cell_checks
from .grid import INWARD, OUT, ROUNDING, Grid
from .law import BISECTIONS, Ranks
from .scalar_law import ScalarCellLaw
from .shape import Shape, outline_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CellDesign(EllipsoidDesign):
    """The region is the inner design's, whose fields these extend, together with every cell that has a rank."""

    label = "Cells"
    uses_both_sides = True
    certified_part = "inner region"

    half_width: Array  # of the grid, [state]
    ranks: Array  # [mode, *grid]: how many steps a path can take to the inner region; 65535 outside
    choice: Array  # [mode, *grid]: the input that proves each rank, as a row of `inputs`
    inputs: Array  # [choice, input]
    correction: Array  # to the built-in input good_gain x, at the nodes of a coarser grid: [mode, *nodes, input]
    centre: Array | None = None  # of the grid, unless that is the origin

    @property
    def grid(self) -> Grid:
        return Grid(self.half_width, self.ranks.shape[1:], 0 * self.half_width if self.centre is None else self.centre)

    def law(self) -> Law:
        return self._cell_law

    def alternatives(self) -> list[Design]:
        none = np.zeros((self.model.modes, *[2] * self.model.states, self.model.inputs), np.float32)
        gains = [self.good_gain, *other_gains(self.model, self.K.shape[1])]
        return [replace(self, good_gain=gain, correction=none) for gain in gains]

    def contains(self, x: Any, mode: int) -> bool:
        point, mode = self._point(x, mode)
        inside = self._cell_law.ranks.at(mode, point)[0] < OUT or super().levels(point, mode)[0] <= EDGE
        return bool(inside) and not self.plant.broken_bounds(point[:, 0])

    def levels(self, x: Array, mode: int) -> Array:
        return np.minimum(self._cells(mode).levels(x), super().levels(x, mode))

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        """Where rays from the origin first leave the region."""
        if terminal:
            return super().boundary(mode, points, terminal)
        mode, ways = (self._mode(mode), directions(integer("points", points, 1), self.model.states))
        rays = np.linalg.cholesky(self._shape(mode, False)) @ ways.T
        return self._cells(mode).exits(rays / np.sqrt(super().levels(rays, mode))).T

    def outline(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> Array:
        if terminal:
            return super().outline(mode, pair, terminal)
        plane = self._plane(pair)
        return outline_of(self.grid, self._shadow(mode, plane), plane)

    def interval(self, mode: int, terminal: bool = False) -> Array:
        if terminal:
            return super().interval(mode, terminal)
        ways = np.array([[-1.0, 1.0]])
        return self._cells(self._mode(mode)).exits(ways / np.sqrt(super().levels(ways, mode)))[0]

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        if terminal:
            return super().area(mode, pair, terminal)
        plane = [0] if self.model.states == 1 else self._plane(pair)
        inner = self._shape(self._mode(mode), False)[np.ix_(plane, plane)]
        at_least = (2 if len(plane) == 1 else np.pi) * np.sqrt(np.linalg.det(inner))
        return float(max(self._shadow(mode, plane).sum() * self.grid.cell[plane].prod(), at_least))

    def extent(self, mode: int) -> Array:
        held = np.argwhere(self.ranks[self._mode(mode)] < OUT).T
        furthest = np.abs(self.grid.state(held + 0.5)).max(axis=1, initial=0) + self.grid.cell[:, 0] / 2
        return np.maximum(furthest, np.sqrt(np.diag(self._shape(mode, False))))

    def reach(self, rows: Array) -> Array:
        return np.maximum(super().reach(rows), np.abs(rows) @ self.half_width + np.abs(rows @ self.grid.centre))

    def gain_in_size(self) -> float:
        """Over the inner design."""
        return self.size() - super().size()

    def size(self) -> float:
        counts = [max(self._held(i).sum(), 1) for i in range(self.model.modes)]
        return max(float(np.log(counts).mean() + np.log(self.grid.cell).sum()), super().size())

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, _, n, m = self.model.B.shape
        cells = (N, *(length(self.ranks, k + 1) for k in range(n)))
        own = {
            "half_width": (n,),
            "centre": (n,),
            "ranks": cells,
            "choice": cells,
            "inputs": (length(self.inputs, 0), m),
        }
        return super().shapes() | own | {"correction": (N, *[max(length(self.correction, 1), 2)] * n, m)}

    def misfit(self) -> str | None:
        if self.good_gain is None:
            return "The cells need good_gain, their built-in input, which is missing."
        if self.ranks.dtype != np.uint16 or self.choice.dtype != np.uint8 or not np.all(self.half_width > 0):
            return "ranks and choice must be whole numbers of 16 and 8 bits, and half_width must be positive."
        if (misfit := super().misfit()) is None and not np.all(np.abs(self.grid.centre) < self.half_width):
            return "The grid must reach to both sides of the origin, so centre must be smaller than half_width."
        return misfit

    def portable(self) -> Portable:
        inner, law, modes = super().portable(), self._cell_law, self.model.modes
        tables = {
            "half_width": self.half_width,
            "lowest": self.grid.lowest,
            "cells": np.array(self.grid.shape),
            "nodes": law.nodes,
            "rank": self.ranks.reshape(modes, -1),
            "possible": self.model.possible.astype(np.uint16),
            "table": self.inputs,
            "built_in_limit": law.table_range,
            "wanted_limit": law.wanted_limit,
            "table_units": law.units,
            "correction": law.correction,
        }
        constants = {
            "node_count": law.nodes.shape[1],
            "table_size": len(self.inputs),
            "cell_bisections": BISECTIONS,
            "rounding": ROUNDING,
            "inward": INWARD,
            "out": OUT,
        }
        templates = [*inner.templates[:-1], Path(__file__).with_name("step")]
        return Portable(
            templates, inner.rules, inner.tables | tables, inner.constants | constants, float(law.start(1)[0])
        )

    @cached_property
    def _cell_law(self) -> ScalarCellLaw:
        if misfit := self.misfit():
            raise PlantError(f"The design is damaged: {misfit}")
        return ScalarCellLaw(
            self, Ranks(self.model, self.grid, self.ranks), self.region_filter, self.inputs, self.correction
        )

    @cached_property
    def _shapes(self) -> dict[int, Shape]:
        return {}

    def _cells(self, mode: int) -> Shape:
        if mode not in self._shapes:
            self._shapes[mode] = Shape(self.grid, self.ranks[mode] < OUT)
        return self._shapes[mode]

    def _held(self, mode: int) -> Array:
        """For pictures and areas: the cells with a rank, and those whose centre is in the inner region."""
        centres = self.grid.state(self.grid.indices() + 0.5)
        return (self.ranks[mode] < OUT) | (self.kernel.levels(centres, mode) <= 1).reshape(self.grid.shape)

    def _shadow(self, mode: int, plane: list[int]) -> Array:
        held = np.moveaxis(self._held(self._mode(mode)), plane, range(len(plane)))
        return np.asarray(held.any(axis=tuple(range(len(plane), held.ndim))))

    def _filter(self) -> Law:
        return self._cell_law

    def _cost_bound(self, x: Array, mode: int) -> float:
        """Every step of the budget at its dearest, and then the inner filter from its boundary."""
        if not self.contains(x, mode):
            return np.inf
        law, reach = self._cell_law, self.reach(np.eye(self.model.states))
        widest = np.maximum(law.widest, np.minimum(law.inner.effort, np.maximum(-law.u_min, law.u_max)))
        stage = quadratic(np.abs(self.model.S), reach) + input_cost(self.model, widest)
        return float(law.budget * stage.max()) + self._filtered_cost_bound(np.inf)

    def _checks(self) -> list[Check]:
        checks = super()._checks()
        if not all(check.ok for check in checks):
            return checks
        return checks + cell_checks(self.model, self.grid, self.ranks, self.choice, self.inputs, self.kernel.level)

    def _claims(self) -> tuple[str, str]:
        budget = self._cell_law.budget
        convergence, arrives = self.region_filter.convergence, f"{KEPT} From step {budget} on it is in the inner region"
        if convergence.final:
            ending = f". {convergence.ending('inner region', self._ellipsoid_extent())} There k counts from that step."
        else:
            ending = ", whose filter makes every run converge."
        return arrives + ending, convergence.cost_caveat(self._dearest_step())
