"""What the checks of a certificate found, and in words what follows from that."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import show
from fmjs_core.verifier import Check

from ..plant.bounded import BoundedSystem


class Claims(NamedTuple):
    """What a certificate's checks prove, and what they do not.

    Attributes
    ----------
    guaranteed, not_guaranteed : str
        In whole sentences.
    """

    guaranteed: str = ""
    not_guaranteed: str = ""

    def followed_by(self, guaranteed: str = "", not_guaranteed: str = "") -> "Claims":
        return Claims(f"{self.guaranteed} {guaranteed}".strip(), f"{self.not_guaranteed} {not_guaranteed}".strip())


class Findings(NamedTuple):
    """If a check fails, nothing is claimed."""

    checks: list[Check]
    claims: Claims = Claims()
    obstacle: str = ""  # why the memberships were only sampled, if they were

    @property
    def ok(self) -> bool:
        return all_hold(self.checks)

    @property
    def guaranteed(self) -> str:
        """With the condition that it rests on, if any."""
        claim = self.claims.guaranteed
        if not (claim and self.obstacle):
            return claim
        return (
            "Conditional on the memberships being within the sector on the whole region, which was checked only by "
            f"sampling, since {self.obstacle}: {claim[0].lower()}{claim[1:]}"
        )


def all_hold(checks: Iterable[Check]) -> bool:
    return all(check.ok for check in checks)


def with_scope(plant: BoundedSystem, guaranteed: str, not_guaranteed: str) -> Claims:
    """A method's claims, with each uncertainty of the plant that they hold under."""
    covered, beyond = [guaranteed], "under disturbances"
    if plant.pushed:
        covered.append(f"This holds under every disturbance {plant.disturbance_bounds()}.")
        beyond = "under a larger disturbance"
    if plant.noisy:
        covered.append(
            f"The controller is given each state to within {show(np.asarray(plant.x_error))}. The region and the final "
            "set are of those measurements, and the bounds hold for the true state, which ends within that error of "
            "the final set."
        )
        beyond += ", or with larger errors"
    if not plant.transitions.known:
        where = "between P_min and P_max" if plant.P_vertices is None else "in the hull of P_vertices"
        covered.append(f"This holds for all transition probabilities {where}, which may change at every step.")
    if plant.hides_mode:
        covered.append(
            "The controller, its region and its cost bound go by the detector's reading, and this holds whichever true "
            "mode gave each reading."
        )
    return Claims(" ".join(covered), f"{not_guaranteed} Anything for a plant that differs from the model, or {beyond}.")
