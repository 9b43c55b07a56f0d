"""When a disturbance leaves no design: the largest share of it that has one."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsError, InfeasibleError, SolverError

from ..certificates import METHODS
from ..design.request import Request
from ..plant.plant import Plant
from ..support.bisection import bisected
from ..support.progress import report_stage
from .attempt import attempt

SMALLEST, CLOSE = 1e-9, 1.02  # the search ends when a share with a design is this close to one without
MOST_STEPS = 40


def _fields_at(plant: Plant, share: float) -> dict[str, Array]:
    """Errors of measurement count as a part of the disturbance."""
    return {name: share * getattr(plant, name) for name in ("w_max", "x_error") if name in plant.uncertainties()}


def _shown(plant: Plant, share: float) -> str:
    return " and ".join(f"{name} = {show(value)}" for name, value in _fields_at(plant, share).items())


def has_design_under(request: Request, share: float) -> bool:
    """Whether there is a design for this share of the disturbance."""
    from .narrowing import can_narrow, narrowed_design

    request = replace(request, plant=request.plant.replace(**_fields_at(request.plant, share)))
    for candidate in METHODS[request.method].candidates(request, []):
        with suppress(FmjsError):
            attempt(candidate)
            return True
        with suppress(FmjsError):
            if can_narrow(candidate) and narrowed_design(candidate, None):
                return True
    return False


def tolerable_share(request: Request) -> float | None:
    """By bisection, on shares of three digits, so that the one reported is the one tried."""

    def between(good: float, bad: float) -> float | None:
        if bad <= max(CLOSE * good, SMALLEST):
            return None
        share = float(f"{np.sqrt(good * bad) if good else bad * min(bad, 0.5):.3g}")
        report_stage(f"{share} of the disturbance")
        return share

    return bisected(partial(has_design_under, request), 0.0, 1.0, MOST_STEPS, between) or None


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
        sentences.append(f"This does not show that the whole has none. {str(failure).split(' This does not show')[0]}")
    error = (InfeasibleError if certain else SolverError)(" ".join(sentences))
    error.share = share
    return error
