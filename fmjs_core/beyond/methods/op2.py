"""OP2 under a request's options, and the quick questions that its relatives answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fmjs_core.algorithms import offline
from fmjs_core.algorithms.restore_feasibility import restored_terminal
from fmjs_core.algorithms.solution import Terminal
from fmjs_core.arrays import Array, numerical
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.bounds import NOTHING, Held
from fmjs_core.lmi.terminal import STAGE, Feedback, Goal, furthest_reach, largest_set, least_cost, solve_op2

from ..lmi.loop import DisturbedLoop
from ..lmi.problem import Posed
from ..lmi.programs import largest_disturbance, largest_invariant_set, solver_for, with_floor
from .method import Merit
from .request import Request

MAX_PER_RULE = 128  # entries of all W together
#: A held state is asked to be this much deeper inside than it must be, which leaves room to restore feasibility.
DEEPER = 1 + 1e-4
WITHOUT_A_DESIGN = -1e6  # less than the logarithm of any volume


def can_depend_on_rule(problem: Posed) -> bool:
    """Whether to give each plant rule its own W, as the paper does.

    Lemma 1 takes the next state's rule weights to be the same in every next mode, as memberships are. On a
    large plant it costs ten times the rest of the design, for a terminal set that is only a little larger.
    """
    model = problem.model
    small = model.modes * model.rules * model.states**2 <= MAX_PER_RULE
    return model.memberships is not None and model.rules > 1 and small


def op2(request: Request, problem: Posed) -> Terminal:
    """Step 2 of Algorithm 1, for any sigma and gains that are given."""
    sigma = offline.SIGMA if request.sigma is None else request.sigma / problem.scales.unit
    return offline.terminal_set(problem, sigma, solver_for(request.gains))


def as_given(request: Request, terminal: Terminal) -> Terminal:
    """With the very sigma and gains of the request, which the changes of coordinates have rounded."""
    K = terminal.K if request.gains is None else request.gains
    return replace(terminal, K=K, sigma=request.sigma or terminal.sigma)


def terminal_set(request: Request, problem: Posed, loop: DisturbedLoop, per_rule: bool) -> Terminal:
    """`op2` alone, in the plant's units."""
    found = op2(request, replace(problem, loop=loop, per_rule=per_rule))
    return as_given(request, offline.terminal_out(problem.scales, found))


def held_start(request: Request, problem: Posed) -> Held:
    assert request.start is not None
    return Held(DEEPER * problem.scales.state_in(request.start), problem.model.first_modes)


def reaches_start(request: Request, problem: Posed) -> bool | None:
    """Whether any gains keep the start in an ellipsoid, or None if the solver cannot tell."""
    held = held_start(request, problem)
    try:
        if problem.model.disturbed:
            largest_volume(problem, held)
        return reach(problem, held) >= 1
    except InfeasibleError:
        return False
    except SolverError:
        return None


def reach(problem: Posed, held: Held) -> float:
    """The largest multiple of a state that any gains keep in an ellipsoid. No region of OP3 goes further."""
    length = float(np.linalg.norm(held.x))
    direction = Held(held.x / length, held.modes)
    return solve_op2(problem, furthest_reach, held=direction, margin=problem.margin).value / length


def terminal_holding(problem: Posed, held: Held) -> Terminal:
    """The largest set that holds a state, at twice the least cost level that allows it, in the problem's units."""
    with numerical(STAGE):
        least = solve_op2(problem, least_cost, held=held, margin=2 * problem.margin).value
        K, W, _ = solve_op2(problem, largest_set, sigma=2 * least, held=held, margin=2 * problem.margin)
        return restored_terminal(problem, K, W, 2 * least)


