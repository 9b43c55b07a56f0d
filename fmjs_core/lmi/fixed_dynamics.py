"""The region of EMPC (Kouvaritakis, Rossiter and Schuurmans, 2000): eta is a finite sequence that shifts."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Chain, Expr, holds, outer, padded, peaks, probabilities, repeat, room, symmetric_stack, volume
from .loop import Loop, limited_rows
from .prediction import Augmented, with_cost_rows
from .problem import Problem
from .solver import Built, Congruence, solve

THINNEST = 1e-4  # Q >= THINNEST * diag(Q) keeps the ellipsoid's matrix invertible


def expand_empc(
    problem: Problem, loop: Loop, K: Array, cost_limit: float | None, held: tuple[Array, int] | None, horizon: int
) -> Augmented:
    """The augmented ellipsoid per mode whose projection on the state is largest."""
    N, rules, m, n = K.shape
    q = m * horizon
    C = np.tile(np.eye(m, q), (N, rules, 1, 1))
    law = np.concatenate([K, C], axis=3)
    F = with_cost_rows(loop.closed(law), n, cost_limit)
    shift = np.broadcast_to(np.eye(q, n + q, n + m), (*F.shape[:2], q, n + q))
    Xi = np.concatenate([F[:, :, :n], shift, F[:, :, n:]], axis=2)
    # An input that moves no bounded state would leave its perturbations free to grow.
    widest = 3 / np.linalg.norm(problem.state_rows, axis=1).min()
    capped = np.tile(np.eye(m, n + q, n)[problem.input_gain == 0] / widest, (N, 1, 1))
    found = solve(
        "OP3 (the region)",
        problem,
        _region_problem,
        (Chain.of(problem), n, Xi.shape[1:], None if held is None else held[1]),
        p=probabilities(problem),
        rho=1 - problem.margin,
        advance=Congruence(Xi.reshape(-1, *Xi.shape[2:])),
        rows=outer(np.concatenate([limited_rows(problem, law, n + q), capped], axis=1)),
        x=None if held is None else held[0],
    )
    return Augmented(C, np.tile(np.eye(q, q, m), (N, N, F.shape[1], 1, 1)), symmetric(found["Q"]))


def _region_problem(
    layout: tuple[Chain, int, tuple[int, ...], int | None], p: Expr, rho: Expr, advance: Any, rows: Expr, x: Expr = None
) -> Built:
    chain, n, (vertices, outputs, size), held_mode = layout
    Q = symmetric_stack(chain.modes, size)
    Q_room = room(chain, p, Q)
    Q_next, index = Q_room.pairs(vertices)
    L = Q[:, :n, :n]
    L_size, defining = volume(L)
    constraints = [
        *Q_room.constraints,
        cp.PSD(rho * padded(Q_next, outputs) - advance(repeat(Q, vertices))[index]),
        peaks(rows, Q) <= 1,
        cp.PSD(cp.multiply(Q, 1 - THINNEST * np.eye(size)) - THINNEST * np.eye(size)),
        *defining,
    ]
    if held_mode is not None:
        constraints.append(holds(L[held_mode : held_mode + 1], x))
    return cp.Maximize(L_size), constraints, {"Q": Q}
