"""The notes on a design for a plant with equations."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from fmjs_core.arrays import Array, show

from ..design.design import Design
from ..methods import METHODS
from ..methods.cells.certificate import CellCertificate
from ..methods.cells.grid import OUT
from ..models.envelope import Enclosing
from ..plant.equations.plant import EquationPlant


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
    has_cells = isinstance(first.certificate, CellCertificate)
    if isinstance(first.plant, Enclosing):
        yield from _on_the_grid(plant, first) if has_cells else _on_the_envelope(plant, first.plant)
    if design.share < 1:
        yield (
            f"The variables of the terms that the controller cannot know are kept to {design.share:g} of their range "
            "around the target, since no design was found with more."
        )
    if len(shared := inputs_with_a_shared_range(design)):
        low, high = first.plant.input_ranges[:, 0, shared]
        names = ", ".join(plant.labels[plant.states + k] for k in shared)
        yield (
            f"The modes need different holding inputs. In each, {names} keeps to the range that all of them have, "
            f"from {show(low)} to {show(high)} around its holding input."
        )


def inputs_with_a_shared_range(design: Design) -> Array:
    """Those that a mode cannot use wholly, because others need another holding input."""
    plant = design.plant
    if not isinstance(plant, EquationPlant) or design.apart or design.method == "slopes":
        return np.zeros(0, int)
    differ = (np.ptp(plant.holding_input, axis=0) > 0) & (np.isfinite(plant.u_min) | np.isfinite(plant.u_max))
    first = design.parts[0]
    if isinstance(first.certificate, CellCertificate) and isinstance(first.plant, Enclosing):
        return np.zeros(0, int)
    in_terms = np.isin(plant.states + np.arange(plant.inputs), list(plant.derivation.terms[0].variables))
    return np.flatnonzero(differ & (in_terms | (design.method not in METHODS)))


def _on_the_envelope(plant: EquationPlant, model: Enclosing) -> Iterator[str]:
    """Only where it is narrower than the bounds, since they are the user's own."""
    k, point = plant.states + plant.inputs, plant.derivation.points[0]
    envelope, names = model.envelope.box(), plant.derivation.system.names
    narrower = np.flatnonzero((np.abs(envelope) < np.abs(model.flow.box))[:, :k].any(axis=0))
    ranges = ", ".join(
        f"{point[j] + envelope[0, j]:.4g} <= {names[j]} <= {point[j] + envelope[1, j]:.4g}" for j in narrower
    )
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
