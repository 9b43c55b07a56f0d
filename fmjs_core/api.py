"""`synthesize`, which joins the parts. It imports cvxpy only when called.

For the paper's method it runs `algorithms.offline.algorithm1`. What `beyond.search` wraps around that is the check
of the options, the retries, the search for a sector, the proof of the memberships and the diagnosis of a failure.
"""

from typing import Any

from .beyond.design.design import Design
from .beyond.methods.method import Method
from .beyond.plant.plant import Plant
from .beyond.proof.certificate import Certificate
from .beyond.search.search import designed
from .beyond.simulation.risk import warn_of_divergence
from .beyond.support.checks import suggests_keywords


@suggests_keywords
def synthesize(
    plant: Plant,
    method: str | Method | type[Certificate] | None = None,
    guarantee: str | None = None,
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
    op3_weight: float | None = None,
    progress: bool = True,
    effort: float | None = None,
) -> Design:
    """Design a controller. The result has passed `verify()`.

    With neither `method` nor `guarantee`, it keeps the bounds on every path. It is then that of "auto", or of
    every-path DPO-MPC if an option is given that only DPO-MPC takes. The paper's is ``method="dpo"``.

    Parameters
    ----------
    plant : Plant
    method
        "dpo", the paper's, or its baselines "empc" and "online". "polytope" and "cells" have larger regions, and
        "slopes" takes many states. "auto" takes the best that suits the plant, and "planned" adds a plan for any start
        that this misses. These five are always every-path. A method of your own is a `Method`, or a subclass of
        `Certificate` with a class method `find`. If it gives a law of its own and no check of that, its design promises
        nothing, and fails `verify()`.
    guarantee
        "mean-square", the paper's, or "every-path", under which no run leaves the region. Given alone, it is for
        "dpo". A method that can give either has "mean-square" unless you say.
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
        Make the region hold the plant's x0, if any design of this kind can. Failing that, "auto" plans for it.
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
    op3_weight
        DPO-MPC's OP3 maximises (1 - w) log det L + w log det M, and this is w, to three decimals. Less gives a larger
        region and a higher cost. The paper has 0. The default is 1/5 in mean square, and 1/64 on every path.
    progress
        Show the stage and the time on work that takes more than two seconds.
    effort
        Multiplies the work that method="auto" and "planned" may spend. The default is 1.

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
    >>> round(fmjs.synthesize(arm, "dpo").area(0))  # the paper's design
    91
    >>> safe = fmjs.synthesize(arm, guarantee="every-path", premises="matched")
    >>> round(safe.area(0)), safe.contains(arm.x0, 0)
    (56, True)
    """
    design = designed(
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
        op3_weight=op3_weight,
        effort=effort,
        progress=progress,
    )
    if design.guarantee == "mean-square":
        warn_of_divergence(design)
    return design
