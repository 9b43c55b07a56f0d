"""The line search over the one multiplier of the S-procedure that a disturbance needs."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, numerical
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.feedback import FeedbackData
from fmjs_core.lmi.solver import Program
from fmjs_core.lmi.terminal import (
    STAGE,
    Solution,
    furthest_reach,
    largest_disturbance,
    largest_invariant_set,
    solve_terminal,
)

from ..lmi.loop import Loop
from ..lmi.problem import Held, Problem

LOWEST, HIGHEST = -25.0, 9.0  # of the multiplier, which is a logarithm
ENOUGH = 1.01  # a search for mere feasibility stops here
FLAT = 1e-3  # a change of log volume that is not worth a step


class Summit(NamedTuple):
    multiplier: float
    value: float


def tolerable_share(problem: Problem, loop: Loop) -> Summit:
    """The largest share of the disturbance that ellipsoids withstand; or any share above 1."""

    def share(multiplier: float) -> float:
        square = solve_terminal(problem, loop, largest_disturbance, margin=problem.margin, multiplier=multiplier).value
        # Where the multiplier asks for more contraction than there is, the way up is towards a smaller one.
        return float(np.sqrt(square)) if square > 1e-6 else -1 - (multiplier - LOWEST)

    push = float(np.linalg.norm(loop.pushes, axis=3).max())
    return summit(share, float(np.clip(np.log(push / 2), LOWEST, -1)), finest=0.03, enough=ENOUGH)


def largest_volume(problem: Problem, loop: Loop, held: Held | None, share: Summit | None = None) -> Summit:
    """The log volume of the largest ellipsoids that withstand the disturbance, and hold the state if one is given.

    `share` spares the search for the `tolerable_share`.
    """

    def solved(goal: Callable[[FeedbackData], Program], multiplier: float) -> Solution:
        return solve_terminal(problem, loop, goal, held=held, margin=problem.margin, multiplier=multiplier)

    start, withstood = share or tolerable_share(problem, loop)
    if withstood < 1:
        raise InfeasibleError("No ellipsoids withstand the disturbance.")
    if held is not None:
        start, reach = summit(lambda multiplier: solved(furthest_reach, multiplier).value, start, 0.1, ENOUGH)
        if reach < 1:
            raise InfeasibleError("No ellipsoids that withstand the disturbance hold x0.")
    return summit(
        lambda multiplier: log_volume(solved(largest_invariant_set, multiplier).W), start, finest=0.15, flat=FLAT
    )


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