def largest_ellipsoids(request: Request, problem: Posed) -> Merit:
    """The largest invariant ellipsoids, which OP3's region comes close to; holding the start if they can."""
    start = [] if request.start is None else [held_start(request, problem)]
    share = tolerable_share(problem) if problem.model.disturbed else None
    if share is not None and share.value < 1:  # which leads the search towards a sector that has a design
        return Merit(False, WITHOUT_A_DESIGN + max(share.value, 0))
    for held in [*(each for each in start if np.abs(problem.state_rows @ each.x).max() < 1), NOTHING]:
        with suppress(InfeasibleError, SolverError), numerical(STAGE):
            if share is not None:
                volume = largest_volume(problem, held, share).value
            else:
                volume = log_volume(
                    solve_op2(
                        problem, largest_invariant_set, held=with_floor(problem, held), margin=2 * problem.margin
                    ).W
                )
            return Merit(held is not NOTHING, float(volume + np.linalg.slogdet(problem.scales.T)[1]))
    raise InfeasibleError("No invariant ellipsoids were found.")


# The line search over the one multiplier of the S-procedure that a disturbance needs.


LOWEST, HIGHEST = -25.0, 9.0  # of the multiplier, which is a logarithm
ENOUGH = 1.01  # a search for mere feasibility stops here
FLAT = 1e-3  # a change of log volume that is not worth a step


class Summit(NamedTuple):
    multiplier: float
    value: float


def tolerable_share(problem: Posed) -> Summit:
    """The largest share of the disturbance that ellipsoids withstand; or any share above 1."""

    def share(multiplier: float) -> float:
        square = _solved(problem, largest_disturbance, multiplier, NOTHING).value
        # Where the multiplier asks for more contraction than there is, the way up is towards a smaller one.
        return float(np.sqrt(square)) if square > 1e-6 else -1 - (multiplier - LOWEST)

    push = float(np.linalg.norm(problem.loop.pushes, axis=3).max())
    return summit(share, float(np.clip(np.log(push / 2), LOWEST, -1)), finest=0.03, enough=ENOUGH)


def largest_volume(problem: Posed, held: Held, share: Summit | None = None) -> Summit:
    """The log volume of the largest ellipsoids that withstand the disturbance, and hold the state if one is given.

    `share` spares the search for the `tolerable_share`.
    """

    start, withstood = share or tolerable_share(problem)
    if withstood < 1:
        raise InfeasibleError("No ellipsoids withstand the disturbance.")
    if held.modes:
        start, reach = summit(lambda each: _solved(problem, furthest_reach, each, held).value, start, 0.1, ENOUGH)
        if reach < 1:
            raise InfeasibleError("No ellipsoids that withstand the disturbance hold x0.")
    held = with_floor(problem, held)
    return summit(
        lambda each: log_volume(_solved(problem, largest_invariant_set, each, held).W), start, finest=0.15, flat=FLAT
    )


def _solved(problem: Posed, goal: Goal, multiplier: float, held: Held) -> Feedback:
    return solve_op2(replace(problem, multiplier=multiplier), goal, held=held, margin=problem.margin)


def log_volume(W: Array) -> float:
    """Of ellipsoids [mode, 1, state, state], on average, less that of the unit ball."""
    return float(np.log(np.diagonal(np.linalg.cholesky(W), axis1=2, axis2=3)).sum() / len(W))


def summit(
    height: Callable[[float], float], start: float, finest: float, enough: float = np.inf, flat: float = 1e-5
) -> Summit:
    """Climb in steps that halve, down to the `finest`, or until both neighbours are level to within `flat`.

    A multiplier without a solution counts as lowest.
    """

    @cache
    def at(multiplier: float) -> float:
        try:
            with numerical(STAGE):
                return height(multiplier) if LOWEST <= multiplier <= HIGHEST else -np.inf
        except (InfeasibleError, SolverError):
            return -np.inf

    best, step, ways = start, 1.0, (-1, 1)
    while step >= finest and at(best) < enough:
        better = next((way for way in ways if at(best + way * step) > at(best) + flat), None)
        if better is None:
            step *= 0 if all(at(best + way * step) > at(best) - 4 * flat for way in ways) else 0.5
        else:
            best, ways = best + better * step, (better, -better)
    if at(best) == -np.inf:
        raise SolverError(f"{STAGE}: the solver failed at every multiplier tried.")
    return Summit(best, at(best))
