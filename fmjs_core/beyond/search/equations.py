"""A plant with equations gets a design for each group of modes that rest at one state, and these are joined."""

from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.errors import InfeasibleError, PlantError, SolverError

from ..design.design import Design
from ..methods.cells.certificate import CellCertificate
from ..methods.cells.method import Cells
from ..methods.cells.sizing import MAX_INPUTS, MAX_STATES, cells_asked
from ..methods.method import Strategy
from ..methods.request import Options
from ..models.envelope import EnvelopeModel
from ..plant.equations import display
from ..plant.equations.plant import EquationPlant
from ..proof.certificate import Certificate
from ..wrappers.equations.certificate import EquationCertificate
from ..wrappers.equations.common_cells import on_common_cells
from ..wrappers.equations.recipe import Recipe
from .auto import Auto
from .choice import best_of_the_methods
from .equation_notes import notes_on_equations
from .models import models_of
from .record import Success

UNMATCHED = (
    "The premises are unmatched, since the weights of the rules change within a period, or are not known exactly."
)


def on_the_equations(options: Options) -> Certificate:
    from .diagnosis import in_the_linearisation, without_a_linear_gain

    plant = cast(EquationPlant, options.plant)
    if options.controller_memberships is not None:
        raise PlantError("controller_memberships are for a plant given by matrices. Design for plant.centred().")
    if plant.rests_apart:
        options = replace(options, method=_cells_for_modes_apart(options.method, plant))
    if objection := options.method.objection(plant):
        raise objection.as_an_error()
    obstacle = in_the_linearisation(plant, options.guarantee) if plant.needs_enclosing else None
    if obstacle is None:
        return _on_one_share(options, plant)

    cells = _as_cells(options.method)
    if not plant.disturbed or cells is None or cells.objection(plant):
        raise without_a_linear_gain(obstacle, cells_failed=False)
    try:
        return _on_one_share(replace(options, method=cells, finds_tolerable_share=False), plant)
    except (InfeasibleError, SolverError):
        raise without_a_linear_gain(obstacle, cells_failed=True) from None


def _as_cells(method: Strategy) -> Cells | None:
    """If it may be them."""
    if isinstance(method, Auto):
        return Cells(method.resolution)
    return method if isinstance(method, Cells) else None


def _cells_for_modes_apart(method: Strategy, plant: EquationPlant) -> Cells:
    cells = _as_cells(method)
    if cells is None or plant.states > MAX_STATES or plant.inputs > MAX_INPUTS:
        raise PlantError(
            f"The modes rest at different states. {display.equilibria(plant.derivation)} Only method='auto' or 'cells' "
            f"can allow for that, with up to {MAX_STATES} states and {MAX_INPUTS} inputs. For one mode alone, design "
            "for plant.centred(mode)."
        )
    return Cells(cells_asked(plant, None) if cells.resolution is None else cells.resolution, is_final=False)


def _on_one_share(options: Options, plant: EquationPlant) -> Certificate:
    """All groups must keep the same share of the bounds."""
    widest = 1.0
    while True:
        found = [best_of_the_methods(options, models) for models in models_of(plant, options.method, widest)]
        widest = min(each.request.share for each in found)
        if all(each.request.share == widest for each in found):
            return _joined(options, plant, found)


def _joined(options: Options, plant: EquationPlant, found: list[Success]) -> Certificate:
    """In the plant's own coordinates, and verified on its equations."""
    first, parts = found[0].request, [each.certificate for each in found]
    recipe = Recipe.of(first.method, first.share)
    if plant.needs_enclosing and recipe.uses_rules:
        envelopes = [cast(EnvelopeModel, part.model).envelope for part in parts]
        recipe = replace(recipe, envelopes=np.array([[each.low, each.high] for each in envelopes]))
        if options.matched:
            parts = [part.noting(UNMATCHED) for part in parts]
    if plant.rests_apart:
        parts = list(on_common_cells(plant, cast(list[CellCertificate], parts)))
    joined = EquationCertificate.of(plant, parts, recipe)
    if not joined.unchecked and not (report := Design(joined).verify()).ok:
        raise SolverError(
            f"The design for the derived model fails for the equations: {report.failures[0].name}.",
            "If the target is far from 0 beside the size of the region, measure the states from a value near it.",
        )
    return joined.noting(*notes_on_equations(joined))
