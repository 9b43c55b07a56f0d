"""The entry point of offline design. It imports cvxpy only when called."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import show
from ..designs.base import Design
from ..errors import InfeasibleError, SolverError
from ..lmi.problem import Problem, pose
from ..model.plant import Plant
from .request import Request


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
    request = Request(**locals())
    from ..lmi.solver import require
    from . import diagnosis, ellipsoid, online, polytope

    if request.method == "polytope":
        polytope.check_size(request)
    require(request.solver)
    builders: dict[str, Callable[[Request, Problem], Design]] = {
        "dpo": ellipsoid.design_ellipsoid,
        "empc": ellipsoid.design_ellipsoid,
        "online": online.design_online,
        "polytope": polytope.design_polytope,
    }
    build, problem = builders[request.method], pose(plant, request.guarantee, request.solver, request.cap)
    try:
        return _annotated(build(request, problem), request, problem)
    except (InfeasibleError, SolverError) as error:
        failure = error
    slower, uses_lmis = problem.slower(), request.method != "polytope"
    if uses_lmis and diagnosis.contracts(request, slower) is False:
        raise diagnosis.explain(request, slower)
    for retry in (
        [replace(problem, careful=True), slower, replace(slower, careful=True)] if uses_lmis else [slower]
    ):
        with suppress(InfeasibleError, SolverError):
            return _annotated(build(request, retry), request, retry)
    if not uses_lmis and isinstance(failure, InfeasibleError):
        raise diagnosis.explain(request, slower)
    raise SolverError(
        f"{failure} This does not show that no design exists. Try another sigma, cap or solver."
    )


def _annotated(design: Design, request: Request, problem: Problem) -> Design:
    """Say where the region is not what the plant's own bounds alone would give."""
    plant, notes = design.plant, list(design.notes)
    if request.method == "online":
        capped = np.isfinite(problem.caps)
        lead = "Where it would be unbounded, the region"
    else:
        capped = np.max([design.extent(i) for i in range(plant.modes)], axis=0) > 0.95 * problem.caps
        lead = "The region is unbounded or very large in some direction, so it"
    if capped.any():
        caps = ", ".join(f"|x{k + 1}| <= {problem.caps[k]:.4g}" for k in np.flatnonzero(capped))
        notes.append(f"{lead} is capped at {caps}. Set x_max or cap to change that.")
    for row in problem.fence:
        size = np.abs(row).max()
        notes.append(
            f"The region is kept to |{show(np.round(row / row[np.abs(row).argmax()], 6))} x| <= {1 / size:.5g}, "
            "beyond which the memberships are no convex blend."
        )
    if (
        request.start is not None
        and request.method != "online"
        and not design.contains(plant.x0, plant.mode0)
    ):
        notes.append(
            "No design of this kind was found that holds x0. A larger region may come from premises='matched', "
            "method='polytope', guarantee='mean-square', wider bounds or a higher cost_limit."
        )
    if request.distinct_rules > 1 and not request.matched and request.controller_memberships is None:
        notes.append("No controller_memberships were given, so the controller weighs its rules equally.")
    return replace(design, notes=tuple(notes))
