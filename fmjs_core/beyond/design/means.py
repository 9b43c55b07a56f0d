"""The verifier's mean over the next mode, for every P that the plant allows."""

import numpy as np

from fmjs_core.arrays import Array, positive_part, symmetric

from ..model.plant import Plant


def worst_means(plant: Plant, X: Array, now: Array, multipliers: Array | None) -> Array:
    """[corner, mode, ...]: every mean of X [mode, next mode, ..., vertex, row, column] is below a blend of these.

    Intervals with too many corners get one bound, by duality (docs/guarantees.md). A design's `multipliers`
    [mode, 1 + next mode, ...] make it tight; they are in the coordinates that make `now` the identity. They are mere
    hints, since they are repaired here: wrong ones can only make a check fail.
    """
    transitions = plant.transitions
    if transitions.corners is not None:
        return np.einsum("icj,ij...->ci...", transitions.corners, X)
    factor = np.linalg.cholesky(np.broadcast_to(now, X[:, 0].shape))
    whiten = np.linalg.inv(factor)[:, None]
    X = symmetric(whiten @ X @ whiten.mT)
    if not np.isfinite(X).all():
        return np.full(X[None, :, 0].shape, np.inf)
    pivot, excess = _hints(plant, X, multipliers)
    excess = positive_part(excess)
    excess += positive_part(X - pivot - excess)
    terms = np.einsum("ij,ij...->i...", transitions.low, X - pivot)
    terms += np.einsum("ij,ij...->i...", transitions.high - transitions.low, excess)
    return (factor @ (pivot[:, 0] + terms) @ factor.mT)[None]


def _hints(plant: Plant, X: Array, given: Array | None) -> tuple[Array, Array]:
    """The given pivot and excesses, if they fit; or else the nominal mean, and none."""
    if given is not None and given.ndim == X.ndim and given.size and np.isfinite(given).all():
        # Controller rules that cannot differ share their multipliers.
        given = np.repeat(given, max(X.shape[-3] // given.shape[-3], 1), axis=-3)
        if given[:, 1:].shape == X.shape:
            return symmetric(given[:, :1]), symmetric(given[:, 1:])
    return np.einsum("ij,ij...->i...", plant.P, X)[:, None], np.zeros_like(X)
