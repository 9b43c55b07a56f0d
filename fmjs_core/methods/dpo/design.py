"""DPO-MPC and EMPC: an augmented linear system inside one ellipsoid per mode."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...arrays import Array, quadratic
from ...design.base import EDGE, length
from ...design.law import Law
from ...design.portable import Portable
from ...design.quadratic import QuadraticDesign
from ...design.report import Check
from ...design.verifier import Vertices, region_checks
from ...errors import PlantError
from ...proof.sets import ConvexSet, Ellipsoid
from .kernel import Kernel
from .law import EllipsoidLaw


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EllipsoidDesign(QuadraticDesign):
    """u = K x + C eta, where xi = (x, eta) minimises xi' Psi xi subject to xi' P_region xi <= 1.

    The region is the projection of that ellipsoid, together with the terminal set, where u = K x.
    Under a `cost_limit` the terminal set is not used, since the limit does not cover it.
    """

    label = "DPO-MPC"

    C: Array  # [mode, controller rule, input, eta]
    A_eta: Array  # the prediction dynamics: [mode, next mode, vertex, eta, eta]
    P_region: Array  # [mode, xi, xi]
    Psi: Array  # [mode, xi, xi]
    cost_limit: float | None = None

    @cached_property
    def kernel(self) -> Kernel:
        try:
            np.linalg.cholesky(self.P_terminal)
            return Kernel.of(self.P_region, self.Psi, self.plant.states)
        except np.linalg.LinAlgError:
            raise PlantError("The design is damaged: P_terminal, P_region or Psi is not positive definite.") from None

    @property
    def uses_terminal_set(self) -> bool:
        return self.cost_limit is None

    def eta(self, x: Any, mode: int) -> Array:
        """The controller state of Algorithm 2: zero in the terminal set, and OP5's solution elsewhere."""
        point, mode = self._point(x, mode)
        if self.uses_terminal_set and self.in_terminal_set(x, mode):
            return np.zeros(self.C.shape[-1])
        return self.kernel.eta(point[:, 0], mode)

    def levels(self, x: Array, mode: int) -> Array:
        level = np.sum((self.kernel.level[mode] @ x) ** 2, axis=0)
        return np.minimum(level, self.terminal_levels(x, mode)) if self.uses_terminal_set else level

    def law(self) -> Law:
        return self._law

    def portable(self) -> Portable:
        return self._law.portable()

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes, q = super().shapes(), length(self.C, 3)
        N, V, m, n = shapes["K"]
        vertices = len(Vertices.of(self.plant, V, self.premises).labels)
        forms = dict.fromkeys(["P_region", "Psi"], (N, n + q, n + q))
        return shapes | {"C": (N, V, m, q), "A_eta": (N, N, vertices, q, q), **forms}

    @cached_property
    def _law(self) -> EllipsoidLaw:
        return EllipsoidLaw(self, self.C, self.kernel, self.uses_terminal_set)

    def shrunk(self, factor: float) -> Self:
        return replace(super().shrunk(factor), P_region=self.P_region / factor**2)

    def _sets(self, mode: int) -> list[ConvexSet]:
        return [Ellipsoid(np.linalg.inv(self.kernel.level[mode])), *super()._sets(mode)]

    def _cost_bound(self, x: Array, mode: int) -> float:
        if self.levels(x, mode)[0] > EDGE:
            return np.inf
        bound = float(quadratic(self.Psi[mode], np.concatenate([x[:, 0], self.eta(x, mode)])))
        level = self.terminal.level(x[:, 0], mode)
        return min(bound, level * self.sigma) if self.uses_terminal_set and level <= EDGE else bound

    def _checks(self) -> list[Check]:
        law = np.concatenate([self.K, self.C], axis=3)
        return self.checks_of(self.terminal) + region_checks(
            self.plant, self.cover, self.guarantee, law, self.A_eta, self.P_region, self.Psi, self.cost_limit
        )

    def _shape(self, mode: int, terminal: bool) -> Array:
        if terminal:
            return super()._shape(mode, terminal)
        factor = np.linalg.inv(self.kernel.level[mode])
        return factor @ factor.T
