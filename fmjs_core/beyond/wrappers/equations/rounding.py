"""What floating point leaves between the equations and their model, and the proof that a design has the margin for it.

The target is no exact equilibrium, the rules' matrices are rounded, and so is each shift to and from the target.
Together these add at most a small box to each step. A filter keeps the next gauge below 1 by a margin, which must
hold that box.
"""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...formulas.balls import ROUNDING
from ...models.derived import Part
from ...models.envelope import EnvelopeModel
from ...proof.certificate import Certificate
from ...proof.leeway import Leeway, StepRounding


class Rounding(NamedTuple):
    margins: Array  # of each part
    further_out: Array  # [state]: how far from their stated end runs can stay

    @staticmethod
    def of(parts: list[Certificate], derived: list[Part], offset: Array | float) -> "Rounding | None":
        """`offset` is how far the parts' grids are from each other. None if they have no margin that can be read."""
        margins, endings = [], []
        for certificate, part in zip(parts, derived):
            if (leeway := certificate.leeway()) is None:
                return None
            error = step_error(certificate, leeway, part)
            margins.append(1 - _load(certificate, leeway, error, offset))
            endings.append(1.001 * _share_of_margin(certificate, leeway, error) * certificate.extent)
        return Rounding(np.array(margins), np.max(endings, axis=0))


def step_error(certificate: Certificate, leeway: Leeway, part: Part) -> Array:
    """[state]: how far a step of the equations can end from the model's, anywhere in the region."""
    model = certificate.model
    if leeway.margin is None:  # it has only its table, which has its own rounding in it
        return np.zeros(model.states)
    residual, doubt, largest = leeway.rounding or _of_the_model(part)
    inputs = np.minimum(np.abs(model.input_ranges).max(axis=(0, 1)), leeway.margin.inputs)
    reach = np.r_[certificate.extent, inputs, () if model.w_max is None else model.w_max][: largest.shape[1]]
    shift = 2 * ROUNDING * (np.abs(list(part.rules.points.values())).max(axis=0)[: len(reach)] + reach)
    return np.asarray((residual + doubt @ reach).max(axis=0) + largest @ shift + shift[: model.states])


def _of_the_model(part: Part) -> StepRounding:
    if isinstance(part.model, EnvelopeModel):
        sampled = part.model.sampled
        return StepRounding(sampled.residual, sampled.doubt, np.abs(sampled.vertices).max(axis=(0, 1)))
    terms = part.rules.terms
    return StepRounding(terms.residual, terms.doubt, np.abs(terms.matrices()).max(axis=(0, 1, 2)))


def _share_of_margin(certificate: Certificate, leeway: Leeway, error: Array) -> float:
    """How much of the filter's margin the error can take. Runs end within this multiple of its region."""
    if leeway.margin is None:
        return 0.0
    gauge, axes = leeway.margin.gauge, np.diag(error)
    gauges = [np.maximum(gauge(i, axes), gauge(i, -axes)).sum() for i in range(certificate.model.modes)]
    return float(max(gauges) / leeway.margin.fall)


def _load(certificate: Certificate, leeway: Leeway, error: Array, offset: Array | float) -> float:
    """Below 1, the error and the offset take less than half of the room around each next state."""
    load = _share_of_margin(certificate, leeway, error + offset)
    if leeway.clearance is not None:
        on_the_grid = offset if leeway.grid_has_the_rounding else offset + error
        load = max(load, float((on_the_grid / leeway.clearance).max()))
    return 2 * load
