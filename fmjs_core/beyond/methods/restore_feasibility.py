"""From a solver's approximate answer to one that satisfies the inequalities strictly.

The contraction conditions are posed with a margin, so they survive solver error. The others are met only to
the solver's tolerance, but each can be restored by a factor close to 1: a larger cost matrix, a smaller set.
"""

import numpy as np

from fmjs_core.arrays import Array, quadratic, symmetric

from ..design.quadratic import Terminal
from ..lmi.loop import Loop, limited_rows
from ..lmi.problem import Problem
from .expectation import expected

SLACK = 1e-7


def largest_ratio(M: Array, reference: Array) -> float:
    """The largest x'Mx / x' reference x over a stack. Raises LinAlgError unless `reference` is definite."""
    factor = np.linalg.cholesky(symmetric(reference))
    return float(np.linalg.eigvalsh(np.linalg.solve(factor, np.linalg.solve(factor, M).mT)).max())


def cost_factor(problem: Problem, now: Array, means: Array, stage: Array) -> float:
    """The least factor >= 1 on `now` and `means` for which now - means > stage."""
    slack = min(SLACK, problem.margin / 100)
    return max(1.0, largest_ratio(stage, (1 - slack) * now - means))


def overreach(problem: Problem, law: Array, Q: Array) -> float:
    """The largest squared ratio to its bound over the ellipsoids [mode, ellipsoid] with matrices Q^-1."""
    rows = limited_rows(problem, law, Q.shape[-1])
    return float(quadratic(Q[:, :, None], rows[:, None]).max()) * (1 + SLACK)


def restored_terminal(problem: Problem, loop: Loop, K: Array, W: Array, sigma: float | None) -> Terminal:
    """OP2's solution in the plant's units.

    With `sigma` None, W certifies no cost, and the least multiple of W^-1 that does is taken.
    """
    n, P = W.shape[-1], symmetric(np.linalg.inv(W))
    F = loop.closed(K)[:, None]
    Pi, output = F[..., :n, :], F[..., n:, :]
    now = P if P.shape[1] == 1 else np.einsum("ch,ihab->icab", loop.share, P)
    after = Pi[:, None].mT @ P[None, :, :, None] @ Pi[:, None]  # [mode, next mode, next rule, vertex]
    means, multipliers = expected(problem, after, now[:, None], output.mT @ output)
    sigma = sigma or 1e-6
    sigma *= cost_factor(problem, now[:, None], means, output.mT @ output / sigma)
    level = problem.unit * sigma
    within_bounds = level / max(1, overreach(problem, K, W))
    return Terminal(problem.gains_out(K), level * problem.form_out(P), within_bounds, multipliers)
