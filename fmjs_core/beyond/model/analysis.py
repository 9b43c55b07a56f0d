"""Analysis that needs no LMI: the mode chain, mean-square stability and the coupled Riccati equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigs

from fmjs_core.arrays import Array, symmetric
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..support.checks import integer, real_array, suggests_keywords, vector
from .plant import Plant

DENSE = 600  # the largest second-moment operator that is formed as a matrix


@dataclass(frozen=True)
class Riccati:
    """The optimal unconstrained control of a jump linear system: u = K[i] x costs x' X[i] x."""

    X: Array  # [mode, state, state]
    K: Array  # [mode, input, state]


@suggests_keywords
def stationary_distribution(plant: Plant) -> Array:
    """The long-run share of time in each mode; from `plant.mode0`, where that matters.

    Parameters
    ----------
    plant : Plant

    Returns
    -------
    ndarray, shape (modes,)

    Examples
    --------
    >>> fmjs.stationary_distribution(fmjs.Plant(A=[1, 1], B=1, P=[[0.9, 0.1], [0.3, 0.7]])).round(6)
    array([0.75, 0.25])
    """
    P = plant.P
    count, group = connected_components(P > 0, connection="strong")
    closed = [g for g in range(count) if not P[group == g][:, group != g].any()]
    transient = ~np.isin(group, closed)
    start = np.eye(len(P))[plant.mode0]
    visits = np.linalg.solve(np.eye(transient.sum()) - P[transient][:, transient].T, start[transient])
    arrival = start + visits @ P[transient]
    share = np.zeros(len(P))
    for g in closed:
        inside = group == g
        # pi (I - P + 11') = 1' has the stationary distribution of an irreducible chain as its one solution.
        system = np.eye(inside.sum()) - P[inside][:, inside] + 1
        share[inside] = arrival[inside].sum() * np.linalg.solve(system.T, np.ones(inside.sum()))
    return share


def gain_array(plant: Plant, gains: Any) -> Array:
    """Gains as [mode, controller rule, input, state]. Axes of length 1 may be left out."""
    K = real_array("gains", gains)
    N, m, n = plant.modes, plant.inputs, plant.states
    needed = [size for size in (N, m, n) if size > 1]
    found = [size for size in K.shape if size > 1]
    if K.ndim < 4 and found == [size for size in (m, n) if size > 1]:
        K = np.broadcast_to(K.reshape(m, n), (N, 1, m, n))
    elif K.ndim < 4 and K.size and needed in (found, found[: N > 1] + found[1 + (N > 1) :]):
        K = K.reshape(N, -1, m, n)
    if K.ndim != 4 or not K.size or (K.shape[0], *K.shape[2:]) != (N, m, n):
        raise PlantError(f"gains must have shape ({N}, controller rules, {m}, {n}), found {K.shape}.")
    return np.array(K)


@suggests_keywords
def mean_square_radius(plant: Plant, gains: Any = None, rule: int | None = None) -> float:
    """The factor by which E[x x'] grows per step in the long run; below 1 is mean-square stable.

    The loop is closed with u = gains x, if given. With several rules this is the radius of plant rule
    `rule`, or the largest over all pairs of a plant rule and a controller rule. That each pair is stable
    does not prove that every blend is; `check_gains` does.

    Parameters
    ----------
    plant : Plant
        With its nominal P.
    gains : array_like, shape (modes, controller rules, inputs, states), optional
    rule : int, optional

    Returns
    -------
    float

    Examples
    --------
    >>> round(fmjs.mean_square_radius(fmjs.Plant(A=[2, 0], B=1, P=[[0.2, 0.8], [0.2, 0.8]])), 6)
    0.8
    """
    K = np.zeros((plant.modes, 1, plant.inputs, plant.states)) if gains is None else gain_array(plant, gains)
    rules = range(plant.rules) if rule is None else [integer("rule", rule, 0, plant.rules - 1)]
    loops = (plant.A[:, h] + plant.B[:, h] @ K[:, v] for h in rules for v in range(K.shape[1]))
    return max(radius(loop, plant.P) for loop in loops)


