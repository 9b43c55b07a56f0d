"""OP3 for prediction dynamics that are given. Conditions (33) to (35) are then LMIs as they stand, in Q = P^-1."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Chain, Expr, holds, outer, padded, peaks, probabilities, repeat, room, symmetric_stack, volume
from .prediction import STAGE
from .problem import Held, Problem
from .solver import Congruence, Program, solve

THINNEST = 1e-4  # Q >= THINNEST * (diag(Q) + I) keeps the ellipsoid's matrix invertible


@dataclass(frozen=True)
class FixedData:
    chain: Chain
    states: int
    size: int  # of xi
    vertices: int
    held_mode: int | None
    p: Expr  # [transition, 1, 1]
    rho: Expr  # the level must fall to this share per step
    advance: Any  # Q -> Xi Q Xi', for each mode and vertex
    rows: Expr  # the outer products of the rows with abs(row xi) <= 1: [mode, row, xi^2]
    x: Expr  # a state to hold in `held_mode`, or None


def largest_shadow(data: FixedData) -> Program:
    """The invariant ellipsoid per mode whose projection on the state is largest."""
    Q = symmetric_stack(data.chain.modes, data.size)
    L, identity = Q[:, : data.states, : data.states], np.eye(data.size)
    image = data.advance(repeat(Q, data.vertices))
    Q_room = room(data.chain, data.p, Q)
    Q_next, index = Q_room.pairs(data.vertices)
    L_size, defining = volume(L)
    constraints = [
        *Q_room.constraints,
        cp.PSD(data.rho * padded(Q_next, image.shape[1]) - image[index]),  # (33)
        peaks(data.rows, Q) <= 1,  # (34) and (35)
        cp.PSD(cp.multiply(Q, 1 - THINNEST * identity) - THINNEST * identity),
        *defining,
    ]
    if data.held_mode is not None:
        constraints.append(holds(L[data.held_mode : data.held_mode + 1], data.x))
    return Program(cp.Maximize(L_size), constraints, {"Q": Q})


def solve_fixed(problem: Problem, Xi: Array, rows: Array, held: Held | None) -> Array:
    """Q [mode, xi, xi] for Xi [mode, vertex, xi and then any cost rows, xi], within abs(rows[mode] xi) <= 1."""
    data = FixedData(
        chain=Chain.of(problem),
        states=len(problem.T),
        size=Xi.shape[3],
        vertices=Xi.shape[1],
        held_mode=None if held is None else held.mode,
        p=probabilities(problem),
        rho=1 - problem.margin,
        advance=Congruence(Xi.reshape(-1, *Xi.shape[2:])),
        rows=outer(rows),
        x=None if held is None else held.x,
    )
    return symmetric(solve(STAGE, problem, largest_shadow, data)["Q"])
