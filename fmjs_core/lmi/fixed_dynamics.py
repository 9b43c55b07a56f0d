"""OP3 for prediction dynamics that are given. Conditions (33) to (35) are then LMIs as they stand, in Q = P^-1."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.problem import Held, Problem

from ..arrays import Array, symmetric
from .blocks import (
    Chain,
    Expr,
    block,
    contains,
    holds,
    margin_of,
    outer,
    padded,
    peaks,
    probabilities,
    repeat,
    room,
    schur,
    symmetric_stack,
    volume,
)
from .prediction import STAGE
from .solver import Congruence, Constraints, Program, solve

THINNEST = 1e-4  # Q >= THINNEST * (diag(Q) + I) keeps the ellipsoid's matrix invertible
MAX_ARROW = 120  # rows of the paper's own form of (33)


@dataclass(frozen=True)
class FixedData:
    chain: Chain
    states: int
    size: int  # of xi
    vertices: int
    held_modes: tuple[int, ...]
    p: Expr  # [transition, 1, 1]
    rho: Expr  # the level must fall to this share per step
    advance: Any  # Q -> Xi Q Xi', for each mode and vertex
    weighted: Expr  # or else sqrt(p_ij) Xi, [transition * vertex, xi, xi], for the paper's form
    rows: Expr  # the outer products of the rows with abs(row xi) <= 1: [mode, row, xi^2]
    x: Expr  # a state to hold in `held_modes`, or None
    floor: Expr  # ellipsoids [mode, state, state] that the region must contain, or None


def largest_shadow(data: FixedData) -> Program:
    """The invariant ellipsoid per mode whose projection on the state is largest."""
    Q = symmetric_stack(data.chain.modes, data.size)
    L, identity = Q[:, : data.states, : data.states], np.eye(data.size)
    L_size, defining = volume(L)
    constraints = [
        *(_invariance if data.weighted is None else _invariance_as_arrows)(Q, data),
        peaks(data.rows, Q) <= 1,  # (34) and (35)
        cp.PSD(cp.multiply(Q, 1 - THINNEST * identity) - THINNEST * identity),
        *contains(L, data.floor),
        *defining,
    ]
    constraints += [holds(L[i : i + 1], data.x) for i in data.held_modes]
    return Program(cp.Maximize(L_size), constraints, {"Q": Q})


def _invariance(Q: Expr, data: FixedData) -> Constraints:
    """(33)."""
    image, Q_room = data.advance(repeat(Q, data.vertices)), room(data.chain, data.p, Q)
    Q_next, index = Q_room.pairs(data.vertices)
    return [
        *Q_room.constraints,
        margin_of(data.chain, data.rho * padded(Q_next, image.shape[1]) - image[index], data.states),
    ]


def _invariance_as_arrows(Q: Expr, data: FixedData) -> Constraints:
    """(33) with a block row per next mode. That is larger, but stays accurate where the best ellipsoid is flat."""
    (source, destination), constraints = data.chain.ends, []
    for i in range(data.chain.modes):
        now, column, diagonal = repeat(Q[i : i + 1], data.vertices), [], None
        for k in np.flatnonzero(source == i).tolist():
            column.append(data.weighted[k * data.vertices : (k + 1) * data.vertices] @ now)
            following = repeat(Q[destination[k] : destination[k] + 1], data.vertices)
            zeros = np.zeros((data.vertices, data.size, data.size * (len(column) - 1)))
            diagonal = following if diagonal is None else block(diagonal, zeros, following)
        constraints.append(schur(data.rho * now, cp.concatenate(column, 1), diagonal))
    return constraints


def solve_fixed(problem: Problem, Xi: Array, rows: Array, held: Held | None) -> Array:
    """Q [mode, xi, xi] for Xi [mode, vertex, xi and then any cost rows, xi], within abs(rows[mode] xi) <= 1."""
    chain, p, size = Chain.of(problem), probabilities(problem), Xi.shape[3]
    small = Xi.shape[2] == size and size * (np.bincount(chain.ends[0]).max() + 1) <= MAX_ARROW
    arrows = problem.careful and chain.guarantee == "mean-square" and small and chain.stretch == 1
    data = FixedData(
        chain=chain,
        states=len(problem.T),
        size=size,
        vertices=Xi.shape[1],
        held_modes=() if held is None else held.modes,
        p=p,
        rho=1 - problem.margin,
        advance=None if arrows else Congruence(Xi.reshape(-1, *Xi.shape[2:])),
        weighted=(np.sqrt(p)[..., None] * Xi[chain.ends[0]]).reshape(-1, size, size) if arrows else None,
        rows=outer(rows),
        x=None if held is None else held.x,
        floor=problem.floor,
    )
    return symmetric(solve(STAGE, problem, largest_shadow, data)["Q"])
