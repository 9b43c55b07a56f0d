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

    @staticmethod
    def of(problem: Problem, sets: int) -> "Bounds":
        """Each mode has an equal share of the `sets`."""
        input_gain = np.tile(problem.gain_by_mode, problem.loop.rules).repeat(sets // len(problem.P), axis=0)
        bounded, rows = np.flatnonzero(input_gain[0]), problem.state_rows
        return Bounds(
            inputs=tuple(bounded.tolist()),
            input_gain=input_gain[:, bounded].reshape(-1, 1, 1) if len(bounded) else None,
            states=np.tile(outer(rows), (sets, 1, 1)) if len(rows) else None,
        )

    def input_rows(self, M: Expr) -> Expr:
        """The bounded rows of M [set, input, state], in units of their bounds: [set * bounded input, 1, state]."""
        return cp.multiply(self.input_gain, cp.reshape(M[:, list(self.inputs)], (-1, 1, M.shape[2]), "C"))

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
