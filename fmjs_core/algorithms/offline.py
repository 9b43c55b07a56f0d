"""Algorithm 1, the offline part of DPO-MPC."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arrays import Array, numerical
from ..lmi import cost, prediction, terminal
from ..lmi.cost import solve_op4
from ..lmi.prediction import Region, solve_op3
from ..lmi.problem import Problem
from ..lmi.scales import Scales
from ..lmi.terminal import Feedback, largest_set, solve_op2
from .restore_feasibility import CostBound, Prediction, restored_cost, restored_prediction, restored_terminal
from .solution import Solution, Terminal

#: The default sigma, in units of the largest cost level at which the Riccati gains respect the bounds. At half that
#: set's size the bounds leave room for robust gains, so the cost decides them.
SIGMA = 0.25

AnyProblem = TypeVar("AnyProblem", bound=Problem)


@numerical(terminal.STAGE)
def terminal_set(problem: Problem, sigma: float = SIGMA, solve: Callable[..., Feedback] = solve_op2) -> Terminal:
    """The largest set at the cost level sigma. It contracts faster than OP3 must, to leave that an interior."""
    K, W, _ = solve(problem, largest_set, sigma=sigma, margin=2 * problem.margin)
    found = restored_terminal(problem, K, W, sigma)
    return replace(found, P=found.P * max(1, sigma / found.sigma), sigma=sigma)


@numerical(cost.STAGE)
def cost_bound(problem: Problem, predicted: Prediction) -> CostBound:
    return restored_cost(problem, predicted, solve_op4(problem, predicted.Xi, predicted.stage, predicted.Q))


def algorithm1(
    problem: AnyProblem,
    op2: Callable[[AnyProblem], Terminal] = terminal_set,
    op3: Callable[[AnyProblem, Array], Region] = solve_op3,
    op4: Callable[[AnyProblem, Prediction], CostBound] = cost_bound,
) -> Solution:
    """One attempt, in the problem's coordinates until the last line. Step 1 is `pose`, which makes the problem."""
    # Step 2. Solve OP2, for the gains (18) and the terminal set.
    feedback = op2(problem)
    with numerical(prediction.STAGE):
        # Step 3. Solve OP3.
        region = op3(problem, feedback.K)
        # Step 4. Factorise (39), E F' = M - L. Any factors will do, and we take E = -F.
        F = np.linalg.cholesky(region.D)
        # Step 5. Compute P^-1 by (37), and C and A by (43).
        P_inverse = np.block([[region.L, F], [F.mT, np.broadcast_to(np.eye(problem.states), F.shape)]])
        C = region.X @ np.linalg.inv(F).mT[:, None]
        A_eta = region.prediction_dynamics(F, C)
        predicted = restored_prediction(problem, feedback.K, C, A_eta, P_inverse)
    # Step 6. Solve OP4.
    bound = op4(problem, predicted)
    return solution_out(problem.scales, feedback, predicted, bound)


def terminal_out(scales: Scales, found: Terminal) -> Terminal:
    """In the plant's units."""
    P, sigma = scales.unit * scales.form_out(found.P), scales.unit * found.sigma
    return Terminal(scales.gains_out(found.K), P, sigma, found.multipliers)


def solution_out(scales: Scales, feedback: Terminal, predicted: Prediction, bound: CostBound) -> Solution:
    """In the plant's units."""
    return Solution(
        terminal=terminal_out(scales, feedback),
        C=scales.inputs_out(predicted.C),
        A_eta=predicted.A_eta,
        P=scales.form_out(predicted.P),
        Psi=scales.unit * scales.form_out(bound.Psi),
        region_multipliers=predicted.multipliers,
        cost_multipliers=bound.multipliers,
    )
