"""How large the region of `auto` is, beside the bounds and beside a quick estimate of the limit.

Nothing here enters a proof. It only decides what the user is told.
"""

from dataclasses import replace

import numpy as np

from fmjs_core.arrays import show

from ..design.design import Design
from ..methods.cells.certificate import CellCertificate
from ..methods.cells.estimate import estimated_share
from ..methods.cells.regrowth import STALLED
from ..plant.plant import Plant
from ..support.solvers import ranges_within
from .equation_notes import inputs_with_a_shared_range

SMALL = 1 / 3  # of the estimate, which is rough
NARROW = 0.7  # of an input's range


def appraised(design: Design) -> Design:
    """Its first note begins with the size of its region. If that is small, a second note says why it may be."""
    plant, mode = design.plant, design.model.mode0
    box = plant.origin + ranges_within(plant.half_spaces())
    share = design.volume(mode) / np.ptp(box, axis=0).prod()
    said = [f"The region is {_percent(share)} of the box of the bounds."] * bool(np.isfinite(box).all())
    said += _on_the_start(design)
    small = []
    if 0 < share < SMALL and (limit := estimated_share(plant, box)) is not None and share < SMALL * limit:
        small.append(
            f"The region is small: a rough estimate is that a controller could hold {_percent(limit)} of the box. "
            + _likeliest_cause(design)
        )
    first = " ".join([*said, *design.notes[:1]])
    return replace(design, notes=(*[first] * bool(first), *small, *design.notes[1:]))


def with_another_start(design: Design, plant: Plant) -> Design:
    """The design for a plant that differs only in its start, without what the notes say of the old one."""
    notes = [note for note in design.notes if not note.startswith("No design can hold x0")]
    for sentence in _on_the_start(design):
        notes = [" ".join(note.replace(sentence, "").split()) for note in notes]
    return replace(design, plant=plant, notes=tuple(filter(None, notes)))


def _on_the_start(design: Design) -> list[str]:
    if design.plant.x0 is None:
        return []
    return [f"The start {show(design.plant.x0)} is {'in' if design.holds_start() else 'outside'} the region."]


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _likeliest_cause(design: Design) -> str:
    plant = design.plant
    inner = design.parts[0].certificate if plant.has_equations else design.certificate
    differ = np.ptp(plant.holding_input, axis=0) > (1 - NARROW) * (plant.u_max - plant.u_min)
    if differ[inputs_with_a_shared_range(design)].any():
        return (
            "The likeliest cause is that the modes need very different holding inputs, and each keeps to the range "
            "that all have around theirs. Try a target at which they differ less."
        )
    if not isinstance(inner, CellCertificate):
        return (
            "The likeliest cause is that it is convex, since the cells gave none or a smaller one. Try bounds that "
            "are nearer to the target, or method='cells' with a higher resolution."
        )
    cause = "hardly grew beyond their inner design" if inner.growth() < STALLED else "are too coarse for this plant"
    return f"The likeliest cause is that the cells {cause}. Try bounds nearer to the target, or a higher resolution."
