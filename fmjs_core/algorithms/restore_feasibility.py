"""From a solver's approximate answer to one that satisfies the inequalities strictly.

The contraction conditions are posed with a margin, so they survive solver error. The others are met only to the
solver's tolerance, but each can be restored by a factor close to 1: a larger cost matrix, a smaller set. An answer that
is too far off for that raises LinAlgError.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, quadratic, symmetric
from ..lmi.problem import Problem
from .solution import Terminal

SLACK = 1e-7


class Prediction(NamedTuple):
    """The augmented system (31), and its ellipsoid (32)."""

    C: Array
    A_eta: Array
    Xi: Array  # [mode, next mode, vertex, xi, xi]
    stage: Array  # the stage cost's matrix: [mode, vertex, xi, xi]
    Q: Array  # the solver's P^-1
    P: Array  # within the bounds
    multipliers: Array | None


class CostBound(NamedTuple):
    Psi: Array
    multipliers: Array | None


def restored_terminal(problem: Problem, K: Array, W: Array, sigma: float | None) -> Terminal:
    """From OP2's answer. With `sigma` None, W certifies no cost, and the least multiple of W^-1 that does is taken."""
    P = symmetric(np.linalg.inv(W))
    Pi, stage = problem.loop.closed(K)[:, None, None], problem.loop.stage_cost(K)[:, None]
    now = np.einsum("ch,ihab->icab", problem.share, P)[:, None]
    after = Pi.mT @ P[None, :, :, None] @ Pi  # [mode, next mode, next rule, vertex]
    means, multipliers = problem.decrease().chain.expected(after, now, stage)
    sigma = sigma or 1e-6
    sigma *= _cost_factor(problem, now, means, stage / sigma)
    return Terminal(K, sigma * P, sigma / max(1, _overreach(problem, K, W)), multipliers)


def restored_prediction(problem: Problem, K: Array, C: Array, A_eta: Array, Q: Array) -> Prediction:
    """From OP3's answer."""
    n, gains, P = problem.states, np.concatenate([K, C], axis=3), symmetric(np.linalg.inv(Q))
    Xi = np.zeros((*A_eta.shape[:3], *Q.shape[1:]))
    Xi[..., :n, :], Xi[..., n:, n:] = problem.loop.closed(gains)[:, None], A_eta
    means, multipliers = problem.decrease().chain.expected(Xi.mT @ P[:, None] @ Xi, P[:, None])
    np.linalg.cholesky(symmetric(P[:, None] - means))  # raises unless (33) holds
    P *= max(1, _overreach(problem, gains, Q[:, None]))
    return Prediction(C, A_eta, Xi, problem.loop.stage_cost(gains), Q, P, multipliers)


def restored_cost(problem: Problem, prediction: Prediction, Psi: Array) -> CostBound:
    """From OP4's answer."""
    Xi, stage, now = prediction.Xi, prediction.stage, Psi[:, None]
    means, multipliers = problem.decrease().chain.expected(Xi.mT @ now @ Xi, now, stage)
    return CostBound(Psi * _cost_factor(problem, now, means, stage), multipliers)


def largest_ratio(M: Array, reference: Array) -> float:
    """The largest x'Mx / x' reference x over a stack. Raises LinAlgError unless `reference` is definite."""
    factor = np.linalg.cholesky(symmetric(reference))
    return float(np.linalg.eigvalsh(np.linalg.solve(factor, np.linalg.solve(factor, M).mT)).max())


def _cost_factor(problem: Problem, now: Array, means: Array, stage: Array) -> float:
    """The least factor >= 1 on `now` and `means` for which now - means > stage."""
    slack = min(SLACK, problem.margin / 100)
    return max(1.0, largest_ratio(stage, (1 - slack) * now - means))


def _overreach(problem: Problem, gains: Array, Q: Array) -> float:
    """The largest squared ratio to its bound, over the ellipsoids [mode, ellipsoid] with the matrices Q^-1."""
    return float(quadratic(Q[:, :, None], problem.limited_rows(gains)[:, None]).max()) * (1 + SLACK)
