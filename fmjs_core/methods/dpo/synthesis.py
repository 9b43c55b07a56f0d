"""Algorithm 1 for DPO-MPC and EMPC: OP2, OP3, the prediction dynamics and OP4."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array, symmetric
from ...design.acceptance import accepted, numerical
from ...design.quadratic import Terminal
from ...design.request import Request
from ...errors import FmjsError, InfeasibleError, SolverError
from ...lmi.cost import bound_cost
from ...lmi.loop import Loop, close
from ...lmi.prediction import expand_dpo
from ...lmi.problem import Held, Problem
from ..empc.sequence import expand_empc
from ..settle import SLACK, cost_factor, largest_ratio, overreach
from ..terminal_set import can_depend_on_rule, reach, terminal_holding, terminal_set
from .design import EllipsoidDesign

#: A held state is asked to be this much deeper inside than it must be, which leaves room for settling.
DEEPER = 1 + 1e-4


def design_ellipsoid(request: Request, problem: Problem) -> EllipsoidDesign:
    """The design with the largest region; among those that hold the start, if one does."""
    loop = close(problem, request.distinct_rules, request.matched)
    design = None
    # OP3 has one ellipsoid per mode, and gains that rely on one per rule may admit none. On every path
    # that is the usual outcome, so it is not tried there.
    if can_depend_on_rule(problem) and request.guarantee == "mean-square":
        with suppress(SolverError, InfeasibleError):
            terminal = terminal_set(request, problem, loop, per_rule=True)
            design = _expand(request, problem, loop, terminal, None)
    if design is None or _collapsed(design):
        terminal = terminal_set(request, problem, loop, per_rule=False)
        design = _expand(request, problem, loop, terminal, None)

    start, mode = request.start, problem.plant.mode0
    if start is None or design.contains(start, mode):
        return design
    try:
        return _holding(request, problem, loop, terminal, Held(DEEPER * problem.state_in(start), mode))
    except InfeasibleError:
        return design
    except SolverError as error:
        return replace(design, notes=(f"The search for a design that holds x0 was inconclusive. {error}",))


def _collapsed(design: EllipsoidDesign) -> bool:
    """Whether the states that need no perturbation are a mere sliver of the terminal set."""
    n = design.plant.states
    return (
        design.cost_limit is None
        and largest_ratio(design.P_region[:, None, :n, :n], design.P_terminal / design.sigma) > 1e3
    )


def _holding(request: Request, problem: Problem, loop: Loop, terminal: Terminal, held: Held) -> EllipsoidDesign:
    """A design whose region holds a state. If need be, it contracts more slowly, or has other gains."""
    failure: FmjsError = InfeasibleError("No invariant ellipsoid holds x0.")
    own_gains = request.gains is None and request.sigma is None
    if reach(problem.slower(), loop, held) < 1:
        raise failure
    for attempt in (problem, problem.slower(), replace(problem.slower(), careful=True)):
        try:
            if reach(attempt, loop, held) < 1:
                continue
            return _expand(request, attempt, loop, terminal, held)
        except (SolverError, InfeasibleError) as error:
            failure = error
        # DPO's reach does not depend on the gains, but EMPC's does.
        if own_gains and request.cost_limit is None:
            try:
                return _expand(request, attempt, loop, terminal_holding(attempt, loop, held), held)
            except (SolverError, InfeasibleError) as error:
                failure = error
    raise failure


def _expand(request: Request, problem: Problem, loop: Loop, terminal: Terminal, held: Held | None) -> EllipsoidDesign:
    K, n = problem.gains_in(terminal.K), len(problem.T)
    limit = None if request.cost_limit is None else request.cost_limit / problem.unit
    with numerical("OP3 (the region)"):
        if request.method == "dpo":
            found = expand_dpo(problem, loop, K, limit, held)
        else:
            found = expand_empc(problem, loop, K, limit, held, request.horizon)
        law = np.concatenate([K, found.C], axis=3)
        F = loop.closed(law)
        Xi = np.zeros((*found.A_eta.shape[:3], *found.Q.shape[1:]))
        Xi[..., :n, :], Xi[..., n:, n:] = F[:, None, :, :n], found.A_eta
        P = symmetric(np.linalg.inv(found.Q))
        largest_ratio(P[:, None], P[:, None] - _expected(problem, Xi, P))  # raises unless the level decreases
    with numerical("OP4 (the cost bound)"):
        stage = F[:, :, n:].mT @ F[:, :, n:]
        Psi = bound_cost(problem, Xi, stage, found.Q, limit)
        try:
            Psi *= cost_factor(problem, Psi[:, None], _expected(problem, Xi, Psi), stage)
        except np.linalg.LinAlgError:
            Psi = bound_cost(problem, Xi, stage, found.Q, limit, rough=Psi)
            Psi *= cost_factor(problem, Psi[:, None], _expected(problem, Xi, Psi), stage)
        over_limit = 0 if limit is None else largest_ratio(Psi, P) / limit * (1 + SLACK)
        P *= max(1, overreach(problem, law, found.Q[:, None]), over_limit)
    return accepted(
        EllipsoidDesign(
            **request.common_fields(terminal.K),
            P_terminal=terminal.P,
            sigma=terminal.sigma,
            C=request.per_rule(problem.u_scale[:, None] * found.C, 1),
            A_eta=request.per_rule(found.A_eta, 2),
            P_region=problem.form_out(P),
            Psi=problem.unit * problem.form_out(Psi),
            cost_limit=request.cost_limit,
        )
    )


def _expected(problem: Problem, Xi: Array, M: Array) -> Array:
    return np.einsum("ij,ijcab->icab", problem.plant.P, Xi.mT @ M[:, None] @ Xi)
