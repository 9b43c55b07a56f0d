"""One method on one model: the choice of its sector, what is built on that design, and its built-in input."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array, quadratic, show
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.model.riccati import radius, reference

from ..design.design import Design, accepted
from ..methods.cells.certificate import CellCertificate
from ..methods.method import Request
from ..models.envelope import Enclosing
from ..simulation.simulator import simulate
from ..support.progress import report_stage
from .attempt import Found, attempt, capped, misses_start
from .diagnosis import after_a_failure, explain, plain_obstacle
from .narrowing import narrowed_design
from .options import may_reach_further, needs_every_path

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
        raise SolverError(str(error), f"This does not show that no design exists. {after_a_failure(request)}") from None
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


# Where a design is not what the plant's own fields alone would suggest.


def notes(request: Request, found: Found) -> Iterator[str]:
    design, problem = found
    if (at_cap := capped(found)).any():
        caps = ", ".join(f"|x{k + 1}| <= {problem.caps[k]:.4g}" for k in np.flatnonzero(at_cap))
        yield f"The region is capped at {caps}, where it would be unbounded or huge. Set x_max or cap to change that."
    if not problem.mirrored and len(problem.fence) and request.plant.memberships is not None:
        planes = " and ".join(map(_as_side, problem.fence)) if len(problem.fence) <= 4 else "several planes"
        yield f"The region ends at {planes}, since somewhere beyond {request.plant.memberships.failure}."
    elif (count := len(problem.fence)) and request.plant.memberships is not None:
        fence = " and ".join(map(_as_bound, problem.fence)) if count <= 3 else f"a polytope with {2 * count} faces"
        where = " and ".join(map(_as_side, problem.fence)) if count <= 3 else "some of them"
        yield (
            f"The region is kept to {fence}. It is symmetric about the origin, and somewhere beyond {where} "
            f"{request.plant.memberships.failure}."
        )
    if request.plant.uneven and not design.uses_both_sides:
        yield (
            "Ellipsoids are symmetric, so this region uses only the tighter side of each bound. The polytope and the "
            "cells use both."
        )
    if request.sector is not None:
        box = " and ".join(map(_as_bound, request.sector.rows))
        yield (
            f"The sector is narrowed: the {design.certified_part} is kept to {box}, "
            "where the weights span less than the rules do. The inequalities are for those weights."
        )
    if misses_start(design, request):
        broken = request.plant.broken_bounds(np.asarray(request.start))
        yield f"No design can hold x0.{broken}" if broken else _on_a_missed_start(request)
    if request.distinct_rules > 1 and not request.matched and request.controller_memberships is None:
        yield "No controller_memberships were given, so the controller weighs its rules equally."


def _as_bound(row: Array) -> str:
    largest = row[np.abs(row).argmax()]
    return f"|{show(np.round(row / largest, 6))} x| <= {1 / abs(largest):.5g}"


def _as_side(row: Array) -> str:
    """The face row x = 1, which is the one that a fence was put up for."""
    largest = row[np.abs(row).argmax()]
    return f"{show(np.round(row / largest, 6))} x = {1 / largest:.5g}"


def _on_a_missed_start(request: Request) -> str:
    """Only changes that apply to this plant, and that are not in use already."""
    plant, method = request.plant, request.how
    every_path, several = request.guarantee == "every-path", plant.rules > 1
    changes = {
        "premises='matched'": several and not request.matched,
        "sectors='narrow'": several and plant.memberships is not None and not request.narrows,
        "guarantee='mean-square'": every_path
        and plant.modes > 1
        and method.only_guarantee is None
        and not needs_every_path(plant),
        **{f"method={name!r}": True for name in may_reach_further(request)},
        "a higher cost_limit": request.cost_limit is not None,
        "a larger cap": request.cap is not None,
        "wider bounds": np.isfinite(plant.u_bound).any() or len(plant.Phi),
    }
    advice = ", ".join(change for change, applies in changes.items() if applies)
    return "No design of this kind was found that holds x0." + f" A larger region may come from: {advice}." * bool(
        advice
    )
