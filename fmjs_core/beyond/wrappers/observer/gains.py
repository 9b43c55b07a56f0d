"""The choice of the observer's gains. A quick one makes large corrections, and a slow one leaves a large error.

Any choice is sound, since `error_bound` judges it.
"""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

from fmjs_core.arrays import Array

from ...methods.nominal_inputs import good_loop, pace_of_a_good_loop
from ...models.model import Model
from ...plant.outputs import Measured
from ...plant.plant import Plant
from ...support.budget import count, share_of_all
from ...support.progress import report_stage
from .errors import MOST_POWERS, ErrorBound, error_bound
from .midpoint import Midpoint
from .predictor import Prediction

SUBSTEPS, SLIGHT = 2 ** np.arange(7), 0.02  # the prediction may slip by this share of what an output's noise is
WORTHWHILE = 0.9  # of the corrections that last, after the substeps are doubled
QUIET = 1e-4  # of the usual sizes: the noise that is assumed for that, if there is less
RATIOS = 10.0 ** np.arange(-4, 7)  # of Kalman's filter: how much the model is doubted, beside the measurement
SHARES = (0.1, 0.4, 0.8)  # of the way from the mean loop's rate to 1
SLUGGISH = 0.02  # what it costs if the error shrinks only as fast as a good loop's state
MOST_OWN, TRIES = 16, 500  # the entries up to which each mode's gain is refined by itself; and the steps of that
OF_THE_GAINS, OF_A_TRY, OF_AN_ENTRY = 0.05, 1.0, 1.5e-4  # the share of all work for those, and what one takes


class Observer(NamedTuple):
    gains: Array  # [mode, state, output]
    rate: float
    predict: Midpoint


