"""The one place where the search asks whether a plant is given by matrices or by equations."""

from dataclasses import replace
from typing import Any

from fmjs_core.errors import InfeasibleError, warn

from ..methods.ellipsoids.method import Dpo
from ..methods.method import Strategy
from ..methods.request import Options, Request
from ..models.derived import on_the_whole_bounds, without_rules
from ..models.model import Model
from ..plant.analysis import never_rests
from ..plant.equations.plant import EquationPlant
from ..plant.equations.secants import TooManyTerms
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from .auto import Auto, has_too_many_rules
from .balanced_weights import with_the_best_weights
from .choice import best_of_the_methods
from .equations import on_the_equations
from .models import Given, count_of_terms
from .options import checked_options
from .ranges import AddedRanges, first_reach, lacks_a_range, needs_ranges, on_found_ranges, within_ranges

NO_CONSTANTS = "Every state must be able to rest at 0. For an affine term, give the equations to from_dynamics."


def by_its_kind(options: Options) -> Certificate:
    if isinstance(options.plant, EquationPlant):
        return on_found_ranges(options, _on_ranges)
    if reason := never_rests(options.plant):
        raise InfeasibleError(reason, NO_CONSTANTS)
    return with_the_best_weights(options, _on_the_matrices)


def _on_ranges(options: Options) -> Certificate:
    """The weights have no say in the region of the slopes."""
    if not options.method.uses_rules or (isinstance(options.method, Auto) and is_past_the_rules(options.plant)):
        return on_the_equations(options)
    return with_the_best_weights(options, on_the_equations)


def _on_the_matrices(options: Options) -> Certificate:
    return best_of_the_methods(options, Given(options.plant)).certificate


def as_it_reads_today(plant: Plant) -> Plant:
    """That of a design in an earlier format was read and derived as it was then."""
    return EquationPlant(plant.fields()) if isinstance(plant, EquationPlant) and plant.read_as else plant


# What the tools need to know before any design.


def first_request(plant: Plant, **keywords: Any) -> Request:
    """On the simplest model that the method could take. For `auto`, it is that of DPO-MPC if there are rules."""
    options = checked_options(plant, **keywords)
    chooses = isinstance(options.method, Auto)
    model: Model
    if isinstance(plant, EquationPlant) and not plant.rests_apart and _does_without_rules(options.method, plant):
        model = without_rules(plant)
    else:
        model = Model.of(plant.centred(plant.mode0))
    if chooses:
        options = replace(options, method=Dpo(), premises=options.method.premises_on(model) or options.premises)
        return Request.on(options, model)
    return Request.on(options, model).checked()


def model_of_every_step(plant: Plant) -> Model:
    """On the whole of the bounds."""
    return on_the_whole_bounds(plant) if isinstance(plant, EquationPlant) else Model.of(plant)


def _does_without_rules(method: Strategy, plant: EquationPlant) -> bool:
    return not needs_ranges(method, plant) or (isinstance(method, Auto) and not plant.has_rules)


def fixed_premises(method: Strategy, plant: Plant) -> str | None:
    """Those that its design has on this plant, whatever is asked."""
    if not isinstance(plant, EquationPlant):
        return method.premises_on(plant)
    if plant.needs_enclosing or not (plant.has_rules and method.uses_rules):
        return "unmatched"
    return method.premises_on(plant.by_matrices()[0].plant)


def is_past_the_rules(plant: Plant) -> bool:
    """Whether its equations have no rules, or so many that DPO would take very long."""
    return isinstance(plant, EquationPlant) and (
        not plant.has_rules or has_too_many_rules(plant, count_of_terms(plant))
    )


def with_first_ranges(plant: Plant) -> Plant:
    """With the first that the search would try for states that lack one. Most plants come back as they are."""
    if not (isinstance(plant, EquationPlant) and lacks_a_range(plant)):
        return plant
    try:
        bounded = within_ranges(plant, first_reach(plant, None))
    except TooManyTerms:  # only the methods without rules are left, and they need no ranges
        return plant
    warn(f"{AddedRanges.of(plant, bounded).finding} Give bounds of your own to choose others.")
    return bounded
