"""Analysis that needs no LMI: the mode chain, mean-square stability and the coupled Riccati equations."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError
from fmjs_core.model.riccati import Riccati, radius, riccati
from fmjs_core.model.system import JumpSystem

from ..support.checks import integer, real_array, suggests_keywords, vector
from .bounded import BoundedSystem
from .plant import Plant


@suggests_keywords
def stationary_distribution(plant: BoundedSystem) -> Array:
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


def gain_array(plant: JumpSystem, gains: Any, modes: int | None = None) -> Array:
    """Gains as [mode, controller rule, input, state]. Axes of length 1 may be left out."""
    K = real_array("gains", gains)
    N, m, n = modes or plant.modes, plant.inputs, plant.states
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
def mean_square_radius(plant: BoundedSystem, gains: Any = None, rule: int | None = None) -> float:
    """The factor by which E[x x'] grows per step in the long run; below 1 is mean-square stable.

    The loop is closed with u = gains x, if given. With several rules this is the radius of plant rule
    `rule`, or the largest over all pairs of a plant rule and a controller rule. That each pair is stable
    does not prove that every blend is; `check_gains` does.

    Parameters
    ----------
    plant : Plant
        With its nominal P.
    gains : array_like, shape (modes, controller rules, inputs, states), optional
        Behind a detector, the first axis is the reading.
    rule : int, optional

    Returns
    -------
    float

    Examples
    --------
    >>> round(fmjs.mean_square_radius(fmjs.Plant(A=[2, 0], B=1, P=[[0.2, 0.8], [0.2, 0.8]])), 6)
    0.8
    """
    if gains is not None and plant.hides_mode and _go_by_readings(plant, gains):
        return _radius_by_readings(plant, gain_array(plant, gains, plant.readings), rule)
    K = np.zeros((plant.modes, 1, plant.inputs, plant.states)) if gains is None else gain_array(plant, gains)
    rules = range(plant.rules) if rule is None else [integer("rule", rule, 0, plant.rules - 1)]
    loops = (plant.A[:, h] + plant.B[:, h] @ K[:, v] for h in rules for v in range(K.shape[1]))
    return max(radius(loop, plant.P) for loop in loops)


def _go_by_readings(plant: BoundedSystem, gains: Any) -> bool:
    """Gains that fit only the true modes are taken for those."""
    try:
        return gain_array(plant, gains, plant.readings) is not None
    except PlantError:
        return False


def _radius_by_readings(plant: BoundedSystem, K: Array, rule: int | None) -> float:
    """The pairs of a mode and its reading are a Markov chain too."""
    modes, readings = np.nonzero(detector := np.asarray(plant.detector))
    P = plant.P[np.ix_(modes, modes)] * detector[modes, readings]
    return mean_square_radius(Plant(plant.A[modes], plant.B[modes], P), K[readings], rule)


@suggests_keywords
def coupled_riccati(plant: BoundedSystem, rule: int | None = None, theta: Any = None) -> Riccati:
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


def never_rests(plant: Plant) -> str | None:
    """Names the states that no input reaches in any mode or rule, unlike the others, and that do not decay."""
    moves = np.asarray(plant.A.any(axis=(0, 1)))  # [moved, mover]
    is_reached = np.asarray(plant.B.any(axis=(0, 1, 3)))
    for _ in range(plant.states):
        is_reached = is_reached | moves[:, is_reached].any(axis=1)
    A, group = plant.blend(plant.at_origin())[0], connected_components(moves, connection="strong")[1]
    for states in (np.flatnonzero(group == each) for each in np.unique(group[~is_reached & is_reached.any()])):
        if radius(A[:, states][:, :, states], plant.P) >= 1 - 1e-12:
            names = " and ".join(plant.labels[k] for k in states)
            return f"No input reaches {names}, whose motion does not decay. So the plant can never come to rest."
    return None


def unchecked_motion(A: Array, B: Array) -> tuple[float, list[int]]:
    """The largest eigenvalue of a cycle of steps [step, row, column] whose motion no input reaches (Hautus's test).

    With it come the states of the combination that moves so.
    """
    n = A.shape[1]
    cycle, inputs = np.eye(n), np.empty((n, 0))
    for A_step, B_step in zip(A, B):
        cycle, inputs = A_step @ cycle, np.hstack([A_step @ inputs, B_step])
    growth, states = 0.0, list[int]()
    for value in (value for value in np.linalg.eigvals(cycle) if abs(value) >= 1):
        pencil = np.hstack([cycle - value * np.eye(n), inputs])
        pencil[np.abs(pencil) < 1e-15 * abs(value) * np.eye(*pencil.shape)] = 0  # the eigenvalue's own rounding
        for axis in (0, 1) * 5:  # so that neither units nor a short sampling period matter
            largest = np.abs(pencil).max(axis=axis, keepdims=True)
            pencil /= np.where(largest > 0, largest, 1)
        ways, strengths, _ = np.linalg.svd(pencil)
        if strengths[-1] < 1e-12 and abs(value) > growth:
            growth, states = (
                float(abs(value)),
                np.flatnonzero(np.abs(ways[:, strengths < 1e-12]).max(axis=1) > 1e-6).tolist(),
            )
    return growth, states
