"""The problem that online MPC solves at each step."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...design.acceptance import numerical
from ...design.base import CONTROLLER_EDGE
from ...design.quadratic import QuadraticDesign, Terminal
from ...errors import InfeasibleError, SolverError
from ...lmi.loop import close
from ...lmi.problem import Held, pose
from ...lmi.solver import require
from ...lmi.terminal import STAGE, Solution, furthest_reach, least_cost, solve_terminal
from ..settle import settle_terminal
from ..terminal_set import can_depend_on_rule

DEEPER = 1 + 1e-5  # the state is asked to be this much inside, which leaves room for settling


class OnlineProblem:
    """OP2 with the state as a parameter."""

    def __init__(self, design: QuadraticDesign, solver: str, margin: float, cap: Array | None) -> None:
        require(solver)
        self._design = design
        plant, matched = design.plant, design.premises == "matched"
        self._problem = replace(pose(plant, design.guarantee, solver, cap), margin=margin)
        self._loop = close(self._problem, plant.rules if matched else 1, matched)
        # In mean square a definite S already makes the decrease strict, and the margin's LMIs can go.
        strict = design.guarantee == "mean-square" and np.linalg.eigvalsh(self._problem.S_root).min() > 1e-2
        self._margin = None if strict else margin

    def solve(self, x: Array, mode: int, needed: bool) -> Terminal | None:
        """The verified solution of least cost level that holds x, or None.

        If it is `needed`, None means that there is none, and a failure of the solver is raised.
        """
        if np.abs(self._problem.state_rows @ self._problem.state_in(x)).max() > 1:
            return None
        # Inside the offline set the bounds are slack and the gains depend on the direction of x alone.
        z = DEEPER * self._problem.state_in(x) / min(1, np.sqrt(self._design.terminal.level(x, mode)))
        with suppress(InfeasibleError, SolverError), numerical(STAGE):
            K, W, sigma = self._solve(least_cost, z, mode, self._margin)
            return self._checked(settle_terminal(self._problem, self._loop, K, W, sigma), x, mode)
        if not needed:
            return None
        # Near the boundary the cost level grows without bound. The set of furthest reach settles the matter.
        found = self._reach(x, mode)
        return self._checked(found, x, mode) if found.level(x, mode) <= CONTROLLER_EDGE else None

    def level(self, x: Array, mode: int) -> float:
        """The level of x in the region, by the set that reaches furthest in its direction."""
        # Rounded up, so that solving again at a boundary point finds it inside in spite of solver error.
        return (1 + 1e-4) * self._reach(x, mode).level(x, mode) if x.any() else 0.0

    def _reach(self, x: Array, mode: int) -> Terminal:
        z = self._problem.state_in(x)
        with numerical(STAGE):
            K, W, _ = self._solve(furthest_reach, z / np.linalg.norm(z), mode, self._problem.margin)
            return settle_terminal(self._problem, self._loop, K, W, None)

    def _solve(self, goal: Any, z: Array, mode: int, margin: float | None) -> Solution:
        per_rule = can_depend_on_rule(self._problem)
        return solve_terminal(self._problem, self._loop, goal, per_rule=per_rule, held=Held(z, mode), margin=margin)

    def _checked(self, terminal: Terminal, x: Array, mode: int) -> Terminal:
        copies = self._design.K.shape[1] // terminal.K.shape[1]
        terminal = replace(terminal, K=np.repeat(terminal.K, copies, axis=1))
        if terminal.level(x, mode) > CONTROLLER_EDGE or not all(c.ok for c in self._design.checks_of(terminal)):
            raise SolverError(f"{STAGE}: the online solution fails verification.")
        return terminal
