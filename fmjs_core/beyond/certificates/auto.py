"""Which methods `method="auto"` tries. `synthesize` takes one that holds the start if any does, and the largest."""

from collections.abc import Iterator
from dataclasses import replace

from ..design.design import Design
from ..design.request import Request
from ..plant.plant import Plant
from ..support.progress import Budget
from .cells.certificate import CellCertificate
from .cells.layout import has_an_even_box
from .cells.method import Cells
from .ellipsoids.method import Dpo
from .polytope.method import MAX_STATES as POLYTOPE_STATES

#: The polytope iteration may take any time at all. This is about 20 seconds' worth of its work, counted and not
#: timed, so that the choice is the same on every machine.
POLYTOPE_WORK = 600_000
STALLED = 0.2  # if the cells gain less than this in log volume over their inner design, the polytope may do better


class Auto(Dpo):
    refuses = ("gains", "cost_limit", "controller_memberships")
    only_guarantee = "every-path"

    def own_premises(self, plant: Plant) -> str | None:
        return None if plant.memberships is None else "matched"

    def adapted(self, request: Request) -> Request:
        return replace(request, premises=self.own_premises(request.plant) or request.premises, controller_rules=None)

    def candidates(self, request: Request, designs: list[Design]) -> Iterator[Request]:
        plant = request.plant
        # For a linear plant, or any blend of rules, the polytope is already the largest region there is.
        if plant.rules > 1 and Cells().may_reach_further(request):
            yield replace(request, method="cells")
            grew = any(
                isinstance(design.certificate, CellCertificate) and _clearly_won(design.certificate)
                for design in designs
            )
            # With three states the cells are coarse. And they cannot follow a slanted bound, on which x0 may lie.
            if grew and plant.states < 3 and not _narrowly_missed(request, designs[-1]):
                return
        else:
            yield replace(request, method="dpo", law="filter", resolution=None)
        if plant.states <= POLYTOPE_STATES:
            yield replace(request, method="polytope", sigma=None, resolution=None, budget=Budget(POLYTOPE_WORK))


def _clearly_won(cells: CellCertificate) -> bool:
    """Within other bounds than an even box the inner design is needlessly small, so the cells must also fill half."""
    plant = cells.model
    box = plant.own_sides().sum(axis=0).prod()
    return cells.gain_in_size() > STALLED and (
        has_an_even_box(plant) or max(map(Design.holding(cells).area, range(plant.modes))) > box / 2
    )


def _narrowly_missed(request: Request, design: Design) -> bool:
    """Whether the start is within the bounds, and outside the region by a few percent at most."""
    start = request.start
    if start is None or design.holds_start() or request.plant.broken_bounds(start):
        return False
    return all(design.contains(0.95 * start, mode) for mode in design.model.first_modes)
