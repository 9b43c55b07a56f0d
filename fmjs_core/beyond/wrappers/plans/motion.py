"""The plant's motion as the optimiser sees it, in CasADi's symbols. Time is in periods.

It takes the steps of Cox and Matthews (2002), which follow a linear part N of the rates exactly. Only a plant with fast
lags needs one. With N = 0 they are the classical steps of Runge and Kutta.
"""

from typing import Any

import numpy as np
from scipy.linalg import expm

from fmjs_core.arrays import Array

from ...formulas.operations import in_one_form
from ...plant.equations.plant import EquationPlant
from .proof import flow_of

STEP = 0.8  # times the fastest rate that is not followed exactly
FAST, FASTEST = 1.5, 50.0  # rates: of a lag that counts as fast, and beyond which the steps get no shorter


def has_fast_lags(plant: EquationPlant) -> bool:
    return bool((np.linalg.eigvals(_slopes_of_the_rates(plant)).real < -FAST).any())


def _slopes_of_the_rates(plant: EquationPlant) -> Array:
    """[mode, state, state], at the target."""
    steps = np.nan_to_num(plant.derivation.slopes_at_the_target().middle[..., : plant.states], posinf=0, neginf=0)
    return np.asarray(plant.flow.flows[:, None] * (steps - np.eye(plant.states)))


class Motion:
    def __init__(self, plant: EquationPlant, casadi: Any, fineness: int) -> None:
        """`fineness` multiplies the number of steps."""
        self._ca, self._flow = casadi, flow_of(plant)
        self._operations = in_one_form(lambda operation: getattr(casadi, operation.in_casadi))
        self._N, rate = _slopes_of_the_rates(plant), max(flow.fastest_rate() for flow in plant.flows())
        if has_fast_lags(plant):
            poles = np.linalg.eigvals(self._N)
            rate = np.abs(poles[poles.real >= -FAST]).max(initial=STEP)
        else:
            self._N = 0 * self._N
        self._rate = min(rate, FASTEST)
        self._fineness = fineness

    def moved(self, x: Any, u: Any, mode: int, periods: int) -> Any:
        """In the user's coordinates."""
        ca, flow = self._ca, self._flow
        others = [*ca.vertsplit(u), *flow.points[flow.states + flow.inputs :, 0, 0]]

        def at(field: Any, x: Any) -> Any:
            return ca.vertcat(*field.computed([*ca.vertsplit(x), *others], mode, self._operations))

        def flowed(x: Any, time: float) -> Any:
            count = self._fineness * max(int(np.ceil(time * self._rate / STEP)), 1)
            h, N = time / count, self._N[mode]
            phi, (half, *_) = _phis(h * N), _phis(h / 2 * N)
            weights = [h / 2 * half, h * phi[0], h * (2 * phi[1] - 4 * phi[2]), h * (4 * phi[2] - phi[1])]
            halfway, whole, of_the_middle, of_the_end, N = (ca.sparsify(ca.DM(M)) for M in (*weights, N))
            for _ in range(count):
                # Each stage is a change of the state, and each k is the rates there less N times that change.
                k1 = at(flow.rates, x)
                a = halfway @ k1
                k2 = at(flow.rates, x + a) - N @ a
                b = halfway @ k2
                k3 = at(flow.rates, x + b) - N @ b
                c = a + halfway @ (N @ a + 2 * k3 - k1)
                k4 = at(flow.rates, x + c) - N @ c
                x = x + whole @ k1 + of_the_middle @ (k2 + k3 - 2 * k1) + of_the_end @ (k4 - k1)
            return x

        if flow.flows.all():
            return flowed(x, periods)
        for _ in range(periods):
            x = at(flow.jumps, x) + (flow.flows.astype(float) * flowed(x, 1) if flow.flows.any() else 0)
        return x


def _phis(M: Array) -> list[Array]:
    """The sums of M^k / (k + j)! over k, for j = 1, 2 and 3."""
    n = len(M)
    block = np.eye(4 * n, k=n)
    block[:n, :n] = M
    return np.split(expm(block)[:n, n:], 3, axis=1)
