"""The small quadratic programs of a filter with several inputs."""

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array
from ..errors import SolverError


def nearest_within(rows: Array, limits: Array, wanted: Array, box: Array, whiten: Array) -> Array | None:
    """The u with rows u <= limits and abs(u) <= box for which whiten^-1 (u - wanted) is shortest; None if none is."""
    bounded = np.isfinite(box)
    sides = np.eye(len(box))[bounded]
    G, h = np.vstack([rows, sides, -sides]), np.concatenate([limits, box[bounded], box[bounded]])
    try:
        return wanted + whiten @ least_distance(G @ whiten, h - G @ wanted)
    except SolverError:
        return None


def least_distance(G: Array, h: Array) -> Array:
    """The shortest w with G w <= h, by non-negative least squares (Lawson and Hanson, 1974, chapter 23)."""
    length = np.linalg.norm(G, axis=1)
    felt = length > 1e-12 * length.max()
    if not felt.any():
        return np.zeros(G.shape[1])
    G, h = G[felt] / length[felt, None], h[felt] / length[felt]
    scale = -h.min()
    if scale <= 0:
        return np.zeros(G.shape[1])
    near = h < 1e6 * scale
    system, target = -np.vstack([G[near].T, h[near] / scale]), np.eye(G.shape[1] + 1)[-1]
    try:
        residual = system @ nnls(system, target, maxiter=1000)[0] - target
    except RuntimeError as error:
        raise SolverError("The filter's problem did not converge.") from error
    if residual[-1] > -1e-14:
        raise SolverError("The filter's problem has no solution.")
    w = -residual[:-1] / residual[-1] * scale
    if not (G @ w - h).max() <= 1e-7 * (scale + np.linalg.norm(w)):
        raise SolverError("The filter's problem could not be solved accurately.")
    return w
