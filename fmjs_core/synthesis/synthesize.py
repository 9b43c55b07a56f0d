"""The entry point of offline design. It imports cvxpy only when called."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, show
from ..design.base import Design
from ..design.request import Request
from ..errors import FmjsError, InfeasibleError, SolverError
from ..lmi.problem import Problem, pose
from ..methods import METHODS
from ..model.plant import Plant
from .ladder import Found, climb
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
    design, problem = _design(request)
    if request.cap is None and _misses_start(design, request) and _capped(design, problem).any():
        with suppress(FmjsError):  # the cap is ours, so it must not be what keeps x0 out
            wider = _design(replace(request, cap=10 * np.where(np.isfinite(problem.caps), problem.caps, 1)))
            if not _misses_start(wider.design, request):
                design, problem = wider
    return replace(design, notes=(*design.notes, *_notes(design, request, problem)))


def _design(request: Request) -> Found:
    """The design with the largest region; among those that hold the start, if one does."""
    from ..lmi.solver import require
    from .diagnosis import explain

    require(request.solver)
    method, posed = METHODS[request.method], pose(request.plant, request.guarantee, request.solver, request.cap)
    try:
        design, problem = climb(request, posed, lambda rung: method.largest(request, rung), holding=False)
    except InfeasibleError:
        raise explain(request, posed.slower()) from None
    except SolverError as error:
        advice = "This does not show that no design exists. Try another sigma, cap or solver."
        raise SolverError(f"{error} {advice}") from None
    if _misses_start(design, request):
        try:
            return climb(request, problem, lambda rung: method.holding(request, rung, design), holding=True)
        except InfeasibleError:
            pass
        except SolverError as error:
            design = replace(design, notes=(f"The search for a design that holds x0 was inconclusive. {error}",))
    return Found(design, problem)


def _misses_start(design: Design, request: Request) -> bool:
    """A region that is found online is not shaped offline."""
    shaped = request.start is not None and not design.solves_online
    return shaped and not design.contains(request.start, design.plant.mode0)


def _capped(design: Design, problem: Problem) -> Array:
    """The states along which the region reaches its cap; if it is found online, all along which it might."""
    if design.solves_online:
        return np.isfinite(problem.caps)
    return np.max([design.extent(i) for i in range(design.plant.modes)], axis=0) > 0.95 * problem.caps


def _notes(design: Design, request: Request, problem: Problem) -> Iterator[str]:
    """Where the design is not what the plant's own fields alone would suggest."""
    if (capped := _capped(design, problem)).any():
        caps = ", ".join(f"|x{k + 1}| <= {problem.caps[k]:.4g}" for k in np.flatnonzero(capped))
        yield f"The region is capped at {caps}, where it would be unbounded or huge. Set x_max or cap to change that."
    for row in problem.fence:
        largest = row[np.abs(row).argmax()]
        yield (
            f"The region is kept to |{show(np.round(row / largest, 6))} x| <= {1 / abs(largest):.5g}, "
            "beyond which the memberships are no convex blend."
        )
    if _misses_start(design, request):
        yield (
            "No design of this kind was found that holds x0. A larger region may come from premises='matched', "
            "method='polytope', guarantee='mean-square', wider bounds or a higher cost_limit."
        )
    if request.distinct_rules > 1 and not request.matched and request.controller_memberships is None:
        yield "No controller_memberships were given, so the controller weighs its rules equally."
