"""Algorithm 2, the online part of DPO-MPC and of EMPC."""

from math import hypot, sqrt
from operator import mul
from typing import NamedTuple

import numpy as np

from ..arrays import Array, apply, mode_last, total
from .kernel import solve_many, solve_one
from .law import Law, OneRun, RuleWeights, Step, one_rule
from .solution import CONTROLLER_EDGE, EDGE, Solution


class Mode(NamedTuple):
    """One mode's tables. A single product, rows x, gives every linear function of x, and the slices say where.

    OP5's unknown is eta = centre x + basis y, as in `kernel`.
    """

    rows: Array
    level: slice  # its squared length is the least level of xi
    slope: slice
    centre_input: slice  # K x + C centre x
    K_x: slice
    terminal: list[slice]  # for each ellipsoid of the terminal set, a vector whose squared length is the level
    d: list[float]
    C_basis: list[list[float]]


def algorithm2(mode: Mode, x: Array) -> list[float] | None:
    """The input of each controller rule in turn, or None if OP5 has no solution.

    Step 2, which applies u and returns here, is `simulator.closed_loop` or the user's own loop.
    """
    of_x = mode.rows.dot(x).tolist()
    # Step 1. If x is in the terminal set, u = K x.
    if in_terminal_set(mode, of_x):
        return of_x[mode.K_x]
    # Otherwise find eta by OP5, and u = K x + C eta.
    y = solve_op5(mode, of_x)
    if y is None:
        return None
    return [sum(map(mul, row, y), at_centre) for row, at_centre in zip(mode.C_basis, of_x[mode.centre_input])]


def in_terminal_set(mode: Mode, of_x: list[float]) -> bool:
    for ellipsoid in mode.terminal:
        if hypot(*of_x[ellipsoid]) ** 2 > EDGE:
            return False
    return bool(mode.terminal)


def solve_op5(mode: Mode, of_x: list[float]) -> list[float] | None:
    """y, or None if no eta satisfies (52)."""
    level = hypot(*of_x[mode.level]) ** 2
    if level > CONTROLLER_EDGE:
        return None
    return solve_one(of_x[mode.slope], mode.d, sqrt(1 - level) if level < 1 else 0.0)


class PerturbedLaw(Law):
    """The law (7). Its tables, each [mode, ...], are all that the online step needs."""

    def __init__(self, solution: Solution, u_max: Array, rule_weights: RuleWeights = one_rule) -> None:
        super().__init__(u_max)
        self.solution, self._rule_weights = solution, rule_weights
        terminal, kernel, gains = solution.terminal, solution.kernel, solution.gains
        N, _, _, n = terminal.K.shape
        self.rules = gains.shape[1] if (gains != gains[:, :1]).any() else 1
        K, C = (M[:, : self.rules].reshape(N, -1, M.shape[-1]) for M in (terminal.K, solution.C))  # stacked by rule
        self.tables = {
            "terminal": np.linalg.cholesky(terminal.P / terminal.sigma).mT,
            "gain": K,
            "level": kernel.level,
            "slope": kernel.slope,
            "d": kernel.d,
            "centre_gain": K + C @ kernel.centre,
            "y_gain": C @ kernel.basis,
        }
        self._by_run = {name: mode_last(table) for name, table in self.tables.items()}
        self._modes = [self._mode(i) for i in range(N)]

    def one_run(self) -> OneRun:
        return self.step_one

    def step_one(self, x: Array, mode: int, theta: Array | None = None) -> Array | None:
        """The input for one state, or None outside the region."""
        by_rule = algorithm2(self._modes[mode], x)
        if by_rule is None:
            return None
        if self.rules == 1:
            return np.array(by_rule)
        return self._rule_weights(x[:, None], theta)[:, 0] @ np.reshape(by_rule, (self.rules, -1))

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        """`algorithm2` for many runs at once.

        Outside the region it takes the eta of least level, which continues the law from the boundary, and saturates.
        """

        def table(name: str, modes: Array) -> Array:
            return self._by_run[name].take(modes, -1)

        runs = len(mode)
        inside, solved = np.ones(runs, bool), np.ones(runs, bool)
        if self.tables["terminal"].size:
            terminal_level = total(apply(table("terminal", mode), x).swapaxes(0, 1) ** 2).max(axis=0)
            solved = ~(terminal_level <= EDGE)
        u = apply(table("gain", mode), x)
        if solved.any():
            (active,) = np.nonzero(solved)
            far, i = x.take(active, 1), mode.take(active)
            level = total(apply(table("level", i), far) ** 2)
            y = solve_many(apply(table("slope", i), far), table("d", i), np.sqrt(np.maximum(1 - level, 0)))
            u[:, active] = apply(table("centre_gain", i), far) + apply(table("y_gain", i), y)
            inside[active] = level <= CONTROLLER_EDGE
        if self.rules > 1:
            u = total(self._rule_weights(x, theta)[:, None] * u.reshape(self.rules, -1, runs))
        return self.within_bounds(u, inside, solved & inside, memory)

    def _mode(self, i: int) -> Mode:
        own = {name: table[i] for name, table in self.tables.items()}
        parts = [own["level"], own["slope"], own["centre_gain"], own["gain"], *own["terminal"]]
        ends = np.cumsum([len(part) for part in parts]).tolist()
        level, slope, centre_input, K_x, *terminal = map(slice, [0, *ends], ends)
        rows = np.concatenate(parts)
        return Mode(rows, level, slope, centre_input, K_x, terminal, own["d"].tolist(), own["y_gain"].tolist())
