"""How fast any gains can contract ellipsoids. Bounds and costs play no part: a small enough set satisfies them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmjs_core.algorithms.offline import terminal_out
from fmjs_core.algorithms.restore_feasibility import restored_terminal
from fmjs_core.arrays import numerical, symmetric
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.terminal import STAGE, Feedback, largest_set
from fmjs_core.model.riccati import Riccati

from ..lmi.problem import Posed, pose
from ..lmi.programs import any_contracting_set, solver_for
from .request import Request

GAPS = 4.0 ** -np.arange(2, 16)  # the falls of the level per step that are tried, down to 1e-9


def contracts(request: Request, problem: Posed, per_rule: bool = False) -> bool | None:
    """Whether the level can fall at all. True comes with checked gains, and None means that the solver cannot tell.

    False needs the solver's certificate that it cannot even stay the same, with and without the plant's weights
    setting the scales.
    """
    verdicts = []
    for each in (problem, _unweighted(problem)):
        for margin in (problem.margin, 0.0):
            try:
                _contracting(request, each, margin, per_rule)
                return True
            except InfeasibleError:
                if margin == 0:
                    verdicts.append(False)
            except SolverError:
                pass
    return False if len(verdicts) == 2 else None


def rescaled(request: Request, problem: Posed) -> Posed | None:
    """The problem with the scales and the margin of gains that serve all rules, or None if none are found.

    Where the rules differ much, such gains cost far more and contract far less than the mean rule's do.
    """
    for start in (problem, _unweighted(problem)):
        for gap in GAPS.tolist():
            with suppress(InfeasibleError, SolverError):
                return _scaled_by_cost(request, _scaled_by(request, start, _contracting(request, start, gap), gap), gap)
    return None


def _unweighted(problem: Posed) -> Posed:
    return pose(replace(problem.setting, model=problem.setting.model.replace(S=None, R=None)))


def _contracting(request: Request, problem: Posed, margin: float, per_rule: bool = False) -> Feedback:
    """Gains and ellipsoids whose level is seen to fall, by at least half the margin."""
    problem = replace(problem, per_rule=per_rule, rescaled=True)  # the latter helps with short sampling periods
    with numerical(STAGE):
        found = solver_for(request.gains)(problem, any_contracting_set, margin=margin)
        P, Pi = symmetric(np.linalg.inv(found.W)), problem.loop.closed(found.K)
        now = np.einsum("ch,ihab->icab", problem.share, P)
        after = Pi[:, None, None].mT @ P[None, :, :, None] @ Pi[:, None, None]  # [mode, next mode, next rule, vertex]
        if problem.guarantee == "mean-square":
            after = problem.decrease().chain.expected(after, now[:, None]).means
        else:
            after = (after * problem.model.possible[:, :, None, None, None, None]).swapaxes(0, 1)
        np.linalg.cholesky(symmetric((1 - margin / 2 - 1e-12) * now[:, None] - after))
        np.linalg.cholesky(P)
    return found


def _scaled_by(request: Request, problem: Posed, found: Feedback, gap: float, sigma: float | None = None) -> Posed:
    """Posed again, with the cost bound of this solution in place of the Riccati cost."""
    own = replace(problem.setting, model=request.model.actual)
    with numerical(STAGE):
        restored = restored_terminal(replace(problem, margin=gap / 20), found.K, found.W, sigma)
        terminal = terminal_out(problem.scales, restored)
        return replace(pose(own, Riccati(terminal.P[:, 0], terminal.K.mean(axis=1)), gap), rescaled=True)


def _scaled_by_cost(request: Request, problem: Posed, gap: float) -> Posed:
    """Gains that merely contract can cost far more than they need to, so move towards the least cost bound."""
    for _ in range(3):
        with suppress(InfeasibleError, SolverError), numerical(STAGE):
            found = solver_for(request.gains)(problem, largest_set, sigma=0.01, margin=2 * problem.margin)
            problem = _scaled_by(request, problem, found, gap, 0.01)
    return problem
