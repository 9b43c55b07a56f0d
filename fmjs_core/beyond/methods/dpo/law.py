"""Algorithm 2, for DPO-MPC and EMPC.

Outside the region OP5 has no solution. The fallback takes the eta of least level, which continues the law
from the boundary, and saturates the input.
"""

from math import hypot, sqrt
from operator import mul
from pathlib import Path

import numpy as np

from fmjs_core.algorithms.kernel import CONVERGED, ITERATIONS, Kernel, solve_many, solve_one
from fmjs_core.arrays import Array, apply, mode_last, total

from ...design.portable import Portable
from ...design.quadratic import QuadraticDesign
from ...law import CONTROLLER_EDGE, EDGE, Law, OneRun, Step


class EllipsoidLaw(Law):
    """Its tables, each [mode, ...], are all that the online step needs, in Python and in C."""

    def __init__(self, design: QuadraticDesign, C: Array, kernel: Kernel, uses_terminal_set: bool) -> None:
        super().__init__(design.model.u_max)
        self.design, self.uses_terminal_set = design, uses_terminal_set
        N, n = design.model.modes, design.model.states
        law = np.concatenate([design.K, C], axis=3)
        self.rules = law.shape[1] if (law != law[:, :1]).any() else 1
        K, C = (M[:, : self.rules].reshape(N, -1, M.shape[-1]) for M in (design.K, C))
        terminal = np.linalg.cholesky(design.P_terminal / design.sigma).mT
        self.tables = {
            "terminal": terminal if uses_terminal_set else terminal[:, :0],  # level = |terminal x|^2
            "gain": K,
            "level": kernel.level,
            "slope": kernel.slope,
            "d": kernel.d,
            "centre_gain": K + C @ kernel.centre,  # u = centre_gain x + y_gain y, stacked by rule
            "y_gain": C @ kernel.basis,
        }
        self._batch = {name: mode_last(table) for name, table in self.tables.items()}
        # For one state, a single product gives every linear function of x.
        parts = [self.tables[name].reshape(N, -1, n) for name in ("level", "slope", "centre_gain", "gain", "terminal")]
        ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        self._slices = [slice(*pair) for pair in zip(ends[:4], ends[1:5])]
        self._terminal_slices = [slice(k, k + n) for k in range(ends[4], ends[5], n)]
        self._single = list(zip(np.concatenate(parts, axis=1), kernel.d.tolist(), self.tables["y_gain"].tolist()))

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        def table(name: str) -> Array:
            return self._batch[name].take(mode, -1)

        runs, all_x = len(mode), x
        inside, solved = np.ones(runs, bool), np.ones(runs, bool)
        if self.uses_terminal_set:
            solved = ~(total(apply(table("terminal"), x).swapaxes(0, 1) ** 2).max(axis=0) <= EDGE)
        u = apply(table("gain"), x)
        if solved.any():
            (active,) = np.nonzero(solved)
            x, mode = x.take(active, 1), mode.take(active)
            level = total(apply(table("level"), x) ** 2)
            y = solve_many(apply(table("slope"), x), table("d"), np.sqrt(np.maximum(1 - level, 0)))
            u[:, active] = apply(table("centre_gain"), x) + apply(table("y_gain"), y)
            inside[active] = level <= CONTROLLER_EDGE
        if self.rules > 1:
            u = total(self.design.rule_weights(all_x, theta)[:, None] * u.reshape(self.rules, -1, runs))
        return self.within_bounds(u, inside, solved & inside, memory)

    def one_run(self) -> OneRun:
        return self.step_one

    def portable(self) -> Portable:
        unused = () if self.uses_terminal_set else ("terminal", "gain")
        tables = {name: table for name, table in self.tables.items() if name not in unused}
        constants = {
            "eta": tables["d"].shape[1],
            "terminal_sets": self.tables["terminal"].shape[1],
            "edge": EDGE,
            "controller_edge": CONTROLLER_EDGE,
            "iterations": ITERATIONS,
            "converged": CONVERGED,
        }
        return Portable([Path(__file__).with_name("step")], self.rules, tables, constants)

    def step_one(self, x: Array, mode: int, theta: Array | None) -> Array | None:
        """The input for one state, or None outside the region."""
        rows, d, y_gain = self._single[mode]
        level, slope, centre_gain, gain = self._slices
        values = rows.dot(x).tolist()
        solve = not self._terminal_slices
        for part in self._terminal_slices:
            if hypot(*values[part]) ** 2 > EDGE:
                solve = True
                break
        if solve:
            square = hypot(*values[level]) ** 2
            if square > CONTROLLER_EDGE:
                return None
            y = solve_one(values[slope], d, sqrt(1 - square) if square < 1 else 0.0)
            u = np.array([sum(map(mul, row, y), centre) for row, centre in zip(y_gain, values[centre_gain])])
        else:
            u = np.array(values[gain])
        if self.rules > 1:
            return self.design.rule_weights(x[:, None], theta)[:, 0] @ u.reshape(self.rules, -1)
        return u
