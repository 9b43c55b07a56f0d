"""A check of gains that the user supplies."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.errors import InfeasibleError, PlantError, SolverError
from fmjs_core.model.riccati import radius
from fmjs_core.verifier import Check

from ..design.report import Report
from ..methods.request import Request
from ..models.model import Model
from ..plant.analysis import gain_array
from ..plant.plant import Plant, check_that_it_is_a_plant
from ..proof.claims import with_scope
from ..proof.verifier import Cover, terminal_checks
from ..support.checks import suggests_keywords
from .kinds import model_of_every_step
from .options import checked_options


@suggests_keywords
def check_gains(
    plant: Plant | Model,
    gains: Any,
    premises: str = "unmatched",
    guarantee: str = "mean-square",
    solver: str = "clarabel",
) -> Report:
    """Look for a certificate (Lemma 1) that u = gains x is stabilising for every blend of the rules.

    The report is `ok` if one was found and verified. It also gives the mean-square radius of each pair of
    rules that can meet: a radius of 1 or more proves that the gains are not stabilising.

    Parameters
    ----------
    plant : Plant
    gains : array_like, shape (modes, controller rules, inputs, states)
        Axes of length 1 may be left out.
    premises, guarantee, solver : str
        As in `synthesize`.

    Returns
    -------
    Report

    Examples
    --------
    >>> plant = fmjs.Plant(A=2, B=1)
    >>> fmjs.check_gains(plant, -1.5).ok, fmjs.check_gains(plant, -0.5).ok
    (True, False)
    """
    from ..methods.decay import contracts
    from ..methods.op2 import can_depend_on_rule, terminal_set

    check_that_it_is_a_plant(plant.plant if isinstance(plant, Model) else plant)
    for field in {"w_max", "x_error", "detector"} & set(plant.uncertainties()):
        raise PlantError(f"check_gains cannot allow for the plant's {field}. Use synthesize(plant, gains=...).")
    model = plant if isinstance(plant, Model) else model_of_every_step(plant)
    keywords = {"guarantee": guarantee, "premises": premises, "gains": gain_array(model, gains), "solver": solver}
    request = Request.on(checked_options(model.plant, **keywords), model).checked()
    K = request.gains
    pairs = [(h, v) for h, v in np.ndindex(model.rules, K.shape[1]) if h == v or not request.matched]
    radii = np.array([radius(model.A[:, h] + model.B[:, h] @ K[:, v], model.P) for h, v in pairs])
    cases = [f"all modes, rule {h + 1}, controller rule {v + 1}" for h, v in pairs]
    checks = [Check("mean-square radius below 1", cases, 1 - radii[None])]
    notes = [f"The worst pair of rules has the mean-square radius {radii.max():.5g}."]
    if radii.max() < 1:
        problem = request.posed()
        problem = replace(problem, margin=min(problem.margin, (1 - radii.max()) / 20))
        try:
            found = terminal_set(request, problem, problem.loop, can_depend_on_rule(problem))
            cover = Cover.of(model, K.shape[1], request.premises)
            checks += terminal_checks(model, cover, request.guarantee, found)
        except (InfeasibleError, SolverError):
            if contracts(request, problem, can_depend_on_rule(problem)) is not False:
                raise
            checks.append(Check("a quadratic certificate exists", ["all modes"], np.array([[-1.0]])))
            notes.append("The lack of a certificate does not prove that the gains fail.")
    always = request.guarantee == "every-path"
    return Report(
        f"Gains for {model.name} ({request.guarantee}, {request.premises})",
        checks,
        *with_scope(
            model,
            "Without bounds, the closed loop is mean-square stable for every convex blend of the rules."
            + (" A set around the origin is invariant on every path, within all bounds." if always else ""),
            f"That the bounds hold {'outside that set' if always else 'on every run'}.",
        ),
        (*notes, *model.plant.model_notes()),
    )
