"""The paper's LMIs typed in plainly: one constraint per mode, rule and next rule, built anew at each call.

No design comes from here. This is the independent reference for the tests, the baseline of the synthesis
benchmark, and the evidence of what goes wrong as printed. Everything is in the plant's own units.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from fmjs_core.arrays import Array, root
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.lmi.solver import run

Grid = dict[tuple[int, ...], Any]


@dataclass(frozen=True)
class Prediction:
    """OP3's solution after (36) to (39)."""

    L: Array  # [mode, controller rule, state, state]
    P: Array  # [mode, controller rule, xi, xi]
    Xi: Array  # [mode, next mode, plant rule, controller rule, next controller rule, xi, xi]
    law: Array  # [mode, controller rule, input, xi]


def _grid(shape: tuple[int, ...], *counts: int, symmetric: bool = False) -> Grid:
    return {index: cp.Variable(shape, symmetric=symmetric) for index in product(*map(range, counts))}


def _values(grid: Grid) -> Array:
    counts = tuple(k + 1 for k in max(grid))
    stack = np.array([entry.value for entry in grid.values()])
    return stack.reshape(*counts, *stack.shape[1:])


def _arrow(corner: Any, column: list[Any], diagonal: list[Any]) -> cp.Constraint:
    rows = [[corner, *(entry.T for entry in column)]]
    for k, entry in enumerate(column):
        rest = [d if j == k else np.zeros((entry.shape[0], d.shape[0])) for j, d in enumerate(diagonal)]
        rows.append([entry, *rest])
    return cp.bmat(rows) >> 0


