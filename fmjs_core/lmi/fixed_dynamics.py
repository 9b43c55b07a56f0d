"""OP3 for prediction dynamics that are given, as EMPC's are. (33) to (35) are then LMIs as they stand, in Q = P^-1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Constraints, Expr, flat, outer, peaks, repeat, symmetric_stack, volume
from .bounds import NOTHING, Held
from .decrease import MeanSquare
from .prediction import STAGE
from .problem import Problem
from .solver import Congruence, Program

THINNEST = 1e-4  # Q >= THINNEST * (diag(Q) + I) keeps the ellipsoid's matrix invertible


@dataclass(frozen=True)
class FixedData:
    decrease: MeanSquare
    held: Held
    states: int
    size: int  # of xi
    vertices: int
    advance: Any  # Q -> Xi Q Xi', for each mode and vertex
    rows: Expr  # the outer products of the rows with abs(row xi) <= 1: [mode, row, xi^2]

    @staticmethod
    def of(problem: Problem, gains: Array, A_eta: Array, rows: Array, held: Held) -> "FixedData":
        """For v = gains xi and eta+ = A_eta eta. Any outputs of the loop go below xi."""
        n, closed = problem.states, problem.loop.closed(gains)
        next_eta = np.tile(np.hstack([np.zeros((len(A_eta), n)), A_eta]), (*closed.shape[:2], 1, 1))
        Xi = np.concatenate([closed[:, :, :n], next_eta, closed[:, :, n:]], axis=2)  # (31)
        _, vertices, _, size = Xi.shape
        return FixedData(problem.decrease(problem.margin), held, n, size, vertices, Congruence(flat(Xi)), outer(rows))


def invariance(Q: Expr, data: FixedData) -> Constraints:
    """(33) as Xi Q Xi' <= Q_bar, where the bar stands for the next modes."""
    image, room = data.advance(repeat(Q, data.vertices)), data.decrease.room(Q)
    Q_bar, case = room.by_vertex(data.vertices)
    target, defining = data.decrease.target(Q_bar, image.shape[1])
    return [*defining, *room.constraints, data.decrease.form.positive(target - image[case], data.states)]


def largest_shadow(data: FixedData, invariance: Callable[..., Constraints] = invariance) -> Program:
    """The invariant ellipsoid per mode whose projection on the state is largest."""
    Q = symmetric_stack(data.decrease.chain.modes, data.size)
    L, identity = Q[:, : data.states, : data.states], np.eye(data.size)
    L_size, defining = volume(L)
    constraints = [
        *invariance(Q, data),  # (33)
        peaks(data.rows, Q) <= 1,  # (34) and (35)
        cp.PSD(cp.multiply(Q, 1 - THINNEST * identity) - THINNEST * identity),
        *defining,
        *data.held.within(L),
    ]
    return Program(cp.Maximize(L_size), constraints, {"Q": Q})


def solve_fixed(problem: Problem, gains: Array, A_eta: Array) -> Array:
    """Q [mode, xi, xi]."""
    data = FixedData.of(problem, gains, A_eta, problem.limited_rows(gains), NOTHING)
    return symmetric(problem.solve(STAGE, largest_shadow, data)["Q"])
