"""The cells' certificate: a grid, a rank for each cell of the region, and an input that lowers that rank.

The rank 0 lies in an inner DPO design with a filter, in which runs converge. On a flow that is disturbed, or measured
with errors, no run can come to rest. The cells of rank 0 then keep themselves, and are the final set. Unlike an
ellipsoid they need no sectors and no linear gain, which makes them withstand far more.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from fmjs_core.arrays import Array, quadratic, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check, finite

from ...models.envelope import EnvelopeModel
from ...models.seen import as_seen
from ...proof.certificate import SHARED, Certificate, length, shared_fields
from ...proof.claims import Claims
from ...proof.filter.convergence import KEPT
from ...proof.law import Portable
from ...proof.leeway import Leeway
from ...proof.region import Region
from ...proof.successors import AnyRule, Successors
from ...proof.symbols import Symbol
from ...support.budget import count
from ..ellipsoids.certificate import EllipsoidCertificate
from ..nominal_inputs import input_cost
from .by_the_rules import ByTheRules
from .by_the_table import ByTheTable
from .flow_table import Layout
from .grid import INWARD, OUT, OVERHANG, ROUNDING, TICKS, Grid, Images
from .growth import MAX_RANK, Restriction, grown_from_a_core, in_ellipsoids, ranked, shortfall
from .law import BISECTIONS, CHOICES, HELD, NEARER, CellLaw
from .layouts import MOST_ENTRIES, MOST_PERIODS, MOST_SUBSTEPS, chosen_layout
from .policy import correction
from .region import CellRegion, FinalCells
from .scalar_law import ScalarCellLaw

AT_THE_END = 0.9  # of a bound, for the centre of a cell
OF_A_FLOW = ("layouts", "periods")  # the fields that only cells on a flow save


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CellCertificate(Certificate):
    """Without an inner design, K is the gain of the built-in input, and there is no terminal set."""

    label = "Cells"
    uses_both_sides = True
    certified_part = "inner region"

    K: Array = field()  # here it is required
    inner: EllipsoidCertificate | None
    half_width: Array  # of the grid, [state]
    ranks: Array  # [mode, *grid]: how many moves a path can take to the rank 0; 65535 outside
    choice: Array  # [mode, *grid]: the input that proves each rank, as a row of `inputs`
    inputs: Array  # [choice, input]
    correction: Array  # to the built-in input, a gain times x, at the nodes of a coarser grid: [mode, *nodes, input]
    centre: Array | None = None  # of the grid, unless that is the origin
    edges: Array | None = None  # of the cells, unless they are all equal. See `Grid`
    #: On a flow, of the table for one period and of that for a move: [2, state and input and 1]. See `Layout`.
    layouts: Array | None = None
    periods: int = 1  # of a move

    # How it is made: `empty`, then `grown`, then `improved`.

    @staticmethod
    def empty(inner: EllipsoidCertificate | None, inputs: Array, **shared: Any) -> "CellCertificate":
        """With no cells yet. The fields that all certificates share are the `inner` one's, if there is one."""
        shared = shared if inner is None else shared_fields(inner)
        model = inner.model if inner is not None else as_seen(shared["made_on"])
        N, _, n, m = model.B.shape
        return CellCertificate(
            **shared,
            inner=inner,
            half_width=np.ones(n),
            ranks=np.full((N, *[1] * n), OUT, np.uint16),
            choice=np.zeros((N, *[1] * n), np.uint8),
            inputs=inputs,
            correction=np.zeros((N, *[2] * n, m), np.float32),
            layouts=np.ones((2, n + m + 1), int) if model.flow is not None else None,
        )

    def on(self, grid: Grid, **moves: Any) -> Self:
        """With no cells, on this grid, and with any other `inputs` and `periods`. A flow gets a new table for them."""
        shape, centre = (self.model.modes, *grid.shape), grid.centre if grid.centre.any() else None
        none: dict[str, Any] = {"ranks": np.full(shape, OUT, np.uint16), "choice": np.zeros(shape, np.uint8)}
        moved = replace(self, half_width=grid.half_width, centre=centre, edges=grid.edges, **none | moves)
        is_new = moves or replace(grid, centre=self.grid.centre).key != self.grid.key
        if not (is_new and isinstance(moved.images, ByTheTable)):
            return moved
        first, only_the_cells_differ = None, not moves and np.allclose(grid.sides, self.grid.sides)
        if only_the_cells_differ and self.layouts is not None and self.ranks[0].size > 1:
            first = Layout.stored(self.layouts[1], self.model.states).for_cells(self.grid, grid)
        layout = chosen_layout(moved.images.setting(moved.periods), first=first)
        return replace(moved, layouts=np.array([layout.as_row()] * 2))

    def grown(self, grid: Grid, among: Array | None = None, only: Restriction | None = None) -> Self:
        """With the ranks on this grid: within the bounds and the cells `among`, and by `only` some of the moves."""
        moved = self.on(grid)
        count(moved.images.work())
        moves = moved.images.moves(among) if only is None else only(moved.images.moves(among))
        if self.inner is None:
            found = grown_from_a_core(grid, moves)
        else:
            core = in_ellipsoids(grid, self.inner.kernel.level)
            found = ranked(grid, core if self.periods == 1 else np.array([core.all(axis=0)]), moves)
        ranks, choice = (np.repeat(each, self.model.modes // len(each), axis=0) for each in found)
        return replace(moved, ranks=ranks, choice=choice)

    def improved(self) -> Self:
        """With the built-in input that dynamic programming finds on these cells."""
        cells = self
        if self.periods > 1 and isinstance(self.images, ByTheTable):  # the filter looks one period ahead
            of_a_period = chosen_layout(self.images.setting(1)).as_row()
            cells = replace(self, layouts=np.array([of_a_period, self.images.layouts[1]]))
        return replace(cells, correction=correction(self.model, cells.images, self._gain))

    def shrunk(self, factor: float) -> Self:
        """Only the inner region shrinks, so the cells must be `grown` again."""
        if self.inner is None:
            raise PlantError("Cells under a disturbance cannot be scaled.")
        inner = self.inner.shrunk(factor)
        return replace(self, inner=inner, **shared_fields(inner))

    def alternatives(self) -> list[Self]:
        if self.inner is None or self.layouts is not None:
            return []
        none = np.zeros((self.model.modes, *[2] * self.model.states, self.model.inputs), np.float32)
        return [replace(self, correction=none)]

    # The region.

    @cached_property
    def grid(self) -> Grid:
        centre = 0 * self.half_width if self.centre is None else self.centre
        return Grid(self.half_width, self.ranks.shape[1:], centre, self.edges)

    @cached_property
    def images(self) -> Images:
        if self.model.flow is not None and self.layouts is not None:
            return ByTheTable.of(
                cast(EnvelopeModel, self.model.actual), self.grid, self.ranks, self.inputs, self.periods, self.layouts
            )
        return ByTheRules(self.model, self.grid, self.ranks, self.inputs, 1)

    def region(self, mode: int) -> Region:
        return self._regions[mode]

    def terminal_set(self, mode: int) -> Region | None:
        return None if self.inner is None else self.inner.terminal_set(mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        return self._final_sets[mode].levels(x) if self.inner is None else self.inner.final_levels(x, mode)

    def final_reach(self, rows: Array) -> Array:
        if self.inner is not None:
            return self.inner.final_reach(rows)
        middle, radius = self.grid.boxes(np.argwhere((self.ranks == 0).any(axis=0)).T)
        furthest = np.abs(rows @ self.grid.state(middle)) + np.abs(rows) @ ((radius + 1e-3) * self.grid.cell)
        return np.asarray(furthest.max(axis=1))

    def contains(self, x: Array, mode: int) -> bool:
        return self.region(mode).contains(x) and not self._law.images.model.broken_bounds(x)

    def merit(self) -> float:
        """A region that runs may step out of must be the larger by a few percent."""
        return self.size() - 0.03 if self.periods > 1 else self.size()

    def gain_in_size(self) -> float:
        """In log volume, over the inner design or the final set."""
        return float(np.log(self.growth())) if self.inner is None else self.size() - self.inner.size()

    def growth(self) -> float:
        """How many times as many cells have a rank as have the rank 0."""
        return float((self.ranks < OUT).sum() / max((self.ranks == 0).sum(), 1))

    def shortfall(self) -> float:
        """See `growth.shortfall`."""
        return shortfall(self.grid, self.ranks, self.images.moves(None))

    def reaches(self, ends: Array | None) -> bool:
        """Whether the cells get to any of these `ends` [side, state] of the bounds."""
        furthest = self.grid.furthest(np.asarray((self.ranks < OUT).any(axis=0)))
        return ends is not None and bool((furthest > AT_THE_END * self.images.model.own_sides())[ends].any())

    def share_of_grid(self) -> float:
        """That has a rank, in the mode with the most."""
        volumes = self.grid.volumes()
        return max(float(volumes[own < OUT].sum()) for own in self.ranks) / volumes.size

    @cached_property
    def _regions(self) -> list[CellRegion]:
        return [
            CellRegion(self.grid, own < OUT, self.inner.region(i) if self.inner else None)
            for i, own in enumerate(self.ranks)
        ]

    @cached_property
    def _final_sets(self) -> list[FinalCells]:
        return [FinalCells(self.grid, own == 0) for own in self.ranks]

    # The proof.

    def checks(self) -> list[Check]:
        if self.inner is None:
            has_a_core = np.where((self.ranks == 0).reshape(len(self.ranks), -1).any(axis=1), np.inf, -1.0)
            checks = [finite(self.K, self.correction), Check("cells: there is a final set", [""], has_a_core)]
        else:
            checks = self.inner.checks()
        if not all(check.ok for check in checks):
            return checks
        return checks + self.images.checks(self.choice, None if self.inner is None else self.inner.kernel.level)

    def kept(self) -> str:
        """What the report says of the region and the bounds."""
        if self.periods == 1:
            return KEPT
        return (
            "From any state in the region and on every sequence of modes, all bounds hold, whatever input is wanted. "
            f"Since a period is short beside a cell, the state may step outside the region for up to "
            f"{self.periods - 1} steps. The controller then holds an input that brings it back, so one controller must "
            "serve the whole run."
        )

    def ending(self) -> str:
        """What it says of where runs go."""
        if self.inner is None:
            extent = 1.0005 * np.max([each.extent() for each in self._final_sets], axis=0)
            stays = "it stays there" if self.periods == 1 else f"it is there at least once in {self.periods} steps"
            return (
                f"Runs do not converge, but end in the final set, which has |x| <= {show(extent)}. "
                f"From step {self._law.budget} on {stays}."
            )
        convergence = self.inner.region_filter.convergence
        arrives = f"From step {self._law.budget} on it is in the inner region"
        if not convergence.final:
            return f"{arrives}, an ellipsoid around the target, in which every run converges."
        within = convergence.ending("inner region", self.inner.ellipsoid_extent())
        return f"{arrives}. {within} There k counts from that step."

    def claims(self) -> Claims:
        if self.inner is None:
            caveat = (
                "A useful bound on the cost: there is none. cost_bound(x, mode) covers only the way to the final set."
            )
        else:
            caveat = self.inner.region_filter.convergence.cost_caveat(self.inner.dearest_step())
        return Claims(f"{self.kept()} {self.ending()}", caveat)

    def leeway(self) -> Leeway:
        margin = None
        if self.inner is not None:
            margin = self.inner.region_filter.margin()
            margin = margin._replace(inputs=np.maximum(margin.inputs, np.abs(self.inputs).max(axis=0)))
        return Leeway(margin, None, OVERHANG * self.grid.cell[:, 0], grid_has_the_rounding=self.layouts is not None)

    def cost_bound(self, x: Array, mode: int) -> float:
        """Every step of the budget at its dearest, and then any inner filter from its boundary."""
        if not self.contains(x, mode):
            return np.inf
        law = self._law
        if self.inner is None:
            return (law.budget + 1) * self._dearest_step(np.tile(law.widest, (self.model.modes, 1)))
        widest = np.maximum(law.widest, np.minimum(self.inner.region_filter.effort, np.maximum(-law.u_min, law.u_max)))
        return law.budget * self._dearest_step(widest) + self.inner.filtered_cost_bound(np.inf)

    def _dearest_step(self, inputs: Array) -> float:
        """The most that a step can cost on the grid, with inputs up to these sizes [mode, input]."""
        reach = self.reach(np.eye(self.model.states))
        return float((quadratic(np.abs(self.model.S), reach) + input_cost(self.model, inputs)).max())

    # The law.

    def law(self) -> CellLaw:
        return self._law

    @cached_property
    def successors(self) -> Successors:
        size = self.reach(np.eye(self.model.states))
        return self.images.successors(size) if isinstance(self.images, ByTheTable) else AnyRule.of(self.model, size)

    def portable(self) -> Portable:
        law, modes, inner = self._law, self.model.modes, self.inner and self.inner.portable()
        tables = {
            "half_width": self.half_width,
            "lowest": self.grid.lowest,
            "cells": np.array(self.grid.shape),
            "edges": self.grid.ticks(),
            "nodes": law.nodes,
            "rank": self.ranks.reshape(modes, -1),
            "possible": self.images.model.possible.astype(np.uint16),
            "table": self.inputs,
            "built_in_gain": law.gain,
            "built_in_limit": law.table_range,
            "wanted_limit": law.wanted_limit,
            "table_units": law.units,
            "correction": law.correction,
            "nearer": NEARER,
            "u_min": law.u_min,
            "u_max": law.u_max,
        }
        if law.holds_inputs:
            tables["choice"] = self.choice.reshape(modes, -1).astype(np.uint16)
        constants: dict[str, int | float] = {
            "cell_count": self.ranks[0].size,
            "node_count": law.nodes.shape[1],
            "table_size": len(self.inputs),
            "shares": len(NEARER),
            "cell_bisections": BISECTIONS,
            "rounding": ROUNDING,
            "ticks": float(TICKS),
            "inward": INWARD,
            "out": OUT,
            "periods": law.periods,
            "held": float(HELD),
            "choices": CHOICES,
            "has_inner": int(inner is not None),
        }
        names = ("ranks", self.images.template, "without_inner" if inner is None else "with_inner", "step")
        inner = inner or Portable([Path()], 1, {}, {})
        tables |= {name: table for name, table in inner.tables.items() if name != "good_gain"}
        templates = [*inner.templates[:-1], *map(Path(__file__).with_name, names)]
        more_tables, more_constants = self.images.exported()
        return Portable(
            templates,
            inner.rules,
            tables | more_tables,
            inner.constants | constants | more_constants,
            first_memory=float(law.packed(law.start(1))[0]),
            periods=law.periods,
            held=float(HELD),
            never_spent=1.0 + OUT * law.periods,
            packed=("rank", "choice"),
        )

    @cached_property
    def _law(self) -> CellLaw:
        if misfit := self.misfit():
            raise PlantError(f"The design is damaged: {misfit}")
        inner = self.inner.region_filter if self.inner else None
        return ScalarCellLaw(self.images, inner, self._gain, self.choice, self.correction)

    @property
    def _gain(self) -> Array:
        """Of the built-in input: [mode, input, state]."""
        return (self.K if self.inner is None else self.inner.region_filter.nominal.gain)[:, 0]

    # The arrays. Those of the inner certificate stand beside its own.

    def symbols(self) -> dict[str, Symbol]:
        return super().symbols() if self.inner is None else self.inner.symbols()

    def shown(self) -> dict[str, Any]:
        return super().shown() if self.inner is None else self.inner.shown() | super().shown()

    def arrays(self) -> dict[str, Any]:
        left_out = ("inner", *OF_A_FLOW) if self.layouts is None else ("inner",)
        own = {name: value for name, value in super().arrays().items() if name not in left_out}
        return own if self.inner is None else self.inner.arrays() | own

    @classmethod
    def from_arrays(cls, **arrays: Any) -> Self:
        on_a_flow = arrays["made_on"].flow is not None
        names = ("half_width", "ranks", "choice", "inputs", "correction", *(OF_A_FLOW if on_a_flow else ()))
        own = {name: arrays.pop(name) for name in names}
        own |= {name: arrays.pop(name, None) for name in ("centre", "edges")}
        if on_a_flow and arrays["plant"].disturbed:
            return super().from_arrays(inner=None, **arrays, **own)
        inner = EllipsoidCertificate.from_arrays(**arrays)
        return cls(inner=inner, **shared_fields(inner), **own)

    def changed(self, **arrays: Any) -> Self:
        names = {field.name for field in fields(self)}
        of_inner = {name: value for name, value in arrays.items() if name in SHARED or name not in names}
        if self.inner is None or not of_inner:
            return replace(self, **arrays)
        own = {name: value for name, value in arrays.items() if name in names}
        return replace(replace(self, inner=self.inner.changed(**of_inner)), **own)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, _, n, m = self.model.B.shape
        cells = (N, *(length(self.ranks, k + 1) for k in range(n)))
        own = {"half_width": (n,), "centre": (n,), "ranks": cells, "choice": cells}
        own |= {"edges": (n, max(cells[1:]) + 1)}
        own |= {"inputs": (length(self.inputs, 0), m), "correction": (N, *[max(length(self.correction, 1), 2)] * n, m)}
        own |= {} if self.layouts is None else {"layouts": (2, n + m + 1)}
        return (super().shapes() if self.inner is None else self.inner.shapes()) | own

    def misfit(self) -> str | None:
        if self.inner is not None and self.inner.good_gain is None:
            return "The cells need good_gain, their built-in input, which is missing."
        if self.inner is None and self.final_scale is not None:
            return "The final set of these cells is no multiple of another, so they have no final_scale."
        if self.ranks.dtype != np.uint16 or self.choice.dtype != np.uint8 or not np.all(self.half_width > 0):
            return "ranks and choice must be whole numbers of 16 and 8 bits, and half_width must be positive."
        if misfit := (self.inner and self.inner.misfit()) or super().misfit():
            return misfit
        if not np.all(np.abs(self.grid.centre) < self.half_width):
            return "The grid must reach to both sides of the origin, so centre must be smaller than half_width."
        if not self.grid.is_well_formed():
            return f"edges must be whole numbers that rise from 0 to {TICKS} times the number of cells."
        return None if self.layouts is None else self._misfit_on_a_flow(self.layouts)

    def _misfit_on_a_flow(self, layouts: Array) -> str | None:
        if type(self.periods) is not int or not 1 <= self.periods <= MOST_PERIODS:
            return f"periods must be a whole number from 1 to {MOST_PERIODS}."
        if self.periods > 1 and not cast(EnvelopeModel, self.model).flow.flows.all():
            return "A move of several periods needs a rate for every state."
        if length(self.inputs, 0) > CHOICES or self.ranks[self.ranks < OUT].max(initial=0) > MAX_RANK:
            return f"There may be up to {CHOICES} inputs, and {MAX_RANK} ranks."
        if layouts.dtype.kind != "i" or not 1 <= layouts.min() <= layouts.max() <= 2**24:
            return "layouts must be positive whole numbers."
        for layout in (Layout.stored(row, self.model.states) for row in layouts):
            entries = np.prod([*layout.blocks(self.grid), *layout.pieces], dtype=float)
            if entries > 4 * MOST_ENTRIES or layout.substeps > MOST_SUBSTEPS or layout.substeps.bit_count() > 1:
                return (
                    f"A layout may have {4 * MOST_ENTRIES} blocks, and a power of two up to {MOST_SUBSTEPS} substeps."
                )
        return None
