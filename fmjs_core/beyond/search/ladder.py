"""The one ladder of retries. Methods make single attempts, and this decides which follows which."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fmjs_core.errors import FmjsError, InfeasibleError, SolverError

from ..certificates import METHODS
from ..design.design import Design
from ..design.request import Request
from ..lmi.problem import Posed


class Found(NamedTuple):
    design: Design
    problem: Posed  # the rung that it solves


def rungs(problem: Posed) -> list[Posed]:
    """The usual margin and then a far smaller one, each first the quick way and then the careful way."""
    return [replace(each, careful=careful) for each in (problem, problem.slower()) for careful in (False, True)]


def climb(request: Request, problem: Posed, attempt: Callable[[Posed], Design], holding: bool) -> Found:
    """The first attempt that succeeds, or else the last failure.

    After the first failure, the method may show that no rung has a solution. If all fail, or the scales turn out to
    be wrong, the ladder is climbed once more on new scales.
    """
    method, failures, found = METHODS[request.method], list[FmjsError](), None
    final = holding or problem.rescaled
    for rung in (rung for rung in rungs(problem) if method.tries(rung, holding)):
        try:
            found = Found(attempt(rung), rung)
            break
        except (InfeasibleError, SolverError) as error:
            if not failures and not problem.rescaled and method.rules_out(request, problem.slower(), holding):
                raise InfeasibleError(str(error)) from error
            failures.append(error)
    if not final and (found is None or method.badly_scaled(*found)):
        try:
            if (again := method.rescaled(request, problem)) is not None:
                second = climb(request, again, attempt, holding)
                found = second if found is None or second.design.size() > found.design.size() else found
        except (InfeasibleError, SolverError) as error:
            failures.append(error)
    if found is None:
        # A solver's "infeasible" may be due to the margin or the scales, so only `rules_out` gives that verdict.
        raise failures[-1] if holding else SolverError(str(failures[-1]))
    return found
