"""When the conditions have no solution: why, and what to try. All advice is tried first, or says that it may help."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError, SolverError

from ..methods.cells.method import Cells
from ..methods.decay import contracts
from ..methods.ellipsoids.method import Dpo
from ..methods.method import Method
from ..methods.op2 import can_depend_on_rule
from ..methods.polytope.method import Polytope
from ..methods.request import Request
from ..models.model import Model
from ..plant.analysis import mean_square_radius, unchecked_motion
from ..plant.bounded import BoundedSystem
from ..plant.equations.plant import EquationPlant
from ..plant.plant import Plant
from .options import needs_every_path

CHECK_THE_INPUTS = "Check that the inputs enter the equations, and have an effect at the target."
NOT_LINEAR = ("memberships", "w_max", "x_error")  # the fields that a linearisation leaves out
TOO_FAST = 1e3  # of a growth per period, beyond which rounding would decide whether an input reaches it


def plain_obstacle(plant: BoundedSystem, guarantee: str) -> str | None:
    """A mode, or a pair of modes in turn, that grows where no input reaches. No controller at all can help then."""
    always = guarantee == "every-path"
    any_blend = plant.memberships is None and plant.rules > 1
    blends = (
        {f" under rule {h + 1}": np.eye(plant.rules)[h] for h in range(plant.rules)}
        if any_blend
        else {"": plant.at_origin()}
    )
    cycles = [(i,) for i in range(plant.modes)] + [(i, j) for j in range(min(plant.modes, 20)) for i in range(j)]
    for where, theta in blends.items():
        A, B = plant.blend(theta)
        for cycle in cycles:
            chance = plant.transitions.high[cycle, np.roll(cycle, 1)].prod()
            growth, where_in = unchecked_motion(A[list(cycle)], B[list(cycle)]) if chance else (0, [])
            if (1 if always else chance) * growth**2 >= 1:
                modes = " and ".join(str(i + 1) for i in cycle)
                subject = f"Mode {modes} has" if len(cycle) == 1 else f"Modes {modes} in turn have"
                lasting = (
                    "can last for ever" if always or chance == 1 else f"can repeat with the probability {chance:.4g}"
                )
                states = " and ".join(plant.labels[k] for k in where_in)
                change = f"grows by {growth:.6g} each time" if growth > 1 + 1e-6 else "does not decay"
                return f"{subject} a motion in {states}{where} that no input reaches, {change}, and {lasting}."
    return None


def explain(request: Request, reason: str | None = None) -> InfeasibleError:
    """The error for a request without a solution. A `reason` is one that no method gets round."""
    sentences = [request.method.obstacle(request), *filter(None, [reason])]
    if request.can_narrow and reason is None:
        sentences.append("Narrowing the sector towards the origin does not help.")
    advice = list(_advice(request, reason is None)) or [
        f"The open loop has the mean-square radius {mean_square_radius(request.model.actual):.5g}. Wider bounds and "
        "other weights cannot help: check A, B and P, and try more inputs or rules that differ less."
    ]
    return InfeasibleError(sentences[0], " ".join(sentences[1:] + advice))


def after_a_failure(request: Request) -> str:
    """What to try when the solver gave no verdict."""
    changes = {
        "solver='clarabel'": request.solver != "clarabel",
        "method='dpo'": request.method.name != Dpo.name,
        "other gains or none": request.gains is not None,
        "the default sigma": request.sigma is not None,
        "no cost_limit": request.cost_limit is not None,
        "tighter bounds or a smaller cap": True,
    }
    others = f"It may help to try: {', '.join(change for change, applies in changes.items() if applies)}."
    unsolved = not contracts(request, request.posed()) if request.method.begins_with_op2 else False
    found = f"No gains were found that contract one ellipsoid per mode. {' '.join(_advice(request, True))}"
    return found.strip() if unsolved else others


def _advice(request: Request, other_methods: bool) -> Iterator[str]:
    model, method = request.model.actual, request.method
    if not method.begins_with_op2:
        request = replace(request, gains=None)

    def solvable(per_rule: bool = False, on: Model = model, **changes: Any) -> bool:
        with suppress(FmjsError):  # given gains may not suit the change
            changed = Request.on(request, on, **changes).checked()
            return bool(contracts(changed, changed.posed(), per_rule))
        return False

    if model.hides_mode and request.gains is None and solvable(on=model.replace(detector=None)):
        yield "Gains exist if the mode is seen, so the detector is the obstacle: it must tell more modes apart."
    known = dict.fromkeys(("P_min", "P_max", "P_vertices"))
    if not model.transitions.known and solvable(on=model.replace(**known)):
        yield "Gains exist for the nominal P, so the set of probabilities is too wide."
    relaxes = request.guarantee == "every-path" and model.modes > 1 and not needs_every_path(model)
    if relaxes and solvable(guarantee="mean-square"):
        change = (
            "method='dpo' with guarantee='mean-square'" if method.allows.only_guarantee else "guarantee='mean-square'"
        )
        yield f"By these conditions the plant can be stabilised only in mean square: try {change}."
    if not other_methods:
        return
    own_rules: dict[str, Any] = {"controller_rules": None, "controller_memberships": None}
    if not request.matched and model.rules > 1 and solvable(premises="matched", **own_rules):
        yield "Try premises='matched', for which a solution exists."
    if request.sectors == "given" and model.memberships is not None and model.rules > 1:
        A, B = model.blend(model.at_origin())
        linear = Model.of(model.plant.centred().replace(A=A[:, None], B=B[:, None], **dict.fromkeys(NOT_LINEAR)))
        if solvable(on=linear, premises="unmatched", **own_rules):
            yield "Try sectors='auto': narrower bounds help, since the plant has a design near the origin."
    if request.gains is not None:
        if not model.hides_mode:
            yield f"The worst pair of rules has the mean-square radius {mean_square_radius(model, request.gains):.5g}."
        if solvable(gains=None):
            yield "Try without gains, since others have a solution."
        return
    if method.begins_with_op2 and can_depend_on_rule(request.posed()) and solvable(per_rule=True):
        yield "OP2 does have a solution with one ellipsoid per rule, which only method='online' can use."
    for name in may_reach_further(request):
        yield f"method={name!r} may still find a set that no ellipsoid matches."


def without_a_linear_gain(obstacle: str, cells_failed: bool) -> FmjsError:
    """Only the cells under a disturbance can do without one, and their failure proves nothing."""
    if cells_failed:
        return SolverError(f"{obstacle} The cells found no set that withstands the disturbance. {CHECK_THE_INPUTS}")
    return InfeasibleError(f"{obstacle} The design needs a linear gain there. {CHECK_THE_INPUTS}")


def in_the_linearisation(plant: EquationPlant, guarantee: str) -> str | None:
    """Why no linear gain stabilises a plant with equations at its target."""
    (A, B), slopes = plant.linearised(), plant.derivation.slopes_at_the_target()
    if (slopes.radius <= 1e-9 * np.abs(slopes.middle).max()).all():  # a blend of rules leaves specks in place of zeros
        steps = plant.flows()[0].held(np.where(np.abs(slopes.middle) > slopes.radius, slopes.middle, 0))
        A, B, _ = np.split(steps, [plant.states, plant.states + plant.inputs], axis=2)
    if np.abs(np.linalg.eigvals(A)).max() > TOO_FAST:
        return None
    obstacle = plain_obstacle(Plant(A[:, None], B[:, None], plant.P, labels=plant.labels), guarantee)
    return obstacle and f"The plant's linearisation at its target cannot be stabilised. {obstacle}"


def may_reach_further(request: Request) -> list[str]:
    """The methods to suggest where the request's own has no design, or misses the start."""
    if request.guarantee != "every-path" and request.model.actual.modes > 1:
        return []
    others: list[Method] = [Polytope()] if request.model.memberships is None else [Polytope(), Cells()]
    return [
        other.name
        for other in others
        if other.name != request.method.name and not (other.objection(request.plant) or other.objection_to(request))
    ]
