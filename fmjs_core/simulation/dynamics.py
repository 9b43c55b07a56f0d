"""The plant's side of a step, for many runs at once. The last axis is the run."""

import numpy as np

from ..arrays import Array, apply, mode_last, total
from ..model.plant import Plant


class Dynamics:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._A, self._B, self._S, self._R = map(mode_last, (plant.A, plant.B, plant.S, plant.R))
        cumulative = np.cumsum(plant.P, axis=1)
        # Dividing by the last sum makes it exactly 1, so rounding never selects an impossible mode.
        self._thresholds = mode_last(cumulative / cumulative[:, -1:])[:-1]

    def next_mode(self, mode: Array, uniform: Array) -> Array:
        return (self._thresholds.take(mode, -1) <= uniform).sum(axis=0)

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array) -> Array:
        """Memberships are used as they come, not clipped: a sector model stays exact outside its sector."""
        return total(theta[:, None] * (apply(self._A.take(mode, -1), x) + apply(self._B.take(mode, -1), u)))

    def stage_cost(self, x: Array, u: Array, mode: Array) -> Array:
        return total(x * apply(self._S.take(mode, -1), x)) + total(u * apply(self._R.take(mode, -1), u))

    def state_load(self, x: Array) -> Array:
        """The largest ratio of a bounded state to its bound."""
        return (np.abs(apply(self.plant.Phi[..., None], x)) / self.plant.x_max[:, None]).max(axis=0, initial=0)
