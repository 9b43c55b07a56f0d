"""The cells as a design: an inner DPO design with a filter, and the ranks around it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fmjs_core.algorithms.solution import EDGE
from fmjs_core.arrays import Array, directions
from fmjs_core.verifier import Check

from ...design.design import Design
from ...law import Law, Portable
from ...support.checks import integer
from ..ellipsoids.design import EllipsoidDesign
from ..ellipsoids.filter import RegionFilter
from ..nominal_inputs import other_gains
from .check import cell_checks
from .grid import OUT, Grid
from .gridded import Gridded
from .growth import grow
from .shape import outline_of, shadow


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CellDesign(EllipsoidDesign, Gridded):
    """The region is the inner design's, whose fields these extend, together with every cell that has a rank."""

    label = "Cells"
    uses_both_sides = True
    certified_part = "inner region"

    def law(self) -> Law:
        return self._cell_law

    def grown(self, grid: Grid, among: Array | None = None) -> Self:
        ranks, choice = grow(self.model, grid, self.inputs, self.kernel.level, self.model.half_spaces(), among)
        return replace(self, half_width=grid.half_width, centre=grid.centre, ranks=ranks, choice=choice)

    def alternatives(self) -> list[Design]:
        none = np.zeros((self.model.modes, *[2] * self.model.states, self.model.inputs), np.float32)
        gains = [self.good_gain, *other_gains(self.model, self.K.shape[1])]
        return [replace(self, good_gain=gain, correction=none) for gain in gains]

    def contains(self, x: Any, mode: int) -> bool:
        point, mode = self._point(x, mode)
        inside = self._cell_law.ranks.at(mode, point)[0] < OUT or super().levels(point, mode)[0] <= EDGE
        return bool(inside) and not self._cell_law.ranks.plant.broken_bounds(point[:, 0])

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
        return outline_of(self.grid, shadow(self._held(self._mode(mode)), plane), plane)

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
        return float(max(shadow(self._held(mode), plane).sum() * self.grid.cell[plane].prod(), at_least))

    def extent(self, mode: int) -> Array:
        furthest = self._furthest(self.ranks[self._mode(mode)] < OUT)
        return np.maximum(furthest, np.sqrt(np.diag(self._shape(mode, False))))

    def reach(self, rows: Array) -> Array:
        return np.maximum(super().reach(rows), np.abs(rows) @ self.half_width + np.abs(rows @ self.grid.centre))

    def gain_in_size(self) -> float:
        """Over the inner design."""
        return self.size() - super().size()

    def size(self) -> float:
        return max(self._log_volume(), super().size())

    def misfit(self) -> str | None:
        if self.good_gain is None:
            return "The cells need good_gain, their built-in input, which is missing."
        return super().misfit()

    def portable(self) -> Portable:
        return self._around(super().portable())

    def _inner(self) -> tuple[RegionFilter, Array]:
        return self.region_filter, self.region_filter.nominal.gain[:, 0]

    def _held(self, mode: int) -> Array:
        """For pictures and areas: the cells with a rank, and those whose centre is in the inner region."""
        centres = self.grid.state(self.grid.indices() + 0.5)
        return (self.ranks[mode] < OUT) | (self.kernel.levels(centres, mode) <= 1).reshape(self.grid.shape)

    def _filter(self) -> Law:
        return self._cell_law

    def _cost_bound(self, x: Array, mode: int) -> float:
        """Every step of the budget at its dearest, and then the inner filter from its boundary."""
        if not self.contains(x, mode):
            return np.inf
        law = self._cell_law
        widest = np.maximum(law.widest, np.minimum(self.region_filter.effort, np.maximum(-law.u_min, law.u_max)))
        return law.budget * self._dearest_in_the_cells(widest) + self._filtered_cost_bound(np.inf)

    def _checks(self) -> list[Check]:
        checks = super()._checks()
        return checks + self._cell_checks() if all(check.ok for check in checks) else checks

    def _cell_checks(self) -> list[Check]:
        return cell_checks(self.model, self.grid, self.ranks, self.choice, self.inputs, self.kernel.level)

    def _claims(self) -> tuple[str, str]:
        convergence = self.region_filter.convergence
        arrives = f"{self.kept()} From step {self._cell_law.budget} on it is in the inner region"
        if convergence.final:
            ending = f". {convergence.ending('inner region', self._ellipsoid_extent())} There k counts from that step."
        else:
            ending = ", an ellipsoid around the target, in which every run converges."
        return arrives + ending, convergence.cost_caveat(self._dearest_step())