def _root_determinant(grid: Grid, constraints: list[cp.Constraint]) -> Any:
    diagonals = []
    for W in grid.values():
        triangle = cp.vec_to_upper_tri(cp.Variable(W.shape[0] * (W.shape[0] + 1) // 2)).T
        constraints.append(_arrow(cp.diag(cp.diag(triangle)), [triangle], [W]))
        diagonals.append(cp.diag(triangle))
    return cp.geo_mean(cp.hstack(diagonals))


def op2(plant: Plant, sigma: float | None, rules: int = 2, solver: str = "clarabel") -> tuple[Array, Array, float]:
    """K, W and sigma. With `sigma` None: OP2 exactly as printed. Otherwise corrected, for the largest set."""
    N, T, n, m = plant.B.shape
    W, G, K = _grid((n, n), N, T, symmetric=True), _grid((n, n), N, rules), _grid((m, n), N, rules)
    U, X = cp.Variable((m, m), symmetric=True), cp.Variable((len(plant.Phi),) * 2, symmetric=True)
    level = cp.Variable() if sigma is None else cp.Constant(sigma)
    constraints = [cp.diag(U) <= plant.u_bound**2, cp.diag(X) <= plant.x_bound**2]
    for i, h, v in product(range(N), range(T), range(rules)):
        G_bold, Pi = G[i, v] + G[i, v].T - W[i, h], plant.A[i, h] @ G[i, v] + plant.B[i, h] @ K[i, v]
        S, R = root(plant.S[i]), root(plant.R[i])  # a congruence of the printed blocks
        column = [*(np.sqrt(p) * Pi for p in plant.P[i]), S if sigma is None else S @ G[i, v], R @ K[i, v]]
        for following in range(T):
            diagonal = [*(W[j, following] for j in range(N)), level * np.eye(n), level * np.eye(m)]
            constraints.append(_arrow(G_bold, column, diagonal))  # (17)
        constraints.append(_arrow(G_bold, [K[i, v]], [U]))  # (29)
        constraints.append(_arrow(W[i, h], [plant.Phi @ W[i, h]], [X]))  # (30)
    objective = cp.Minimize(level) if sigma is None else cp.Maximize(_root_determinant(W, constraints))
    run("OP2", solver, cp.Problem(objective, constraints))
    return _values(K) @ np.linalg.inv(_values(G)), _values(W), float(level.value)


def op3(plant: Plant, K: Array, rho: float = 1.0, core_weight: float = 0.0, solver: str = "clarabel") -> Prediction:
    """OP3 with contraction `rho`. With a `core_weight` on log det M, Y also depends on the plant rule."""
    N, T, n, m = plant.B.shape
    V, Y_rules = K.shape[1], T if core_weight else 1
    L, M = _grid((n, n), N, V, symmetric=True), _grid((n, n), N, V, symmetric=True)
    X, Y = _grid((m, n), N, V), _grid((n, n), N, N, Y_rules, V, V)
    U_bold, X_bold = cp.Variable((m, m), symmetric=True), cp.Variable((len(plant.Phi),) * 2, symmetric=True)
    Delta = {key: cp.bmat([[L[key], M[key]], [M[key], M[key]]]) for key in L}
    constraints = [cp.diag(U_bold) <= plant.u_bound**2, cp.diag(X_bold) <= plant.x_bound**2]
    for i, v in product(range(N), range(V)):
        for h, w in product(range(T), range(V)):
            Pi = plant.A[i, h] + plant.B[i, h] @ K[i, v]
            top, right = Pi @ L[i, v] + plant.B[i, h] @ X[i, v], Pi @ M[i, v]
            column = [
                np.sqrt(plant.P[i, j]) * cp.bmat([[top, right], [top + Y[i, j, h % Y_rules, v, w], right]])
                for j in range(N)
            ]
            constraints.append(_arrow(rho * Delta[i, v], column, [Delta[j, w] for j in range(N)]))  # (40)
        inputs = cp.hstack([K[i, v] @ L[i, v] + X[i, v], K[i, v] @ M[i, v]])
        constraints.append(_arrow(Delta[i, v], [inputs], [U_bold]))  # (41)
        constraints.append(_arrow(Delta[i, v], [plant.Phi @ cp.hstack([L[i, v], M[i, v]])], [X_bold]))  # (42)
    size = _root_determinant(L, constraints)
    if core_weight:
        size = cp.geo_mean(cp.hstack([size, _root_determinant(M, constraints)]), [1 - core_weight, core_weight])
    run("OP3", solver, cp.Problem(cp.Maximize(size), constraints))

    F = np.linalg.cholesky(_values(L) - _values(M))
    P = np.linalg.inv(np.block([[_values(L), F], [F.mT, np.broadcast_to(np.eye(n), F.shape)]]))
    C = _values(X) @ np.linalg.inv(F.mT)
    Xi = np.zeros((N, N, T, V, V, 2 * n, 2 * n))
    for i, j, h, v, w in np.ndindex(N, N, T, V, V):
        A_eta = -np.linalg.solve(F[j, w], Y[i, j, h % Y_rules, v, w].value) @ np.linalg.inv(F[i, v].T)
        A, B = plant.A[i, h], plant.B[i, h]
        Xi[i, j, h, v, w] = np.block([[A + B @ K[i, v], B @ C[i, v]], [np.zeros((n, n)), A_eta]])
    return Prediction(_values(L), P, Xi, np.concatenate([K, C], axis=3))


def op4(plant: Plant, prediction: Prediction, solver: str = "clarabel") -> tuple[Array, float]:
    """Psi [mode, controller rule], and the objective: the mean over both of trace(Psi diag(L, I))."""
    N, _, T, V = prediction.Xi.shape[:4]
    n = plant.states
    xx, ee = _grid((n, n), N, V, symmetric=True), _grid((n, n), N, V, symmetric=True)
    Psi = {key: cp.bmat([[xx[key], np.zeros((n, n))], [np.zeros((n, n)), ee[key]]]) for key in xx}
    constraints = []
    for i, h, v, w in product(range(N), range(T), range(V), range(V)):
        Xi, law = prediction.Xi[i, :, h, v, w], prediction.law[i, v]
        expected = sum(plant.P[i, j] * Xi[j].T @ Psi[j, w] @ Xi[j] for j in range(N))
        stage = block_diag(plant.S[i], np.zeros((n, n))) + law.T @ plant.R[i] @ law
        constraints.append(Psi[i, v] - expected - stage >> 0)  # (51)
    objective = sum(cp.trace(xx[key] @ prediction.L[key]) + cp.trace(ee[key]) for key in xx) / len(xx)
    program = cp.Problem(cp.Minimize(objective), constraints)
    run("OP4", solver, program)
    return _values(Psi), float(program.value)