class GainSearch:
    """It lowers the share of the bounds that the error takes, plus `weight` times the share that the corrections do."""

    def __init__(self, plant: Plant, model: Prediction, sensors: Measured, weight: float) -> None:
        self._model, self._sensors, self._weight, n = model, sensors, weight, plant.states
        self._C, self._sizes = np.asarray(sensors.outputs), model.sizes[:n]
        noise = np.maximum(np.asarray(sensors.y_error), QUIET * np.abs(self._C) @ self._sizes)
        for substeps in SUBSTEPS.tolist():
            self._predict = Midpoint(model, substeps, exact_linear=True)
            if (np.abs(self._C) @ self._predict.slip <= SLIGHT * noise).all():
                break
        A, B = plant.linearised()
        linear = Model.of(Plant(A[:, None], B[:, None], plant.P))
        self._pace, K = pace_of_a_good_loop(linear, model.sizes), good_loop(linear, model.sizes).K
        # A lasting push adds up to about its length in that loop's cost, over the pace.
        responses = [np.linalg.matrix_power(A + B @ K, k) for k in np.linspace(0, 3 / self._pace, 40).astype(int)]
        sizes = np.abs(np.concatenate([responses, K @ responses], axis=2)) / model.sizes[:, None]
        self._loads = np.minimum(sizes, 1e6).mean(axis=(0, 1)).sum(axis=0) * max(3 / self._pace, 1)

    def best(self) -> Observer | None:
        report_stage("the gains of the observer")
        if (first := self._cheapest(self._kalmans()) or self._cheapest(self._kalmans(high_gain=True))) is None:
            return None
        L, share = first
        shared = (1, *L.shape[1:])  # one gain for all modes
        for shape in dict.fromkeys([shared, L.shape] if L.size <= MOST_OWN else [shared]):
            L, share = self._refined(L, share, shape)
        return self._precise(Observer(L, self._rate(L, share), self._predict))

    def _cheapest(self, gains: list[Array]) -> tuple[Array, float] | None:
        tried = list(product(gains, SHARES))
        costs = np.array([self._cost(L, share) for L, share in tried])
        return tried[costs.argmin()] if np.isfinite(costs).any() else None

    def _refined(self, L: Array, share: float, shape: tuple[int, ...]) -> tuple[Array, float]:
        """By a change of this shape, which is the same in all modes or is each one's own."""
        unit = np.abs(L).mean(axis=0) + 1e-3 * self._sizes[:, None] / (np.abs(self._C) @ self._sizes)

        def changed(z: Array) -> tuple[Array, float]:
            return L + unit * z[:-1].reshape(shape), float(np.clip(share * np.exp(z[-1]), 0.01, 0.99))

        def cost(z: Array) -> float:
            return min(self._cost(*changed(z)), 1e9)

        start = np.zeros(int(np.prod(shape)) + 1)
        options = {"initial_simplex": np.vstack([start, -0.3 * np.eye(len(start))]), "adaptive": True}
        options |= {"fatol": 1e-3 * cost(start), "xatol": 1e-2}
        affordable = share_of_all(OF_THE_GAINS) / self._work_of_a_try(L, share)
        found = minimize(cost, start, method="Nelder-Mead", options=options | {"maxfev": min(TRIES, affordable) // 1})
        count(found.nfev * self._work_of_a_try(L, share))
        return changed(found.x)

    def _work_of_a_try(self, L: Array, share: float) -> float:
        """Its bound sums the powers of the error's loop, of which a slow one has many."""
        powers = 10 / (share * (1 - self._rate(L, 0)))
        return OF_A_TRY + OF_AN_ENTRY * min(powers, MOST_POWERS) * len(L) * len(self._sizes) ** 2

    def _precise(self, observer: Observer) -> Observer:
        """With more substeps, as long as the prediction's own error is much of what lasts."""
        while observer.predict.substeps < SUBSTEPS[-1]:
            finer = observer._replace(predict=Midpoint(self._model, 2 * observer.predict.substeps, exact_linear=True))
            now, then = self.bound(observer), self.bound(finer)
            if now is None or then is None or (then.pushes.floor > WORTHWHILE * now.pushes.floor).all():
                break
            observer = finer
        return observer

    def bound(self, observer: Observer) -> ErrorBound | None:
        return error_bound(observer.predict, self._sensors, observer.gains, observer.rate)

    def _rate(self, L: Array, share: float) -> float:
        shared = ((np.eye(len(self._sizes)) - L @ self._C) @ self._model.drift.centre).mean(axis=0)
        radius = float(np.abs(np.linalg.eigvals(shared)).max())
        return radius + share * (1 - radius)

    def _cost(self, L: Array, share: float) -> float:
        rate = self._rate(L, share)
        if not 1 - rate > 1e-2 * self._pace or (found := self.bound(Observer(L, rate, self._predict))) is None:
            return np.inf
        taken = (found.margin / self._sizes).sum() + self._weight * self._loads @ found.pushes.most
        return float(taken + SLUGGISH * self._pace / (1 - rate))

    def _kalmans(self, high_gain: bool = False) -> list[Array]:
        """For each mode and for their mean; and with the measured states doubted far more than the others.

        Doubting only the others gives a high gain, which can overpower slopes that vary widely.
        """
        M, scale = self._model.drift.centre * self._sizes / self._sizes[:, None], np.abs(self._C) @ self._sizes
        C, found = self._C * self._sizes / scale[:, None], []
        doubted = np.eye(C.shape[1]) - high_gain * np.linalg.pinv(C) @ C
        for steps, ratio, of_the_outputs in product((M, M.mean(axis=0)[None])[: 1 + (len(M) > 1)], RATIOS, (0, 1e3)):
            doubt = ratio * (doubted + doubted.T) / 2 + of_the_outputs * C.T @ C
            with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
                X = np.array([solve_discrete_are(each.T, C.T, doubt, np.eye(len(C))) for each in steps])
                L = X @ C.T @ np.linalg.inv(C @ X @ C.T + np.eye(len(C))) * self._sizes[:, None] / scale
                found.append(np.broadcast_to(L, (len(M), *L.shape[1:])).copy())
        return found
