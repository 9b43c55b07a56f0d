"""The entry point of offline design. It imports cvxpy only when called."""

from dataclasses import replace
from typing import Any

from ..design.base import Design
from ..design.request import Request
from ..model.plant import Plant
from .attempt import attempt
from .notes import notes
from .options import checked_request


def synthesize(
    plant: Plant,
    method: str = "dpo",
    guarantee: str = "mean-square",
    premises: str = "unmatched",
    *,
    gains: Any = None,
    controller_rules: int | None = None,
    controller_memberships: Any = None,
    sigma: float | None = None,
    cost_limit: float | None = None,
    horizon: int = 5,
    hold_x0: bool = True,
    cap: Any = None,
    solver: str = "clarabel",
) -> Design:
    """Design a controller (the paper's Algorithm 1). The result has passed `verify()`.

    Parameters
    ----------
    method
        "dpo", the baselines "empc" and "online", or "polytope", which is always every-path.
    guarantee
        "mean-square", the paper's, or "every-path", under which no run leaves the region.
    premises
        "unmatched" allows any controller memberships. "matched" uses the plant's own.
    gains
        Terminal gains u = K x in place of OP2's: [mode, controller rule, input, state].
    controller_rules, controller_memberships
        The number and the shape of unmatched controller rules. Without memberships they weigh equally.
    sigma
        The cost level of the terminal set. By default it follows from the plant's Riccati solution.
    cost_limit
        A limit on `cost_bound` over the whole region, which trades region for performance.
    horizon
        The length of EMPC's perturbation sequence.
    hold_x0
        Make the region hold the plant's x0, if any design of this kind can.
    cap
        How far the region may reach along each state that has no bound of its own.
    solver
        "clarabel", "mosek" or "scs".

    Raises
    ------
    InfeasibleError
        If the conditions have no solution. The message names the stage and what to try.
    SolverError
        If the solver failed, which proves nothing.
    """
    request = checked_request(
        plant,
        method=method,
        guarantee=guarantee,
        premises=premises,
        gains=gains,
        controller_rules=controller_rules,
        controller_memberships=controller_memberships,
        sigma=sigma,
        cost_limit=cost_limit,
        horizon=horizon,
        hold_x0=hold_x0,
        cap=cap,
        solver=solver,
    )
    return design_for(request)


def design_for(request: Request) -> Design:
    found = attempt(request)
    return replace(found.design, notes=(*found.design.notes, *notes(request, found)))
