"""The entry point of offline design. It imports cvxpy only when called."""

from dataclasses import replace
from typing import Any

from ..design.base import Design
from ..design.request import Request
from ..errors import InfeasibleError, SolverError
from ..methods import METHODS
from ..model.plant import Plant
from ..progress import ticking
from ..simulation.risk import warn_of_divergence
from .attempt import attempt
from .ladder import Found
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
    sectors: str = "auto",
    progress: bool = True,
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
    sectors
        "given" designs for any blend of the plant's rules. "narrow" keeps the region within a box, and designs for
        the weights that occur there. "auto" narrows if the given rules have no design.
    progress
        Show the stage and the time on work that takes more than two seconds.

    Warns
    -----
    FmjsWarning
        If trial runs of a mean-square design from the plant's x0 diverge.

    Raises
    ------
    InfeasibleError
        If the conditions have no solution, at any margin and for any weights.
        The message names the stage and what to try.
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
        sectors=sectors,
        progress=progress,
    )
    design = design_for(request)
    warn_of_divergence(design)
    return design


def design_for(request: Request) -> Design:
    """`synthesize`, without its trial runs."""
    from ..lmi.solver import require

    require(request.solver)
    with ticking(f"Designing {METHODS[request.method].design.label}", request.progress):
        request, found = _on_the_best_sector(request)
        return replace(found.design, notes=(*found.design.notes, *notes(request, found)))


def _on_the_best_sector(request: Request) -> tuple[Request, Found]:
    from .diagnosis import after_a_failure, explain, plain_obstacle
    from .narrowing import can_narrow, narrowed_design

    if reason := plain_obstacle(request):
        raise explain(request, reason)
    try:
        given = attempt(request)
    except (InfeasibleError, SolverError) as error:
        if can_narrow(request) and (narrow := narrowed_design(request, None)):
            return narrow
        if isinstance(error, InfeasibleError):
            raise explain(request) from None
        raise SolverError(f"{error} This does not show that no design exists. {after_a_failure(request)}") from None
    if can_narrow(request) and request.narrows:
        # A region that is found online has no known extent to build on.
        return narrowed_design(request, None if given.design.solves_online else given) or (request, given)
    return request, given
