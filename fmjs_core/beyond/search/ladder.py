"""A method makes single attempts. The ladder decides which follows which."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, SolverError

from ..lmi.problem import Posed
from ..methods.decay import rescaled
from ..methods.quadratic import QuadraticCertificate
from ..methods.request import Found, Request
from ..proof.certificate import Certificate

DEAREST = 1e4  # OP2's cost bound, in multiples of the cost that set the scales


def rungs(problem: Posed) -> list[Posed]:
    """The usual margin and then a far smaller one, each first the quick way and then the careful way."""
    return [replace(each, careful=careful) for each in (problem, problem.slower()) for careful in (False, True)]


def on_the_first_rung_that_works(
    request: Request, problem: Posed, attempt: Callable[[Posed], Certificate], holding: bool
) -> Found:
    """If none does, it raises the last failure.

    After the first failure, the method may show that no rung has a solution. If all fail, or the scales turn out to
    be wrong, the ladder is climbed once more on new scales.
    """
    method, failures, found = request.method, list[FmjsError](), None
    for rung in rungs(problem):
        if not method.tries(rung, holding):
            continue
        try:
            found = Found(method.checked(attempt(rung)), request, rung)
            break
        except (InfeasibleError, SolverError) as error:
            if not failures and not problem.rescaled and method.rules_out(request, problem.slower(), holding):
                raise InfeasibleError(str(error)) from error
            failures.append(error)

    may_rescale = not (holding or problem.rescaled)
    if may_rescale and (found is None or (method.begins_with_op2 and _is_badly_scaled(found))):
        try:
            again = rescaled(request if method.begins_with_op2 else replace(request, gains=None), problem)
            if again is not None:
                second = on_the_first_rung_that_works(request, again, attempt, holding)
                if found is None or second.certificate.size() > found.certificate.size():
                    found = second
        except (InfeasibleError, SolverError) as error:
            failures.append(error)

    if found is None:
        # A solver's "infeasible" may be due to the margin or the scales, so only `rules_out` gives that verdict.
        raise failures[-1] if holding else SolverError(str(failures[-1]))
    return found


def _is_badly_scaled(found: Found) -> bool:
    """Whether its terminal set is so small in the problem's coordinates that it may be mere solver noise."""
    P, scales = cast(QuadraticCertificate, found.certificate).P_terminal, found.problem.scales
    return bool(np.linalg.eigvalsh(scales.T.T @ P @ scales.T).max() / scales.unit > DEAREST)
