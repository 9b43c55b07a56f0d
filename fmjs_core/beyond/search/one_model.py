"""One method on one model: the choice of its sector, what is built on that design, and its built-in input."""

from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.model.riccati import radius, reference

from ..certificates.cells.certificate import CellCertificate
from ..certificates.method import Request
from ..design.design import Design, accepted
from ..models.flow.enclosing import Enclosing
from ..simulation.simulator import simulate
from ..support.progress import report_stage
from .attempt import Found, attempt
from .diagnosis import after_a_failure, explain, plain_obstacle
from .narrowing import narrowed_design
from .notes import notes

RUNS, MAX_STEPS, DEPTH = 48, 1500, 0.7  # of the trial runs
WORTHWHILE = 0.01  # the share of their cost that a later built-in input must save


def design_on(request: Request) -> Design:
    """With the notes on where it is not what the model alone would suggest."""
    if (design := request.how.outright(request)) is not None:
        return design
    request, found = _on_the_best_sector(request)
    design = request.how.finished(request, found.problem, found.design)
    if isinstance(design.certificate, CellCertificate) and isinstance(design.plant, Enclosing):
        return design  # these cells owe nothing to the model, and are verified on the equations
    design = _cheapest([design, *(design.alternatives() if request.gains is None else [])], request.hold_x0)
    design = design if design is found.design else accepted(design)
    return replace(design, notes=(*design.notes, *notes(request, Found(design, found.problem))))


def _on_the_best_sector(request: Request) -> tuple[Request, Found]:
    if reason := plain_obstacle(request):
        raise explain(request, reason)
    try:
        given = attempt(request)
    except (InfeasibleError, SolverError) as error:
        if request.can_narrow and (narrow := narrowed_design(request, None)):
            return narrow
        if isinstance(error, InfeasibleError):
            raise explain(request) from None
        raise SolverError(f"{error} This does not show that no design exists. {after_a_failure(request)}") from None
    if given.design.solves_online and request.sectors == "narrow" and request.can_narrow:
        return narrowed_design(request, None) or (request, given)  # its region has no known extent to build on
    if request.can_narrow and request.narrows and not given.design.solves_online:
        return narrowed_design(request, given) or (request, given)
    return request, given


def _cheapest(candidates: list[Design], from_start: bool) -> Design:
    """Of designs that differ in their built-in input alone, by trial runs. The guarantee does not depend on it."""
    first, plant = candidates[0], candidates[0].model
    if len(candidates) == 1:
        return first
    mode, detector = first.plant.mode0 if from_start else 0, first.plant.detector
    told = None if detector is None else int(detector[mode].argmax())
    starts = DEPTH * first.boundary(
        mode if told is None else told, RUNS if first.plant.modes > 1 and plant.inputs == 1 else RUNS // 4
    )
    if from_start and plant.x0 is not None and plant.x0.any() and first.holds_start():
        starts[::2] = plant.x0
    A, B = plant.blend(plant.at_origin())
    lq = reference(plant, A, B)
    steps = int(np.clip(10 / max(1 - radius(A + B @ lq.K, plant.P), 1e-9), 40, MAX_STEPS))

    def log_cost(design: Design) -> Array:
        report_stage("trial runs")
        runs = simulate(design, starts, mode, steps=steps, readings=told, keep="summary", progress=False)
        return np.log(runs.cost + quadratic(lq.X.mean(axis=0), runs.x_final) + 1e-300).mean()

    costs = np.array([log_cost(design) for design in candidates])
    return candidates[int(np.argmax(costs <= costs.min() + WORTHWHILE))]
