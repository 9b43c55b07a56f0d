"""Lemma 5 and OP4: the quadratic bound on the predicted cost."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.problem import Problem

from ..arrays import Array, symmetric
from .blocks import Chain, Expr, block, means, probabilities, symmetric_stack, trace
from .solver import Congruence, Constraints, Program, solve

STAGE = "OP4 (the cost bound)"
STRICT = 1e-6  # stands for the strict inequality


@dataclass(frozen=True)
class CostData:
    chain: Chain
    states: int
    block_diagonal: bool  # Psi = diag(Psi_xx, Psi_eta), as in the paper
    below_identity: bool  # which in these coordinates is the cost limit
    pulled_back: Any  # Psi_j -> p_ij Xi' Psi_j Xi, for each transition and vertex; without p_ij if uncertain
    strict: Expr
    stage: Expr  # the stage cost's matrix: [mode * vertex, xi, xi]


def predicted_cost_decrease(Psi: Expr, data: CostData) -> Constraints:
    """Lemma 5, (51): xi' Psi xi falls in expectation by the stage cost."""
    count, size, _ = data.stage.shape
    vertices, (_, destination) = count // data.chain.modes, data.chain.ends
    expected = means(data.chain, None, data.pulled_back(Psi[np.repeat(destination, vertices)]), vertices)
    now = data.chain.stretch**2 * Psi[expected.owner // vertices]  # the data are magnified alike
    decrease = now - expected.stack - data.stage[expected.owner]
    return [cp.PSD(decrease - data.strict * np.eye(size)), *expected.constraints]


def least_cost_bound(data: CostData) -> Program:
    """OP4, summed over the modes."""
    N, n, size = data.chain.modes, data.states, data.stage.shape[1]
    if data.block_diagonal:
        Psi = block(symmetric_stack(N, n), np.zeros((N, size - n, n)), symmetric_stack(N, size - n))
    else:
        Psi = symmetric_stack(N, size)
    constraints = predicted_cost_decrease(Psi, data)
    if data.below_identity:
        constraints.append(cp.PSD(np.eye(size) - Psi))
    return Program(cp.Minimize(trace(Psi)), constraints, {"Psi": Psi})


def bound_cost(
    problem: Problem, Xi: Array, stage: Array, Q: Array, cost_limit: float | None, rough: Array | None = None
) -> Array:
    """Solve OP4: Psi [mode, xi, xi] from Xi [mode, next mode, vertex] and stage [mode, vertex].

    The trace is taken in coordinates in which the ellipsoid's projections are unit balls, so that it does
    not depend on units. Psi is block diagonal, as in the paper. Under a `cost_limit` it is full instead,
    because OP3 certifies the limit with a multiple of P, which is not block diagonal.

    A Psi that spans many orders of magnitude can come out too inaccurate to verify. Given such a `rough`
    one, the problem is solved in the coordinates that make it the identity.
    """
    chain, n = Chain.of(problem), len(problem.T)
    source, destination = chain.ends
    if rough is not None:
        Q = symmetric(np.linalg.inv(rough))
    if cost_limit is None:
        Q = Q.copy()
        Q[:, :n, n:] = Q[:, n:, :n] = 0
    forward = np.linalg.cholesky(Q)
    back = np.linalg.inv(forward)
    stage = forward.mT[:, None] @ stage @ forward[:, None]
    unit = (cost_limit or chain.stretch**2 * float(np.abs(stage).max()) or 1.0) if rough is None else 1.0
    steps = back[destination, None] @ Xi[source, destination] @ forward[source, None]
    if chain.spread is None:
        steps = steps * np.sqrt(probabilities(problem))[..., None]
    data = CostData(
        chain=chain,
        states=n,
        block_diagonal=cost_limit is None,
        below_identity=cost_limit is not None and rough is None,
        pulled_back=Congruence(chain.stretch * steps.mT.reshape(-1, *steps.shape[2:])),
        # A refined Psi is about the identity, and `cost_factor` needs it to fall by a share of the margin.
        strict=max(STRICT, chain.stretch**2 * problem.margin / 30 if rough is not None and problem.rescaled else 0),
        stage=chain.stretch**2 * symmetric(stage).reshape(-1, *stage.shape[2:]) / unit,
    )
    return symmetric(unit * back.mT @ solve(STAGE, problem, least_cost_bound, data)["Psi"] @ back)
