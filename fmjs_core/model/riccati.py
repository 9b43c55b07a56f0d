"""Optimal control without bounds, by the coupled Riccati equations. It sets the scales of the LMIs, and sigma."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.linalg import LinearOperator, eigs

from ..arrays import Array, symmetric
from ..errors import FmjsError, InfeasibleError, SolverError
from .system import JumpSystem

DENSE = 600  # the largest second-moment operator that is formed as a matrix


@dataclass(frozen=True)
class Riccati:
    """The optimal unconstrained control of a jump linear system: u = K[i] x costs x' X[i] x."""

    X: Array  # [mode, state, state]
    K: Array  # [mode, input, state]


def radius(A: Array, P: Array) -> float:
    """The spectral radius of X_i -> A_i' (sum_j P[i, j] X_j) A_i."""
    _, (scale, _) = matrix_balance(np.abs(A).sum(axis=0), permute=False, separate=True)
    A = A / scale[:, None] * scale
    if A.size <= DENSE:
        return float(np.abs(np.linalg.eigvals(_second_moments(A, P))).max())
    operator = LinearOperator(
        (A.size, A.size), lambda X: (A.mT @ np.tensordot(P, X.reshape(A.shape), 1) @ A).ravel(), dtype=float
    )
    start = np.broadcast_to(np.eye(A.shape[1]), A.shape).ravel()
    # The operator keeps matrices semidefinite, so its radius is its eigenvalue of largest real part.
    return float(abs(eigs(operator, 1, which="LR", v0=start, tol=1e-10)[0][0])) if A.any() else 0.0


def _second_moments(A: Array, P: Array) -> Array:
    return np.einsum("ij,ica,idb->iabjcd", P, A, A).reshape(A.size, A.size)


def riccati(A: Array, B: Array, P: Array, S: Array, R: Array) -> Riccati:
    """Value iteration, with Newton steps (exact policy evaluation) once a gain stabilises."""
    X, stable = observed(A, P, S), False
    size = np.abs(X).max()
    X = X + 1e-9 * X * np.eye(A.shape[1])
    if not np.diagonal(X, axis1=1, axis2=2).all():  # from a singular start, unseen unstable states are missed
        X = X + (size or 1.0) * np.eye(A.shape[1])
    size = np.abs(X).max()
    for step in range(20_000):
        Y = np.tensordot(P, X, 1)
        try:
            K = -np.linalg.solve(R + B.mT @ Y @ B, B.mT @ Y @ A)
        except np.linalg.LinAlgError:
            break
        loop, stage = A + B @ K, S + K.mT @ R @ K
        if not stable and A.size <= DENSE and step >= 4 and (step.bit_count() == 1 or 256 < step < 512):
            stable = radius(loop, P) < 1 - 1e-12
        if stable:
            new = np.linalg.solve(np.eye(A.size) - _second_moments(loop, P), stage.ravel()).reshape(A.shape)
        elif A.size <= DENSE and 256 <= step < 512:  # the sampling period may be very short
            new = _after_many_steps(loop, P, stage, X)
        else:
            new = stage + loop.mT @ Y @ loop
        scale = np.sqrt(np.abs(np.diagonal(new, axis1=1, axis2=2))) + 1e-15 * np.sqrt(size)
        change = np.abs((new - X) / scale[:, :, None] / scale[:, None, :]).max()
        X = symmetric(new)
        if change < (1e-8 if stable else 1e-12):
            Y = np.tensordot(P, X, 1)
            return Riccati(X, -np.linalg.solve(R + B.mT @ Y @ B, B.mT @ Y @ A))
        if np.abs(X).max() > 1e30 * size:
            break
    else:
        raise SolverError("The coupled Riccati iteration did not converge; the plant may not be stabilisable.")
    raise InfeasibleError("The coupled Riccati iteration diverges: no gain is stabilising in mean square.")


def _after_many_steps(loop: Array, P: Array, stage: Array, X: Array) -> Array:
    """Value iteration with one gain, for as many steps as its loop takes to grow by the factor e."""
    step = np.block([[_second_moments(loop, P), stage.reshape(-1, 1)], [np.zeros(X.size), 1]])
    count = int(1 / np.clip(radius(loop, P) - 1, 1e-6, 1))
    return np.asarray(np.linalg.matrix_power(step, count)[:-1] @ np.r_[X.ravel(), 1]).reshape(X.shape)


def observed(A: Array, P: Array, S: Array) -> Array:
    """The cost of n free steps of the plant scaled to unit growth: positive for each state that S sees."""
    A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())
    X = S
    for _ in range(A.shape[1]):
        X = S + A.mT @ np.tensordot(P, X, 1) @ A
    return X


def reference(system: JumpSystem, A: Array, B: Array) -> Riccati:
    """The Riccati solution for one blend of the rules, made definite; a stand-in if there is none."""
    weight = np.diagonal(observed(A, system.P, system.S), axis1=1, axis2=2).mean(axis=0)
    reach = observed(A.mT, system.P, B @ np.linalg.solve(system.R, B.mT))
    reach = np.diagonal(reach, axis1=1, axis2=2).mean(axis=0)
    # A state that the cost never sees is measured by what a unit of input cost does to it.
    weight = np.where(weight > 0, weight, 1 / np.where(reach > 0, reach, 1))
    scale = np.sqrt(weight)
    singular = np.linalg.eigvalsh(system.S / scale / scale[:, None]).min() < 1e-9
    S = system.S + singular * 1e-3 * np.diag(weight)
    try:
        return riccati(A, B, system.P, S, system.R)
    except FmjsError:  # the LMIs will say whether a design exists
        return Riccati(np.tile(np.diag(weight), (system.modes, 1, 1)), np.zeros_like(B.mT))
