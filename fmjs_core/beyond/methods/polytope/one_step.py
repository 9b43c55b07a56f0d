"""The least input that takes one state into a polytope, in the problem's coordinates."""

from dataclasses import dataclass

import numpy as np

from fmjs_core.arrays import Array

from ...design.nearest import nearest_within
from ...lmi.problem import Posed


@dataclass(frozen=True)
class OneStep:
    """The next state's gauge is the highest entry of drift x + effect u + taken, by vertex of the loop and facet."""

    drift: Array
    effect: Array
    taken: Array  # by the disturbance
    box: Array  # of the controller rules' stacked inputs

    @staticmethod
    def into(target: Array, problem: Posed, mode: int) -> "OneStep":
        drift, effect = (np.concatenate(target @ M[mode]) for M in (problem.loop.A, problem.loop.B))
        taken = np.abs(problem.loop.pushes[mode] @ target.T).max(axis=1).ravel()
        with np.errstate(divide="ignore"):
            return OneStep(drift, effect, taken, (1 - 1e-6) / np.tile(problem.input_gain, problem.loop.rules))

    def least_input(self, x: Array, level: float, tolerance: float, scale: float = 1.0) -> Array | None:
        """That reaches `level`, or misses it by the tolerance at most. All three are in units of `scale`."""
        room, size = level - self.drift @ x - self.taken / scale, len(self.box)
        strength = np.linalg.norm(self.effect, axis=1)
        felt = strength > 1e-12 * strength.max()
        u = nearest_within(self.effect[felt], room[felt], np.zeros(size), self.box / scale, np.eye(size))
        return u if u is not None and (self.effect @ u - room).max() <= tolerance else None
