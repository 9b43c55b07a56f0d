"""One design on one sector: the largest, then holding the start, then within the memberships' validity."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..lmi.problem import Posed
from ..methods.method import Merit
from ..methods.request import Found, Request
from ..proof.certificate import Certificate
from ..proof.claims import all_hold
from ..proof.notes import MissedStart, Note
from ..support.bisection import bisected, geometric_mean
from .ladder import on_the_first_rung_that_works

SMALLEST, BISECTIONS = 1e-4, 10  # of the factor by which a region is shrunk
TRIMS = (0.97, 0.99, 0.999)  # the factors that are worth paying for a proof


@dataclass(frozen=True)
class Inconclusive(MissedStart):
    failure: str

    def __str__(self) -> str:
        return f"The search for a design that holds x0 was inconclusive. {self.failure}"


@dataclass(frozen=True)
class Trimmed(Note):
    factor: float

    def __str__(self) -> str:
        return f"The region is shrunk to {self.factor} of its size, so that the memberships can be proved on it."


@dataclass(frozen=True)
class Shrunk(Note):
    in_distances = True

    factor: float
    failure: str  # of the memberships

    def __str__(self) -> str:
        return (
            f"The region is shrunk to {self.factor:.3g} of its size, since a larger one has states at which "
            f"{self.failure}."
        )


def attempt(request: Request) -> Found:
    found = _largest_or_holding_the_start(request, request.posed())
    if request.cap is None and could_hold_start(found.certificate, request) and capped(found).any():
        with suppress(FmjsError):  # the cap is ours, so it must not be what keeps x0 out
            caps = found.problem.caps
            wider = replace(request, cap=10 * np.where(np.isfinite(caps), caps, 1))
            second = _largest_or_holding_the_start(wider, wider.posed())
            if not misses_start(second.certificate, request):
                found = second
    if request.model.memberships is not None:
        found = _within_validity(found)
        if request.guarantee == "every-path":
            found = found._replace(certificate=_provable(found.certificate, request))
    return found._replace(request=request)


def misses_start(certificate: Certificate, request: Request) -> bool:
    """A region that is found online is not shaped offline."""
    shaped = request.start is not None and not certificate.solves_online
    return shaped and not certificate.holds_start()


def could_hold_start(certificate: Certificate, request: Request) -> bool:
    """Whether it misses a start that is within the state bounds."""
    return misses_start(certificate, request) and not request.model.actual.broken_bounds(np.asarray(request.start))


def capped(found: Found) -> Array:
    """The states along which the region reaches its cap; if it is found online, all along which it might."""
    certificate, caps = found.certificate, found.problem.caps
    if certificate.solves_online:
        return np.isfinite(caps)
    return np.max([certificate.region(i).extent() for i in range(certificate.model.modes)], axis=0) > 0.95 * caps


def _largest_or_holding_the_start(request: Request, problem: Posed) -> Found:
    """The largest region; among those that hold the start, if one does."""
    method = request.method
    found = on_the_first_rung_that_works(request, problem, partial(method.find, request), holding=False)
    largest = found.certificate
    if not could_hold_start(largest, request):
        return found
    try:
        return on_the_first_rung_that_works(
            request, found.problem, lambda rung: method.holding(request, rung, largest), holding=True
        )
    except InfeasibleError:
        return found
    except SolverError as error:
        return found._replace(certificate=largest.noting(Inconclusive(str(error))))


def _within_validity(found: Found) -> Found:
    """The first fence is found by sampling. Where the proof sees past it, fence that off too, and then shrink."""
    if (witnesses := _witnesses(found.certificate)) is None:
        return found
    request, candidates = found.request, [_shrunk(found)]
    if not found.certificate.solves_online:
        with suppress(FmjsError):
            fenced = _largest_or_holding_the_start(request, request.posed(witnesses))
            candidates.append(fenced if _witnesses(fenced.certificate) is None else _shrunk(fenced))
    candidates = [each for each in candidates if all_hold(each.certificate.inequalities())]
    if not candidates:
        raise SolverError("Where the memberships hold, no region was found that withstands the disturbance.")
    return max(candidates, key=lambda each: Merit(not misses_start(each.certificate, request), each.certificate.size()))


def _provable(certificate: Certificate, request: Request) -> Certificate:
    """A region that hugs the edge of validity can defeat the proof's bounded effort. A little smaller, it will not."""
    if _is_proved(certificate):
        return certificate
    best = certificate
    for factor in TRIMS:
        try:
            trimmed = certificate.shrunk(factor)
        except SolverError:  # its guarantee then says that the memberships were only sampled
            break
        if _is_proved(trimmed):
            if misses_start(trimmed, request) <= misses_start(certificate, request):
                best = trimmed.noting(Trimmed(factor))
        elif not certificate.model.disturbed:  # under a disturbance, this factor may be too small
            break
    return best


def _is_proved(certificate: Certificate) -> bool:
    found = certificate.validity(checks := certificate.inequalities())
    return all_hold(checks) and (found is None or found.proved)


def _witnesses(certificate: Certificate) -> Array | None:
    """States of the region at which the memberships fail, if there are any."""
    found = certificate.validity(certificate.inequalities())
    return None if found is None or found.check.ok else found.witnesses


def _shrunk(found: Found) -> Found:
    certificate = found.certificate

    def is_valid(factor: float) -> bool:
        return _witnesses(certificate.shrunk(factor)) is None

    assert certificate.model.memberships is not None
    failure = certificate.model.memberships.failure
    if not is_valid(SMALLEST):
        raise PlantError(f"Right beside the origin {failure}, so no region is valid.")
    factor = float(bisected(is_valid, SMALLEST, 1.0, BISECTIONS, geometric_mean))
    return found._replace(certificate=certificate.shrunk(factor).noting(Shrunk(factor, failure)))
