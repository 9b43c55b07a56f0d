"""Differential equations in NumPy, integrated by SciPy. They share no code with the proofs or with the simulator."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp


def path(rates, x, u, mode, duration, pushes=((),), sizes=1.0):
    """[state, time], under one disturbance after another."""
    pieces = [np.where(np.abs(x) < 1e-290, 0, x)[:, None]]  # LSODA gives NaN near underflow
    for w in pushes:
        end = duration / len(pushes)
        times, tolerances = np.linspace(0, end, 25), {"rtol": 1e-11, "atol": 1e-12 * np.asarray(sizes)}
        found = solve_ivp(
            lambda _, x, w=w: rates(x, u, mode, w), (0, end), pieces[-1][:, -1], "LSODA", times, **tolerances
        )
        pieces.append(found.y)
    return np.hstack(pieces)


@dataclass
class Integrated:
    """A step from one measurement to the next, for `stress.Trial`. It is NaN if the path passes a bound.

    The errors are at their extremes, and a disturbance jumps between its own within the period.
    """

    rates: object
    dt: float
    box: np.ndarray  # [2, state]
    w_box: np.ndarray
    x_error: np.ndarray | float = 0.0
    slanted: object = None  # a function of the states that must not be negative
    _last: tuple = (None, None)

    def __call__(self, y, u, mode, rng):
        x = self._last[1] if y is self._last[0] else y - self.x_error * rng.choice([-1, 1], len(y))
        pushes = self.w_box[rng.integers(2, size=rng.integers(1, 4) if self.w_box.size else 1)]
        states = path(self.rates, x, u, mode, self.dt, pushes, np.ptp(self.box, axis=0))
        kept = ((self.box[0] <= states.T) & (self.box[1] >= states.T)).all()
        if not (kept and (self.slanted is None or self.slanted(states).min() >= 0)):
            return np.nan * y
        self._last = states[:, -1] + self.x_error * rng.choice([-1, 1], len(y)), states[:, -1]
        return self._last[0]


def reactor(x, u, mode, w):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + (5e4, 4.5e4)[mode] / 23900 * (u[0] - x[1])]


def arm(x, u, mode, w):
    return [x[1], -4.905 * np.sin(x[0]) + (u[0] - 2 * x[1]) / (1, 5, 10, 15)[mode]]


def heaviest_arm(x, u, mode, w):
    return arm(x, u, 3, w)


def boost(x, u, mode, w):
    return [1e3 * (12 - 0.1 * x[0] - (1 - u[0]) * x[1]), 1e3 * ((1 - u[0]) * x[0] - x[1] / (24, 12)[mode])]


def cruise(x, u, mode, w):
    return [(u[0] - (0.1 + 5 * x[0] + 0.25 * x[0] ** 2)) / 1650, 14 - x[0]]


def four_tanks(x, u, mode, w):
    out = np.array([1.31e-4, 1.51e-4, 9.27e-5, 8.82e-5]) * np.sqrt(2 * 9.81 * x)
    pumped = np.array([0.3 * u[0], 0.4 * u[1], 0.6 * u[1], 0.7 * u[0]]) / 3600
    return (pumped - out + np.r_[out[2:], 0, 0]) / 0.06


def integrated(rates, plant, **more):
    """With the period, the box and the errors of a plant with equations that has no disturbance."""
    error = 0.0 if plant.x_error is None else plant.x_error
    box = plant.derivation.bounds.box()[:, : plant.states]
    return Integrated(rates, plant.fields()["dt"], box, np.empty((2, 0)), error, **more)
