"""Where a design is not what the plant's own fields alone would suggest."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from fmjs_core.arrays import Array, show

from ..certificates.cells.certificate import CellCertificate
from ..certificates.cells.grid import OUT
from ..certificates.method import Request
from ..design.design import Design
from ..dynamics.plant import EquationPlant
from ..models.flow.enclosing import Enclosing
from .attempt import Found, capped, misses_start
from .auto import may_reach_further
from .options import needs_every_path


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


def notes_on_equations(design: Design) -> Iterator[str]:
    plant, first = cast(EquationPlant, design.plant), design.parts[0]
    own = [] if design.apart else [note for note in first.notes if not note.startswith("No design can hold x0")]
    yield from own
    if plant.target.any() and any(" x" in note or "|x" in note for note in own if "x0" not in note):
        yield f"In these notes, x is the distance from the target, {show(plant.target[0])}."
    if plant.x0 is not None and (broken := plant.broken_bounds(plant.x0)):
        yield f"No design can hold x0.{broken}"
    if design.apart:
        yield "The modes rest at different states, so each has cells around its own target, and all share one region."
    if isinstance(first.plant, Enclosing) and not isinstance(first.certificate, CellCertificate):
        yield from _on_the_room(plant, first.plant)
    if isinstance(first.plant, Enclosing) and isinstance(first.certificate, CellCertificate):
        yield from _on_the_grid(plant, first)
    if design.share < 1:
        yield (
            f"The variables of the terms that the controller cannot know are kept to {design.share:g} of their range "
            "around the target, since no design was found with more."
        )
    if not design.apart and np.ptp(plant.holding_input, axis=0).any() and np.isfinite([plant.u_min, plant.u_max]).any():
        law = first.law() if isinstance(first.certificate, CellCertificate) else first.plant
        yield (
            "The modes need different holding inputs. In each, the input keeps to the range that all of them have, "
            f"from {show(law.u_min)} to {show(law.u_max)} around its holding input."
        )


def _on_the_room(plant: EquationPlant, model: Enclosing) -> Iterator[str]:
    """Only where it is narrower than the bounds, since they are the user's own."""
    k, point = plant.states + plant.inputs, plant.derivation.points[0]
    room, names = model.room.box(), plant.derivation.system.names
    narrower = np.flatnonzero((room != model.flow.box).any(axis=0)[:k])
    ranges = ", ".join(f"{point[j] + room[0, j]:.4g} <= {names[j]} <= {point[j] + room[1, j]:.4g}" for j in narrower)
    if ranges:
        yield f"The flow is enclosed where {ranges}, so the region keeps within that."


def _on_the_grid(plant: EquationPlant, cells: Design) -> Iterator[str]:
    held, free = (cells.ranks < OUT).any(axis=0), np.isinf(cast(Enclosing, cells.plant).flow.box)
    capped = [
        name
        for k, name in enumerate(plant.derivation.system.state_names)
        if any(free[end, k] and held.take(-end, axis=k).any() for end in (0, 1))
    ]
    if capped:
        yield f"The region ends with its grid along {', '.join(capped)}, which has no bound. Set one, or set cap."
