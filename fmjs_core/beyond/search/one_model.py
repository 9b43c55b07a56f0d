"""One method on one model: the choice of its sector, and of its built-in input."""

from dataclasses import dataclass

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.model.riccati import radius, reference

from ..design.design import Design
from ..methods.request import Found, Request
from ..proof.certificate import Certificate
from ..simulation.simulator import simulate
from ..support.budget import OutOfWork, limited_to, work_left
from ..support.progress import report_stage
from .attempt import attempt
from .diagnosis import after_a_failure, explain, plain_obstacle
from .model_notes import notes_on_the_model
from .narrowing import narrowed_design

OF_A_NARROWER_SECTOR = 0.4  # the share of the work that is left, once the given rules have a design
RUNS, MAX_STEPS, DEPTH = 48, 1500, 0.7  # of the trial runs
WORTHWHILE = 0.01  # the share of their cost that a later built-in input must save


@dataclass(frozen=True)
class SectorSearch:
    """What a method's `design` is given. See `OneModel`."""

    advises: bool  # after a failure. That takes further solves, and nobody reads it if another method has a design

    def best(self, request: Request) -> Found:
        if reason := plain_obstacle(request.model.actual, request.guarantee):
            raise explain(request, reason)
        try:
            given = attempt(request)
        except (InfeasibleError, SolverError) as error:
            if request.can_narrow and (narrow := narrowed_design(request, None)):
                return narrow
            if not self.advises:
                raise
            if isinstance(error, InfeasibleError):
                raise explain(request) from None
            if not work_left():
                raise OutOfWork from None
            advice = f"This does not show that no design exists. {after_a_failure(request)}"
            raise SolverError(str(error), advice) from None

        if not request.can_narrow:
            return given
        if given.certificate.solves_online:  # its region has no known extent to build on
            return (narrowed_design(request, None) if request.sectors == "narrow" else None) or given
        with limited_to(work_left() * OF_A_NARROWER_SECTOR):
            return (narrowed_design(request, given) if request.narrows else None) or given

    def finished(self, found: Found, certificate: Certificate) -> Certificate:
        request = found.request
        if request.gains is None:
            certificate = _cheapest([certificate, *certificate.alternatives()], request.hold_x0)
        return certificate.accepted().noting(*notes_on_the_model(found._replace(certificate=certificate)))


def _cheapest(candidates: list[Certificate], from_start: bool) -> Certificate:
    """Of designs that differ in their built-in input alone, by trial runs. The guarantee does not depend on it."""
    first, plant, model = candidates[0], candidates[0].plant, candidates[0].model
    if len(candidates) == 1:
        return first
    mode = plant.mode0 if from_start else 0
    told = None if plant.detector is None else int(plant.detector[mode].argmax())
    count = RUNS if plant.modes > 1 and plant.inputs == 1 else RUNS // 4
    starts = DEPTH * first.region(mode if told is None else told).boundary(count)
    if from_start and plant.x0 is not None and plant.x0.any() and first.holds_start():
        starts[::2] = plant.x0
    A, B = model.blend(model.at_origin())
    lq = reference(model, A, B)
    steps = int(np.clip(10 / max(1 - radius(A + B @ lq.K, model.P), 1e-9), 40, MAX_STEPS))

    def log_cost(candidate: Certificate) -> Array:
        report_stage("trial runs")
        runs = simulate(Design(candidate), starts, mode, steps=steps, readings=told, keep="summary", progress=False)
        return np.log(runs.cost + quadratic(lq.X.mean(axis=0), runs.x_final) + 1e-300).mean()

    costs = np.array([log_cost(candidate) for candidate in candidates])
    return candidates[int(np.argmax(costs <= costs.min() + WORTHWHILE))]
