"""Algorithm 1: OP2, then OP3 and the prediction dynamics, then OP4."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array, numerical, symmetric
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi import cost, prediction

from ...design.acceptance import accepted
from ...design.quadratic import Terminal
from ...design.request import Request
from ...lmi.loop import Loop, close
from ...lmi.problem import Held, Problem
from ..expectation import Expected, expected
from ..multiplier import largest_volume
from ..restore_feasibility import SLACK, cost_factor, largest_ratio, overreach
from ..terminal_set import can_depend_on_rule, held_start, reach, terminal_holding, terminal_set
from .design import EllipsoidDesign

#: Steps 3 to 5, from the gains, a cost limit and a state to hold. This is all in which DPO-MPC and EMPC differ.
Expansion = Callable[[Problem, Loop, Array, float | None, Held | None], prediction.Augmented]


class Algorithm1:
    def __init__(self, request: Request, problem: Problem, expansion: Expansion, kind: type[EllipsoidDesign]) -> None:
        self.request, self.problem, self.expansion, self.kind = request, problem, expansion, kind
        self.loop = close(problem, request.distinct_rules, request.matched)

    def largest(self) -> EllipsoidDesign:
        request, problem, loop = self.request, self.problem, self.loop
        # OP3 has one ellipsoid per mode, and gains that rely on one per rule may admit none. On every path
        # that is the usual outcome, so it is not tried there.
        if can_depend_on_rule(problem) and request.guarantee == "mean-square":
            with suppress(SolverError, InfeasibleError):
                design = self.around(terminal_set(request, problem, loop, per_rule=True))
                if not _collapsed(design):
                    return design
        return self.around(terminal_set(request, problem, loop, per_rule=False))

    def holding(self, terminal: Terminal) -> EllipsoidDesign:
        """The largest design that holds the start: around `terminal` if that can be done, or else with other gains."""
        request, held = self.request, held_start(self.request, self.problem)
        if reach(self.problem, self.loop, held) < 1:
            raise InfeasibleError("No invariant ellipsoid holds x0.")
        try:
            return self.around(replace(terminal, K=terminal.K[:, : self.loop.rules]), held)
        except (SolverError, InfeasibleError):
            if request.gains is not None or request.sigma is not None or request.cost_limit is not None:
                raise
        # DPO's reach does not depend on the gains, but EMPC's does.
        return self.around(terminal_holding(self.problem, self.loop, held), held)

    def around(self, terminal: Terminal, held: Held | None = None) -> EllipsoidDesign:
        """Steps 3 to 6, for the result of Step 2."""
        request, problem = self.request, self.problem
        if problem.plant.disturbed:
            problem = replace(problem, multiplier=largest_volume(problem, self.loop, held).multiplier)
        K, n = problem.gains_in(terminal.K), len(problem.T)
        limit = None if request.cost_limit is None else request.cost_limit / problem.unit
        with numerical(prediction.STAGE):
            found = self.expansion(problem, self.loop, K, limit, held)
            law = np.concatenate([K, found.C], axis=3)
            F = self.loop.closed(law)
            Xi = np.zeros((*found.A_eta.shape[:3], *found.Q.shape[1:]))  # (31)
            Xi[..., :n, :], Xi[..., n:, n:] = F[:, None, :, :n], found.A_eta
            P = symmetric(np.linalg.inv(found.Q))
            level = _expected(problem, Xi, P)
            largest_ratio(P[:, None], P[:, None] - level.means)  # raises unless the level decreases
        with numerical(cost.STAGE):
            Psi, cost_multipliers = _cost_matrix(problem, Xi, F[:, :, n:].mT @ F[:, :, n:], found.Q, limit)
            over_limit = 0 if limit is None else largest_ratio(Psi, P) / limit * (1 + SLACK)
            P *= max(1, overreach(problem, law, found.Q[:, None]), over_limit)
        return accepted(
            self.kind(
                **request.common_fields(terminal.K),
                P_terminal=terminal.P,
                sigma=terminal.sigma,
                C=request.per_rule(problem.inputs_out(found.C), 1),
                A_eta=request.per_rule(found.A_eta, 2),
                P_region=problem.form_out(P),
                Psi=problem.unit * problem.form_out(Psi),
                cost_limit=request.cost_limit,
                terminal_multipliers=terminal.multipliers,
                region_multipliers=level.multipliers,
                cost_multipliers=cost_multipliers,
            )
        )


def _cost_matrix(
    problem: Problem, Xi: Array, stage: Array, Q: Array, limit: float | None
) -> tuple[Array, Array | None]:
    """OP4's Psi, scaled up until its decrease is strict, and any multipliers. A Psi too rough for that is refined."""

    def settled(Psi: Array) -> tuple[Array, Array | None]:
        means, multipliers = _expected(problem, Xi, Psi, stage)
        return Psi * cost_factor(problem, Psi[:, None], means, stage), multipliers

    Psi = cost.bound_cost(problem, Xi, stage, Q, limit)
    try:
        return settled(Psi)
    except np.linalg.LinAlgError:
        return settled(cost.bound_cost(problem, Xi, stage, Q, limit, rough=Psi))


def _collapsed(design: EllipsoidDesign) -> bool:
    """Whether the states that need no perturbation are a mere sliver of the terminal set."""
    n = design.plant.states
    return (
        design.cost_limit is None
        and largest_ratio(design.P_region[:, None, :n, :n], design.P_terminal / design.sigma) > 1e3
    )


def _expected(problem: Problem, Xi: Array, M: Array, stage: Array | None = None) -> Expected:
    return expected(problem, Xi.mT @ M[:, None] @ Xi, M[:, None], stage)
