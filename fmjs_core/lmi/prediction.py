"""Lemma 3 and OP3: the largest region, and the recovery of the prediction dynamics.

Write x = e + F eta with F F' = D = L - M. The paper's level xi' P xi is then e' M^-1 e + eta' eta, and the
input is K e + H F eta. Lemma 3's Y is free for each transition and vertex, so it can be eliminated
(docs/guarantees.md). What is left is half the size: M is invariant under K, and the image of L = M + D,
with M under K and D under H, fits in L.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.disturbance import Pushes, room_left
from fmjs_core.beyond.lmi.loop import Loop, limited_rows
from fmjs_core.beyond.lmi.problem import Held, Problem

from ..arrays import Array, symmetric
from .blocks import (
    Chain,
    Expr,
    block,
    contains,
    holds,
    margin_of,
    means,
    one_step,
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
from .solver import Congruence, Constraints, Program, solve
from .stacks import with_vertices

STAGE = "OP3 (the region)"
#: The weight of log det M against log det L. M is where the perturbation can be zero, so it buys performance,
#: and without a weight it collapses and P grows without bound. Unlike a lower bound on M, a weight never makes
#: OP3 infeasible or puts a state out of reach. Every-path regions are small to begin with, and spare less.
CORE_WEIGHT = {"mean-square": 1 / 5, "every-path": 1 / 64}
THINNEST = 1e-3  # D >= THINNEST * M keeps F invertible


@dataclass(frozen=True)
class Augmented:
    """u = K z + C eta and eta+ = A_eta eta, inside the ellipsoid xi' Q^-1 xi <= 1 of xi = (z, eta)."""

    C: Array  # [mode, controller rule, input, eta]
    A_eta: Array  # [mode, next mode, vertex, eta, eta]
    Q: Array  # [mode, xi, xi]


@dataclass(frozen=True)
class RegionData:
    """At each vertex the next state, above any cost rows, is F0 x + F1 u."""

    chain: Chain
    bounded: tuple[int, ...]  # the stacked inputs that have a bound
    held_modes: tuple[int, ...]
    p: Expr  # [transition, 1, 1]
    rho: Expr  # the level must fall to this share per step
    kept: Expr  # see `Pushes`; None without a disturbance
    pushed: Expr
    under_K: Any  # M -> Pi M Pi', with Pi = F0 + F1 K, for each mode and vertex
    Pi: Expr  # that matrix itself, where Y is not eliminated; or None
    F0: Expr  # [mode * vertex, row, state]
    F1: Expr  # [mode * vertex, row, controller rule * input]
    rows: Expr  # the outer products of the state bounds' rows: [mode, row, state^2]
    gain_rows: Expr  # the same for the bounded rows of K, in units of their bounds; or None
    input_gain: Expr  # one over each bounded input's bound: [mode * bounded input, 1, 1]; or None
    x: Expr  # a state to hold in `held_modes`, or None
    floor: Expr  # ellipsoids [mode, state, state] that the region must contain, or None


