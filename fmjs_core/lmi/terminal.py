"""Lemmas 1 and 2 and OP2: the terminal gains and the terminal set.

With the corrected Lemma 1, OP2 as printed is homogeneous: sigma and the set shrink to zero together. Each of the
problems here pins it down in its own way.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.disturbance import room_left
from fmjs_core.beyond.lmi.loop import Loop
from fmjs_core.beyond.lmi.problem import Held, Problem

from ..arrays import Array, symmetric
from .blocks import (
    Expr,
    Room,
    contains,
    holds,
    margin_of,
    on_every_path,
    one_step,
    padded,
    peaks,
    repeat,
    schur,
    symmetric_stack,
    trace,
    volume,
)
from .feedback import Feedback, FeedbackData
from .solver import Constraints, Program, solve

STAGE = "OP2 (the terminal set)"
THINNEST = 1e-4  # without a volume to maximise, a set would collapse in directions that the held state does not need


def cost_decrease(v: Feedback, sigma: Expr) -> Constraints:
    """Lemma 1, (17), with S G in place of the printed S: x'Px falls in expectation by the stage cost."""
    W_bar, defining = _inside(v, v.W_mean, 1.0)
    column = cp.concatenate([v.Pi, v.cost], 1)
    return [*defining, one_step(v.chain, v.G_bold, column, padded(W_bar, column.shape[1], sigma))]


def hard_constraints(v: Feedback, data: FeedbackData) -> Constraints:
    """Lemma 2: the bounds hold on the set. Taking one row at a time needs neither U nor X, and loses nothing."""
    constraints = [peaks(data.rows, v.W) <= 1]  # (30)
    if data.bounded:  # (29)
        K_bounded = repeat(v.K_tilde, v.rules)[:, list(data.bounded)]
        K_rows = cp.multiply(data.input_gain, cp.reshape(K_bounded, (-1, 1, v.W.shape[1]), "C"))
        one = np.ones((K_rows.shape[0], 1, 1))
        constraints.append(schur(repeat(v.G_bold_by_rule, len(data.bounded)), K_rows, one))
    return constraints


def contraction(v: Feedback, data: FeedbackData) -> Constraints:
    """Ours: the level falls to the share rho, in expectation or on every path, as the guarantee asks."""
    if data.rho is None:
        return []
    if data.pushed is not None:
        return robust_contraction(v, data, 1.0)
    in_mean = data.chain.guarantee == "mean-square"
    rooms = v.W_mean if in_mean else [on_every_path(data.chain, W) for W in v.W_next]
    W_bar, defining = _inside(v, rooms, data.rho)
    return [*defining, one_step(v.chain, v.G_bold, v.Pi, W_bar)]


def robust_contraction(v: Feedback, data: FeedbackData, square: Expr) -> Constraints:
    """Ours: the same on every path, under the disturbance times the square root of `square`."""
    following, index = on_every_path(data.chain, v.W).pairs(v.vertices)
    left, defining = room_left(data.chain, following, data.kept, square * data.pushed)
    return [*defining, one_step(v.chain, v.G_bold[index], v.Pi[index], left)]


def holds_state(v: Feedback, x: Expr, modes: tuple[int, ...]) -> Constraints:
    """(27): x is in the set of each of these modes, whatever the rule."""
    return [holds(W[i : i + 1], x) for i in modes for W in v.W_next]


def largest_set(data: FeedbackData) -> Program:
    """OP2 as we pose it: the largest set at a given cost level."""
    v = Feedback(data)
    size, defining = volume(v.W)
    constraints = [
        *cost_decrease(v, sigma=1.0),
        *contraction(v, data),
        *hard_constraints(v, data),
        *holds_state(v, data.x, data.held_modes),
        *defining,
    ]
    return Program(cp.Maximize(size), constraints, v.wanted)


