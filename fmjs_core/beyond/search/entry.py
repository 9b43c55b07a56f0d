"""A design for any plant. One with equations is designed on its derived model, and then put in its coordinates."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import InfeasibleError, PlantError, SolverError

from ..certificates.cells.layout import MAX_INPUTS, MAX_STATES, MOST_PER_MODE, USUAL_CELLS
from ..certificates.targets.apart import cells_of, on_common_cells
from ..certificates.targets.certificate import TargetCertificate, parts_for
from ..design.design import Design
from ..design.request import Request
from ..dynamics.display import equilibria
from ..dynamics.plant import EquationPlant
from ..models.flow.enclosing import Enclosing
from ..plant.plant import Plant
from ..support.progress import ticking
from .balanced_weights import for_the_best_weights
from .on_the_flow import Search
from .options import checked_request
from .search import design_for
from .target_notes import notes

SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)  # of the bounds, in search of terms in the inputs that are narrow enough
TOO_FAST = 1e3  # of a growth per period, beyond which rounding would decide whether an input reaches it
UNMATCHED = (
    "The premises are unmatched, since the weights of the rules change within a period, or are not known exactly."
)


def designed(plant: Plant, finds_tolerable_share: bool = True, **options: Any) -> Design:
    """`synthesize`, without its trial runs."""
    if isinstance(plant, EquationPlant) and plant.derivation.outdated:
        plant = plant.replace()
    request = checked_request(plant, **options)
    design_for_plant = partial(_designed, finds_tolerable_share=finds_tolerable_share, options=options)
    design = for_the_best_weights(plant, request, design_for_plant)
    missed = design.notes_on_the_start() if request.hold_x0 else ()
    return replace(design, notes=(*design.notes, *missed)) if missed else design


def _designed(plant: Plant, finds_tolerable_share: bool, options: dict[str, Any]) -> Design:
    if not isinstance(plant, EquationPlant):
        return design_for(checked_request(plant, **options), finds_tolerable_share)
    request = checked_request(plant, **options)
    if options.get("controller_memberships") is not None:
        raise PlantError("controller_memberships are for a plant given by matrices. Design for plant.centred().")
    if plant.derivation.apart:
        options = _options_apart(plant, request, options)
    if plant.needs_enclosing:
        return _on_the_flow(plant, checked_request(plant, **options), options)
    narrows, failures = any(rules.terms.unknown for rules in plant.derivation.rules), []
    for share in SHARES if narrows else SHARES[:1]:
        try:
            return _on_share(plant, request.method, share, options, finds_tolerable_share and share == 1)
        except (InfeasibleError, SolverError) as error:
            failures.append(error)
    raise failures[0]


def _on_share(plant: EquationPlant, method: str, share: float, options: dict[str, Any], advises: bool) -> Design:
    parts = parts_for(plant, method, "", share, None)
    designs = [design_for(checked_request(part.plant, **options), advises) for part in parts]
    with ticking("Designing", options.get("progress", True)):
        return _joined(plant, designs, share, None)


def _on_the_flow(plant: EquationPlant, request: Request, options: dict[str, Any]) -> Design:
    _check_stabilisable(plant, request)
    with ticking("Designing", request.progress):
        designs = [Search(plant, flow, request, options).design() for flow in plant.flows()]
        if options.get("premises") == "matched":
            designs = [replace(design, notes=(*design.notes, UNMATCHED)) for design in designs]
        rooms = [cast(Enclosing, design.plant).room for design in designs]
        return _joined(plant, designs, 1.0, np.array([[room.low, room.high] for room in rooms]))


def _check_stabilisable(plant: EquationPlant, request: Request) -> None:
    from .diagnosis import plain_obstacle  # needs cvxpy, which importing the package must not

    A, B = plant.linearised()
    if plant.disturbed or np.abs(np.linalg.eigvals(A)).max() > TOO_FAST:
        return
    if obstacle := plain_obstacle(Request(Plant(A[:, None], B[:, None], plant.P), guarantee=request.guarantee)):
        raise InfeasibleError(
            f"The plant's linearisation at its target cannot be stabilised, which every method needs. {obstacle} Check "
            "that the inputs enter the equations, and have an effect at the target."
        )


def _joined(plant: EquationPlant, designs: list[Design], share: float, rooms: Array | None) -> Design:
    if plant.derivation.apart:
        common = on_common_cells(plant, cells_of(designs))
        designs = [Design.holding(cells, design.notes) for cells, design in zip(common, designs)]
    design = TargetCertificate.of(plant, designs, share, rooms)
    if not (report := design.verify()).ok:
        raise SolverError(
            f"The design for the derived model fails for the equations: {report.failures[0].name}. If the target is "
            "far from 0 beside the size of the region, measure the states from a value near it."
        )
    return replace(design, notes=tuple(notes(design)))


def _options_apart(plant: EquationPlant, request: Request, options: dict[str, Any]) -> dict[str, Any]:
    if request.method not in ("auto", "cells") or plant.states > MAX_STATES or plant.inputs > MAX_INPUTS:
        raise PlantError(
            f"The modes rest at different states. {equilibria(plant.derivation)} Only method='auto' or 'cells' can "
            f"allow for that, with up to {MAX_STATES} states and {MAX_INPUTS} inputs. For one mode alone, design for "
            "plant.centred(mode)."
        )
    usual = min(USUAL_CELLS // plant.modes, MOST_PER_MODE[plant.states])
    return options | {"method": "cells", "resolution": usual if request.resolution is None else request.resolution}
