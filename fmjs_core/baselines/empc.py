"""Efficient MPC (Kouvaritakis, Rossiter and Schuurmans, 2000), in which eta is a finite sequence of perturbations.

It is Algorithm 1 with prediction dynamics that are fixed beforehand. Its online part is Algorithm 2.
"""

from collections.abc import Callable

import numpy as np

from ..algorithms.offline import AnyProblem, cost_bound, solution_out, terminal_set
from ..algorithms.restore_feasibility import CostBound, Prediction, restored_prediction
from ..algorithms.solution import Solution, Terminal
from ..arrays import Array, numerical
from ..lmi.fixed_dynamics import STAGE, solve_fixed


def empc(
    problem: AnyProblem,
    horizon: int,
    op2: Callable[[AnyProblem], Terminal] = terminal_set,
    op3: Callable[[AnyProblem, Array, Array], Array] = solve_fixed,
    op4: Callable[[AnyProblem, Prediction], CostBound] = cost_bound,
) -> Solution:
    feedback = op2(problem)
    N, rules, m, _ = feedback.K.shape
    # The input takes the first perturbation of the sequence, and the others move up.
    C = np.tile(np.eye(m, m * horizon), (N, rules, 1, 1))
    shift = np.eye(m * horizon, k=m)
    with numerical(STAGE):
        P_inverse = op3(problem, np.concatenate([feedback.K, C], axis=3), shift)
        A_eta = np.tile(shift, (N, N, len(problem.share), 1, 1))
        predicted = restored_prediction(problem, feedback.K, C, A_eta, P_inverse)
    return solution_out(problem.scales, feedback, predicted, op4(problem, predicted))
