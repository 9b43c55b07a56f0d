"""The entry point of offline design. It imports cvxpy only when called."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError, suggests_keywords

from ..design.acceptance import accepted
from ..design.base import Design
from ..design.request import Request
from ..methods import METHODS
from ..model.plant import Plant
from ..simulation.risk import warn_of_divergence
from ..support.progress import ticking
from .attempt import attempt, misses_start
from .ladder import Found
from .notes import notes
from .options import checked_request
from .tolerable_disturbance import tolerable_share, too_disturbed
from .tuning import cheapest


@suggests_keywords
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
    law: str = "own",
    resolution: Any = None,
    progress: bool = True,
) -> Design:
    """Design a controller (the paper's Algorithm 1). The result has passed `verify()`.

    Parameters
    ----------
    plant : Plant
    method
        "dpo", the paper's, or its baselines "empc" and "online". "polytope" and "cells" have larger regions, and "auto"
        takes the best that suits the plant. These three are always every-path.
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
        the weights that occur there. "auto" narrows an every-path design where that enlarges it, and any design if the
        given rules have none.
    law
        "filter" gives an every-path DPO or EMPC design a safety filter around a good input, in place of Algorithm 2.
    resolution
        The cells per mode of method="cells": their number, or one number per state.
    progress
        Show the stage and the time on work that takes more than two seconds.

    Returns
    -------
    Design

    Warns
    -----
    FmjsWarning
        If trial runs of a mean-square design from the plant's x0 diverge.

    Raises
    ------
    InfeasibleError
        If the conditions have no solution, at any margin and for any weights.
        The message names the stage and what to try; under a disturbance, the largest `share` of it that has a design.
    SolverError
        If the solver failed, which proves nothing.

    Examples
    --------
    >>> arm = fmjs.robot_arm()
    >>> round(fmjs.synthesize(arm).area(0))  # the paper's design
    91
    >>> safe = fmjs.synthesize(arm, guarantee="every-path", premises="matched")
    >>> round(safe.area(0)), safe.contains(arm.x0, 0)
    (56, True)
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
        law=law,
        resolution=resolution,
        progress=progress,
    )
    design = design_for(request)
    warn_of_divergence(design)
    return design


def design_for(request: Request, finds_tolerable_share: bool = True) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not."""
    from fmjs_core.lmi.solver import require

    from .narrowing import can_narrow

    require(request.solver)
    method, designs, failures = METHODS[request.method], list[Design](), list[FmjsError]()
    with ticking("Designing", request.progress):
        for candidate in method.candidates(request, designs):
            try:
                designs.append(_finished(*_on_the_best_sector(candidate)))
            except FmjsError as error:
                failures.append(error)
        if not designs:  # only if every candidate is ruled out is there a verdict
            failure = next((error for error in failures if not isinstance(error, InfeasibleError)), failures[0])
            has_design = partial(_has_design, request)
            if request.plant.disturbed and not all(isinstance(each, PlantError) for each in failures) and has_design(0):
                share = tolerable_share(has_design) if finds_tolerable_share else None
                raise too_disturbed(request.plant, failure, can_narrow(request), share)
            raise failure
    best = max(designs, key=lambda design: (not misses_start(design, request), design.size()))
    if best.method == request.method:
        return best
    tried = ", ".join(f"{design.label} {design.area(design.model.mode0):.4g}" for design in designs)
    note = f"method={request.method!r} chose method={best.method!r} with premises={best.premises!r}. Areas: {tried}."
    return replace(best, notes=(note, *best.notes))


def _has_design(request: Request, share: float) -> bool:
    """Whether there is a design for this share of the disturbance."""
    from .narrowing import can_narrow, narrowed_design

    request = replace(request, plant=request.plant.replace(w_max=share * np.asarray(request.plant.w_max)))
    for candidate in METHODS[request.method].candidates(request, []):
        with suppress(FmjsError):
            attempt(candidate)
            return True
        with suppress(FmjsError):
            if can_narrow(candidate) and narrowed_design(candidate, None):
                return True
    return False


def _finished(request: Request, found: Found) -> Design:
    design = METHODS[request.method].finished(request, found.problem, found.design)
    design = cheapest([design, *(design.alternatives() if request.gains is None else [])], request.hold_x0)
    design = design if design is found.design else accepted(design)
    return replace(design, notes=(*design.notes, *notes(request, Found(design, found.problem))))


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
    if given.design.solves_online and request.sectors == "narrow" and can_narrow(request):
        return narrowed_design(request, None) or (request, given)  # its region has no known extent to build on
    if can_narrow(request) and request.narrows and not given.design.solves_online:
        return narrowed_design(request, given) or (request, given)
    return request, given
