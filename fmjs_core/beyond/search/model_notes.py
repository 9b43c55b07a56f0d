"""The notes on where a design is not what the model's own fields alone would suggest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmjs_core.arrays import Array, show

from ..methods.request import Found, Request
from ..proof.notes import BeyondTheBounds, MissedStart, Note
from .attempt import capped, misses_start
from .diagnosis import may_reach_further
from .options import needs_every_path

ONLY_THE_TIGHTER_SIDE = (
    "Ellipsoids are symmetric, so this region uses only the tighter side of each bound. The polytope and the cells use "
    "both."
)
EQUAL_WEIGHTS = "No controller_memberships were given, so the controller weighs its rules equally."


@dataclass(frozen=True)
class Capped(Note):
    in_distances = True

    caps: dict[int, float]  # by the state

    def __str__(self) -> str:
        caps = ", ".join(f"|x{k + 1}| <= {cap:.4g}" for k, cap in self.caps.items())
        return f"The region is capped at {caps}, where it would be unbounded or huge. Set x_max or cap to change that."


@dataclass(frozen=True)
class Fenced(Note):
    in_distances = True

    rows: Array  # row x <= 1
    mirrored: bool
    failure: str  # of the memberships

    def __str__(self) -> str:
        count, sides = len(self.rows), " and ".join(map(_as_side, self.rows))
        if not self.mirrored:
            end = sides if count <= 4 else "several planes"
            return f"The region ends at {end}, since somewhere beyond {self.failure}."
        fence = " and ".join(map(_as_bound, self.rows))
        if count > 3:
            fence, sides = f"a polytope with {2 * count} faces", "some of them"
        return (
            f"The region is kept to {fence}. It is symmetric about the origin, and somewhere beyond {sides} "
            f"{self.failure}."
        )


@dataclass(frozen=True)
class NarrowedSector(Note):
    in_distances = True

    rows: Array  # abs(row x) <= 1
    part: str  # of the design, that is kept to those

    def __str__(self) -> str:
        return (
            f"The sector is narrowed: the {self.part} is kept to {' and '.join(map(_as_bound, self.rows))}, "
            "where the weights span less than the rules do. The inequalities are for those weights."
        )


@dataclass(frozen=True)
class NoneThatHolds(MissedStart):
    remedies: tuple[str, ...]

    def __str__(self) -> str:
        finding = "No design of this kind was found that holds x0."
        return f"{finding} A larger region may come from: {', '.join(self.remedies)}." if self.remedies else finding


def notes_on_the_model(found: Found) -> Iterator[Note | str]:
    certificate, request, problem = found
    model = request.model.actual
    if (at_cap := capped(found)).any():
        yield Capped({k: problem.caps[k] for k in np.flatnonzero(at_cap).tolist()})
    if len(problem.fence) and model.memberships is not None:
        yield Fenced(problem.fence, problem.mirrored, model.memberships.failure)
    if model.uneven and not certificate.uses_both_sides:
        yield ONLY_THE_TIGHTER_SIDE
    if request.sector is not None:
        yield NarrowedSector(request.sector.rows, certificate.certified_part)
    if misses_start(certificate, request):
        broken = model.broken_bounds(np.asarray(request.start))
        yield BeyondTheBounds(broken) if broken else NoneThatHolds(_remedies(request))
    if request.distinct_rules > 1 and not request.matched and request.controller_memberships is None:
        yield EQUAL_WEIGHTS


def _remedies(request: Request) -> tuple[str, ...]:
    """Only changes that apply to this plant, and that are not in use already."""
    model, several = request.model.actual, request.model.rules > 1
    may_relax = request.method.allows.only_guarantee is None and not needs_every_path(model)
    changes = {
        "premises='matched'": several and not request.matched,
        "sectors='narrow'": several and model.memberships is not None and not request.narrows,
        "guarantee='mean-square'": request.guarantee == "every-path" and model.modes > 1 and may_relax,
        **{f"method={name!r}": True for name in may_reach_further(request)},
        "a higher cost_limit": request.cost_limit is not None,
        "a larger cap": request.cap is not None,
        "wider bounds": np.isfinite(model.u_bound).any() or len(model.Phi),
    }
    return tuple(change for change, applies in changes.items() if applies)


def _as_bound(row: Array) -> str:
    largest = row[np.abs(row).argmax()]
    return f"|{show(np.round(row / largest, 6))} x| <= {1 / abs(largest):.5g}"


def _as_side(row: Array) -> str:
    """The face row x = 1, which is the one that a fence was put up for."""
    largest = row[np.abs(row).argmax()]
    return f"{show(np.round(row / largest, 6))} x = {1 / largest:.5g}"