def least_cost(data: FeedbackData) -> Program:
    """OP2 as online MPC poses it: the least cost level of a set that holds the state."""
    v, sigma = Feedback(data), cp.Variable()
    constraints = [
        *cost_decrease(v, sigma),
        *contraction(v, data),
        *hard_constraints(v, data),
        *holds_state(v, data.x, data.held_modes),
        _at_least(v.W, THINNEST),
    ]
    return Program(cp.Minimize(sigma), constraints, v.wanted)


def furthest_reach(data: FeedbackData) -> Program:
    """The largest multiple of the state that any set holds, whatever the cost."""
    v, multiple = Feedback(data), cp.Variable()
    constraints = [
        *contraction(v, data),
        *hard_constraints(v, data),
        *holds_state(v, multiple * data.x, data.held_modes),
        _at_least(v.W, THINNEST),
    ]
    return Program(cp.Maximize(multiple), constraints, v.wanted)


def largest_invariant_set(data: FeedbackData) -> Program:
    """The largest set that any gains keep within the bounds, whatever the cost."""
    v = Feedback(data)
    size, defining = volume(v.W)
    constraints = [
        *contraction(v, data),
        *hard_constraints(v, data),
        *holds_state(v, data.x, data.held_modes),
        *contains(v.W, data.floor),
        *defining,
    ]
    return Program(cp.Maximize(size), constraints, v.wanted)


def any_contracting_set(data: FeedbackData) -> Program:
    """Whether the others can have a solution at all: a small enough set meets any bounds and any cost level."""
    v = Feedback(data)
    return Program(cp.Minimize(trace(v.W)), [*contraction(v, data), _at_least(v.W, 1.0)], v.wanted)


def largest_disturbance(data: FeedbackData) -> Program:
    """The square of the largest multiple of the disturbance that any set withstands within the bounds, up to 2."""
    v, square = Feedback(data), cp.Variable()
    constraints = [*robust_contraction(v, data, square), *hard_constraints(v, data), square <= 4]
    return Program(cp.Maximize(square), constraints, v.wanted)


class Solution(NamedTuple):
    K: Array  # [mode, controller rule, input, state]
    W: Array  # [mode, Lyapunov rule, state, state]
    value: float  # of the objective


def solve_terminal(
    problem: Problem,
    loop: Loop,
    goal: Callable[[FeedbackData], Program],
    *,
    sigma: float = 1.0,
    gains: Array | None = None,
    per_rule: bool = False,
    held: Held | None = None,
    margin: float | None = None,
    multiplier: float | None = None,
) -> Solution:
    """Solve one of the problems above, for the given `gains` if there are any.

    `per_rule` gives each plant rule its own W, as in the paper. `margin` is the contraction per step. With a
    `multiplier`, it holds under the disturbance.
    """
    N, n = len(problem.A), len(problem.T)
    found = solve(
        STAGE, problem, goal, FeedbackData.of(problem, loop, sigma, gains, per_rule, held, margin, multiplier)
    )
    if gains is None:
        gains = (found["K_tilde"] @ np.linalg.pinv(found["G"])).reshape(N, loop.rules, -1, n)  # (18)
    return Solution(gains, symmetric(found["W"]).reshape(N, -1, n, n), float(found["objective"]))


def _inside(v: Feedback, rooms: list[Room], share: Expr) -> tuple[Expr, Constraints]:
    """For each mode and vertex, an ellipsoid inside `share` times every room, and the constraints that define it."""
    constraints = [constraint for room in rooms for constraint in room.constraints]
    count, n, _ = v.Pi.shape
    if len(rooms) == 1 and len(rooms[0].source) * v.vertices == count:  # one room each, which can serve itself
        return share * repeat(rooms[0].W, v.vertices), constraints
    ellipsoid = symmetric_stack(count, n)
    for room in rooms:
        allowed, index = room.pairs(v.vertices)
        constraints.append(margin_of(v.chain, share * allowed - ellipsoid[index], n))
    return ellipsoid, constraints


def _at_least(W: Expr, floor: float) -> cp.Constraint:
    return cp.PSD(W - floor * np.eye(W.shape[1]))
