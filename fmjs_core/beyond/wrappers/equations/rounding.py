"""What floating point leaves between the equations and their model, and the proof that a design has the margin for it.

The target is no exact equilibrium, the rules' matrices are rounded, and so is each shift to and from the target.
Together these add at most a small box to each step. A filter keeps the next gauge below 1 by a margin, which must
hold that box.
"""

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.balls import ROUNDING
from ...methods.cells.certificate import CellCertificate
from ...methods.cells.grid import OVERHANG
from ...methods.slopes.certificate import SlopeCertificate
from ...models.envelope import Enclosing
from ...plant.equations.rules import Rules
from ...proof.certificate import Certificate
from ...proof.filter.filter import Filter


def has_a_margin(certificate: Certificate) -> bool:
    """Only one of our filters has one that these checks can read."""
    try:
        return isinstance(certificate, CellCertificate) or isinstance(certificate.filter(), Filter)
    except PlantError:
        return False


def step_error(certificate: Certificate, rules: Rules) -> Array:
    """[state]: how far a step of the equations can end from the model's, anywhere in the region."""
    if _has_only_cells(certificate):  # it has only its table, which has its own rounding in it
        return np.zeros(certificate.model.states)
    plant, law = certificate.model, _filter_of(certificate)
    usable = np.maximum(
        law.widest.max(axis=0),
        np.abs(certificate.inputs).max(axis=0) if isinstance(certificate, CellCertificate) else 0,
    )
    inputs = np.minimum(np.abs(plant.input_ranges).max(axis=(0, 1)), usable)
    reach = np.r_[certificate.reach(np.eye(plant.states)), inputs, () if plant.w_max is None else plant.w_max]
    if isinstance(certificate, SlopeCertificate):  # its bound has the rounding of its model in it
        model, reach = certificate.varying, reach[: plant.states + plant.inputs]
        residual, doubt = model.sampled.residual, 0 * model.spread
        steps = (np.abs(model.centre) + model.spread)[None, None]
    elif isinstance(certificate.plant, Enclosing):
        sampled, reach = certificate.plant.sampled, reach[: plant.states + plant.inputs]
        residual, doubt, steps = sampled.residual, sampled.doubt, sampled.vertices[None]
    else:
        residual, doubt, steps = rules.terms.residual, rules.terms.doubt, rules.terms.matrices()
    shift = 2 * ROUNDING * (np.abs(list(rules.points.values())).max(axis=0)[: len(reach)] + reach)
    largest = np.abs(steps).max(axis=(0, 1, 2))
    return np.asarray((residual + doubt @ reach).max(axis=0) + largest @ shift + shift[: plant.states])


def share_of_margin(certificate: Certificate, error: Array) -> float:
    """How much of the inner filter's margin the error can take. Runs end within this multiple of its region."""
    if _has_only_cells(certificate):
        return 0.0
    law, axes = _filter_of(certificate), np.diag(error)
    gauges = [np.maximum(law.gauge(i, axes), law.gauge(i, -axes)).sum() for i in range(certificate.model.modes)]
    return float(max(gauges) / ((1 - law.floor) * (1 - law.contraction)))


def load(certificate: Certificate, error: Array, offset: Array | float) -> float:
    """Below 1, the error and the `offset` between grids take less than half of the clearance around each next state."""
    of_cells = offset + error * (not isinstance(certificate.plant, Enclosing))
    in_cells = (
        (of_cells / certificate.grid.cell[:, 0]).max() / OVERHANG if isinstance(certificate, CellCertificate) else 0
    )
    return 2 * max(share_of_margin(certificate, error + offset), float(in_cells))


def _has_only_cells(certificate: Certificate) -> bool:
    return isinstance(certificate, CellCertificate) and certificate.inner is None


def _filter_of(certificate: Certificate) -> Filter:
    law = (certificate.inner or certificate if isinstance(certificate, CellCertificate) else certificate).filter()
    assert isinstance(law, Filter)
    return law
