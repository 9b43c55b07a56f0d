"""The one ladder of retries. Methods make single attempts, and this decides which follows which."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..design.base import Design
from ..design.request import Request
from ..errors import InfeasibleError, SolverError
from ..lmi.problem import Problem
from ..methods import METHODS


class Found(NamedTuple):
    design: Design
    problem: Problem  # the rung that it solves


def rungs(problem: Problem) -> list[Problem]:
    """The usual margin and then a far smaller one, each first the quick way and then the careful way."""
    return [replace(each, careful=careful) for each in (problem, problem.slower()) for careful in (False, True)]


def climb(request: Request, problem: Problem, attempt: Callable[[Problem], Design], holding: bool) -> Found:
    """The first attempt that succeeds, or else the last failure.

    After the first failure, the method may show that even the last rung has no solution.
    """
    method = METHODS[request.method]
    *earlier, last = (rung for rung in rungs(problem) if method.tries(rung, holding))
    for rung in earlier:
        try:
            return Found(attempt(rung), rung)
        except (InfeasibleError, SolverError) as error:
            if rung is earlier[0] and method.rules_out(request, replace(last, careful=False), holding):
                raise InfeasibleError(str(error)) from error
    return Found(attempt(last), last)
