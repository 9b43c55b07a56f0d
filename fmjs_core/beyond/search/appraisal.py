"""How large the region of `auto` is, beside the bounds and beside a quick estimate of the limit.

Nothing here enters a proof. It only decides what the user is told.
"""

from dataclasses import dataclass
from enum import Enum
from typing import cast

import numpy as np

from ..methods.cells.certificate import CellCertificate
from ..methods.cells.estimate import estimated_share
from ..methods.cells.regrowth import STALLED
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.notes import BeyondTheBounds, Note, WhereTheStartIs, with_a_second
from ..support.solvers import ranges_within
from ..wrappers.equations.certificate import EquationCertificate
from .equation_notes import inputs_with_a_shared_range

SMALL = 1 / 3  # of the estimate, which is rough
NARROW = 0.7  # of an input's range


class Cause(Enum):
    """Of a small region. Each value ends the sentence that names it, and says what to try."""

    SHARED_RANGE = (
        "the modes need very different holding inputs, and each keeps to the range that all have around theirs. Try a "
        "target at which they differ less."
    )
    CONVEX = (
        "it is convex, since the cells gave none or a smaller one. Try bounds that are nearer to the target, or "
        "method='cells' with a higher resolution."
    )
    STALLED = (
        "the cells hardly grew beyond their inner design. Try bounds nearer to the target, or a higher resolution."
    )
    COARSE = "the cells are too coarse for this plant. Try bounds nearer to the target, or a higher resolution."


@dataclass(frozen=True)
class ShareOfTheBox(Note):
    leads_on = True

    share: float

    def __str__(self) -> str:
        return f"The region is {_percent(self.share)} of the box of the bounds."


@dataclass(frozen=True)
class SmallRegion(Note):
    limit: float  # the estimated share of the box
    cause: Cause

    def __str__(self) -> str:
        return (
            f"The region is small: a rough estimate is that a controller could hold {_percent(self.limit)} of the box. "
            f"The likeliest cause is that {self.cause.value}"
        )


def appraised(found: Certificate) -> Certificate:
    """Its notes begin with the size of its region. If that is small, a second note says why it may be."""
    plant = found.plant
    box = plant.origin + ranges_within(plant.half_spaces())
    share = found.region(plant.first_reading).volume() / np.ptp(box, axis=0).prod()
    first: list[Note] = [ShareOfTheBox(share)] if np.isfinite(box).all() else []
    if plant.x0 is not None:
        first.append(WhereTheStartIs(plant.x0, "in the region" if found.holds_start() else "outside the region"))
    notes = (*first, *found.notes)
    if 0 < share < SMALL and (limit := estimated_share(plant, box)) is not None and share < SMALL * limit:
        notes = with_a_second(notes, SmallRegion(limit, _likeliest_cause(found)))
    return found.changed(notes=notes)


def with_another_start(found: Certificate, plant: Plant) -> Certificate:
    """For a plant that differs only in its start, without what the notes say of the old one."""
    notes = tuple(note for note in found.notes if not isinstance(note, BeyondTheBounds | WhereTheStartIs))
    return found.changed(plant=plant, notes=notes)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _likeliest_cause(found: Certificate) -> Cause:
    plant, inner = found.plant, found.parts[0]
    differ = np.ptp(plant.holding_input, axis=0) > (1 - NARROW) * (plant.u_max - plant.u_min)
    if differ.any() and differ[inputs_with_a_shared_range(cast(EquationCertificate, found))].any():
        return Cause.SHARED_RANGE
    if not isinstance(inner, CellCertificate):
        return Cause.CONVEX
    return Cause.STALLED if inner.growth() < STALLED else Cause.COARSE
