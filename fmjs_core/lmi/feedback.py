"""The data and the unknowns that OP2 and its relatives share, under the paper's names."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.disturbance import Pushes
from fmjs_core.beyond.lmi.loop import Loop, limited_rows
from fmjs_core.beyond.lmi.problem import Held, Problem

from ..arrays import Array
from .blocks import Chain, Expr, Room, on_average, outer, probabilities, repeat, symmetric_stack, transpose
from .stacks import mix


@dataclass(frozen=True)
class FeedbackData:
    """At each vertex x+ = A x + B u, and the stage cost is |cost_x x + cost_u u|^2.

    Given gains are already inside A, cost_x and `rows`. B, cost_u and `input_gain` are then None.
    """

    chain: Chain
    share: tuple[tuple[float, ...], ...]  # each W's weight at each vertex: [vertex, Lyapunov rule]
    bounded: tuple[int, ...]  # the stacked inputs that have a bound
    held_modes: tuple[int, ...]
    p: Expr  # [transition, 1, 1]
    A: Expr  # [mode * vertex, state, state]
    B: Expr  # [mode * vertex, state, controller rule * input]
    cost_x: Expr  # [mode * vertex, state + input, state]
    cost_u: Expr  # [mode * vertex, state + input, controller rule * input]
    rows: Expr  # the outer products of the rows with abs(row x) <= 1: [mode * Lyapunov rule, row, state^2]
    input_gain: Expr  # one over each bounded input's bound: [mode * Lyapunov rule * bounded input, 1, 1]
    rho: Expr  # the level must fall to this share per step; None leaves that to Lemma 1
    kept: Expr  # see `Pushes`; None where no disturbance is allowed for
    pushed: Expr
    x: Expr  # a state to hold in `held_modes`, or None
    floor: Expr  # ellipsoids [mode, state, state] that the region must contain, or None

    @staticmethod
    def of(
        problem: Problem,
        loop: Loop,
        sigma: float,
        gains: Array | None,
        per_rule: bool,
        held: Held | None,
        margin: float | None,
        multiplier: float | None,
    ) -> "FeedbackData":
        """Costs are in units of `sigma`. See `solve_terminal` for the other arguments."""
        N, vertices, size, n = loop.F0.shape
        free = gains is None
        of_x = (loop.F0 if gains is None else loop.closed(gains)).reshape(N * vertices, size, n)
        of_u = loop.F1.reshape(N * vertices, size, -1)
        share = loop.share if per_rule else np.ones((vertices, 1))
        rules = share.shape[1]
        input_gain = np.tile(problem.input_gain, loop.rules)
        bounded = np.flatnonzero(input_gain * free)
        chain = Chain.of(problem)
        return FeedbackData(
            chain=chain,
            share=tuple(map(tuple, share)),
            bounded=tuple(bounded),
            held_modes=() if held is None else held.modes,
            p=probabilities(problem),
            A=of_x[:, :n],
            B=of_u[:, :n] if free else None,
            cost_x=of_x[:, n:] / np.sqrt(sigma),
            cost_u=of_u[:, n:] / np.sqrt(sigma) if free else None,
            rows=np.repeat(outer(limited_rows(problem, gains, n)), rules, axis=0),
            input_gain=np.tile(input_gain[bounded], N * rules)[:, None, None] if len(bounded) else None,
            rho=None if margin is None else 1 - margin,
            **Pushes.of(chain, loop, multiplier, 1 - (margin or 0))._asdict(),
            x=None if held is None else held.x,
            floor=problem.floor,
        )


class Feedback:
    """W = sigma P^-1, the slack G and K~ = K G, and the expressions that Lemma 1 builds from them."""

    def __init__(self, data: FeedbackData) -> None:
        N, n = data.chain.modes, data.A.shape[2]
        self.chain = data.chain
        self.vertices, self.rules = np.shape(data.share)
        self.W = symmetric_stack(N * self.rules, n)
        self.wanted: dict[str, Expr] = {"W": self.W}
        W_vertex = mix(np.kron(np.eye(N), data.share), self.W)

        if data.B is None:  # with given gains the slack is not needed
            self.G_bold = W_vertex
            self.Pi, self.cost = data.A @ W_vertex, data.cost_x @ W_vertex
        else:
            slack = self.rules > 1  # it gains nothing over one W per mode
            G = cp.Variable((N, n, n)) if slack else self.W
            self.K_tilde = cp.Variable((N, data.B.shape[2], n))
            self.wanted |= {"G": G, "K_tilde": self.K_tilde}
            G_sum = G + transpose(G)
            self.G_bold = repeat(G_sum, self.vertices) - W_vertex if slack else W_vertex
            self.G_bold_by_rule = repeat(G_sum, self.rules) - self.W if slack else self.W
            G_vertex, K_vertex = repeat(G, self.vertices), repeat(self.K_tilde, self.vertices)
            self.Pi = data.A @ G_vertex + data.B @ K_vertex
            self.cost = data.cost_x @ G_vertex + data.cost_u @ K_vertex  # S^1/2 G above R^1/2 K~

        #: One stack over the modes for each rule of the next state, the paper's lambda.
        self.W_next = [self.W[rule :: self.rules] for rule in range(self.rules)]
        self.W_mean: list[Room] = [on_average(data.chain, data.p, W) for W in self.W_next]
