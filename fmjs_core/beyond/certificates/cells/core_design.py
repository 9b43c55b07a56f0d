"""Cells on a flow that is disturbed, or measured with errors. No run can come to rest, so they need no inner design.

The cells of rank 0 keep themselves: each has an input that leads back to that rank. They are the final set. Unlike an
ellipsoid, they need no sectors and no linear gain, which makes them withstand far more.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fmjs_core.arrays import Array, directions, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check, finite

from ...law import Law, Portable
from ...models.convex_sets import ConvexSet
from ...models.flow.enclosing import Enclosing
from ...models.seen import as_seen
from ...support.checks import integer
from ..nominal_inputs import riccati_input
from .core import grown_from_a_core
from .flow_design import OnTheFlow
from .grid import OUT, Grid
from .growth import Restriction
from .shape import INSET, Shape, outline_of, shadow


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CoreCellDesign(OnTheFlow):
    """K is the gain of its built-in input, and its terminal set is the final set."""

    label = "Cells"
    uses_both_sides = True

    @staticmethod
    def bare(plant: Enclosing, inputs: Array) -> "CoreCellDesign":
        """With no cells yet."""
        K = riccati_input(as_seen(plant), 1, matched=False).gain
        common: dict[str, Any] = {"method": "cells", "guarantee": "every-path", "premises": "unmatched"}
        return CoreCellDesign(plant=plant, K=K, **common, **OnTheFlow.no_cells(as_seen(plant), inputs))

    def grown(self, grid: Grid, among: Array | None = None, only: Restriction | None = None) -> Self:
        layouts, moves = self._moves(grid, among, only)
        return self._with(grid, layouts, grown_from_a_core(grid, moves))

    def law(self) -> Law:
        return self._cell_law

    def portable(self) -> Portable:
        return self._around(None)

    def contains(self, x: Any, mode: int) -> bool:
        point, mode = self._point(x, mode)
        return bool(self._cell_law.ranks.at(mode, point)[0] < OUT) and not self.whole.breaks_bounds(point.T)

    def levels(self, x: Array, mode: int) -> Array:
        return self._cells(mode).levels(x)

    def terminal_levels(self, x: Array, mode: int) -> Array:
        core = self._cells(mode, 0)
        length = np.linalg.norm(x / self.grid.cell, axis=0)
        rim = self._exits(core, np.where(length > 0, x, self.grid.cell))
        along_the_ray = (length / np.linalg.norm(rim / self.grid.cell, axis=0)) ** 2
        return np.where(core.levels(x) < 1, np.minimum(along_the_ray, 1), np.maximum(along_the_ray, 1 + 1e-6))

    def final_levels(self, x: Array, mode: int) -> Array:
        return self.terminal_levels(x, mode)

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        """Where rays from the target first leave the set."""
        ways = directions(integer("points", points, 1), self.model.states).T
        return self._exits(self._set(mode, terminal), self.extent(mode)[:, None] * ways).T

    def edge(self, mode: int) -> Array:
        return self.boundary(mode)

    def outline(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> Array:
        plane = self._plane(pair)
        return outline_of(self.grid, shadow(self._held(self._mode(mode), terminal), plane), plane)

    def interval(self, mode: int, terminal: bool = False) -> Array:
        return self._exits(self._set(mode, terminal), np.array([[-1.0, 1.0]]))[0]

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        plane = [0] if self.model.states == 1 else self._plane(pair)
        return float(shadow(self._held(self._mode(mode), terminal), plane).sum() * self.grid.cell[plane].prod())

    def extent(self, mode: int) -> Array:
        return self._furthest(self._held(self._mode(mode)))

    def reach(self, rows: Array) -> Array:
        return np.abs(rows) @ self.half_width + np.abs(rows @ self.grid.centre)

    def size(self) -> float:
        return self._log_volume()

    def shrunk(self, factor: float) -> Self:
        raise PlantError("Cells under a disturbance cannot be scaled.")

    def _inner(self) -> tuple[None, Array]:
        return None, self.K[:, 0]

    def _held(self, mode: int, terminal: bool = False) -> Array:
        return np.asarray(self.ranks[mode] < (1 if terminal else OUT))

    def _set(self, mode: int, terminal: bool) -> Shape:
        return self._cells(self._mode(mode), 0 if terminal else OUT - 1)

    def _exits(self, cells: Shape, ways: Array) -> Array:
        return cells.exits(INSET / 10 * ways / np.abs(ways / self.grid.cell).max(axis=0))

    def _sets(self, mode: int) -> list[ConvexSet]:
        return []  # no certificate here rests on memberships

    def _shape(self, mode: int, terminal: bool) -> Array:
        return np.diag(self._furthest(self._held(mode, terminal)) ** 2)

    def _cost_bound(self, x: Array, mode: int) -> float:
        """Of the steps before the final set."""
        law = self._cell_law
        widest = np.tile(law.widest, (self.model.modes, 1))
        return (law.budget + 1) * self._dearest_in_the_cells(widest) if self.contains(x, mode) else np.inf

    def _checks(self) -> list[Check]:
        has_a_core = np.where((self.ranks == 0).reshape(len(self.ranks), -1).any(axis=1), np.inf, -1.0)
        checks = [finite(self.K, self.correction), Check("cells: there is a final set", [""], has_a_core)]
        return checks + self._rank_checks(None) if all(check.ok for check in checks) else checks

    def _claims(self) -> tuple[str, str]:
        extent = 1.0005 * self._furthest((self.ranks == 0).any(axis=0))
        stays = "it stays there" if self.periods == 1 else f"it is there at least once in {self.periods} steps"
        ending = f"Runs do not converge, but end in the final set, which has |x| <= {show(extent)}."
        return (
            f"{self.kept()} {ending} From step {self._cell_law.budget} on {stays}.",
            "A useful bound on the cost: there is none. cost_bound(x, mode) covers only the way to the final set.",
        )
