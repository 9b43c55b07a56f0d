"""The least multiple of a design's ellipsoids that some gains keep under the disturbance."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.lmi.blocks import Expr, block
from fmjs_core.lmi.solver import Program

from .problem import Posed

STAGE = "The set that runs end in"
SMALLEST = 1e-4  # of that set beside the region


@dataclass(frozen=True)
class FinalData:
    """In each case the next state is A x + B u + push, from the unit ball of the mode `source`, into another."""

    source: tuple[int, ...]
    stretch: int  # see `DeltaForm`
    bounded: tuple[int, ...]  # the inputs that have a bound
    A: Expr  # [case, state, state]
    B: Expr  # [case, state, input]
    push: Expr  # [case, state, 1]
    input_gain: Expr  # one over each bounded input's bound: [mode, bounded input, 1]; or None
    rho: Expr  # the level must fall to this share
    most: Expr  # of the magnification
    joint_of_states: Expr = None  # the joint rows, on each mode's ball: [mode, row, state]
    joint_of_inputs: Expr = None  # [row, input]


def smallest_final_set(data: FinalData) -> Program:
    """The most that the push and the input bounds can be magnified while gains keep the balls.

    The balls are fixed, so the S-procedure is convex in its multipliers too.
    """
    count, n, inputs = data.B.shape
    K, magnified = cp.Variable((max(data.source) + 1, inputs, n)), cp.Variable()
    share, identity = cp.Variable((count, 1, 1)) / data.stretch**2, np.tile(np.eye(n), (count, 1, 1))
    now = block(cp.multiply(1 - share, identity), np.zeros((count, 1, n)), share)
    image = cp.concatenate([data.A + data.B @ K[list(data.source)], magnified * data.push], 2)
    T = np.diag(np.where(np.arange(2 * n + 1) < n, 1.0, data.stretch))
    if data.stretch > 1:
        T[n + 1 :, :n] = -data.stretch * np.eye(n)
    constraints = [cp.PSD(T @ block(now, image, data.rho * identity) @ T.T), magnified <= data.most]
    if data.bounded:
        rows = cp.reshape(cp.multiply(data.input_gain, K[:, list(data.bounded)]), (-1, n), "C")
        constraints.append(cp.norm(rows, 2, axis=1) <= (1 - 1e-5) * magnified)
    if data.joint_of_states is not None:
        rows = cp.reshape(data.joint_of_states + data.joint_of_inputs @ K, (-1, n), "C")
        constraints.append(cp.norm(rows, 2, axis=1) <= (1 - 1e-5) * magnified)
    return Program(cp.Maximize(magnified), constraints, {"K": K})


def least_final_scale(problem: Posed, to_ball: Array) -> tuple[float, Array]:
    """The least multiple of the ellipsoids |to_ball[mode] z| <= 1 that some gains keep, and those gains."""
    loop, n, (source, destination) = problem.loop, problem.states, np.nonzero(problem.model.possible)
    vertices, extremes = loop.pushes.shape[1:3]
    into, out_of = to_ball[destination, None], np.linalg.inv(to_ball)[source, None]
    A, B = into @ loop.A[source] @ out_of, into @ loop.B[source]
    A, B = (np.repeat(M.reshape(-1, *M.shape[2:]), extremes, axis=0) for M in (A, B))
    pushes = (loop.pushes[source] @ into.mT).reshape(-1, n, 1)
    # The units of the input and of the push are those that move the state about as much as a step does.
    u_unit, push_unit = (problem.stretch**2 * np.abs(M).max(axis=(0, 1)) + 1e-12 for M in (B, pushes))
    input_gain = np.tile(problem.gain_by_mode, loop.rules) / u_unit * push_unit
    bounded = np.flatnonzero(input_gain[0])
    data = FinalData(
        source=tuple(np.repeat(source, vertices * extremes).tolist()),
        stretch=problem.stretch,
        bounded=tuple(bounded.tolist()),
        A=A,
        B=B / u_unit,
        push=pushes / push_unit,
        input_gain=input_gain[:, bounded, None] if len(bounded) else None,
        rho=1 - problem.margin / 2,
        most=float(push_unit[0]) / SMALLEST,
    )
    if len(joint := loop.for_each_rule(problem.joint_rows) * push_unit):
        data = replace(
            data, joint_of_states=joint[:, :n] @ np.linalg.inv(to_ball), joint_of_inputs=joint[:, n:] / u_unit
        )
    found = problem.solve(STAGE, smallest_final_set, data)
    K = found["K"] / u_unit[:, None] @ to_ball
    return float(push_unit[0] / found["objective"]), K.reshape(len(K), loop.rules, -1, n)
