"""How the ellipsoid without rules is found. It needs none of the steps that the methods with rules share."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ...models.linear import LinearModel
from ...plant.equations.plant import EquationPlant
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...proof.notes import Note
from ..method import Allows, Method, Objection, OneModel
from ..request import LAWS, Request
from .certificate import SlopeCertificate

MAX_STATES = 24  # its LMI has three rows for each, so beyond this it takes many minutes and gigabytes


@dataclass(frozen=True)
class CappedAlong(Note):
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"The region is capped along {', '.join(self.names)}, which has no bound. Set one, or set cap."


@dataclass(frozen=True)
class NarrowedInputs(Note):
    sizes: dict[str, float]

    def __str__(self) -> str:
        ranges = " and ".join(f"|{name}| <= {size:.4g}" for name, size in self.sizes.items())
        return f"The slopes are enclosed where {ranges}, so the filter keeps to that."


class Slopes(Method):
    name = "slopes"
    certificate = SlopeCertificate
    allows = Allows(
        guarantees=("every-path",),
        options=(),
        laws=LAWS,
        uncertainty=True,
        matrices=False,
        joint_bounds=True,
        inputs_by_mode=True,
    )
    uses_rules = False

    def objection(self, plant: Plant) -> Objection | None:
        if plant.states <= MAX_STATES:
            return None
        return Objection(
            f"The problem is too large for the slopes: it has {plant.states} states, and the limit is {MAX_STATES}."
        )

    def objection_to(self, request: Request) -> Objection | None:
        return None

    def design(self, request: Request, search: OneModel) -> Certificate:
        from .envelopes import EnvelopeSearch

        model = cast(LinearModel, request.model.actual)
        envelopes = EnvelopeSearch(model, cast(EquationPlant, request.plant).sizes, request.solver, request.cap)
        found, n = envelopes.best(request.start), model.states
        is_free = np.isinf(model.flow.box[:, :n]).all(axis=0)
        capped = np.flatnonzero(is_free & (np.sqrt(np.diag(found.W)) > 0.8 * envelopes.widest[:n]))
        narrowed = np.flatnonzero((found.varying.input_ranges != model.input_ranges).any(axis=(0, 1))) + n
        notes: list[Note] = []
        if len(capped):
            notes.append(CappedAlong(tuple(model.labels[k] for k in capped)))
        if len(narrowed):
            notes.append(NarrowedInputs({model.labels[k]: found.envelope[k] for k in narrowed}))
        return found.noting(*notes)