def invariant_region(M: Expr, D: Expr, U: Expr, data: RegionData) -> Constraints:
    """Lemma 3's (40), with Y eliminated and U = H D: the augmented ellipsoid is invariant."""
    count, size, n = data.F0.shape
    vertices, L = count // data.chain.modes, M + D
    M_image = data.under_K(repeat(M, vertices))
    D_image = data.F0 @ repeat(D, vertices) + data.F1 @ repeat(U, vertices)
    M_room, L_room = room(data.chain, data.p, M), room(data.chain, data.p, L)
    (M_next, index), (L_next, _) = M_room.pairs(vertices), L_room.pairs(vertices)
    if data.pushed is None:
        L_left, defining = data.rho * padded(L_next, size), list[cp.Constraint]()
    else:  # the next eta may answer the disturbance, so only L must leave it room
        L_left, defining = room_left(data.chain, L_next, data.kept, data.pushed)
    left_by_M = L_left - M_image[index]
    return [
        *defining,
        *M_room.constraints,
        *L_room.constraints,
        margin_of(data.chain, data.rho * padded(M_next, size) - M_image[index], n),  # at eta = 0
        one_step(data.chain, D[index // vertices], D_image[index], left_by_M),  # for the best next eta
    ]


def invariant_for_any_chain(M: Expr, D: Expr, U: Expr, Y: Expr, data: RegionData) -> Constraints:
    """(40) in mean square for uncertain probabilities. The best Y depends on them, so it cannot be eliminated.

    In the coordinates (e, F eta) the ellipsoid is diag(M, D), and Y is the prediction dynamics times D.
    """
    count, size, n = data.F0.shape
    vertices, (source, destination) = count // data.chain.modes, data.chain.ends
    index, zeros = with_vertices(source, vertices), np.zeros(Y.shape)
    of_e = (data.Pi @ repeat(M, vertices))[index]
    of_eta = (data.F0 @ repeat(D, vertices) + data.F1 @ repeat(U, vertices))[index]
    rows = [[of_e[:, :n], of_eta[:, :n] - Y], [zeros, Y], *[[of_e[:, n:], of_eta[:, n:]]] * (size > n)]
    image = cp.concatenate([cp.concatenate(row, 2) for row in rows], 1)
    ellipsoid = block(M, np.zeros(M.shape), D)
    following = padded(ellipsoid[np.repeat(destination, vertices)], n + size)
    level = cp.Variable((len(index), 2 * n, 2 * n), symmetric=True)
    mean = means(data.chain, data.p, level, vertices)
    return [
        one_step(data.chain, level, image, following),
        margin_of(data.chain, data.rho * ellipsoid[mean.owner // vertices] - mean.stack, 2 * n),
        *mean.constraints,
    ]


def within_bounds(M: Expr, D: Expr, U: Expr, data: RegionData) -> Constraints:
    """Lemma 3's (41) and (42): the bounds hold on the augmented ellipsoid."""
    constraints = [peaks(data.rows, M + D) <= 1]
    if data.bounded:  # one input at a time
        H_rows = cp.multiply(data.input_gain, cp.reshape(U[:, list(data.bounded)], (-1, 1, M.shape[1]), "C"))
        left_by_K = 1 - cp.reshape(peaks(data.gain_rows, M), (-1, 1, 1), "C")
        constraints.append(schur(repeat(D, len(data.bounded)), H_rows, left_by_K))
    return constraints


def largest_region(data: RegionData) -> Program:
    """OP3, summed over the modes, with some weight on the volume of M."""
    N, n = data.chain.modes, data.F0.shape[2]
    M, D, U = symmetric_stack(N, n), symmetric_stack(N, n), cp.Variable((N, data.F1.shape[2], n))
    L = M + D
    (L_size, L_defining), (M_size, M_defining) = volume(L), volume(M)
    wanted = {"M": M, "D": D, "U": U}
    if data.Pi is None:
        constraints = invariant_region(M, D, U, data)
    else:
        wanted["Y"] = cp.Variable((len(data.chain.edges) * data.F0.shape[0] // N, n, n))
        constraints = invariant_for_any_chain(M, D, U, wanted["Y"], data)
    constraints += [*within_bounds(M, D, U, data), cp.PSD(D - THINNEST * M), *L_defining, *M_defining]
    constraints += contains(L, data.floor)
    constraints += [holds(L[i : i + 1], data.x) for i in data.held_modes]
    weight = CORE_WEIGHT[data.chain.guarantee]
    size = cp.geo_mean(cp.hstack([L_size, M_size]), [1 - weight, weight])
    return Program(cp.Maximize(size), constraints, wanted)


def expand_dpo(problem: Problem, loop: Loop, K: Array, cost_limit: float | None, held: Held | None) -> Augmented:
    """Solve OP3 for the gains K, and take Steps 4 and 5 of Algorithm 1."""
    N, _, m, n = K.shape
    F0, F1, closed = (with_cost_rows(F, n, cost_limit) for F in (loop.F0, loop.F1, loop.closed(K)))
    input_gain = np.tile(problem.input_gain, loop.rules)
    bounded = np.flatnonzero(input_gain)
    gain_rows = (input_gain[:, None] * K.reshape(N, -1, n))[:, bounded]
    chain, Pi = Chain.of(problem), closed.reshape(-1, *closed.shape[2:])
    keeps_Y = chain.spread is not None and chain.guarantee == "mean-square"
    data = RegionData(
        chain=chain,
        bounded=tuple(bounded),
        held_modes=() if held is None else held.modes,
        p=probabilities(problem),
        rho=1 - problem.margin,
        **Pushes.of(chain, loop, problem.multiplier, 1 - problem.margin)._asdict(),
        under_K=None if keeps_Y else Congruence(Pi),
        Pi=Pi if keeps_Y else None,
        F0=F0.reshape(-1, *F0.shape[2:]),
        F1=F1.reshape(-1, *F1.shape[2:]),
        rows=outer(limited_rows(problem, None, n)),
        gain_rows=outer(gain_rows) if len(bounded) else None,
        input_gain=np.tile(input_gain[bounded], N)[:, None, None] if len(bounded) else None,
        x=None if held is None else held.x,
        floor=problem.floor,
    )
    found = solve(STAGE, problem, largest_region, data)
    M, D = symmetric(found["M"]), symmetric(found["D"])
    F = np.linalg.cholesky(D)  # (39), with E = -F
    H = found["U"] @ np.linalg.inv(D)
    C = (H.reshape(N, -1, m, n) - K) @ F[:, None]
    Q = np.block([[M + D, F], [F.mT, np.broadcast_to(np.eye(n), F.shape)]])  # (37)
    if not keeps_Y:
        return Augmented(C, _prediction_dynamics(problem, M, F, closed, F0 + F1 @ H[:, None]), Q)
    (source, destination), back = chain.ends, np.linalg.inv(F)
    A_eta = np.zeros((N, N, closed.shape[1], n, n))
    Y = found["Y"].reshape(len(source), -1, n, n)
    A_eta[source, destination] = back[destination, None] @ Y @ back[source, None].mT
    return Augmented(C, A_eta, Q)


def with_cost_rows(F: Array, states: int, cost_limit: float | None) -> Array:
    """The next-state rows of [mode, vertex, row, column], and the cost rows in units of a limit, if any."""
    if cost_limit is None:
        return F[:, :, :states]
    return np.concatenate([F[:, :, :states], F[:, :, states:] / np.sqrt(cost_limit)], axis=2)


def _prediction_dynamics(problem: Problem, M: Array, F: Array, under_K: Array, under_H: Array) -> Array:
    """The eliminated Y, as one matrix per transition and vertex. This replaces the average in (43).

    The next level is convex in the next eta and, less the present level, concave in e. At the saddle point
    the next eta is the centre of the next ellipsoid's slice through the worst next state.
    """
    P, (N, n, _) = problem.plant.P, M.shape
    L_inverse = np.linalg.inv(M + F @ F.mT)
    size = under_K.shape[2]
    A_eta = np.zeros((N, N, under_K.shape[1], n, n))
    for i in range(N):
        (following,) = np.nonzero(problem.plant.possible[i])
        weight = np.tile(np.eye(size), (len(following), 1, 1, 1))
        averaged = problem.guarantee == "mean-square"
        weight[:, 0, :n, :n] = np.tensordot(P[i], L_inverse, 1) if averaged else L_inverse[following]
        spread = under_K[i] @ M[i] @ under_K[i].mT @ weight / (1 - problem.margin / 2)
        worst = np.linalg.solve(np.eye(size) - spread, (under_H[i] @ F[i])[None])[..., :n, :]
        A_eta[i, following] = (F.mT @ L_inverse)[following, None] @ worst
    return A_eta
