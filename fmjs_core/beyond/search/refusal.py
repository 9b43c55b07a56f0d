"""The error when the whole search found no design. Under a disturbance, it has the largest share that has one."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..methods.method import Auto, Request
from ..plant.equations.plant import EquationPlant
from ..plant.plant import Plant
from ..support.bisection import bisected
from ..support.progress import report_stage
from .attempt import attempt
from .models import Models
from .narrowing import narrowed_design
from .record import Record

SMALLEST, CLOSE = 1e-9, 1.02  # the search ends when a share with a design is this close to one without
MOST_STEPS = 40


def refusal(request: Request, models: Models, record: Record, finds_tolerable_share: bool) -> FmjsError:
    """Only if every method is ruled out on the widest model is there a verdict."""
    if not record.failures:  # every method objects, and the plainest says why
        return PlantError(" ".join(record.skipped[name] for name in ("dpo", "slopes") if name in record.skipped))
    if any(each.how.needs_rules for each, _ in record.failures):  # those failures say more
        record = Record([each for each in record.attempts if each.request.how.needs_rules])
    if models.on_a_flow:
        return _on_a_flow(request, models, [error for _, error in record.failures])
    widest = max(each.share for each, _ in record.failures)
    tried, errors = zip(*((each, error) for each, error in record.failures if each.share == widest))
    failure = next((error for error in errors if not isinstance(error, InfeasibleError)), errors[0])
    # The methods that begin with OP2 all have a design if one has.
    distinct = list({each.how.uses_op2: each for each in reversed(tried) if not each.plant.has_equations}.values())
    was_tried = not all(isinstance(error, PlantError) for error in errors)
    if not (was_tried and distinct[0].plant.disturbed and has_design_under(distinct, 0)):
        return failure
    share = tolerable_share(distinct) if finds_tolerable_share else None
    return too_disturbed(distinct[0].plant, failure, distinct[0].can_narrow, share)


def _on_a_flow(request: Request, models: Models, errors: list[FmjsError]) -> FmjsError:
    """Only a linear plant's model is exact, so only there is a verdict on the model one on the plant."""
    plant = cast(EquationPlant, request.plant)
    last = next((each for each in reversed(errors) if not isinstance(each, PlantError)), errors[0])
    if isinstance(last, PlantError) or not (models.are_nonlinear or plant.disturbed):
        return last
    changes = {
        "a shorter dt": plant.exact and not plant.noisy,
        "a smaller x_error, or a longer dt, since each period brings a new error": plant.noisy,
        "smaller disturbances": plant.pushed,
        "wider bounds on the inputs": plant.disturbed,
        "method='auto'": not isinstance(request.how, Auto),
    }
    advice = "; ".join(change for change, applies in changes.items() if applies)
    return SolverError(
        "No proof was found, on the whole of the bounds or on any narrower part of them. This does not "
        f"show that no controller exists. It may help to try: {advice}. The last attempt said: {last}"
    )


def has_design_under(requests: list[Request], share: float) -> bool:
    """Whether any of them has a design for this share of the disturbance."""
    for request in reversed(requests):
        plant = request.plant.replace(**_fields_at(request.plant, share))
        request = replace(request, plant=plant, budget=request.budget and request.budget.afresh())
        with suppress(FmjsError):
            attempt(request)
            return True
        with suppress(FmjsError):
            if request.can_narrow and narrowed_design(request, None):
                return True
    return False


def _fields_at(plant: Plant, share: float) -> dict[str, Array]:
    """Errors of measurement count as a part of the disturbance."""
    return {name: share * getattr(plant, name) for name in ("w_max", "x_error") if name in plant.uncertainties()}


def _shown(plant: Plant, share: float) -> str:
    return " and ".join(f"{name} = {show(value)}" for name, value in _fields_at(plant, share).items())


def tolerable_share(requests: list[Request]) -> float | None:
    """By bisection, on shares of three digits, so that the one reported is the one tried."""

    def between(good: float, bad: float) -> float | None:
        if bad <= max(CLOSE * good, SMALLEST):
            return None
        share = float(f"{np.sqrt(good * bad) if good else bad * min(bad, 0.5):.3g}")
        report_stage(f"{share} of the disturbance")
        return share

    return bisected(partial(has_design_under, requests), 0.0, 1.0, MOST_STEPS, between) or None


def too_disturbed(plant: Plant, failure: FmjsError, narrowed: bool, share: float | None) -> FmjsError:
    """The error for a plant that has a design without its disturbance. Only a verdict stays a verdict."""
    certain = isinstance(failure, InfeasibleError)
    verdict = "The conditions have no solution" if certain else "No design was found"
    where = ", on the given rules or on any narrowed sector that was tried" * narrowed
    sentences = [f"{verdict} under the disturbance {_shown(plant, 1)}{where}."]
    if share is None:
        sentences.append("There is a design without it.")
    else:
        sentences.append(f"The largest share of it found to have a design is {share:g}: {_shown(plant, share)}.")
    if not certain:
        sentences.append(f"This does not show that the whole has none. {failure.finding}")
    error = (InfeasibleError if certain else SolverError)(" ".join(sentences))
    error.share = share
    return error
