"""When the conditions have no solution: what to try."""

from contextlib import suppress
from dataclasses import replace

from ..design.request import Request
from ..errors import InfeasibleError
from ..lmi.problem import Problem
from ..methods import METHODS
from ..methods.terminal_set import contracts
from ..model.analysis import mean_square_radius


def explain(request: Request, problem: Problem) -> InfeasibleError:
    """The error for a design without a solution, after trying which weaker request would have one."""
    plant, method = request.plant, METHODS[request.method]
    given = request.gains is not None and method.uses_op2
    advice = []
    if request.guarantee == "every-path" and contracts(request, replace(problem, guarantee="mean-square")):
        advice.append(
            "By these conditions the plant can be stabilised only in mean square: "
            "try method='dpo' with guarantee='mean-square'."
        )
        if method.uses_op2 and not given:
            advice.append("With few states, method='polytope' may still find a set that no ellipsoid matches.")
    if not request.matched and plant.rules > 1:
        with suppress(ValueError):  # given gains may not have one rule per plant rule
            matched = replace(request, premises="matched", controller_rules=None, controller_memberships=None)
            if contracts(matched, problem):
                advice.append("Try premises='matched', for which a solution exists.")
    if given:
        radius = mean_square_radius(plant, request.gains)
        advice.append(f"The worst pair of rules has the mean-square radius {radius:.5g}; try without gains.")
    if not advice:
        advice.append(
            f"The open loop has the mean-square radius {mean_square_radius(plant):.5g}. Wider bounds and other "
            "weights cannot help: check A, B and P, and try more inputs or rules that differ less."
        )
    return InfeasibleError(" ".join([method.obstacle(request), *advice]))
