"""The one change of coordinates before the LMIs, and the one after.

The solution X of the coupled Riccati equations sets every scale, so a change of units changes nothing that a solver
sees. The unit of cost is the largest level x'Xx at which the optimal unconstrained gains respect the bounds, and that
level set is about the unit ball.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Array, quadratic, symmetric
from ..model.riccati import Riccati
from ..model.system import JumpSystem, under_gains


@dataclass(frozen=True)
class Scales:
    """x = T z and u = u_scale * v, and a cost is in multiples of `unit`."""

    T: Array
    u_scale: Array
    unit: float

    @classmethod
    def of(cls, system: JumpSystem, lq: Riccati, unit: float) -> Self:
        B = system.B.mean(axis=1)
        curvature = system.R + B.mT @ np.tensordot(system.P, lq.X, 1) @ B
        u_scale = np.sqrt(unit / np.diagonal(curvature, axis1=1, axis2=2).mean(axis=0))
        return cls(whitening(lq) * np.sqrt(unit), u_scale, unit)

    def state_in(self, x: Array) -> Array:
        return np.linalg.solve(self.T, x)

    def rows_in(self, rows: Array) -> Array:
        """Rows on (x, u) as rows on (z, v)."""
        return np.hstack([rows[:, : len(self.T)] @ self.T, rows[:, len(self.T) :] * self.u_scale])

    def inputs_out(self, M: Array) -> Array:
        """[mode, controller rule, input, column] in the plant's units."""
        return self.u_scale[:, None] * M

    def gains_out(self, K: Array) -> Array:
        return self.inputs_out(K) @ np.linalg.inv(self.T)

    def form_out(self, M: Array) -> Array:
        """A quadratic form in z, or in (z, eta), as one in x, or in (x, eta)."""
        back = np.eye(M.shape[-1])
        back[: len(self.T), : len(self.T)] = np.linalg.inv(self.T)
        return symmetric(back.T @ M @ back)


def whitening(lq: Riccati) -> Array:
    """The triangular T with T' X T = I, for the mean of X over the modes."""
    mean = lq.X.mean(axis=0)
    size = np.sqrt(np.diag(mean))
    return np.linalg.inv(np.linalg.cholesky(mean / size / size[:, None])).T / size[:, None]


def admissible_level(lq: Riccati, system: JumpSystem, rows: Array) -> float:
    """The largest x'Xx up to which the Riccati gains keep (4) and abs(rows x) <= 1. It may be infinite."""
    on_inputs = [lq.K / system.u_bound[:, None], under_gains(system.joint_rows, lq.K)]
    limited = np.concatenate([*on_inputs, np.tile(rows, (len(lq.K), 1, 1))], axis=1)
    peak = float(quadratic(np.linalg.inv(lq.X)[:, None], limited).max())
    return 1 / peak if peak > 1e-200 else np.inf
