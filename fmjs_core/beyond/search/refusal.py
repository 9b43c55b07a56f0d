"""The error when the whole search found no design. Under a disturbance, it has the largest share that has one."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..methods.cells.method import Cells
from ..methods.method import Method
from ..methods.polytope.method import Polytope
from ..methods.request import Options, Request
from ..models.model import Model
from ..models.seen import as_seen
from ..support.bisection import bisected
from ..support.progress import report_stage
from .attempt import attempt
from .models import Models
from .narrowing import narrowed_design
from .record import Failure, Record

SMALLEST, CLOSE = 1e-9, 1.02  # the search ends when a share with a design is this close to one without
MOST_STEPS = 40


def refusal(options: Options, models: Models, record: Record) -> FmjsError:
    """Only if every method is ruled out on the widest model is there a verdict."""
    if not record.failures:  # every method objects, and those that take the most say why
        objections = [each for name, each in record.skipped.items() if name not in (Cells.name, Polytope.name)]
        return PlantError(" ".join(str(each.as_an_error()) for each in objections))
    with_rules = [each for each in record.failures if each.options.method.uses_rules]
    failures = with_rules or record.failures  # those with rules say more
    if models.on_a_flow:
        return _on_a_flow(options, models, [each.error for each in failures])

    widest = max(map(_share_of, failures))
    failures = [each for each in failures if _share_of(each) == widest]
    errors = [each.error for each in failures]
    error = next((each for each in errors if not isinstance(each, InfeasibleError)), errors[0])
    # The methods that begin with OP2 all have a design if one has.
    tried = [each.options for each in reversed(failures) if isinstance(each.options, Request)]
    distinct = list({each.method.begins_with_op2: each for each in tried}.values())
    was_tried = with_rules and not all(isinstance(each, PlantError) for each in errors)
    if not (was_tried and distinct[0].model.actual.disturbed and has_design_under(distinct, 0)):
        return error
    share = tolerable_share(distinct) if options.finds_tolerable_share else None
    return too_disturbed(distinct[0].model.actual, error, distinct[0].can_narrow, share)


def _share_of(failure: Failure) -> float:
    """Of the bounds."""
    return failure.options.share if isinstance(failure.options, Request) else 1.0


def _on_a_flow(options: Options, models: Models, errors: list[FmjsError]) -> FmjsError:
    """Only a linear plant's model is exact, so only there is a verdict on the model one on the plant."""
    plant = options.plant
    last = next((each for each in reversed(errors) if not isinstance(each, PlantError)), errors[0])
    if isinstance(last, PlantError) or not (models.are_nonlinear or plant.disturbed):
        return last
    changes = {
        "a shorter dt": plant.exact and not plant.noisy,
        "a smaller x_error, or a longer dt, since each period brings a new error": plant.noisy,
        "smaller disturbances": plant.pushed,
        "wider bounds on the inputs": plant.disturbed,
        "method='auto'": isinstance(options.method, Method),
    }
    advice = "; ".join(change for change, applies in changes.items() if applies)
    return SolverError(
        "No proof was found, on the whole of the bounds or on any narrower part of them. This does not "
        f"show that no controller exists. It may help to try: {advice}. The last attempt said: {last}"
    )


def has_design_under(requests: list[Request], share: float) -> bool:
    """Whether any of them has a design for this share of the disturbance."""
    for request in reversed(requests):
        model = request.model.replace(**_fields_at(request.model.actual, share))
        request = replace(request, model=as_seen(model))
        with suppress(FmjsError):
            attempt(request)
            return True
        with suppress(FmjsError):
            if request.can_narrow and narrowed_design(request, None):
                return True
    return False


def _fields_at(model: Model, share: float) -> dict[str, Array]:
    """Errors of measurement count as a part of the disturbance."""
    return {name: share * getattr(model, name) for name in ("w_max", "x_error") if name in model.uncertainties()}


def _shown(model: Model, share: float) -> str:
    return " and ".join(f"{name} = {show(value)}" for name, value in _fields_at(model, share).items())


def tolerable_share(requests: list[Request]) -> float | None:
    """By bisection, on shares of three digits, so that the one reported is the one tried."""

    def between(good: float, bad: float) -> float | None:
        if bad <= max(CLOSE * good, SMALLEST):
            return None
        share = float(f"{np.sqrt(good * bad) if good else bad * min(bad, 0.5):.3g}")
        report_stage(f"{share} of the disturbance")
        return share

    return bisected(partial(has_design_under, requests), 0.0, 1.0, MOST_STEPS, between) or None


def too_disturbed(model: Model, failure: FmjsError, narrowed: bool, share: float | None) -> FmjsError:
    """The error for a plant that has a design without its disturbance. Only a verdict stays a verdict."""
    certain = isinstance(failure, InfeasibleError)
    verdict = "The conditions have no solution" if certain else "No design was found"
    where = ", on the given rules or on any narrowed sector that was tried" if narrowed else ""
    sentences = [f"{verdict} under the disturbance {_shown(model, 1)}{where}."]
    if share is None:
        sentences.append("There is a design without it.")
    else:
        sentences.append(f"The largest share of it found to have a design is {share:g}: {_shown(model, share)}.")
    if not certain:
        sentences.append(f"This does not show that the whole has none. {failure.finding}")
    error = (InfeasibleError if certain else SolverError)(" ".join(sentences))
    error.share = share
    return error
