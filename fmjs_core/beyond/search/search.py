"""From a plant to a design, for matrices and equations, Euler's rule and the flow alike.

The modules that need cvxpy are imported only once a search begins.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from fmjs_core.errors import FmjsError, PlantError, SolverError

from ..certificates import METHODS
from ..certificates.cells.layout import MAX_INPUTS, MAX_STATES, cells_asked
from ..certificates.cells.method import merit_of
from ..certificates.method import Auto, Request
from ..certificates.targets.apart import cells_of, on_common_cells
from ..certificates.targets.certificate import TargetCertificate
from ..design.design import Design
from ..dynamics.display import equilibria
from ..dynamics.plant import EquationPlant
from ..models.flow.enclosing import Enclosing
from ..plant.plant import Plant
from ..support.progress import ticking
from .auto import candidates
from .balanced_weights import for_the_best_weights
from .models import Models, models_of
from .options import check_that_it_applies, checked_options
from .record import Record

MOST_REFUSALS = 2  # of one method on successive models, as too large or as out of work
UNMATCHED = (
    "The premises are unmatched, since the weights of the rules change within a period, or are not known exactly."
)


def designed(plant: Plant, finds_tolerable_share: bool = True, **options: Any) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not."""
    from fmjs_core.lmi.solver import require

    if isinstance(plant, EquationPlant) and plant.derivation.outdated:
        plant = plant.replace()
    request = checked_options(plant, **options)
    require(request.solver)
    with ticking("Designing", request.progress):
        design = for_the_best_weights(request, _for_the_plant, finds_tolerable_share)
    missed = design.notes_on_the_start() if request.hold_x0 else ()
    return replace(design, notes=(*design.notes, *missed)) if missed else design


def _for_the_plant(request: Request, finds_tolerable_share: bool) -> Design:
    """A plant with equations gets a design for each group of modes that rest at one state, and these are joined."""
    from .diagnosis import check_stabilisable

    plant, widest_share = request.plant, 1.0
    if not isinstance(plant, EquationPlant):
        return _best(request, models_of(plant)[0], finds_tolerable_share)[1]
    if request.controller_memberships is not None:
        raise PlantError("controller_memberships are for a plant given by matrices. Design for plant.centred().")
    request = _for_modes_apart(request, plant) if plant.derivation.apart else request
    check_that_it_applies(request)
    if plant.needs_enclosing:
        check_stabilisable(request)
    while True:  # until all groups keep the same share of the bounds
        requests, designs = zip(
            *(_best(request, each, finds_tolerable_share) for each in models_of(plant, widest_share))
        )
        if (widest_share := min(each.share for each in requests)) == max(each.share for each in requests):
            return _joined(request, plant, list(designs), widest_share)


def _best(request: Request, models: Models, finds_tolerable_share: bool) -> tuple[Request, Design]:
    """Of the methods' designs, one that holds the start if any does, and the largest. With the request that gave it."""
    record = Record()
    for candidate in candidates(request, models, record):
        _try(candidate, models, record)
    if not record.successes:
        from .refusal import refusal

        raise refusal(request, models, record, finds_tolerable_share)

    def merit(design: Design) -> tuple[bool, float]:
        return request.hold_x0 and design.holds_start(), merit_of(design.certificate)

    chosen, best = (
        max(record.successes, key=lambda each: merit(each[1])) if len(record.successes) > 1 else record.successes[0]
    )
    if isinstance(request.how, Auto):
        best = replace(best, notes=(record.note_on_the_choice(best), *best.notes))
    return chosen, best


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
    from .notes import notes_on_equations

    envelopes = None
    if plant.needs_enclosing:
        rooms = [cast(Enclosing, design.plant).room for design in designs]
        envelopes = np.array([[room.low, room.high] for room in rooms])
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
