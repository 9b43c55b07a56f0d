"""OP4 under a limit on the cost, and its second try."""

import cvxpy as cp
import numpy as np

from fmjs_core.algorithms.restore_feasibility import CostBound, Prediction, restored_cost
from fmjs_core.arrays import Array, numerical, symmetric
from fmjs_core.lmi.blocks import symmetric_stack, trace
from fmjs_core.lmi.cost import (
    STAGE,
    STRICT,
    CostData,
    diagonal_blocks,
    least_cost_bound,
    lemma5,
    solve_in_unit_balls,
    solve_op4,
)
from fmjs_core.lmi.solver import Program

from .problem import Posed


@numerical(STAGE)
def refined_cost_bound(problem: Posed, predicted: Prediction, limit: float | None) -> CostBound:
    """Under a `limit`, Psi is full: OP3 certifies the limit with a multiple of P, which is not block diagonal."""
    Xi, stage, Q = predicted.Xi, predicted.stage, predicted.Q
    if limit is None:
        Psi = solve_op4(problem, Xi, stage, Q)
    else:
        Psi = solve_in_unit_balls(problem, _below_identity, Xi, stage, Q, unit=limit)
    try:
        return restored_cost(problem, predicted, Psi)
    except np.linalg.LinAlgError:
        return restored_cost(problem, predicted, _again(problem, predicted, Psi, full=limit is not None))


def _again(problem: Posed, predicted: Prediction, rough: Array, full: bool) -> Array:
    """A Psi that spans many orders of magnitude can be inaccurate. So solve where the `rough` one is the identity."""
    Q = symmetric(np.linalg.inv(rough))
    build, Q = (_full, Q) if full else (least_cost_bound, diagonal_blocks(Q, problem.states))
    # To restore its feasibility, Psi must fall by a share of the margin.
    strict = max(STRICT, problem.stretch**2 * problem.margin / 30) if problem.rescaled else STRICT
    return solve_in_unit_balls(problem, build, predicted.Xi, predicted.stage, Q, unit=1.0, strict=strict)


def _full(data: CostData) -> Program:
    Psi = symmetric_stack(data.chain.modes, data.stage.shape[1])
    return Program(cp.Minimize(trace(Psi)), lemma5(Psi, data), {"Psi": Psi})


def _below_identity(data: CostData) -> Program:
    """In these coordinates the identity is the limit."""
    program = _full(data)
    below = cp.PSD(np.eye(data.stage.shape[1]) - program.wanted["Psi"])
    return program._replace(constraints=[*program.constraints, below])
