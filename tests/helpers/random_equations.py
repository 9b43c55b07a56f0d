"""Seeded random systems of equations, each as text and again as a function in NumPy."""

from dataclasses import dataclass

import numpy as np

import fmjs_core as fmjs

from true_plants import Integrated

#: Of two variables a and b that stay within 2 of the origin.
TERMS = {
    "sin({a})": lambda a, b: np.sin(a),
    "cos(2*{a} - {b})": lambda a, b: np.cos(2 * a - b),
    "{a}*{b}": lambda a, b: a * b,
    "{a}^3/4": lambda a, b: a**3 / 4,
    "exp({a}/2)": lambda a, b: np.exp(a / 2),
    "tanh(2*{a})": lambda a, b: np.tanh(2 * a),
    "sqrt(3 + {a})": lambda a, b: np.sqrt(3 + a),
    "log(3 - {a})": lambda a, b: np.log(3 - a),
    "{b}/(1 + {a}**2)": lambda a, b: b / (1 + a**2),
    "{a}*abs({a})": lambda a, b: a * abs(a),
    "abs({a})": lambda a, b: abs(a),
    "max(-0.7, min({a}, 0.9))": lambda a, b: np.clip(a, -0.7, 0.9),
    "{b}*cos({a})": lambda a, b: b * np.cos(a),
    "atan({a}*{b})": lambda a, b: np.arctan(a * b),
    "(3 + {a})^1.5/4": lambda a, b: (3 + a) ** 1.5 / 4,
    "{b}^2/(3 + {a})^2": lambda a, b: b**2 / (3 + a) ** 2,
}


@dataclass
class RandomSystem:
    """Hidden gains contract a ball around the target, on which the nonlinear terms are mild, so a design exists.

    Each variable is a unit, from 1e-3 to 1e3, times a plain one.
    """

    seed: int
    apart: bool = False

    def __post_init__(self):
        rng = np.random.default_rng([18, self.seed])
        n, m, N = int(rng.integers(1, 3)), int(rng.choice([1, 1, 2])), int(rng.integers(1 + self.apart, 4))
        self.n, self.m, self.pushed = n, m, int(rng.random() < 0.25)
        self.units, self.dt = 10 ** rng.uniform(-3, 3, n + m + self.pushed), rng.choice([0, 0.3])
        loop = rng.normal(size=(N, n, n))
        loop *= 0.5 / np.linalg.norm(loop, 2, axis=(1, 2))[:, None, None]
        B = rng.normal(size=(N, n, m))
        self.linear = np.concatenate(
            [loop - B @ (0.4 * rng.normal(size=(N, m, n))), B, np.full((N, n, self.pushed), 0.01)], 2
        )
        self.rest = np.tile(np.r_[rng.uniform(-0.6, 0.6, n + m) * rng.integers(2), [0.5] * self.pushed], (N, 1))
        self.rest[:, n : n + m] += 0.1 * rng.uniform(-1, 1, (N, m)) * rng.integers(2)
        self.rest[:, :n] += 0.08 * rng.uniform(-1, 1, (N, n)) * self.apart
        among = n if rng.random() < 0.6 else len(self.units)
        self.terms = [
            (
                int(rng.integers(n)),
                str(rng.choice(list(TERMS))),
                *rng.integers(among, size=2),
                rng.uniform(-0.08, 0.08, N),
            )
            for _ in range(rng.integers(1, 3))
        ]
        self.offset = np.zeros((N, n))
        self.offset = np.array([rest[:n] - self._plain_step(rest, i) for i, rest in enumerate(self.rest)])
        self.box = np.array([-rng.uniform(1.3, 2, len(self.units)), rng.uniform(1.3, 2, len(self.units))])
        self.box[:, n + m :] = [[0], [1]]
        self.P = rng.dirichlet(np.ones(N), N)
        self.speeds, self.keys = np.ones(n), {"sampling": "euler"}

    def step(self, x, u, mode, w=()):
        """The next state in the units. Equations in continuous time move `dt` of the way."""
        following = self._plain_step(np.r_[x, u, w] / self.units, mode) * self.units[: self.n]
        return x + self.dt * (following - x) if self.dt else following

    def extreme_step(self, x, u, mode, rng):
        return self.step(x, u, mode, self.units[self.n + self.m :] * rng.integers(2))

    def plant(self):
        n, m, count, units = self.n, self.m, len(self.units), self.units.tolist()
        names = ["θ", "lambda"][:n] + ["I", "E"][:m] + ["gamma"] * self.pushed
        parameters = {f"rest{k}": self.rest[:, k] * units[k] for k in range(n + m)}
        equations = []
        for row in range(n):
            parameters |= {f"a{row}{k}": self.linear[:, row, k] for k in range(count)} | {
                f"c{row}": self.offset[:, row]
            }
            summands = [f"c{row}", *(f"a{row}{k}*y{k}" for k in range(count))]
            for k, (own, text, a, b, gain) in enumerate(self.terms):
                parameters[f"g{k}"] = gain
                summands += [f"g{k}*({text.format(a=f'y{a}', b=f'y{b}')})"] * (own == row)
            right = f"{units[row]!r}*({' + '.join(summands)})"
            rate = f"{self.speeds.tolist()[row]!r}*({right} - {names[row]})"
            equations.append(f"{names[row]}' = {rate}" if self.dt else f"{names[row]}+ = {right}")
        ranges = zip(names, (self.box * units).T.tolist())
        return fmjs.from_dynamics(
            equations + [f"y{k} = {name}/{unit!r}" for k, (name, unit) in enumerate(zip(names, units))],
            names[n : n + m],
            disturbances=names[n + m :],
            parameters=parameters,
            bounds=[f"{low!r} <= {name} <= {high!r}" for name, (low, high) in ranges],
            target={names[k]: f"rest{k}" for k in range(n + m)},
            dt=self.dt or None,
            P=self.P,
            **self.keys,
            S=self.units[:n] ** -2,
            R=self.units[n : n + m] ** -2,
        )

    def _plain_step(self, y, mode):
        following = self.linear[mode] @ y + self.offset[mode]
        for row, text, a, b, gain in self.terms:
            following[row] += gain[mode] * TERMS[text](y[a], y[b])
        return following


class RandomFlow(RandomSystem):
    """The same as differential equations. A quarter are stiff, and some have short periods or errors of measurement."""

    def __post_init__(self):
        super().__post_init__()
        rng = np.random.default_rng([19, self.seed])
        self.dt, self.stiff = float(rng.choice([0.01, 0.1, 0.3])), self.seed % 4 == 3
        if self.stiff:  # the last state settles 20 to 100 times within a period, and no input acts on it too strongly
            self.speeds[-1] = rng.uniform(20, 100) / self.dt
            self.linear[:, -1] *= 0.5 / np.maximum(np.abs(self.linear[:, -1]).sum(axis=1, keepdims=True), 0.5)
            self.offset += np.array([rest[: self.n] - self._plain_step(rest, i) for i, rest in enumerate(self.rest)])
        self.x_error = 0.003 * self.units[: self.n] * (rng.random() < 0.25)
        self.keys = {"x_error": self.x_error}

    def rates(self, x, u, mode, w):
        return self.speeds * (self._plain_step(np.r_[x, u, w] / self.units, mode) * self.units[: self.n] - x)

    def true_plant(self):
        """For the stress test."""
        box = self.box * self.units
        return Integrated(self.rates, self.dt, box[:, : self.n], box[:, self.n + self.m :], self.x_error)
