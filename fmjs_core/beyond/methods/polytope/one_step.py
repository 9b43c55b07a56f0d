"""The least input that takes one state into a polytope."""

from dataclasses import dataclass

import numpy as np

from fmjs_core.arrays import Array

from ...lmi.problem import Posed
from ...proof.filter.nearest import nearest_within
from .iteration import WITHIN_JOINT_BOUNDS


@dataclass(frozen=True)
class OneStep:
    """The next state's gauge is the highest entry of drift x + effect u + taken, by vertex of the loop and facet."""

    drift: Array
    effect: Array
    taken: Array  # by the disturbance
    box: Array  # [2, input], of the controller rules' stacked inputs
    joint: Array  # rows (x, u) <= 1

    @staticmethod
    def into(target: Array, problem: Posed, mode: int) -> "OneStep":
        drift, effect = (np.concatenate(target @ M[mode]) for M in (problem.loop.A, problem.loop.B))
        taken = np.abs(problem.loop.pushes[mode] @ target.T).max(axis=1).ravel()
        with np.errstate(divide="ignore"):
            below, above = (1 - 1e-6) / np.tile(problem.gains_by_side[:, mode], problem.loop.rules)
        return OneStep(drift, effect, taken, np.array([-below, above]), problem.joint_sides / WITHIN_JOINT_BOUNDS)

    def least_input(self, x: Array, level: float, tolerance: float, scale: float = 1.0) -> Array | None:
        """That reaches `level`, or misses it by the tolerance at most. All three are in units of `scale`."""
        slack, size = level - self.drift @ x - self.taken / scale, self.box.shape[1]
        strength = np.linalg.norm(self.effect, axis=1)
        felt = strength > 1e-12 * strength.max()
        rows = np.vstack([self.effect[felt], self.joint[:, len(x) :]])
        limits = np.r_[slack[felt], 1 / scale - self.joint[:, : len(x)] @ x]
        u = nearest_within(rows, limits, np.zeros(size), self.box / scale, np.eye(size))
        return u if u is not None and (self.effect @ u - slack).max() <= tolerance else None
