"""The region of EMPC (Kouvaritakis, Rossiter and Schuurmans, 2000): eta is a finite sequence that shifts."""

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.lmi.fixed_dynamics import solve_fixed
from fmjs_core.lmi.prediction import Augmented, with_cost_rows

from ...lmi.loop import Loop, limited_rows
from ...lmi.problem import Held, Problem


def expand_empc(
    problem: Problem, loop: Loop, K: Array, cost_limit: float | None, held: Held | None, horizon: int
) -> Augmented:
    """The input takes the first of `horizon` perturbations, and the others move up."""
    N, rules, m, n = K.shape
    q = m * horizon
    C, shift = np.tile(np.eye(m, q), (N, rules, 1, 1)), np.eye(q, q, m)
    law = np.concatenate([K, C], axis=3)
    F = with_cost_rows(loop.closed(law), n, cost_limit)
    next_eta = np.broadcast_to(np.hstack([np.zeros((q, n)), shift]), (*F.shape[:2], q, n + q))
    Xi = np.concatenate([F[:, :, :n], next_eta, F[:, :, n:]], axis=2)
    # An input that moves no bounded state would leave its perturbations free to grow.
    widest = 3 / np.linalg.norm(problem.state_rows, axis=1).min()
    capped = np.tile(np.eye(m, n + q, n)[problem.input_gain == 0] / widest, (N, 1, 1))
    rows = np.concatenate([limited_rows(problem, law, n + q), capped], axis=1)
    return Augmented(C, np.tile(shift, (N, N, F.shape[1], 1, 1)), solve_fixed(problem, Xi, rows, held))
