"""One design on one sector: the largest, then holding the start, then within the memberships' validity."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..certificates import METHODS
from ..design.design import Design
from ..design.request import Request
from ..lmi.problem import Posed, Setting, pose
from ..support.bisection import bisected, geometric_mean
from .ladder import Found, climb

SMALLEST, BISECTIONS = 1e-4, 10  # of the factor by which a region is shrunk
TRIMS = (0.97, 0.99, 0.999)  # the factors that are worth paying for a proof


def posed(request: Request, suspects: Array | None = None) -> Posed:
    floor = None if request.contains is None else request.contains.ellipsoids()
    controller = request.matched, request.distinct_rules
    setting = Setting(request.plant, request.guarantee, request.solver, request.cap, request.sector, *controller)
    return pose(replace(setting, both_sides=METHODS[request.method].both_sides, suspects=suspects, floor=floor))


def attempt(request: Request) -> Found:
    found = _shaped(request, posed(request))
    if request.cap is None and could_hold_start(found.design, request) and capped(found).any():
        with suppress(FmjsError):  # the cap is ours, so it must not be what keeps x0 out
            caps = found.problem.caps
            wider = replace(request, cap=10 * np.where(np.isfinite(caps), caps, 1))
            if not misses_start((second := _shaped(wider, posed(wider))).design, request):
                request, found = wider, second
    design, problem = _within_validity(request, found)
    return Found(_provable(design, request) if request.guarantee == "every-path" else design, problem)


def misses_start(design: Design, request: Request) -> bool:
    """A region that is found online is not shaped offline."""
    shaped = request.start is not None and not design.solves_online
    return shaped and not design.holds_start()


def could_hold_start(design: Design, request: Request) -> bool:
    """Whether the design misses a start that is within the state bounds."""
    return misses_start(design, request) and not request.plant.broken_bounds(np.asarray(request.start))


def capped(found: Found) -> Array:
    """The states along which the region reaches its cap; if it is found online, all along which it might."""
    design, caps = found.design, found.problem.caps
    if design.solves_online:
        return np.isfinite(caps)
    return np.max([design.extent(i) for i in range(design.model.modes)], axis=0) > 0.95 * caps


def _shaped(request: Request, problem: Posed) -> Found:
    """The design with the largest region; among those that hold the start, if one does."""
    method = METHODS[request.method]
    design, problem = climb(request, problem, lambda rung: method.largest(request, rung), holding=False)
    if could_hold_start(design, request):
        try:
            return climb(request, problem, lambda rung: method.holding(request, rung, design), holding=True)
        except InfeasibleError:
            pass
        except SolverError as error:
            design = replace(design, notes=(f"The search for a design that holds x0 was inconclusive. {error}",))
    return Found(design, problem)


def _within_validity(request: Request, found: Found) -> Found:
    """The first fence is found by sampling. Where the proof sees past it, fence that off too, and then shrink."""
    if (witnesses := _witnesses(found.design)) is None:
        return found
    candidates = [Found(_shrunk(found.design), found.problem)]
    if not found.design.solves_online:
        with suppress(FmjsError):
            design, problem = _shaped(request, posed(request, witnesses))
            candidates.append(Found(design if _witnesses(design) is None else _shrunk(design), problem))
    candidates = [each for each in candidates if all(check.ok for check in each.design.inequalities())]
    if not candidates:
        raise SolverError("Where the memberships hold, no region was found that withstands the disturbance.")
    return max(candidates, key=lambda each: (not misses_start(each.design, request), each.design.size()))


def _provable(design: Design, request: Request) -> Design:
    """A region that hugs the edge of validity can defeat the proof's bounded effort. A little smaller, it will not."""

    def proved(candidate: Design) -> bool:
        found = candidate.validity(checks := candidate.inequalities())
        return all(check.ok for check in checks) and (found is None or found.proved)

    best = design
    for factor in () if proved(design) else TRIMS:
        trimmed = design.shrunk(factor)
        if not proved(trimmed):
            if design.model.disturbed:  # for which this factor may be too small
                continue
            break
        if misses_start(trimmed, request) <= misses_start(design, request):
            note = f"The region is shrunk to {factor} of its size, so that the memberships can be proved on it."
            best = replace(trimmed, notes=(*design.notes, note))
    return best


def _witnesses(design: Design) -> Array | None:
    """States of the region at which the memberships fail, if there are any."""
    found = design.validity(design.inequalities())
    return None if found is None or found.check.ok else found.witnesses


def _shrunk(design: Design) -> Design:
    def valid(factor: float) -> bool:
        return _witnesses(design.shrunk(factor)) is None

    assert design.plant.memberships is not None
    failure = design.plant.memberships.failure
    if not valid(SMALLEST):
        raise PlantError(f"Right beside the origin {failure}, so no region is valid.")
    good = float(bisected(valid, SMALLEST, 1.0, BISECTIONS, geometric_mean))
    note = f"The region is shrunk to {good:.3g} of its size, since a larger one has states at which {failure}."
    return replace(design.shrunk(good), notes=(*design.notes, note))
