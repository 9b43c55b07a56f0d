"""The part of verification that concerns the memberships: no inequality says anything of weights outside its sector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ..models.blend import Claim, ConvexSet, Premises, examine
from ..models.model import Model
from ..plant.memberships import TOLERANCE


class Validity(NamedTuple):
    check: Check
    proved: bool
    witnesses: Array  # states [point, state] of the region at which the weights are not covered
    obstacle: str = ""  # to a proof


def validity(
    model: Model,
    sector: Array | None,
    region: Sequence[Sequence[ConvexSet]],
    inequalities: list[Check],
    proving: bool = True,
    blind_filter: bool = False,
) -> Validity | None:
    """For each mode's sets. None if the plant is any blend of its rules, so that there is nothing to show.

    A `blind_filter` checks wanted inputs at the sector's corners, for want of the weights themselves.
    """
    if model.memberships is None:
        return None if sector is None else _malformed(model, "a narrowed sector has memberships")
    premises = Premises.of(model.memberships, model.states)
    corners = np.eye(model.rules) if sector is None else sector
    floors = (premises.takes @ corners.T).min(axis=1) * (premises.takes.min(axis=1) == 0)  # none for a lone weight
    mismatch = np.abs(premises.corners(floors) - corners).sum(axis=1).max()
    if not (floors.min() >= 0 and mismatch <= 1e-14 * model.rules):
        return _malformed(model, "the sector fits the memberships")
    covered = min(check.covers for check in inequalities)
    if blind_filter:  # an error in the weights is this much larger in those of the corners; half is left for rounding
        covered /= 2 * _inverse_norm(corners)
    covered -= mismatch  # the corners' own rounding is an error in the weights too
    proved, defect, witnesses = examine(
        Claim(model.memberships, premises, floors), region, covered if proving else None
    )
    check = Check(
        f"memberships valid ({'proved' if proved else 'sampled'})", [""], 1 - defect / TOLERANCE, sampled=not proved
    )
    obstacle = "they are Python callables" if premises.groups is None else "interval arithmetic could not decide it"
    return Validity(check, proved, witnesses, obstacle)


def _inverse_norm(M: Array) -> float:
    """A bound on the largest sum of a row of the inverse, from how well a computed one undoes M."""
    inverse = np.linalg.pinv(M)
    size, left_over = (np.abs(each).sum(axis=1).max() for each in (inverse, inverse @ M - np.eye(len(M))))
    return float(size / (1 - left_over)) if left_over < 1 else np.inf


def _malformed(model: Model, condition: str) -> Validity:
    return Validity(Check(condition, [""], np.full(model.modes, -1.0)), False, np.empty((0, model.states)))
