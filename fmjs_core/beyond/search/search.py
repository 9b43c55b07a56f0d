"""From a plant to a design, for matrices and equations, Euler's rule and the flow alike.

The modules that need cvxpy are imported only once a search begins.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..design.design import Design
from ..methods import METHODS
from ..methods.cells.regrowth import merit_of
from ..methods.cells.sizing import MAX_INPUTS, MAX_STATES, cells_asked
from ..methods.method import Auto, Request
from ..models.envelope import Enclosing
from ..plant.equations.display import equilibria
from ..plant.equations.plant import EquationPlant
from ..plant.equations.secants import TooManyTerms
from ..plant.plant import Plant
from ..support.budget import Budget
from ..support.progress import ticking
from ..wrappers.equations.apart import cells_of, on_common_cells
from ..wrappers.equations.certificate import TargetCertificate
from .appraisal import appraised
from .balanced_weights import for_the_best_weights
from .candidates import POLYTOPE_WORK, candidates
from .equation_notes import notes_on_equations
from .models import Models, WithoutRules, models_of
from .observing import with_an_observer
from .options import check_that_it_applies, checked_options, method_and_guarantee, names_neither, needs_every_path
from .planning import with_plans
from .ranges import lacks_a_range, on_found_ranges
from .record import Record, Success

MOST_REFUSALS = 2  # of one method on successive models, as too large or as out of work
UNMATCHED = (
    "The premises are unmatched, since the weights of the rules change within a period, or are not known exactly."
)


def designed(plant: Plant, finds_tolerable_share: bool = True, limited: bool = False, **options: Any) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not.

    If `limited`, a method that could take any time gets only the work that `auto` would allow it.
    """
    if names_neither(options):
        try:
            return designed(plant, finds_tolerable_share, limited, **options | method_and_guarantee(options))
        except (InfeasibleError, SolverError) as error:
            error.args = (f"No design was found that keeps the bounds on every path. {error} {_on_the_paper(plant)}",)
            raise
    if isinstance(plant, EquationPlant) and plant.read_as:
        plant = EquationPlant(plant.fields())
    request = checked_options(plant, **options | {"gains": None})
    if plant.outputs is not None:
        with ticking("Designing", request.progress):
            return with_an_observer(plant, designed, options | {"limited": limited})
    design_for = partial(_designed, finds_tolerable_share, limited, options)
    with ticking("Designing", request.progress):
        design = _within_ranges(request, design_for)
        design = with_plans(request, design) if isinstance(request.how, Auto) else design
    missed = design.notes_on_the_start() if request.hold_x0 else ()
    return replace(design, notes=(*design.notes, *missed)) if missed else design


def _on_the_paper(plant: Plant) -> str:
    if fields := [field for field in needs_every_path(plant) if field != "detector"]:
        return f"The paper's method, method='dpo', promises less, but cannot allow for {' and '.join(fields)} that way."
    return "The paper's method, method='dpo', may have a design. It holds only on average, so a run can break a bound."


def _within_ranges(request: Request, design_for: Callable[..., Design]) -> Design:
    """Only rules need ranges. With many states `auto` does without both."""
    plant, is_auto = request.plant, isinstance(request.how, Auto)
    uses_rules = request.how.needs_rules and not (is_auto and plant.states > MAX_STATES)
    if isinstance(plant, EquationPlant) and uses_rules and lacks_a_range(plant):
        with suppress(*[TooManyTerms] * is_auto):
            return on_found_ranges(plant, request.cap, partial(design_for, one_of_several=True))
    return design_for(plant)


def _designed(
    finds_tolerable_share: bool, limited: bool, options: dict[str, Any], plant: Plant, one_of_several: bool = False
) -> Design:
    from fmjs_core.lmi.solver import require

    budget = Budget(POLYTOPE_WORK) if limited else None
    request = replace(checked_options(plant, **options), budget=budget, one_of_several=one_of_several)
    require(request.solver)
    design = for_the_best_weights(request, _for_the_plant, finds_tolerable_share)
    return appraised(design) if isinstance(request.how, Auto) else design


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
    if not (plant.disturbed and _may_be_cells(request) and cells.how.objection(cells) is None):
        raise without_a_linear_gain(obstacle, cells_failed=False)
    try:
        return _for_the_groups(cells, plant, finds_tolerable_share=False)
    except (InfeasibleError, SolverError):
        raise without_a_linear_gain(obstacle, cells_failed=True) from None


def _for_the_groups(request: Request, plant: EquationPlant, finds_tolerable_share: bool) -> Design:
    widest_share = 1.0
    while True:  # until all groups keep the same share of the bounds
        every = models_of(plant, widest_share, request.how.needs_rules)
        found = [_best(request, models, finds_tolerable_share) for models in every]
        widest_share = min(each.request.share for each in found)
        if all(each.request.share == widest_share for each in found):
            return _joined(request, plant, [each.design for each in found], widest_share)


def _best(request: Request, models: Models, finds_tolerable_share: bool) -> Success:
    """Of the methods' designs, one that holds the start if any does, and the largest."""
    record = Record()
    for candidate in candidates(request, models, record):
        own = models if candidate.how.needs_rules else WithoutRules(cast(EquationPlant, request.plant))
        _try(candidate, own, record)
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


def _may_be_cells(request: Request) -> bool:
    return request.method == "cells" or isinstance(request.how, Auto)


def _for_modes_apart(request: Request, plant: EquationPlant) -> Request:
    if not _may_be_cells(request) or plant.states > MAX_STATES or plant.inputs > MAX_INPUTS:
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
    if isinstance(designs[0].plant, Enclosing):
        kept = [cast(Enclosing, design.plant).envelope for design in designs]
        envelopes = np.array([[each.low, each.high] for each in kept])
        designs = [replace(design, notes=(*design.notes, *[UNMATCHED] * request.matched)) for design in designs]
    if plant.derivation.apart:
        common = on_common_cells(plant, cells_of(designs))
        designs = [Design.holding(cells, design.notes) for cells, design in zip(common, designs)]
    design = TargetCertificate.of(plant, designs, share, envelopes)
    if not design.certificate.unchecked and not (report := design.verify()).ok:
        raise SolverError(
            f"The design for the derived model fails for the equations: {report.failures[0].name}. If the target is "
            "far from 0 beside the size of the region, measure the states from a value near it."
        )
    return replace(design, notes=tuple(notes_on_equations(design)))
