"""From a plant to a design, for matrices and equations, Euler's rule and the flow alike.

The modules that need cvxpy are imported only once a search begins.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..certificates import METHODS
from ..certificates.cells.growth import NEARLY_ALL
from ..certificates.cells.regrowth import merit_of
from ..certificates.cells.sizing import MAX_INPUTS, MAX_STATES, cells_asked, has_an_even_box
from ..certificates.method import Auto, Request
from ..certificates.nominal_inputs import URGENCY
from ..certificates.targets.apart import cells_of, on_common_cells
from ..certificates.targets.certificate import TargetCertificate
from ..design.design import Design
from ..dynamics.display import equilibria
from ..dynamics.plant import EquationPlant
from ..models.enclosing import Enclosing
from ..plant.plant import Plant
from ..support.progress import Budget, ticking
from .appraisal import appraised
from .balanced_weights import for_the_best_weights
from .models import Models, models_of
from .options import check_that_it_applies, checked_options
from .ranges import lacks_a_range, on_found_ranges
from .record import Record, Success, notes_on_equations

MOST_REFUSALS = 2  # of one method on successive models, as too large or as out of work
UNMATCHED = (
    "The premises are unmatched, since the weights of the rules change within a period, or are not known exactly."
)


def designed(plant: Plant, finds_tolerable_share: bool = True, limited: bool = False, **options: Any) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not.

    If `limited`, a method that could take any time gets only the work that `auto` would allow it.
    """
    if isinstance(plant, EquationPlant) and plant.derivation.of_format3:
        plant = EquationPlant(plant.fields())
    if isinstance(plant, EquationPlant) and lacks_a_range(plant):
        cap = checked_options(plant, **options | {"gains": None}).cap
        again = partial(_designed, finds_tolerable_share, limited, options, one_of_several=True)
        with ticking("Designing", options.get("progress", True)):
            return on_found_ranges(plant, cap, again)
    return _designed(finds_tolerable_share, limited, options, plant)


def _designed(
    finds_tolerable_share: bool, limited: bool, options: dict[str, Any], plant: Plant, one_of_several: bool = False
) -> Design:
    from fmjs_core.lmi.solver import require

    budget = Budget(POLYTOPE_WORK) if limited else None
    request = replace(checked_options(plant, **options), budget=budget, one_of_several=one_of_several)
    require(request.solver)
    with ticking("Designing", request.progress):
        design = for_the_best_weights(request, _for_the_plant, finds_tolerable_share)
        design = appraised(design) if isinstance(request.how, Auto) else design
    missed = design.notes_on_the_start() if request.hold_x0 else ()
    return replace(design, notes=(*design.notes, *missed)) if missed else design


def _for_the_plant(request: Request, finds_tolerable_share: bool) -> Design:
    """A plant with equations gets a design for each group of modes that rest at one state, and these are joined."""
    from .diagnosis import in_the_linearisation, without_a_linear_gain

    plant = request.plant
    if not isinstance(plant, EquationPlant):
        return _best(request, models_of(plant)[0], finds_tolerable_share).design
    if request.controller_memberships is not None:
        raise PlantError("controller_memberships are for a plant given by matrices. Design for plant.centred().")
    request = _for_modes_apart(request, plant) if plant.derivation.apart else request
    check_that_it_applies(request)
    if not (plant.needs_enclosing and (obstacle := in_the_linearisation(request))):
        return _for_the_groups(request, plant, finds_tolerable_share)
    cells = replace(request, method="cells", how=METHODS["cells"])
    if not (plant.disturbed and request.method in ("auto", "cells") and cells.how.objection(cells) is None):
        raise without_a_linear_gain(obstacle, cells_failed=False)
    try:
        return _for_the_groups(cells, plant, finds_tolerable_share=False)
    except (InfeasibleError, SolverError):
        raise without_a_linear_gain(obstacle, cells_failed=True) from None


def _for_the_groups(request: Request, plant: EquationPlant, finds_tolerable_share: bool) -> Design:
    widest_share = 1.0
    while True:  # until all groups keep the same share of the bounds
        found = [_best(request, models, finds_tolerable_share) for models in models_of(plant, widest_share)]
        widest_share = min(each.request.share for each in found)
        if all(each.request.share == widest_share for each in found):
            return _joined(request, plant, [each.design for each in found], widest_share)


def _best(request: Request, models: Models, finds_tolerable_share: bool) -> Success:
    """Of the methods' designs, one that holds the start if any does, and the largest."""
    record = Record()
    for candidate in candidates(request, models, record):
        _try(candidate, models, record)
    if not record.successes:
        from .refusal import refusal

        raise refusal(request, models, record, finds_tolerable_share)

    if not isinstance(request.how, Auto):
        return record.successes[0]
    chosen, best = max(
        record.successes,
        key=lambda each: (request.hold_x0 and each.design.holds_start(), merit_of(each.design.certificate)),
    )
    return Success(chosen, replace(best, notes=(record.note_on_the_choice(best), *best.notes)))


def _try(candidate: Request, models: Models, record: Record) -> None:
    """One method, on one model after another until it has a design."""
    from .one_model import design_on

    refusals = 0
    try:
        for request in models.in_turn(candidate, record):
            try:
                record.add(request, design_on(replace(request, budget=request.budget and request.budget.afresh())))
                return
            except FmjsError as error:
                record.add(request, error)
                if (refusals := refusals + isinstance(error, PlantError)) == MOST_REFUSALS:
                    return
    except PlantError as error:  # the next model could not be made, or does not suit the options
        record.add(candidate, error)


def _for_modes_apart(request: Request, plant: EquationPlant) -> Request:
    if request.method not in ("auto", "cells") or plant.states > MAX_STATES or plant.inputs > MAX_INPUTS:
        raise PlantError(
            f"The modes rest at different states. {equilibria(plant.derivation)} Only method='auto' or 'cells' can "
            f"allow for that, with up to {MAX_STATES} states and {MAX_INPUTS} inputs. For one mode alone, design for "
            "plant.centred(mode)."
        )
    resolution = cells_asked(plant, None) if request.resolution is None else request.resolution
    return replace(request, method="cells", how=METHODS["cells"], resolution=resolution, is_final=False)


def _joined(request: Request, plant: EquationPlant, designs: list[Design], share: float) -> Design:
    """In the plant's own coordinates, and verified on its equations."""
    envelopes = None
    if plant.needs_enclosing:
        kept = [cast(Enclosing, design.plant).envelope for design in designs]
        envelopes = np.array([[each.low, each.high] for each in kept])
        designs = [replace(design, notes=(*design.notes, *[UNMATCHED] * request.matched)) for design in designs]
    if plant.derivation.apart:
        common = on_common_cells(plant, cells_of(designs))
        designs = [Design.holding(cells, design.notes) for cells, design in zip(common, designs)]
    design = TargetCertificate.of(plant, designs, share, envelopes)
    if not (report := design.verify()).ok:
        raise SolverError(
            f"The design for the derived model fails for the equations: {report.failures[0].name}. If the target is "
            "far from 0 beside the size of the region, measure the states from a value near it."
        )
    return replace(design, notes=tuple(notes_on_equations(design)))


# Which methods `method="auto"` tries, in what order, and why it skips the others.


#: The polytope iteration may take any time at all. This is about 20 seconds' worth of its work, counted and not
#: timed, so that the choice is the same on every machine.
POLYTOPE_WORK = 600_000
STALLED, FAR = 0.2, np.log(2)  # gains in log volume, of the cells over their inner design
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
