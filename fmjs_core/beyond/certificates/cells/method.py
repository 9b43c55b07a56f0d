"""The cells as `synthesize` sees them. The ladder and the search for a sector make the inner DPO design."""

from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.arrays import Array

from ...design.design import Design
from ...design.request import Request
from ...lmi.problem import Posed, Setting, pose
from ...plant.candidate_modes import MAX_CORNERED
from ...plant.plant import Plant
from ..ellipsoids.certificate import EllipsoidCertificate
from ..ellipsoids.method import Dpo
from ..nominal_inputs import riccati_input
from .certificate import CellCertificate
from .grid import Grid
from .growth import in_bounds
from .layout import MAX_INPUTS, MAX_MODES, MAX_STATES, cells_asked, choose_grid, input_table, needed_by


class Cells(Dpo):
    certificate = CellCertificate
    refuses = ("cost_limit", "controller_memberships")
    only_guarantee = "every-path"

    def own_premises(self, plant: Plant) -> str:
        """It evaluates the memberships anyway, so it uses them wherever the plant has them."""
        return "unmatched" if plant.memberships is None else "matched"

    def adapted(self, request: Request) -> Request:
        cells_asked(request.model, request.resolution)
        return replace(request, premises=self.own_premises(request.plant), controller_rules=None)

    def may_reach_further(self, request: Request) -> bool:
        plant, always = request.model, request.guarantee == "every-path" or request.plant.modes == 1
        enclosed = plant.memberships is not None and plant.memberships.expressions is not None
        return (
            always
            and enclosed
            and plant.states <= MAX_STATES
            and plant.inputs <= MAX_INPUTS
            and plant.modes <= MAX_MODES
            and len(plant.candidate_modes.w_max) <= MAX_CORNERED
        )

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        design = super().finished(request, problem, design)
        plant = request.model
        inner = cast(EllipsoidCertificate, design.certificate).filtered()
        inner = replace(inner, good_gain=riccati_input(plant, design.K.shape[1], matched=False).gain)
        # The bounds, the caps, and the fence around the states where the memberships hold, without the sector's box.
        whole = pose(Setting(request.plant, "every-path", request.solver, request.cap, both_sides=True))
        rows, inputs = np.vstack(whole.sides) @ np.linalg.inv(whole.scales.T), input_table(plant, needed_by(inner))
        limits = np.maximum(_limits(plant, whole), core := inner.reach(np.eye(plant.states)))
        empty = CellCertificate.empty(inner, inputs)

        def grown(grid: Grid) -> CellCertificate:
            return empty.grown(grid, in_bounds(grid, rows, None))

        cells = cells_asked(plant, request.resolution)
        grid = choose_grid(plant, core, inputs, lambda trial: grown(trial).ranks, limits, cells)
        return Design.holding(grown(grid).improved(), design.notes)


def _limits(plant: Plant, whole: Posed) -> Array:
    """[2, state]: how far the grid may reach. That is exactly to a state's own bound, and a hair short of all else."""
    reach, own = whole.reach_by_side(np.eye(plant.states)), plant.own_sides()
    return np.where(reach >= (1 - 1e-9) * own, own, (1 - 1e-7) * reach)
