"""The line search over the one multiplier of the S-procedure that a disturbance needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, numerical
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.bounds import NOTHING, Held
from fmjs_core.lmi.terminal import STAGE, Feedback, Goal, furthest_reach, solve_op2

from ..lmi.problem import Posed
from ..lmi.region import with_floor
from ..lmi.terminal import largest_disturbance, largest_invariant_set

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
