"""Lemmas 1 and 2 and OP2: the terminal gains and the terminal set.

With the corrected Lemma 1, OP2 as printed is homogeneous: sigma and the set shrink to zero together. Each of the three
problems here pins it down in its own way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Constraints, Expr, flat, mix, padded, repeat, schur, symmetric_stack, transpose, volume
from .bounds import NOTHING, Bounds, Held
from .decrease import MeanSquare
from .problem import Problem
from .solver import Program

STAGE = "OP2 (the terminal set)"
THINNEST = 1e-4  # without a volume to maximise, a set would collapse in directions that the held state does not need


@dataclass(frozen=True)
class TerminalData:
    """The matrices are those of a `Loop`, as stacks over (mode, vertex)."""

    decrease: MeanSquare
    bounds: Bounds
    held: Held
    share: tuple[tuple[float, ...], ...]  # each W's weight at each vertex
    A: Expr
    B: Expr
    S_root: Expr
    R_root: Expr

    @staticmethod
    def of(problem: Problem, sigma: float, held: Held, margin: float | None) -> "TerminalData":
        """With costs in units of `sigma`."""
        loop, share = problem.loop, problem.share
        return TerminalData(
            decrease=problem.decrease(margin),
            bounds=Bounds.of(problem, len(problem.P) * share.shape[1]),
            held=held,
            share=tuple(map(tuple, share)),
            A=flat(loop.A),
            B=flat(loop.B),
            S_root=flat(loop.S_root) / np.sqrt(sigma),
            R_root=flat(loop.R_root) / np.sqrt(sigma),
        )

    def unknowns(self) -> "Unknowns":
        return Unknowns(self)


class Unknowns:
    """W = sigma P^-1, the slack G and K~ = K G, and the blocks that the lemmas build from them."""

    def __init__(self, data: TerminalData) -> None:
        chain, n = data.decrease.chain, data.A.shape[2]
        self.vertices, self.rules = np.shape(data.share)
        self.W = symmetric_stack(chain.modes * self.rules, n)
        self.W_vertex = mix(np.kron(np.eye(chain.modes), data.share), self.W)
        self.wanted: dict[str, Expr] = {"W": self.W}
        self.close_the_loop(data)
        #: One stack over the modes for each rule of the next state, the paper's lambda.
        self.W_next = [self.W[rule :: self.rules] for rule in range(self.rules)]
        self.W_mean = [chain.harmonic_mean(W) for W in self.W_next]

    def close_the_loop(self, data: TerminalData) -> None:
        N, (_, n, inputs) = data.decrease.chain.modes, data.B.shape
        slack = self.rules > 1  # it gains nothing over one W per mode
        G = self.G = cp.Variable((N, n, n)) if slack else self.W
        self.K_tilde = cp.Variable((N, inputs, n))
        self.wanted |= {"G": G, "K_tilde": self.K_tilde}
        G_sum = G + transpose(G)
        self.G_bold = repeat(G_sum, self.vertices) - self.W_vertex if slack else self.W_vertex
        self.G_bold_by_rule = repeat(G_sum, self.rules) - self.W if slack else self.W
        G, K_tilde = repeat(G, self.vertices), repeat(self.K_tilde, self.vertices)
        self.Pi = data.A @ G + data.B @ K_tilde
        self.SG, self.RK = data.S_root @ G, data.R_root @ K_tilde


def lemma1(v: Unknowns, data: TerminalData, sigma: Expr) -> Constraints:
    """(17): x'Px falls in expectation by the stage cost. The paper prints S where it must be S G.

    [ G_bold     *       *         *       ]
    [ Pi         W_bar   *         *       ]     W_bar stands for the block rows of the next modes
    [ S^1/2 G    0       sigma I   *       ]
    [ R^1/2 K~   0       0         sigma I ]
    """
    W_bar, defining = data.decrease.inside(v.W_mean, 1.0, v.Pi.shape[0])
    column = cp.concatenate([v.Pi, v.SG, v.RK], 1)
    diagonal = padded(W_bar, column.shape[1], sigma)
    return [*defining, data.decrease.form.step(v.G_bold, column, diagonal)]


def lemma2(v: Unknowns, data: TerminalData) -> Constraints:
    """The hard constraints hold on the set."""
    bounds, on_inputs = data.bounds, []
    if bounds.rows_on_inputs:  # (29): [[G_bold, *], [a row of K~, its squared bound]]
        K_rows = bounds.input_rows(repeat(v.G, v.rules), repeat(v.K_tilde, v.rules))
        one = np.ones((K_rows.shape[0], 1, 1))
        on_inputs = [schur(repeat(v.G_bold_by_rule, bounds.rows_on_inputs), K_rows, one)]
    return [*on_inputs, *bounds.on_states(v.W)]  # (30)


def contraction(v: Unknowns, data: TerminalData) -> Constraints:
    """The level falls to the share rho, which makes (17) strict. Without a rho, that is left to a definite S."""
    if data.decrease.rho is None:
        return []
    rooms = [data.decrease.room(W, mean) for W, mean in zip(v.W_next, v.W_mean)]
    return data.decrease.contraction(v.G_bold, v.Pi, rooms)


def invariant_set(v: Unknowns, data: TerminalData, held: Held) -> Constraints:
    """All but the cost: the set contracts, keeps the bounds, and holds what it must, whatever the rule."""
    holding = [constraint for W in v.W_next for constraint in held.within(W)]
    return [*contraction(v, data), *lemma2(v, data), *holding]


def largest_set(data: TerminalData) -> Program:
    """OP2 as we pose it: the largest set at a given cost level."""
    v = data.unknowns()
    size, defining = volume(v.W)
    constraints = [*lemma1(v, data, sigma=1.0), *invariant_set(v, data, data.held), *defining]
    return Program(cp.Maximize(size), constraints, v.wanted)


def least_cost(data: TerminalData) -> Program:
    """OP2 as online MPC poses it: the least cost level of a set that holds the state."""
    v, sigma = data.unknowns(), cp.Variable()
    constraints = [*lemma1(v, data, sigma), *invariant_set(v, data, data.held), at_least(v.W, THINNEST)]
    return Program(cp.Minimize(sigma), constraints, v.wanted)


def furthest_reach(data: TerminalData) -> Program:
    """Where online MPC has a solution at all: the largest multiple of the state that any set holds."""
    v, multiple = data.unknowns(), cp.Variable()
    held = Held(multiple * data.held.x, data.held.modes)
    return Program(cp.Maximize(multiple), [*invariant_set(v, data, held), at_least(v.W, THINNEST)], v.wanted)


def at_least(W: Expr, floor: float) -> cp.Constraint:
    return cp.PSD(W - floor * np.eye(W.shape[1]))


Goal = Callable[[TerminalData], Program]


class Feedback(NamedTuple):
    """A solver's answer."""

    K: Array  # [mode, controller rule, input, state]
    W: Array  # [mode, 1 or plant rule, state, state]
    value: float  # of the objective


def solve_op2(
    problem: Problem, goal: Goal, *, sigma: float = 1.0, held: Held = NOTHING, margin: float | None = None
) -> Feedback:
    """Solve one of the problems above. `margin` is the contraction per step."""
    N, n = len(problem.P), problem.states
    found = problem.solve(STAGE, goal, TerminalData.of(problem, sigma, held, margin))
    K = (found["K_tilde"] @ np.linalg.pinv(found["G"])).reshape(N, problem.loop.rules, -1, n)  # (18)
    return Feedback(K, symmetric(found["W"]).reshape(N, -1, n, n), float(found["objective"]))
