"""Where a design is not what the plant's own fields alone would suggest."""

from collections.abc import Iterator

import numpy as np

from fmjs_core.arrays import Array, show

from ..certificates import METHODS
from ..design.request import Request
from .attempt import capped, misses_start
from .ladder import Found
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
    plant, method = request.plant, METHODS[request.method]
    every_path, several = request.guarantee == "every-path", plant.rules > 1
    changes = {
        "premises='matched'": several and not request.matched,
        "sectors='narrow'": several and plant.memberships is not None and not request.narrows,
        "guarantee='mean-square'": every_path
        and plant.modes > 1
        and method.only_guarantee is None
        and not needs_every_path(plant),
        **{
            f"method={name!r}": other.may_reach_further(request)
            for name, other in METHODS.items()
            if other is not method
        },
        "a higher cost_limit": request.cost_limit is not None,
        "a larger cap": request.cap is not None,
        "wider bounds": np.isfinite(plant.u_bound).any() or len(plant.Phi),
    }
    advice = ", ".join(change for change, applies in changes.items() if applies)
    return "No design of this kind was found that holds x0." + f" A larger region may come from: {advice}." * bool(
        advice
    )
