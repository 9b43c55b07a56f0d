"""After a failed design: whether the conditions have no solution, or the solver is at fault, and what to try."""

from contextlib import suppress
from dataclasses import replace

from ..design.request import Request
from ..errors import InfeasibleError, SolverError
from ..lmi.loop import close
from ..lmi.problem import Problem
from ..lmi.terminal import any_contracting_set, solve_terminal
from ..model.analysis import mean_square_radius


def contracts(request: Request, problem: Problem) -> bool | None:
    """Whether some gains contract some ellipsoids, or None if the solver cannot tell.

    Bounds and costs play no part: a small enough set satisfies them.
    """
    loop = close(problem, request.distinct_rules, request.matched)
    gains = None if request.gains is None else problem.gains_in(request.gains)
    try:
        solve_terminal(problem, loop, any_contracting_set, gains=gains, margin=2 * problem.margin)
    except InfeasibleError:
        return False
    except SolverError:
        return None
    return True


def explain(request: Request, problem: Problem) -> InfeasibleError:
    """The error for a design without a solution, after trying which weaker request would have one."""
    plant, given = request.plant, request.gains is not None and request.method != "polytope"
    if request.method == "polytope":
        found = "The polytope iteration shrinks to nothing: no polytope contracts on every path."
    else:
        subject = "the given gains contract no" if given else "no gains contract any"
        where = "on every path" if request.guarantee == "every-path" else "in mean square"
        found = f"OP2 (the terminal set) is infeasible: {subject} ellipsoids {where}."

    advice = []
    if request.guarantee == "every-path" and contracts(request, replace(problem, guarantee="mean-square")):
        advice.append(
            "By these conditions the plant can be stabilised only in mean square: "
            "try method='dpo' with guarantee='mean-square'."
        )
        if request.method != "polytope" and not given:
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
    return InfeasibleError(" ".join([found, *advice]))
