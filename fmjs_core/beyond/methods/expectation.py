"""The mean of a quadratic form over the next mode, for every P that the plant allows."""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, symmetric

from ..lmi.problem import Problem


class Expected(NamedTuple):
    means: Array  # [corner, mode, ...]: every mean is below a convex blend of these
    multipliers: Array | None  # for intervals with too many corners to list, what proves that; see `worst_means`


def expected(problem: Problem, X: Array, now: Array, spent: Array | None = None) -> Expected:
    """Of X [mode, next mode, ..., row, column], which should leave room for `spent` below `now` [mode, ...]."""
    transitions = problem.plant.transitions
    if transitions.corners is not None:
        return Expected(np.einsum("icj,ij...->ci...", transitions.corners, X), None)
    from ..lmi.means import best_multipliers

    # Where `now` is the identity. The problem's coordinates are triangular, so these are the verifier's too.
    factor, identity = np.linalg.cholesky(symmetric(np.broadcast_to(now, X[:, 0].shape))), np.eye(X.shape[-1])
    whiten = np.linalg.inv(factor)
    X = symmetric(whiten[:, None] @ X @ whiten[:, None].mT)
    spent = identity if spent is None else symmetric(whiten @ spent @ whiten.mT)
    spent = spent / (np.linalg.norm(spent, axis=(-2, -1), keepdims=True) + 1e-300) + 1e-5 * identity
    spent, flat = np.broadcast_to(spent, whiten.shape), (-1, *identity.shape)
    found = np.array(
        [
            best_multipliers(own.reshape(len(own), *flat), spent[i].reshape(flat), low, high, problem.solver)
            for i, (own, low, high) in enumerate(zip(X, transitions.low, transitions.high))
        ]
    ).reshape(len(X), -1, *X.shape[2:])
    pivot, excess = found[:, :1], found[:, 1:]
    shortfall = -np.minimum(np.linalg.eigvalsh(excess), np.linalg.eigvalsh(excess - X + pivot))[..., :1, None]
    excess += np.maximum(shortfall, 0) * identity
    mean = pivot[:, 0] + np.einsum("ij,ij...->i...", transitions.low, X - pivot)
    mean += np.einsum("ij,ij...->i...", transitions.high - transitions.low, excess)
    return Expected((factor @ mean @ factor.mT)[None], found)
