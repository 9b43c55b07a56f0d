"""Lemma 5 and OP4: the quadratic bound on the predicted cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Constraints, Expr, block, flat, symmetric_stack, trace
from .decrease import Chain
from .problem import Problem
from .solver import Congruence, Program

STAGE = "OP4 (the cost bound)"
STRICT = 1e-6  # stands for the strict inequality


@dataclass(frozen=True)
class CostData:
    chain: Chain
    states: int
    factor: int  # on both sides of (51); the matrices below have it already
    pulled_back: Any  # Psi_j -> p_ij Xi' Psi_j Xi, for each transition and vertex
    stage: Expr  # E'SE + Lambda'R Lambda: [mode * vertex, xi, xi]
    strict: Expr


def lemma5(Psi: Expr, data: CostData) -> Constraints:
    """(51): sum_j p_ij Xi' Psi_j Xi - Psi_i + E'SE + Lambda'R Lambda < 0."""
    count, size, _ = data.stage.shape
    vertices, (_, destination) = count // data.chain.modes, data.chain.ends
    expected = data.chain.total(data.pulled_back(Psi[np.repeat(destination, vertices)]), vertices)
    left_side = expected.stack - data.factor * Psi[expected.owner // vertices] + data.stage[expected.owner]
    return [cp.PSD(-left_side - data.strict * np.eye(size)), *expected.constraints]


def least_cost_bound(data: CostData) -> Program:
    """OP4, summed over the modes."""
    N, n, size = data.chain.modes, data.states, data.stage.shape[1]
    Psi_xx, Psi_eta = symmetric_stack(N, n), symmetric_stack(N, size - n)
    Psi = block(Psi_xx, np.zeros((N, size - n, n)), Psi_eta)
    return Program(cp.Minimize(trace(Psi)), lemma5(Psi, data), {"Psi": Psi})


def solve_op4(problem: Problem, Xi: Array, stage: Array, Q: Array) -> Array:
    """Psi [mode, xi, xi], from Xi [mode, next mode, vertex] and the stage cost's matrix [mode, vertex].

    The trace is taken where the projections of the ellipsoid xi' Q^-1 xi <= 1 are unit balls, so units do not matter.
    """
    return solve_in_unit_balls(problem, least_cost_bound, Xi, stage, diagonal_blocks(Q, problem.states))


def solve_in_unit_balls(
    problem: Problem,
    build: Callable[[CostData], Program],
    Xi: Array,
    stage: Array,
    Q: Array,
    unit: float | None = None,
    strict: float = STRICT,
) -> Array:
    """A problem for Psi, in the coordinates that make Q the identity. The unit of cost defaults to the dearest step."""
    decrease, forward = problem.decrease(), np.linalg.cholesky(Q)
    (source, destination), stretch, back = decrease.chain.ends, decrease.form.stretch, np.linalg.inv(forward)
    stage = stretch**2 * symmetric(forward.mT[:, None] @ stage @ forward[:, None])
    unit = unit or float(np.abs(stage).max()) or 1.0
    steps = decrease.chain.weighted(back[destination, None] @ Xi[source, destination] @ forward[source, None])
    pulled_back = Congruence(stretch * flat(steps.mT))
    data = CostData(decrease.chain, problem.states, stretch**2, pulled_back, flat(stage) / unit, strict)
    return symmetric(unit * back.mT @ problem.solve(STAGE, build, data)["Psi"] @ back)


def diagonal_blocks(Q: Array, states: int) -> Array:
    of_state = np.arange(Q.shape[-1]) < states
    return np.where(of_state[:, None] == of_state, Q, 0.0)
