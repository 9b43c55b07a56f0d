"""One design on one sector: the largest, then holding the start, then within the memberships' validity.

A method makes single attempts. The ladder at the end of this file decides which follows which.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..design.design import Design
from ..lmi.problem import Posed
from ..methods.decay import rescaled
from ..methods.method import Request
from ..support.bisection import bisected, geometric_mean

SMALLEST, BISECTIONS = 1e-4, 10  # of the factor by which a region is shrunk
TRIMS = (0.97, 0.99, 0.999)  # the factors that are worth paying for a proof
DEAREST = 1e4  # OP2's cost bound, in multiples of the cost that set the scales


class Found(NamedTuple):
    design: Design
    problem: Posed  # the rung that it solves


def attempt(request: Request) -> Found:
    found = _shaped(request, request.posed())
    if request.cap is None and could_hold_start(found.design, request) and capped(found).any():
        with suppress(FmjsError):  # the cap is ours, so it must not be what keeps x0 out
            caps = found.problem.caps
            wider = replace(request, cap=10 * np.where(np.isfinite(caps), caps, 1))
            if not misses_start((second := _shaped(wider, wider.posed())).design, request):
                request, found = wider, second
    if request.plant.memberships is None:
        return found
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
    method = request.how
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
            design, problem = _shaped(request, request.posed(witnesses))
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


def rungs(problem: Posed) -> list[Posed]:
    """The usual margin and then a far smaller one, each first the quick way and then the careful way."""
    return [replace(each, careful=careful) for each in (problem, problem.slower()) for careful in (False, True)]


def climb(request: Request, problem: Posed, attempt: Callable[[Posed], Design], holding: bool) -> Found:
    """The first attempt that succeeds, or else the last failure.

    After the first failure, the method may show that no rung has a solution. If all fail, or the scales turn out to
    be wrong, the ladder is climbed once more on new scales.
    """
    method, failures, found = request.how, list[FmjsError](), None
    final = holding or problem.rescaled
    for rung in (rung for rung in rungs(problem) if method.tries(rung, holding)):
        try:
            found = Found(attempt(rung), rung)
            break
        except (InfeasibleError, SolverError) as error:
            if not failures and not problem.rescaled and method.rules_out(request, problem.slower(), holding):
                raise InfeasibleError(str(error)) from error
            failures.append(error)
    if not final and (found is None or (method.uses_op2 and _is_badly_scaled(*found))):
        try:
            if (again := rescaled(request if method.uses_op2 else replace(request, gains=None), problem)) is not None:
                second = climb(request, again, attempt, holding)
                found = second if found is None or second.design.size() > found.design.size() else found
        except (InfeasibleError, SolverError) as error:
            failures.append(error)
    if found is None:
        # A solver's "infeasible" may be due to the margin or the scales, so only `rules_out` gives that verdict.
        raise failures[-1] if holding else SolverError(str(failures[-1]))
    return found


def _is_badly_scaled(design: Design, problem: Posed) -> bool:
    """Whether its terminal set is so small in the problem's coordinates that it may be mere solver noise."""
    cost = np.linalg.eigvalsh(problem.scales.T.T @ design.P_terminal @ problem.scales.T).max() / problem.scales.unit
    return bool(cost > DEAREST)
