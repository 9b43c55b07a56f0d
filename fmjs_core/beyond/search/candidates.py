"""Which methods `method="auto"` tries, in what order, and why it skips the others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError

from ..design.design import Design
from ..methods import METHODS
from ..methods.cells.growth import NEARLY_ALL
from ..methods.cells.sizing import MAX_STATES, has_an_even_box
from ..methods.method import Auto, Request
from ..methods.nominal_inputs import URGENCY
from ..plant.equations.plant import EquationPlant
from ..plant.plant import Plant
from ..support.budget import Budget
from .models import Models
from .record import Record

#: The polytope iteration may take any time at all. This is about 20 seconds' worth of its work, counted and not
#: timed, so that the choice is the same on every machine.
POLYTOPE_WORK = 600_000
STALLED, FAR = 0.2, np.log(2)  # gains in log volume, of the cells over their inner design
#: With more than three states: the nonlinear terms up to which DPO is tried beside the slopes, and the polytope is.
FEW_TERMS, SOME_TERMS = 2, 4
SLOW = 0.05  # the share by which the optimal linear loop brings a state nearer in a step


def candidates(request: Request, models: Models, record: Record) -> Iterator[Request]:
    """One request for each method to try. The `record` has its result before the next is asked for."""
    if not isinstance(request.how, Auto):
        yield request
        return
    premises = "matched" if models.have_memberships else request.premises
    request = replace(request, premises=premises, controller_rules=None)

    def tried(method: str, unless: str = "", **changes: Any) -> Iterator[Request]:
        candidate = replace(request, method=method, how=METHODS[method], **changes)
        if unless:
            record.skipped[method] = f"It skipped method={method!r}, since {unless}."
        elif objection := candidate.how.objection(candidate):
            record.skipped[method] = objection
        else:
            record.skipped.pop(method, None)
            yield candidate

    def slopes() -> Iterator[Request]:
        """Its ellipsoid stays the largest, since a plan can hold the start."""
        return tried("slopes", sigma=None, resolution=None, hold_x0=False)

    plant = request.plant
    if not isinstance(plant, EquationPlant):
        yield from _with_rules(request, models, record, tried)
        return
    if not plant.has_rules:
        record.skipped["dpo"] = f"It skipped the methods with rules. {_why_no_rules(plant)}"
        yield from slopes()
        return
    terms = _terms(plant)
    if slopes_come_first := plant.states > MAX_STATES and terms > 0:
        yield from slopes()
    if record.successes and is_past_the_rules(plant):
        record.skipped["dpo"] = f"It skipped method='dpo', since {terms} nonlinear terms take too many rules."
        too_many = "the rules are too many" * (plant.states > MAX_STATES + 1 or terms > SOME_TERMS)
        yield from tried("polytope", too_many, sigma=None, resolution=None, budget=Budget(POLYTOPE_WORK // 5))
        return
    yield from _with_rules(request, models, record, tried)
    if not (record.successes or slopes_come_first):
        yield from slopes()


def is_past_the_rules(plant: Plant) -> bool:
    """Whether its equations have no rules, or so many that DPO would take very long."""
    if not isinstance(plant, EquationPlant):
        return False
    return not plant.has_rules or (plant.states > MAX_STATES and _terms(plant) > FEW_TERMS)


def _terms(plant: EquationPlant) -> int:
    return max(len(each.known + each.unknown) for each in plant.derivation.terms)


def _why_no_rules(plant: EquationPlant) -> str:
    try:
        _ = plant.derivation.terms
    except PlantError as error:
        return error.finding
    return ""


def _with_rules(
    request: Request, models: Models, record: Record, tried: Callable[..., Iterator[Request]]
) -> Iterator[Request]:
    is_linear = not models.are_nonlinear
    yield from tried("cells", unless="the plant has no nonlinear term that the controller knows" * is_linear)
    cells = record.result_of("cells")
    if not isinstance(cells, Design | InfeasibleError):  # otherwise it has been tried, as their inner design
        yield from tried("dpo", law="filter", resolution=None)
    won = isinstance(cells, Design) and _clearly_won(cells, request)
    is_a_long_shot = isinstance(cells, Design) and cells.plant.states >= 3 and cells.gain_in_size() > STALLED
    budget = Budget(POLYTOPE_WORK // 5 if is_a_long_shot else POLYTOPE_WORK)
    yield from tried("polytope", "the cells leave it little to add" * won, sigma=None, resolution=None, budget=budget)
    # Only on a flow can the cells take moves of several periods, which is what a slow plant needs.
    if is_linear and models.on_a_flow and len(request.plant.Phi) and _is_slow(record.result_of("polytope")):
        yield from tried("cells")


def _clearly_won(cells: Design, request: Request) -> bool:
    """They do if they have grown to fill most of the bounds.

    Or if they reach far beyond their inner design, in bounds whose two sides that design could both use. With three
    states the cells are coarse, though. They cannot follow a slanted bound either, which matters where only such bounds
    limit a state, or where x0 lies on one.
    """
    plant, gain = cells.images.plant, cells.gain_in_size()
    is_slanted = (np.count_nonzero(plant.Phi, axis=1) > 1).any()
    sides = plant.own_sides().sum(axis=0)
    if plant.states >= 3 or (is_slanted and np.isinf(sides).any()) or _narrowly_missed(cells, request):
        return False
    box = np.where(np.isfinite(sides), sides, 2 * cells.half_width).prod()
    fills_the_box = max(map(cells.area, range(plant.modes))) > NEARLY_ALL * box
    return bool((gain > STALLED and fills_the_box) or (gain > FAR and has_an_even_box(plant)))


def _narrowly_missed(cells: Design, request: Request) -> bool:
    """Whether the start is within the bounds, and outside the region by a few percent at most."""
    if request.start is None or cells.holds_start() or request.plant.broken_bounds(request.start):
        return False
    return all(cells.contains(0.95 * np.asarray(cells.plant.x0), mode) for mode in cells.model.first_modes)


def _is_slow(polytope: Design | FmjsError | None) -> bool:
    """A polytope must contract at every step. The less the plant does in one, the more of the region that costs."""
    return not isinstance(polytope, Design) or 1 - (polytope.pace or 1) < SLOW * URGENCY
