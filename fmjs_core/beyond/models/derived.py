"""The models of a plant with equations. Each is made once, and the plant keeps it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from fmjs_core.arrays import Array

from ..plant.equations.flow import Flow
from ..plant.equations.plant import EquationPlant, Matrices
from ..plant.equations.rules import Rules
from ..plant.plant import Plant
from .candidate_modes import CandidateModes
from .envelope import EnvelopeModel, whole_envelope, within_an_envelope
from .linear import LinearModel, at_the_target
from .model import Model


class Part(NamedTuple):
    """Some modes that rest at one state, as the methods get them."""

    rules: Rules
    model: Model


def by_its_rules(
    plant: EquationPlant, any_blend: bool = False, share: float = 1.0, own_inputs: bool = False
) -> list[Part]:
    """Of discrete equations, or of Euler's rule. With `own_inputs`, each mode has its own range of the inputs."""
    parts = []
    for matrices in plant.by_matrices(any_blend, share):
        ranges = matrices.rules.own_inputs if own_inputs else None
        if (key := ("rules", matrices.plant, ranges is None)) not in plant.derived:
            plant.derived[key] = _of_the_rules(matrices).changed(own_inputs=ranges)
        parts.append(Part(matrices.rules, plant.derived[key]))
    return parts


def in_an_envelope(plant: EquationPlant, flow: Flow, ends: Array, between: bool) -> EnvelopeModel:
    """See `within_an_envelope`."""
    plant.derivation.check_domain()
    modes = list(flow.rules.points)
    if (key := ("envelope", tuple(modes), ends.tobytes(), between)) not in plant.derived:
        linearised = np.concatenate(plant.linearised(), axis=2)[modes]
        plant.derived[key] = within_an_envelope(flow, ends, between, linearised, **_sampled_fields(plant, modes))
    return cast(EnvelopeModel, plant.derived[key])


def without_rules(plant: EquationPlant) -> LinearModel:
    """The modes must rest at one state."""
    if "linear" not in plant.derived:
        plant.derivation.check_domain()
        plant.derived["linear"] = at_the_target(plant.flow, **_sampled_fields(plant, list(range(plant.modes))))
    return cast(LinearModel, plant.derived["linear"])


def on_the_whole_bounds(plant: EquationPlant) -> Model:
    """It can take every step of the plant from one sample to the next. The modes must rest at one state."""
    centred, envelope = plant.centred(), whole_envelope(plant.flow)
    if not plant.exact:
        return Model.of(centred)
    return in_an_envelope(plant, plant.flow, np.array([envelope.low, envelope.high]), between=False)


def _sampled_fields(plant: EquationPlant, modes: list[int]) -> dict[str, Any]:
    return plant.in_distances(modes) | {"discretisation": plant.discretisation}


def _of_the_rules(matrices: Matrices) -> Model:
    terms = matrices.rules.terms
    if terms.unknown and not matrices.any_blend:
        return _partly_known(matrices.plant, terms.matrices())
    return Model.of(matrices.plant)


@dataclass(kw_only=True, eq=False, repr=False)
class PartlyKnownModel(Model):
    """Each corner of the terms in the inputs is a candidate for what acts, as a mode behind a detector is.

    Its A and B are mere averages, for scales and nominal inputs. Its `candidate_modes` carry the guarantee.
    """

    corners: Array  # [mode, candidate, rule, state, variable]

    def uncertainties(self) -> list[str]:
        return [*super().uncertainties(), "terms in the inputs"]

    def replace(self, **changes: Any) -> Model:
        changed = super().replace(**changes)
        return changed if "A" in changes else _partly_known(changed.plant, self.corners)


def _partly_known(average: Plant, corners: Array) -> PartlyKnownModel:
    A, B, E = np.split(corners, [average.states, average.states + average.inputs], axis=4)
    w_max = np.zeros(E.shape[4]) if average.w_max is None else average.w_max
    felt, share = (E * w_max).any(axis=(0, 1, 2, 3)), np.full(A.shape[:2], 1 / A.shape[1])
    return PartlyKnownModel.of(
        average, candidate_modes=CandidateModes(A, B, E[..., felt], w_max[felt], share), corners=corners
    )
