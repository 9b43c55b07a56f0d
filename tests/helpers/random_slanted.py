"""Seeded random plants in which only slanted bounds limit a state, each in any units."""

from dataclasses import dataclass

import numpy as np

import fmjs_core as fmjs

from true_plants import Integrated

KINDS = ("next values", "matrices", "flow", "euler")
#: Of the first state a, the second b and the input u, in plain units. The last two are flat around the origin, and
#: steep towards the end of the range of a.
TERMS = {
    "0.1*sin(2*a)": lambda a, b, u: 0.1 * np.sin(2 * a),
    "0.1*a*b": lambda a, b, u: 0.1 * a * b,
    "0.06*a^3": lambda a, b, u: 0.06 * a**3,
    "0.05*a^2*u": lambda a, b, u: 0.05 * a**2 * u,
    "0.005*(a + u/4)^7": lambda a, b, u: 0.005 * (a + u / 4) ** 7,
    "0.02*a^5": lambda a, b, u: 0.02 * a**5,
}


@dataclass
class RandomSlanted:
    """Hidden gains contract a ball around the target, so a design exists.

    Each variable is a unit times a plain one. With `mixed`, the units are from 1e-8 to 1e8, and otherwise they are 1.
    With `weighted`, S and R are in those units too, and otherwise they are left out.
    """

    seed: int
    mixed: bool = True
    weighted: bool = True

    def __post_init__(self):
        rng = np.random.default_rng([24, self.seed])
        self.kind, N = KINDS[self.seed % len(KINDS)], int(rng.integers(1, 3))
        self.units = 10 ** (rng.uniform(-8, 8, 3) * self.mixed)
        loop, B = rng.normal(size=(N, 2, 2)), rng.normal(size=(N, 2, 1))
        loop *= 0.5 / np.linalg.norm(loop, 2, axis=(1, 2))[:, None, None]
        self.linear = np.concatenate([loop - B @ (0.4 * rng.normal(size=(N, 1, 2))), B], axis=2)
        self.term, self.P = list(TERMS)[rng.integers(len(TERMS))], rng.dirichlet(np.ones(N), N)
        self.rest = rng.uniform(-3, 3, 3) * rng.integers(2) * (self.kind != "matrices")
        self.dt, self.u_max = {"flow": 0.2, "euler": 0.3}.get(self.kind), rng.uniform(0.5, 1.5)
        slant = rng.uniform(0.4, 1) * rng.choice([-1, 1])
        #: Each bound is low <= a * first + b * second <= high.
        self.bounds = np.array(
            [
                [[1, slant, -1, 1], [0, 1, -1, 1]],
                [[1, slant, -1, 1], [1, -slant, -1.2, 0.8]],
                [[1, -abs(slant), -np.inf, 1], [1, 0, -1, np.inf], [0, 1, -0.3, 1]],
            ][rng.integers(3)]
        )

    def plant(self):
        weights = {"S": self.units[:2] ** -2, "R": self.units[2] ** -2} if self.weighted else {}
        return self._by_matrices(**weights) if self.kind == "matrices" else self._by_equations(**weights)

    def step(self, x, u, mode, rng):
        """For the stress test. It is NaN if a bound is passed, by this file's own arithmetic."""
        if self.kind == "flow":
            box = (self.rest[:2] + [[-4], [4]]) * self.units[:2]
            return Integrated(self._change, self.dt, box, np.empty((2, 0)), slanted=self._clearance)(x, u, mode, rng)
        following = x + (self.dt or 1) * self._change(x, u, mode)
        return following if self._clearance(following[:, None]).min() >= 0 else np.nan * x

    def _change(self, x, u, mode, w=()):
        plain = np.r_[x, u] / self.units - self.rest
        term = 0 if self.kind == "matrices" else TERMS[self.term](*plain)
        return (self.linear[mode] @ plain + [term, 0] - plain[:2]) * self.units[:2]

    def _clearance(self, x):
        """Of states [state, time]. A start may lie on a bound, to within the rounding of the units."""
        rows = self.bounds[:, :2] @ (x.T / self.units[:2] - self.rest[:2]).T
        return np.minimum(rows - self.bounds[:, 2:3], self.bounds[:, 3:] - rows) + 1e-14

    def _by_matrices(self, **weights):
        A, B = np.split(self.units[:2, None] * self.linear[:, None] / self.units, [2], axis=3)
        Phi, (x_min, x_max) = self.bounds[:, :2] / self.units[:2], self.bounds[:, 2:].T
        return fmjs.Plant(A, B, self.P, u_max=self.u_max * self.units[2], Phi=Phi, x_min=x_min, x_max=x_max, **weights)

    def _by_equations(self, **weights):
        units, rest = self.units.tolist(), self.rest.tolist()
        equations = [
            f"{plain} = {name}/{units[k]!r} - {rest[k]!r}" for k, (plain, name) in enumerate(["ax", "by", "uF"])
        ]
        for row, (plain, name) in enumerate(["ax", "by"]):
            change = f"{units[row]!r}*(a{row}*a + b{row}*b + u{row}*u - {plain} + {self.term if row == 0 else 0})"
            equations.append(f"{name}' = {change}" if self.dt else f"{name}+ = {name} + {change}")
        bounds = [f"abs(u) <= {self.u_max!r}"]
        for first, second, *ends in self.bounds.tolist():
            sides = zip((">=", "<="), ends)
            bounds += [f"{first!r}*a + {second!r}*b {sign} {end!r}" for sign, end in sides if np.isfinite(end)]
        return fmjs.from_dynamics(
            equations,
            ["F"],
            parameters={f"{name}{row}": self.linear[:, row, k] for row in (0, 1) for k, name in enumerate("abu")},
            bounds=bounds,
            target=dict(zip("xyF", self.rest * self.units)),
            dt=self.dt,
            sampling="exact" if self.kind == "flow" else "euler",
            P=self.P,
            **weights,
        )
