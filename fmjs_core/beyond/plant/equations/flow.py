"""Some modes of a plant over one period, in the distances from their target."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import PlantError

from ...formulas.balls import Ball
from .field import fields_of
from .integration import FINE, ROUGH, integrated
from .rules import Rules


class Flow:
    """With `exact`, each state that has a rate follows it while the input is held. All others jump at the period's end.

    The state bounds are the half-spaces rows x <= limits. `points` may name other modes than the rules', each with the
    point from which its distances count.
    """

    def __init__(self, rules: Rules, exact: bool, points: dict[int, Array] | None = None) -> None:
        system, bounds, points = rules.system, rules.bounds, points or rules.points
        self.rules, self.modes, self.states, self.inputs = rules, len(points), system.states, system.inputs
        self.flows, self.rates, self.jumps = fields_of(system, list(points), exact)
        self.points = np.array(list(points.values())).T[..., None]  # [variable, mode, 1]
        self.box = bounds.box()
        self.w_max = np.abs(self.box[:, self.states + self.inputs :]).max(axis=0)
        self._Phi, low, high = bounds.on_states(self.states)
        if (self._Phi[:, self.flows].any(axis=1) & self._Phi[:, ~self.flows].any(axis=1)).any():
            raise PlantError(
                "With sampling='exact', no bound may join a state that has a rate with one that has a next value. "
                "Bound them apart, or use sampling='euler'."
            )
        rows, limits = np.vstack([self._Phi, -self._Phi]), np.r_[high, -low]
        self.rows, self.limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
        self.joint = bounds.joint(self.states, self.inputs)
        self._units = np.array(bounds.units()[: self.states])
        #: What has been proved of this flow, by whatever it depends on. A plant's copies share it.
        self.proved: dict[Any, Any] = {}

    def held(self, steps: Array) -> Array:
        """From Euler's steps [..., state, variable] of some linear equations, their exact ones."""
        if not self.flows.any():
            return steps
        n, count, on = self.states, steps.shape[-1], self.flows[:, None]
        rates = np.zeros((*steps.shape[:-2], count, count))
        rates[..., :n, :] = on * (steps - np.eye(n, count))
        with np.errstate(all="ignore"):
            return np.where(on, np.nan_to_num(expm(rates)[..., :n, :]).clip(-LARGEST / 2, LARGEST / 2), steps)

    def fastest_rate(self) -> float:
        """Per period, around the target. It is an estimate, and does not depend on the states' units."""
        with np.errstate(all="ignore"):
            A = self.rates.jacobian(list(map(Ball, self.points))).size[:, : self.states, :, 0]
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(A.transpose(2, 0, 1), posinf=0))).max())

    def period(self, variables: Array, mode: Array, rough: bool = False) -> tuple[Array, Array]:
        """The next states [state, run], and [2, bound, run] the least and the greatest Phi x on the way there.

        Here the variables [variable, run] and the results are in the user's own coordinates. A `rough` answer is
        quicker, and has no bounds.
        """
        n = self.states

        def rates(x: Array, runs: Array) -> Array:
            return self.rates(np.vstack([x, variables[n:, runs]]), mode[runs])

        rows, effort = (self._Phi[:0], ROUGH) if rough else (self._Phi, FINE)
        end, extremes = integrated(rates, variables[:n], self._units, rows, effort)
        with np.errstate(all="ignore"):
            return end if self.flows.all() else np.where(
                self.flows[:, None], end, self.jumps(variables, mode)
            ), extremes
