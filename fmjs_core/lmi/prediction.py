"""Lemma 3 and OP3: the largest region, and its prediction dynamics.

The paper's (40) says that Delta_i >= sum_j p_ij Gamma' Delta_j^-1 Gamma, where

    Delta = [ L  M ]      Gamma = [ Pi L + B X       Pi M ]
            [ M  M ]              [ Pi L + B X + Y   Pi M ]

Subtract the second block column from the first, and write D = L - M and U = K D + X. Then Delta_i turns into
diag(D, M), and Pi L + B X into A D + B U. We let Y differ between the transitions and the vertices, so it is free and
can be eliminated (docs/proofs.md). Some Y then satisfies (40) exactly if (40) holds without Y's block column, and
without Y's block row. Those two are half the size, and the best Y follows by a formula.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import Constraints, Expr, flat, outer, padded, peaks, repeat, schur, symmetric_stack, volume
from .bounds import NOTHING, Bounds, Held
from .decrease import MeanSquare
from .problem import Problem
from .solver import Congruence, Program
from .vertices import by_vertex

STAGE = "OP3 (the region)"
THINNEST = 1e-3  # D >= THINNEST * M keeps F invertible


@dataclass(frozen=True)
class RegionData:
    """The matrices are stacks over (mode, vertex). Any rows below the state's are outputs that the level pays for."""

    decrease: MeanSquare
    bounds: Bounds
    held: Held
    A: Expr
    B: Expr
    under_K: Any  # M -> Pi M Pi', with Pi = A + B K
    K_rows: Expr  # the outer products of the bounded rows of K, in units of their bounds; or None
    weight: Fraction  # of log det M in OP3

    @staticmethod
    def of(problem: Problem, K: Array, held: Held) -> "RegionData":
        loop, bounds = problem.loop, Bounds.of(problem, len(K))
        K_rows = problem.limited_rows(K)[:, len(problem.state_rows) :]
        decrease = problem.decrease(problem.margin)
        weight = decrease.core_weight if problem.op3_weight is None else problem.op3_weight
        return RegionData(
            decrease=decrease,
            bounds=bounds,
            held=held,
            A=flat(loop.A),
            B=flat(loop.B),
            under_K=Congruence(flat(loop.closed(K))),
            K_rows=outer(K_rows) if bounds.rows_on_inputs else None,
            weight=Fraction(weight).limit_denominator(1024),  # as cvxpy's geometric mean needs
        )


def invariance(M: Expr, D: Expr, U: Expr, data: RegionData) -> Constraints:
    """Lemma 3, (40). A bar stands for the block rows of the next modes.

    Without Y's column:  Pi M Pi' <= M_bar          Without Y's row:  [ D           *                ]
                                                                      [ A D + B U   L_bar - Pi M Pi' ]
    """
    decrease, (count, rows, n) = data.decrease, data.A.shape
    vertices = count // decrease.chain.modes
    Pi_M_Pi = data.under_K(repeat(M, vertices))
    AD_BU = data.A @ repeat(D, vertices) + data.B @ repeat(U, vertices)
    M_room, L_room = decrease.room(M), decrease.room(M + D)
    (M_bar, case), (L_bar, _) = M_room.by_vertex(vertices), L_room.by_vertex(vertices)
    L_target, defining = decrease.target(L_bar, rows)
    return [
        *defining,
        *M_room.constraints,
        *L_room.constraints,
        decrease.form.positive(decrease.rho * padded(M_bar, rows) - Pi_M_Pi[case], n),
        decrease.form.step(D[case // vertices], AD_BU[case], L_target - Pi_M_Pi[case]),
    ]


def input_bounds(M: Expr, D: Expr, U: Expr, data: RegionData) -> Constraints:
    """Lemma 3, (41). Its [K L + X, K M] turns into [U, K M], so U D^-1 U' + K M K' is within the bounds."""
    if not data.bounds.rows_on_inputs:
        return []
    left_by_K = 1 - cp.reshape(peaks(data.K_rows, M), (-1, 1, 1), "C")
    return [schur(repeat(D, data.bounds.rows_on_inputs), data.bounds.input_rows(D, U), left_by_K)]


def state_bounds(L: Expr, data: RegionData) -> Constraints:
    """Lemma 3, (42). Its [Phi L, Phi M] turns into [Phi D, Phi M], so Phi L Phi' is within the bounds."""
    return data.bounds.on_states(L)


def largest_region(data: RegionData, invariance: Callable[..., Constraints] = invariance) -> Program:
    """OP3, summed over the modes, with some weight on the volume of M."""
    N, (_, _, inputs), n = data.decrease.chain.modes, data.B.shape, data.A.shape[2]
    M, D, U = symmetric_stack(N, n), symmetric_stack(N, n), cp.Variable((N, inputs, n))
    L = M + D
    (L_size, L_defining), (M_size, M_defining) = volume(L), volume(M)
    constraints = [
        *invariance(M, D, U, data),  # (40)
        *input_bounds(M, D, U, data),  # (41)
        *state_bounds(L, data),  # (42)
        cp.PSD(D - THINNEST * M),
        *L_defining,
        *M_defining,
        *data.held.within(L),
    ]
    size = cp.geo_mean(cp.hstack([L_size, M_size]), [1 - data.weight, data.weight])
    return Program(cp.Maximize(size), constraints, {"M": M, "D": D, "U": U})


@dataclass(frozen=True)
class Region:
    """OP3's solution for the gains K."""

    problem: Problem
    K: Array
    M: Array  # [mode, state, state]
    D: Array  # L - M
    U: Array  # K D + X: [mode, controller rule * input, state]

    @property
    def L(self) -> Array:
        return self.M + self.D

    @property
    def X(self) -> Array:
        """[mode, controller rule, input, state]."""
        return self.U.reshape(self.K.shape) - self.K @ self.D[:, None]

    def prediction_dynamics(self, F: Array, C: Array) -> Array:
        """E^-1 Y F^-T for the best Y of each transition and vertex. This replaces the average in (43).

        With x = e + F eta, the level is e' M^-1 e + eta' eta. The next level is convex in the next eta and, less the
        present level, concave in e. At the saddle point, the next eta is the centre of the next ellipsoid's slice
        through the worst next state.
        """
        loop, decrease, (N, n, _) = self.problem.loop, self.problem.decrease(), self.M.shape
        source, destination = decrease.chain.ends
        Pi, L_inverse = loop.closed(self.K), np.linalg.inv(self.L)
        of_eta = Pi @ F[:, None] + loop.B @ by_vertex(C)  # the next state is Pi e + of_eta eta
        identity = np.eye(Pi.shape[2])
        form = np.tile(identity, (len(source), 1, 1, 1))
        form[:, 0, :n, :n] = decrease.next_form(L_inverse)
        spread = (Pi @ self.M[:, None] @ Pi.mT)[source] @ form / (1 - self.problem.margin / 2)
        worst = np.linalg.solve(identity - spread, of_eta[source])[..., :n, :]
        A_eta = np.zeros((N, N, Pi.shape[1], n, n))
        A_eta[source, destination] = (F.mT @ L_inverse)[destination, None] @ worst
        return A_eta


def solve_op3(problem: Problem, K: Array, held: Held = NOTHING) -> Region:
    found = problem.solve(STAGE, largest_region, RegionData.of(problem, K, held))
    return Region(problem, K, symmetric(found["M"]), symmetric(found["D"]), found["U"])
