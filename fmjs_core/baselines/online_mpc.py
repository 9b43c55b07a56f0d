"""Online robust MPC: OP2 solved again at each step, with the measured state inside its set."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..algorithms.law import Law, OneRun, RuleWeights, Step, one_rule
from ..algorithms.offline import terminal_out
from ..algorithms.restore_feasibility import restored_terminal
from ..algorithms.solution import CONTROLLER_EDGE, Terminal
from ..arrays import LARGEST, Array, numerical
from ..errors import InfeasibleError, SolverError
from ..lmi.bounds import Held
from ..lmi.problem import Problem
from ..lmi.terminal import STAGE, furthest_reach, least_cost, solve_op2
from ..model.system import JumpSystem
from ..verifier import Vertices, require, terminal_checks

DEEPER = 1 + 1e-5  # the state is asked to be this much inside, which leaves room to restore feasibility
#: Nothing more is solved once the cost bound is below this share of sigma. The problem degenerates at the origin, and
#: no later solution could save more than that.
REST = 1e-3


class OnlineMpc:
    """OP2 with the state as a parameter. `offline` is a verified solution without one, in the plant's units."""

    def __init__(self, system: JumpSystem, problem: Problem, offline: Terminal) -> None:
        self.system, self.problem, self.offline = system, problem, offline
        # A definite S already makes the decrease strict, and the margin's LMIs can go.
        self.margin = None if np.linalg.eigvalsh(problem.loop.S_root).min() > 1e-2 else problem.margin

    def certificate(self, x: Array, mode: int, previous: Terminal | None = None) -> tuple[Terminal | None, bool]:
        """The verified solution that holds x at the least cost bound, and whether a problem was solved.

        The previous step's solution competes with the new one. So where that holds the next state, nothing rests on
        the solver succeeding again.
        """

        def bound(terminal: Terminal) -> float:
            return terminal.cost_bound(self.system, x, mode)

        held = [
            each for each in (previous, self.offline) if each is not None and each.level(x, mode) <= CONTROLLER_EDGE
        ]
        solves = all(bound(each) > REST * self.offline.sigma for each in held)
        if solves and (found := self.solve(x, mode, needed=not held)):
            held.append(found)
        return min(held, key=bound, default=None), solves

    def solve(self, x: Array, mode: int, needed: bool) -> Terminal | None:
        """The verified solution of least cost level that holds x, or None.

        If it is `needed`, None means that there is none, and a failure of the solver is raised.
        """
        z = self.problem.scales.state_in(x)
        if np.abs(self.problem.state_rows @ z).max(initial=0) > 1:
            return None
        # Inside the offline set the bounds are slack, and the gains depend on the direction of x alone.
        held = Held(DEEPER * z / min(1, np.sqrt(self.offline.level(x, mode))), (mode,))
        with suppress(InfeasibleError, SolverError), numerical(STAGE):
            found = self._usable(*solve_op2(self.problem, least_cost, held=held, margin=self.margin))
            if found.level(x, mode) <= CONTROLLER_EDGE:
                return found
        if not needed:
            return None
        # Near the boundary the cost level grows without bound. The set of furthest reach decides the matter.
        found = self._furthest(x, mode)
        return found if found.level(x, mode) <= CONTROLLER_EDGE else None

    def level(self, x: Array, mode: int) -> float:
        """The level of x in the region, by the set that reaches furthest in its direction."""
        # Rounded up, so that solving again at a boundary point finds it inside in spite of solver error.
        return (1 + 1e-4) * self._furthest(x, mode).level(x, mode) if x.any() else 0.0

    def verified(self, terminal: Terminal) -> Terminal:
        require(terminal_checks(self.system, Vertices.all_pairs(self.system.rules, 1), terminal))
        return terminal

    def _furthest(self, x: Array, mode: int) -> Terminal:
        """The set that reaches furthest towards x. If the problem has no solution, only the offline set is known."""
        z = self.problem.scales.state_in(x)
        with suppress(InfeasibleError), numerical(STAGE):
            held = Held(z / np.linalg.norm(z), (mode,))
            K, W, _ = solve_op2(self.problem, furthest_reach, held=held, margin=self.problem.margin)
            return self._usable(K, W, None)
        return self.offline

    def _usable(self, K: Array, W: Array, sigma: float | None) -> Terminal:
        return self.verified(terminal_out(self.problem.scales, restored_terminal(self.problem, K, W, sigma)))


class _Answer(NamedTuple):
    terminal: Terminal | None  # None outside the region
    solved: bool


class OnlineLaw(Law):
    """u = K x with each step's own gains. Outside the region it falls back on the last gains, saturated.

    With `strict`, a failure of the solver is raised. Otherwise the step counts as outside the region.
    """

    def __init__(self, mpc: OnlineMpc, rule_weights: RuleWeights = one_rule, strict: bool = False) -> None:
        super().__init__(mpc.system.u_bounds.max(axis=0))
        self.mpc, self._rule_weights = mpc, rule_weights
        self._strict = strict

    def one_run(self) -> OneRun:
        return Law.one_run(OnlineLaw(self.mpc, self._rule_weights, strict=True))

    def start(self, runs: int) -> Array:
        return np.full(runs, self.mpc.offline, dtype=object)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        runs, memory, weights = len(mode), memory.copy(), self._rule_weights(x, theta)
        u, inside, solved = np.zeros((len(self.u_max), runs)), np.zeros(runs, bool), np.zeros(runs, bool)
        # Runs from one start share their states until their modes differ.
        known: dict[Any, _Answer] = {}
        before = memory.copy()  # which keeps each of them alive, so that no other gets its id
        for k, (state, i) in enumerate(zip(np.ascontiguousarray(x.T), mode.tolist())):
            key = (state.tobytes(), i, id(before[k]))
            if key not in known:
                known[key] = self._certificate(state, i, before[k])
            found, solved[k] = known[key]
            inside[k], memory[k] = found is not None, found or before[k]
            u[:, k] = weights[:, k].copy() @ (memory[k].K[i] @ state)
        return self.within_bounds(u, inside, solved, memory)

    def _certificate(self, x: Array, mode: int, previous: Terminal) -> _Answer:
        if np.abs(x).max() < LARGEST:
            try:
                return _Answer(*self.mpc.certificate(x, mode, previous))
            except SolverError:
                if self._strict:
                    raise
        return _Answer(None, True)
