"""The check that a model was derived on the whole range of each variable.

The model says which ranges it took. Each end must follow from the bounds as a blend of them, in exact fractions. The
search for that blend is not trusted.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...models.derived import Part
from ...models.envelope import EnvelopeModel, needs_overshoots
from ...plant.equations.bounds import Bounds
from ...support.solvers import highest

NAME = "the model covers all that the bounds allow"


class _End(NamedTuple):
    variable: int
    side: int  # -1 or 1
    taken: float  # by the model
    furthest: float  # that the bounds let the variable go


def range_checks(parts: list[Part]) -> list[Check]:
    """Only a slanted bound can make a range anything but the variable's own bounds."""
    if not parts[0].rules.bounds.slanted.any():
        return []
    faults = [fault for part in parts for fault in _faults(part)]
    case = f"{faults[0]}. Design again" if faults else ""
    return [Check.of_a_fact(NAME, not faults, case)]


def _faults(part: Part) -> Iterator[str]:
    system, point = part.rules.system, next(iter(part.rules.points.values()))
    relied_on = [(part.rules.bounds, system.nonlinear_variables)]
    if isinstance(model := part.model, EnvelopeModel):
        relied_on += [(model.sampled.bounds, system.nonlinear_variables)]
        if needs_overshoots(model.flow):
            relied_on.append((model.envelope, set(range(system.states))))
    for bounds, variables in relied_on:
        for k, sign, end, furthest in _unproved_ends(bounds, sorted(variables)):
            allowed = f"reach {point[k] + furthest:.6g}" if np.isfinite(furthest) else "go on without end"
            side = "above" if sign > 0 else "below"
            yield f"it leaves out {system.names[k]} {side} {point[k] + end:.6g}, but the bounds let that {allowed}"


def _unproved_ends(bounds: Bounds, variables: list[int]) -> Iterator[_End]:
    rows, limits = np.vstack([bounds.rows, -bounds.rows]), np.r_[bounds.high, -bounds.low]
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    for sign, ends in zip((-1, 1), bounds.box()):
        for k in (k for k in variables if np.isfinite(ends[k])):
            found = highest(way := sign * np.eye(len(ends))[k], rows, limits)
            weights = {row: Fraction(int(weight.p), int(weight.q)) for row, weight in found.weights.items()}
            if not _follows(way, sign * ends[k], weights, rows, limits):
                yield _End(k, sign, ends[k], sign * found.value)


def _follows(way: Array, end: float, weights: dict[int, Fraction], rows: Array, limits: Array) -> bool:
    """Whether these weights show that way z <= end wherever rows z <= limits."""

    def blend(column: Array) -> Fraction:
        return sum((weight * Fraction(column[row]) for row, weight in weights.items()), Fraction(0))

    is_the_way = all(blend(column) == Fraction(entry) for column, entry in zip(rows.T, way))
    return is_the_way and all(weight >= 0 for weight in weights.values()) and blend(limits) <= Fraction(end)
