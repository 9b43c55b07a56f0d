"""What is checked of a plant with equations, beyond the designs for its model."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...formulas.balls import ROUNDING
from ...methods.cells.certificate import CellCertificate
from ...methods.cells.grid import OVERHANG
from ...methods.slopes.certificate import SlopeCertificate
from ...models.sampled import Enclosing, needs_overshoots
from ...plant.equations.bounds import Bounds
from ...plant.equations.plant import Part
from ...plant.equations.rules import Rules
from ...proof.certificate import Certificate
from ...proof.filter.filter import Filter
from ...support.solvers import highest

# What floating point leaves between the equations and their model, and the proof that a design has the margin for it.
#
# The target is no exact equilibrium, the rules' matrices are rounded, and so is each shift to and from the target.
# Together these add at most a small box to each step. A filter keeps the next gauge below 1 by a margin, which must
# hold that box.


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


# The check that a model was derived on the whole range of each variable.
#
# The model says which ranges it took. Each end must follow from the bounds as a blend of them, in exact fractions. The
# search for that blend is not trusted.


NAME = "the model covers all that the bounds allow"


def range_checks(parts: list[Part]) -> list[Check]:
    """Only a slanted bound can make a range anything but the variable's own bounds."""
    if not parts[0].rules.bounds.slanted.any():
        return []
    faults = [fault for part in parts for fault in _faults(part)]
    case = f"{faults[0]}. Design again" if faults else ""
    return [Check(NAME, [case], np.array([-1.0 if faults else 1.0]))]


def _faults(part: Part) -> Iterator[str]:
    system, point = part.rules.system, next(iter(part.rules.points.values()))
    relied_on = [(part.rules.bounds, system.nonlinear_variables)]
    if isinstance(model := part.plant, Enclosing):
        relied_on += [(model.sampled.bounds, system.nonlinear_variables)]
        relied_on += [(model.envelope, set(range(system.states)))] * needs_overshoots(model.flow)
    for bounds, variables in relied_on:
        for k, sign, end, furthest in _unproved_ends(bounds, sorted(variables)):
            allowed = f"reach {point[k] + furthest:.6g}" if np.isfinite(furthest) else "go on without end"
            side = "above" if sign > 0 else "below"
            yield f"it leaves out {system.names[k]} {side} {point[k] + end:.6g}, but the bounds let that {allowed}"


def _unproved_ends(bounds: Bounds, variables: list[int]) -> Iterator[tuple[int, int, float, float]]:
    """Each with its variable, its side, and how far that variable can go."""
    rows, limits = np.vstack([bounds.rows, -bounds.rows]), np.r_[bounds.high, -bounds.low]
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    for sign, ends in zip((-1, 1), bounds.box()):
        for k in (k for k in variables if np.isfinite(ends[k])):
            found = highest(way := sign * np.eye(len(ends))[k], rows, limits)
            weights = {row: Fraction(int(weight.p), int(weight.q)) for row, weight in found.weights.items()}
            if not _follows(way, sign * ends[k], weights, rows, limits):
                yield k, sign, ends[k], sign * found.value


def _follows(way: Array, end: float, weights: dict[int, Fraction], rows: Array, limits: Array) -> bool:
    """Whether these weights show that way z <= end wherever rows z <= limits."""

    def blend(column: Array) -> Fraction:
        return sum((weight * Fraction(column[row]) for row, weight in weights.items()), Fraction(0))

    is_the_way = all(blend(column) == Fraction(entry) for column, entry in zip(rows.T, way))
    return is_the_way and all(weight >= 0 for weight in weights.values()) and blend(limits) <= Fraction(end)
