"""The notes on a design for a plant with equations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from fmjs_core.arrays import Array, show

from ..methods.cells.certificate import CellCertificate
from ..methods.cells.grid import OUT
from ..models.envelope import EnvelopeModel
from ..plant.equations.plant import EquationPlant
from ..proof.certificate import Certificate
from ..proof.notes import BeyondTheBounds, Note
from ..wrappers.equations.certificate import EquationCertificate

ONE_REGION = "The modes rest at different states, so each has cells around its own target, and all share one region."


@dataclass(frozen=True)
class FromTheTarget(Note):
    target: Array

    def __str__(self) -> str:
        return f"In these notes, x is the distance from the target, {show(self.target)}."


@dataclass(frozen=True)
class NarrowedTerms(Note):
    share: float

    def __str__(self) -> str:
        return (
            f"The variables of the terms that the controller cannot know are kept to {self.share:g} of their range "
            "around the target, since no design was found with more."
        )


@dataclass(frozen=True)
class SharedRange(Note):
    inputs: tuple[str, ...]
    low: Array
    high: Array

    def __str__(self) -> str:
        return (
            f"The modes need different holding inputs. In each, {', '.join(self.inputs)} keeps to the range that all "
            f"of them have, from {show(self.low)} to {show(self.high)} around its holding input."
        )


@dataclass(frozen=True)
class NarrowedEnvelope(Note):
    ranges: dict[str, Array]  # the two ends, by the variable's name

    def __str__(self) -> str:
        ranges = ", ".join(f"{low:.4g} <= {name} <= {high:.4g}" for name, (low, high) in self.ranges.items())
        return f"The flow is enclosed where {ranges}, so the region keeps within that."


@dataclass(frozen=True)
class EndOfTheGrid(Note):
    states: tuple[str, ...]

    def __str__(self) -> str:
        return f"The region ends with its grid along {', '.join(self.states)}, which has no bound. Set one, or set cap."


def notes_on_equations(joined: EquationCertificate) -> Iterator[Note | str]:
    plant, first = joined.plant, joined.parts[0]
    own = [] if plant.rests_apart else [note for note in first.notes if not isinstance(note, BeyondTheBounds)]
    yield from own
    if plant.target.any() and any(isinstance(note, Note) and note.in_distances for note in own):
        yield FromTheTarget(plant.target[0])
    if plant.x0 is not None and (broken := plant.broken_bounds(plant.x0)):
        yield BeyondTheBounds(broken)
    if plant.rests_apart:
        yield ONE_REGION
    if joined.recipe.envelopes is not None:
        yield from _on_the_grid(plant, first) if isinstance(first, CellCertificate) else _on_the_envelope(plant, first)
    if joined.recipe.share < 1:
        yield NarrowedTerms(joined.recipe.share)
    if len(shared := inputs_with_a_shared_range(joined)):
        low, high = first.model.input_ranges[:, 0, shared]
        yield SharedRange(tuple(plant.labels[plant.states + k] for k in shared), low, high)


def inputs_with_a_shared_range(joined: EquationCertificate) -> Array:
    """Those that a mode cannot use wholly, because others need another holding input."""
    plant, recipe = joined.plant, joined.recipe
    are_cells_on_a_flow = isinstance(joined.parts[0], CellCertificate) and recipe.envelopes is not None
    if plant.rests_apart or not recipe.uses_rules or are_cells_on_a_flow:
        return np.zeros(0, int)
    differ = (np.ptp(plant.holding_input, axis=0) > 0) & (np.isfinite(plant.u_min) | np.isfinite(plant.u_max))
    if not recipe.own_inputs:
        return np.flatnonzero(differ)
    in_terms = np.isin(plant.states + np.arange(plant.inputs), list(plant.derivation.terms[0].variables))
    return np.flatnonzero(differ & in_terms)


def _on_the_envelope(plant: EquationPlant, part: Certificate) -> Iterator[Note]:
    """Only where it is narrower than the bounds, since they are the user's own."""
    envelope, point = cast(EnvelopeModel, part.model).envelope.box(), plant.derivation.points[0]
    is_narrower = np.asarray((np.abs(envelope) < np.abs(plant.flows()[0].box)).any(axis=0))
    if ranges := {name: point[k] + envelope[:, k] for k, name in enumerate(plant.names) if is_narrower[k]}:
        yield NarrowedEnvelope(ranges)


def _on_the_grid(plant: EquationPlant, cells: CellCertificate) -> Iterator[Note]:
    held, free = (cells.ranks < OUT).any(axis=0), np.isinf(plant.flows()[0].box)
    capped = [
        name
        for k, name in enumerate(plant.derivation.system.state_names)
        if any(free[end, k] and held.take(-end, axis=k).any() for end in (0, 1))
    ]
    if capped:
        yield EndOfTheGrid(tuple(capped))
