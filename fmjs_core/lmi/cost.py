"""Lemma 5 and OP4: the quadratic bound on the predicted cost."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Chain, Expr, block, mix, probabilities, repeat, symmetric_stack
from .problem import Problem
from .solver import Built, Congruence, solve


def bound_cost(
    problem: Problem, Xi: Array, stage: Array, Q: Array, cost_limit: float | None, rough: Array | None = None
) -> Array:
    """OP4, summed over the modes: Psi [mode, xi, xi] from Xi [mode, next mode, vertex] and stage [mode, vertex].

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
    unit = (cost_limit or float(np.abs(stage).max()) or 1.0) if rough is None else 1.0
    steps = back[destination, None] @ Xi[source, destination] @ forward[source, None]
    steps = steps * np.sqrt(probabilities(problem))[..., None]
    found = solve(
        "OP4 (the cost bound)",
        problem,
        _cost_problem,
        (chain, n, cost_limit is not None and rough is None, cost_limit is not None),
        pulled_back=Congruence(steps.mT.reshape(-1, *steps.shape[2:])),
        stage=symmetric(stage).reshape(-1, *stage.shape[2:]) / unit,
    )
    return symmetric(unit * back.mT @ found["Psi"] @ back)


def _cost_problem(layout: tuple[Chain, int, bool, bool], pulled_back: Any, stage: Expr) -> Built:
    chain, n, limited, full = layout
    N, (count, size, _) = chain.modes, stage.shape
    vertices, (_, destination) = count // N, chain.ends
    if full:
        Psi = symmetric_stack(N, size)
    else:
        Psi = block(symmetric_stack(N, n), np.zeros((N, size - n, n)), symmetric_stack(N, size - n))
    expected = mix(chain.leaving(vertices), pulled_back(Psi[np.repeat(destination, vertices)]))
    constraints = [cp.PSD(repeat(Psi, vertices) - expected - stage - 1e-6 * np.eye(size))]  # eq:4-28
    if limited:
        constraints.append(cp.PSD(np.eye(size) - Psi))
    return cp.Minimize(cp.sum(cp.multiply(Psi, np.eye(size)))), constraints, {"Psi": Psi}
