"""The problem that online MPC solves at each step."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array, numerical
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.solver import require
from fmjs_core.lmi.terminal import STAGE, THINNEST, Solution, furthest_reach, least_cost, solve_terminal
from fmjs_core.model.riccati import Riccati

from ...design.quadratic import QuadraticDesign, Terminal
from ...lmi.loop import close
from ...lmi.problem import Held, Setting, pose
from ...model.narrowing import Sector
from ..restore_feasibility import restored_terminal
from ..terminal_set import can_depend_on_rule

DEEPER = 1 + 1e-5  # the state is asked to be this much inside, which leaves room for settling
SHRINKINGS = 40


class OnlineProblem:
    """OP2 with the state as a parameter."""

    def __init__(
        self,
        design: QuadraticDesign,
        solver: str,
        margin: float,
        cap: Array | None,
        sector_rows: Array | None,
        rescaled: bool,
    ) -> None:
        require(solver)
        self._design = design
        plant, matched = design.plant, design.premises == "matched"
        sector = None if design.sector is None or sector_rows is None else Sector(design.sector, sector_rows)
        scales = Riccati(design.P_terminal.mean(axis=1), design.K.mean(axis=1)) if rescaled else None
        self._problem = replace(
            pose(Setting(plant, design.guarantee, solver, cap, sector, matched), scales), margin=margin
        )
        offline = design.validity(design.inequalities())
        self._proving = offline is not None and offline.proved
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
            found = self._verified(restored_terminal(self._problem, self._loop, K, W, sigma))
            if found.level(x, mode) <= CONTROLLER_EDGE:
                return found
        if not needed:
            return None
        # Near the boundary the cost level grows without bound. The set of furthest reach settles the matter.
        found = self._reach(x, mode)
        return found if found.level(x, mode) <= CONTROLLER_EDGE else None

    def level(self, x: Array, mode: int) -> float:
        """The level of x in the region, by the set that reaches furthest in its direction."""
        # Rounded up, so that solving again at a boundary point finds it inside in spite of solver error.
        return (1 + 1e-4) * self._reach(x, mode).level(x, mode) if x.any() else 0.0

    def has_collapsed(self) -> bool:
        """Whether the offline set is thinner than this problem allows, and no thicker one exists.

        W = 0 solves OP2 even where nothing else does. A solver then returns a speck, whose gains may pass the checks.
        """
        T, offline = self._problem.T, self._design.terminal
        if np.linalg.eigvalsh(T.T @ offline.P @ T).max() * THINNEST < offline.sigma:
            return False
        try:
            self._solve(furthest_reach, np.eye(len(T))[0], 0, self._problem.margin)
        except InfeasibleError:
            return True
        return False

    def _reach(self, x: Array, mode: int) -> Terminal:
        """The set that reaches furthest towards x. If the problem has no solution, only the offline set is known."""
        z = self._problem.state_in(x)
        with suppress(InfeasibleError), numerical(STAGE):
            K, W, _ = self._solve(furthest_reach, z / np.linalg.norm(z), mode, self._problem.margin)
            return self._verified(restored_terminal(self._problem, self._loop, K, W, None))
        return self._design.terminal

    def _solve(self, goal: Any, z: Array, mode: int, margin: float | None) -> Solution:
        per_rule = can_depend_on_rule(self._problem)
        return solve_terminal(self._problem, self._loop, goal, per_rule=per_rule, held=Held(z, (mode,)), margin=margin)

    def _verified(self, terminal: Terminal) -> Terminal:
        """A solution that passes the checks that the offline one did, shrunk to where the memberships hold."""
        design = self._design
        terminal = replace(terminal, K=np.repeat(terminal.K, design.K.shape[1] // terminal.K.shape[1], axis=1))
        checks = design.checks_of(terminal)
        for _ in range(SHRINKINGS if all(check.ok for check in checks) else 0):
            region = [terminal.sets(i) for i in range(design.plant.modes)]
            found = design.validity_on(region, checks, self._proving)
            if found is None or (found.proved if self._proving else found.check.ok):
                return terminal
            terminal = replace(terminal, sigma=0.9 * terminal.sigma)
        raise SolverError(f"{STAGE}: the online solution fails verification.")
