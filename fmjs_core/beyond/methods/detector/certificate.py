"""A gain for each reading, and a cost matrix for each true mode. The region is where those gains keep the bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.checked import growth
from fmjs_core.verifier import Check, bounds, definite, finite

from ...models.model import Model
from ...proof.claims import Claims
from ...proof.verifier import covering
from ..quadratic import QuadraticCertificate


def corners_of(model: Model) -> Array:
    """[mode, corner, next mode]: rows whose hull, or else one that is above them all, holds its probabilities."""
    chain = model.transitions
    return chain.high[:, None] if chain.corners is None else chain.corners


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DetectorCertificate(QuadraticCertificate):
    """After a step in the mode i, the expected cost of the rest of the prediction is at most x' P_after[i] x."""

    label = "Gains by reading"

    P_after: Array
    above_the_rules: Array  # [mode, reading]: about the least matrix that is above `costs`

    @cached_property
    def costs(self) -> Array:
        """[mode, reading, rule]: the matrix of the stage cost, and of all that follows it."""
        model, K = self.model.actual, self.K[None, :, :1]
        loop = model.A[:, None] + model.B[:, None] @ K
        S, R, P = (M[:, None, None] for M in (model.S, model.R, self.P_after))
        return np.asarray(S + K.mT @ R @ K + loop.mT @ P @ loop)

    @cached_property
    def dearest(self) -> Array:
        """[mode, reading]: a matrix that is above `costs` under every rule. The stored one is only a hint."""
        hint = self.above_the_rules[:, :, None]
        return np.asarray(self.above_the_rules * growth(self.costs, hint).max(axis=2)[..., None, None])

    def checks(self) -> list[Check]:
        model, P = self.model.actual, self.P_terminal / self.sigma
        checks = [finite(self.K), definite("terminal set: P", P), definite("cost: P_after", self.P_after)]
        checks.append(definite("cost: above the rules", self.above_the_rules))
        if not all(check.ok for check in checks):
            return checks
        by_mode = np.einsum("ir,irab->iab", np.asarray(model.detector), self.dearest)
        mean = np.einsum("lci,iab->lcab", corners_of(model), by_mode)
        margins = 1 - growth(mean, self.P_after[:, None]).max(axis=1)
        cases = [f"after mode {i + 1}" for i in range(model.modes)]
        decrease = Check(
            "cost decrease, in the mean over modes and readings", cases, margins[None], of_cost=True, of_the_gains=True
        )
        largest = np.repeat(self.P_after.sum(axis=0)[None, None], model.readings, axis=0)
        spare = covering(decrease, self.model, self.cover, self.K, largest).covers
        spread = float(growth(largest[0], self.P_after).max())
        return [*checks, replace(decrease, covers=spare / spread), *bounds("terminal set", self.model, self.K, P)]

    def cost_bound(self, x: Array, mode: int) -> float:
        """Under the dearest mode that can give the reading."""
        can_give = np.asarray(self.plant.detector)[:, mode] > 0
        return float(quadratic(self.dearest[can_give, mode], x).max()) if self.contains(x, mode) else np.inf

    def claims(self) -> Claims:
        return Claims(
            "At any state in the region, the state and the input u = K x of its reading are within their bounds. The "
            "prediction made there with those gains, if run without bounds, is mean-square stable and has an expected "
            "cost of at most cost_bound(x, reading). The mean is over the modes and the readings.",
            "That the next state is in the region. A run may leave it and then break a bound, so neither stability "
            "nor the cost bound is proved for the closed loop with its bounds.",
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, n = self.plant.modes, self.plant.states
        return super().shapes() | {"P_after": (N, n, n), "above_the_rules": (N, self.plant.readings, n, n)}
