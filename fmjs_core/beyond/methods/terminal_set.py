"""Step 2 of Algorithm 1: OP2 under its normalisation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import numerical
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.terminal import STAGE, furthest_reach, largest_invariant_set, largest_set, least_cost, solve_terminal

from ..design.quadratic import Terminal
from ..design.request import Request
from ..lmi.loop import Loop, close
from ..lmi.problem import Held, Problem
from .method import Merit
from .multiplier import largest_volume, log_volume, tolerable_share
from .restore_feasibility import restored_terminal

#: The default sigma, in units of the largest cost level at which the Riccati gains respect the bounds. At
#: half that set's size the bounds leave room for robust gains, so the cost decides them.
SIGMA = 0.25
MAX_PER_RULE = 128  # entries of all W together
#: A held state is asked to be this much deeper inside than it must be, which leaves room for settling.
DEEPER = 1 + 1e-4
WITHOUT_A_DESIGN = -1e6  # less than the logarithm of any volume


def can_depend_on_rule(problem: Problem) -> bool:
    """Whether to give each plant rule its own W, as the paper does.

    Lemma 1 takes the next state's rule weights to be the same in every next mode, as memberships are. On a
    large plant it costs ten times the rest of the design, for a terminal set that is only a little larger.
    """
    plant = problem.plant
    small = plant.modes * plant.rules * plant.states**2 <= MAX_PER_RULE
    return plant.memberships is not None and plant.rules > 1 and small


def terminal_set(request: Request, problem: Problem, loop: Loop, per_rule: bool) -> Terminal:
    """The largest set at the cost level sigma. It contracts faster than OP3 must, to leave that an interior."""
    sigma = request.sigma or SIGMA * problem.unit
    gains = None if request.gains is None else problem.gains_in(request.gains)
    with numerical(STAGE):
        K, W, _ = solve_terminal(
            problem,
            loop,
            largest_set,
            sigma=sigma / problem.unit,
            gains=gains,
            per_rule=per_rule,
            margin=2 * problem.margin,
        )
        found = restored_terminal(problem, loop, K, W, sigma / problem.unit)
    K = found.K if gains is None else request.gains
    return replace(found, K=K, P=found.P * max(1, sigma / found.sigma), sigma=sigma)


def held_start(request: Request, problem: Problem) -> Held:
    assert request.start is not None
    return Held(DEEPER * problem.state_in(request.start), problem.plant.first_modes)


def reaches_start(request: Request, problem: Problem) -> bool | None:
    """Whether any gains keep the start in an ellipsoid, or None if the solver cannot tell."""
    loop, held = close(problem, request.distinct_rules, request.matched), held_start(request, problem)
    try:
        if problem.plant.disturbed:
            largest_volume(problem, loop, held)
        return reach(problem, loop, held) >= 1
    except InfeasibleError:
        return False
    except SolverError:
        return None


def reach(problem: Problem, loop: Loop, held: Held) -> float:
    """The largest multiple of a state that any gains keep in an ellipsoid. No region of OP3 goes further."""
    length = float(np.linalg.norm(held.x))
    direction = Held(held.x / length, held.modes)
    return solve_terminal(problem, loop, furthest_reach, held=direction, margin=problem.margin).value / length


def terminal_holding(problem: Problem, loop: Loop, held: Held) -> Terminal:
    """The largest set that holds a state, at twice the least cost level that allows it."""
    with numerical(STAGE):
        least = solve_terminal(problem, loop, least_cost, held=held, margin=2 * problem.margin).value
        K, W, _ = solve_terminal(problem, loop, largest_set, sigma=2 * least, held=held, margin=2 * problem.margin)
        return restored_terminal(problem, loop, K, W, 2 * least)


def largest_ellipsoids(request: Request, problem: Problem) -> Merit:
    """The largest invariant ellipsoids, which OP3's region comes close to; holding the start if they can."""
    loop = close(problem, request.distinct_rules, request.matched)
    start = [] if request.start is None else [held_start(request, problem)]
    share = tolerable_share(problem, loop) if problem.plant.disturbed else None
    if share is not None and share.value < 1:  # which leads the search towards a sector that has a design
        return Merit(False, WITHOUT_A_DESIGN + max(share.value, 0))
    for held in [*(each for each in start if np.abs(problem.state_rows @ each.x).max() < 1), None]:
        with suppress(InfeasibleError, SolverError), numerical(STAGE):
            if share is not None:
                volume = largest_volume(problem, loop, held, share).value
            else:
                volume = log_volume(
                    solve_terminal(problem, loop, largest_invariant_set, held=held, margin=2 * problem.margin).W
                )
            return Merit(held is not None, float(volume + np.linalg.slogdet(problem.T)[1]))
    raise InfeasibleError("No invariant ellipsoids were found.")
