"""The plant's side of a step, for many runs at once. The last axis is the run."""

import numpy as np

from fmjs_core.arrays import Array, apply, mode_last, total

from ..model.plant import Plant


class Dynamics:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._A, self._B, self._S, self._R = map(mode_last, (plant.A, plant.B, plant.S, plant.R))
        self._E = mode_last(plant.disturbance_matrix())

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array, w: Array | None) -> Array:
        """Memberships are used as they come, not clipped: a sector model stays exact outside its sector."""
        by_rule = apply(self._A.take(mode, -1), x) + apply(self._B.take(mode, -1), u)
        return total(theta[:, None] * (by_rule if w is None else by_rule + apply(self._E.take(mode, -1), w)))

    def stage_cost(self, x: Array, u: Array, mode: Array) -> Array:
        return total(x * apply(self._S.take(mode, -1), x)) + total(u * apply(self._R.take(mode, -1), u))

    def state_load(self, x: Array) -> Array:
        """The largest ratio of a bounded state to its bound."""
        return (np.abs(apply(self.plant.Phi[..., None], x)) / self.plant.x_max[:, None]).max(axis=0, initial=0)
