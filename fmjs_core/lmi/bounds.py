"""What a set must respect, and what it must hold."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .blocks import Constraints, Expr, outer, peaks, schur
from .problem import Problem


@dataclass(frozen=True)
class Bounds:
    """(4) and (5), for a stack of sets. Taking one row at a time needs neither U nor X, and loses nothing."""

    inputs: tuple[int, ...]  # the stacked inputs that have a bound
    input_gain: Expr  # one over each of those bounds: [set * bounded input, 1, 1]; or None
    states: Expr  # the outer products of the state rows: [set, row, state^2]; or None
    joint: Expr = None  # the joint rows, for each controller rule: [row, state and stacked input]; or None

    @staticmethod
    def of(problem: Problem, sets: int) -> "Bounds":
        """Each mode has an equal share of the `sets`."""
        input_gain = np.tile(problem.gain_by_mode, problem.loop.rules).repeat(sets // len(problem.P), axis=0)
        bounded, rows = np.flatnonzero(input_gain[0]), problem.state_rows
        return Bounds(
            inputs=tuple(bounded.tolist()),
            input_gain=input_gain[:, bounded].reshape(-1, 1, 1) if len(bounded) else None,
            states=np.tile(outer(rows), (sets, 1, 1)) if len(rows) else None,
            joint=problem.loop.for_each_rule(problem.joint_rows) if len(problem.joint_rows) else None,
        )

    @property
    def rows_on_inputs(self) -> int:
        """Of each set."""
        return len(self.inputs) + (0 if self.joint is None else self.joint.shape[0])

    def input_rows(self, X: Expr, U: Expr) -> Expr:
        """Where x = X xi and u = U xi in each set: the bounded rows in units of their bounds, [set * row, 1, xi]."""
        (sets, _, n), rows = U.shape, []
        if self.inputs:
            rows.append(cp.multiply(cp.reshape(self.input_gain, (sets, -1, 1), "C"), U[:, list(self.inputs)]))
        if self.joint is not None:
            rows.append(self.joint @ cp.concatenate([X, U], 1))
        return cp.reshape(cp.concatenate(rows, 1), (-1, 1, n), "C")

    def on_states(self, W: Expr) -> Constraints:
        """The diagonal of Phi W Phi' is at most the squared bounds."""
        return [] if self.states is None else [peaks(self.states, W) <= 1]


@dataclass(frozen=True)
class Held:
    """A state that the sets of these modes must hold, as in (27)."""

    x: Expr = None
    modes: tuple[int, ...] = ()

    def within(self, W: Expr) -> Constraints:
        """x' W^-1 x <= 1, for a stack W over the modes."""
        return [schur(np.ones((1, 1, 1)), cp.reshape(self.x, (1, -1, 1), "C"), W[i : i + 1]) for i in self.modes]


NOTHING = Held()