@suggests_keywords
def coupled_riccati(plant: Plant, rule: int | None = None, theta: Any = None) -> Riccati:
    """Solve X_i = S_i + A_i' Y_i (A_i + B_i K_i), K_i = -(R_i + B_i' Y_i B_i)^-1 B_i' Y_i A_i.

    Here Y_i = sum_j P[i, j] X_j. A plant with several rules needs a `rule`, or rule weights `theta`.

    Parameters
    ----------
    plant : Plant
        Its bounds and its uncertainties play no part.
    rule : int, optional
    theta : array_like, shape (rules,), optional

    Returns
    -------
    Riccati
        With X of shape (modes, states, states) and K of shape (modes, inputs, states). u = K[i] x costs x' X[i] x.

    Examples
    --------
    >>> fmjs.coupled_riccati(fmjs.Plant(A=1, B=1)).X.round(4)  # the golden ratio
    array([[[1.618]]])
    """
    if theta is None and rule is None and plant.rules > 1:
        raise PlantError(f"The plant has {plant.rules} rules: give rule, or theta for a blend of them.")
    if theta is None:
        theta = np.eye(plant.rules)[integer("rule", rule or 0, 0, plant.rules - 1)]
    A, B = plant.blend(vector("theta", theta, plant.rules))
    return riccati(A, B, plant.P, plant.S, plant.R)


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


def unchecked_growth(A: Array, B: Array) -> float:
    """The largest eigenvalue of a cycle of steps [step, row, column] whose motion no input reaches (Hautus's test)."""
    n = A.shape[1]
    cycle, inputs = np.eye(n), np.empty((n, 0))
    for A_step, B_step in zip(A, B):
        cycle, inputs = A_step @ cycle, np.hstack([A_step @ inputs, B_step])
    growth = 0.0
    for value in (value for value in np.linalg.eigvals(cycle) if abs(value) >= 1):
        pencil = np.hstack([cycle - value * np.eye(n), inputs])
        pencil[np.abs(pencil) < 1e-15 * abs(value) * np.eye(*pencil.shape)] = 0  # the eigenvalue's own rounding
        for axis in (0, 1) * 5:  # so that neither units nor a short sampling period matter
            largest = np.abs(pencil).max(axis=axis, keepdims=True)
            pencil /= np.where(largest > 0, largest, 1)
        if np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-12:
            growth = max(growth, float(abs(value)))
    return growth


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
        if not stable and A.size <= DENSE and step.bit_count() == 1 and step >= 4:
            stable = radius(loop, P) < 1 - 1e-12
        if stable:
            new = np.linalg.solve(np.eye(A.size) - _second_moments(loop, P), stage.ravel()).reshape(A.shape)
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


def observed(A: Array, P: Array, S: Array) -> Array:
    """The cost of n free steps of the plant scaled to unit growth: positive for each state that S sees."""
    A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())
    X = S
    for _ in range(A.shape[1]):
        X = S + A.mT @ np.tensordot(P, X, 1) @ A
    return X


def reference(plant: Plant, A: Array, B: Array) -> Riccati:
    """The Riccati solution for one blend of the rules, made definite; a stand-in if there is none."""
    weight = np.diagonal(observed(A, plant.P, plant.S), axis1=1, axis2=2).mean(axis=0)
    reach = observed(A.mT, plant.P, B @ np.linalg.solve(plant.R, B.mT))
    reach = np.diagonal(reach, axis1=1, axis2=2).mean(axis=0)
    # A state that the cost never sees is measured by what a unit of input cost does to it.
    weight = np.where(weight > 0, weight, 1 / np.where(reach > 0, reach, 1))
    scale = np.sqrt(weight)
    singular = np.linalg.eigvalsh(plant.S / scale / scale[:, None]).min() < 1e-9
    S = plant.S + singular * 1e-3 * np.diag(weight)
    try:
        return riccati(A, B, plant.P, S, plant.R)
    except FmjsError:  # the LMIs will say whether a design exists
        return Riccati(np.tile(np.diag(weight), (plant.modes, 1, 1)), np.zeros_like(B.mT))
