"""Modes that rest at different states. Each has cells around its own target, and all hold the very same cells.

A step in any mode then ends in the region of every other, so the bounds hold on every path. And while a mode stays, its
own ranks bring the state to its target.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...methods.cells.by_the_table import ByTheTable
from ...methods.cells.certificate import CellCertificate
from ...methods.cells.grid import OUT
from ...plant.equations.plant import EquationPlant
from ...proof.certificate import Certificate, shared_fields
from ...proof.claims import Claims, Findings, all_hold, with_scope
from ...proof.law import Law
from ...proof.region import Region
from .by_mode import LawByMode, SuccessorsByMode
from .common_cells import has_its_inner_region_in, holds_inputs
from .held_inputs import AnyMode


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModesApart(Certificate):
    """In each mode, states and inputs count from that mode's own target."""

    label = "Cells"

    plant: EquationPlant
    by_mode: tuple[CellCertificate, ...]

    @staticmethod
    def of(plant: EquationPlant, parts: Sequence[Certificate]) -> "ModesApart":
        cells = tuple(part for part in parts if isinstance(part, CellCertificate))
        if len(cells) < len(parts):
            raise PlantError("Modes that rest apart need the cells.")
        rules = max(each.controller_rules for each in cells)
        K = np.vstack([each.K[:, np.arange(rules) % each.controller_rules] for each in cells])
        own: dict[str, Any] = {"plant": plant, "made_on": None, "K": K, "sector": None}
        return ModesApart(**shared_fields(cells[0]) | own, by_mode=cells)

    @property
    def parts(self) -> list[Certificate]:
        return list(self.by_mode)

    def changed(self, **arrays: Any) -> Self:
        raise TypeError(f"Modes that rest apart have {', '.join(arrays)} in each of their parts.")

    def region(self, mode: int) -> Region:
        return self.by_mode[mode].region(0)

    def terminal_set(self, mode: int) -> Region | None:
        return self.by_mode[mode].terminal_set(0)

    def final_levels(self, x: Array, mode: int) -> Array:
        return self.by_mode[mode].final_levels(x, 0)

    def final_reach(self, rows: Array) -> Array:
        return np.asarray(np.max([each.final_reach(rows) for each in self.by_mode], axis=0))

    def contains(self, x: Array, mode: int) -> bool:
        return self.by_mode[mode].contains(x, 0)

    def cost_bound(self, x: Array, mode: int) -> float:
        return self.by_mode[mode].cost_bound(x, 0)

    def law(self) -> Law:
        return LawByMode([each.law() for each in self.by_mode])

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.by_mode[0].rule_weights(x, theta)

    @cached_property
    def successors(self) -> SuccessorsByMode:
        """A held input can take the state where no mode alone would."""
        if not holds_inputs(self.by_mode):
            return SuccessorsByMode([each.successors for each in self.by_mode])
        stride = AnyMode(self.plant, list(self.by_mode)).stride
        return SuccessorsByMode(
            [cast(ByTheTable, each.images).successors(each.extent, stride) for each in self.by_mode]
        )

    def misfit(self) -> str | None:
        for each in self.by_mode:
            if misfit := each.misfit():
                return misfit
        if holds_inputs(self.by_mode) and len({(each.periods, len(each.inputs)) for each in self.by_mode}) > 1:
            return "Modes that rest apart need moves of the same length, and as many inputs."
        return None

    def misalignment(self) -> Array:
        """[state]: how far the modes' grids are from each other, which is by rounding alone."""
        corners = [
            [target + each.grid.centre + side * each.half_width for side in (-1, 1)]
            for each, target in zip(self.by_mode, self.plant.target)
        ]
        return np.asarray(np.ptp(corners, axis=0).max(axis=0) + 4 * np.spacing(np.abs(corners).max(axis=(0, 1))))

    def verified(self) -> Findings:
        found = [each.verified() for each in self.by_mode]
        checks = _by_mode([each.checks for each in found])
        if all_hold(checks):
            checks += self.checks()
        if not all_hold(checks):
            return Findings(checks)
        return Findings(checks, with_scope(self.plant, *self.claims()), max(each.obstacle for each in found))

    def checks(self) -> list[Check]:
        """Beyond each mode's own."""
        held = [each.ranks[0] < OUT for each in self.by_mode]
        same = [np.array_equal(own, held[0]) for own in held]
        within = [has_its_inner_region_in(each, each.grid, own) for each, own in zip(self.by_mode, held)]
        checks = [
            Check("all modes hold the same cells", [""], np.where(same, 1.0, -1.0)),
            Check("the inner region is within those cells", [""], np.where(within, 1.0, -1.0)),
        ]
        if holds_inputs(self.by_mode) and all(same):
            checks += AnyMode(self.plant, list(self.by_mode)).checks()
        return checks

    def claims(self) -> Claims:
        staying = " ".join(f"In mode {i + 1}: {each.ending()}" for i, each in enumerate(self.by_mode))
        return Claims(
            f"{self.by_mode[0].kept()} The modes rest at different states, so what follows holds while a mode stays, "
            f"and counts from the last jump. {staying}",
            "Convergence, or any bound on the cost, while the mode keeps jumping, or if the controller is made with "
            "converge=False.",
        )


def _by_mode(checks: list[list[Check]]) -> list[Check]:
    """The checks of each mode's own design, with their margins in the row of that mode."""
    placed = []
    for mode, own in enumerate(checks):
        for check in own:
            margins = np.full((len(checks), len(check.cases)), np.inf)
            margins[mode] = np.ravel(check.margins)
            placed.append(replace(check, margins=margins))
    return placed
