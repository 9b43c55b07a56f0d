"""Eigenvalues and inverses for proofs. LAPACK's answer only suggests a basis, in which the bound can be read off.

Each function multiplies that answer back, and widens its result by what is left over. So a wrong answer can only make
a check fail. The matrices come in stacks, and the units of their variables do not matter.
"""

import numpy as np

from .arrays import Array


def largest_eigenvalue(M: Array) -> Array:
    """A bound from above, for symmetric matrices: Gershgorin's, in the basis of their eigenvectors."""
    if not np.isfinite(M).all():
        return np.full(M.shape[:-2], np.inf)
    V = np.linalg.eigh(M)[1]
    rotated, skew = V.mT @ M @ V, _from_identity(V.mT @ V)
    centres = np.diagonal(rotated, axis1=-2, axis2=-1)
    highest = (centres + np.abs(rotated * (1 - np.eye(M.shape[-1]))).sum(axis=-1)).max(axis=-1)
    return highest + np.abs(highest) * skew / (1 - skew)


def growth(after: Array, before: Array) -> Array:
    """A bound on the ratio (x' after x) / (x' before x), which is at least 0."""
    shape = shape_of(before)
    return np.maximum(largest_eigenvalue(shape.mT @ after @ shape), 0)


def shape_of(P: Array) -> Array:
    """A matrix whose image of the unit ball holds the ellipsoid x' P x <= 1."""
    shape = _inverse(np.linalg.cholesky(P).mT)
    return shape / np.sqrt(1 - _from_identity(shape.mT @ P @ shape))[..., None, None]


def shape_within(factor: Array) -> Array:
    """The same for the ellipsoid abs(factor x) <= 1."""
    shape = _inverse(factor)
    return shape / (1 - _from_identity(factor @ shape))[..., None, None]


def _inverse(M: Array) -> Array:
    """With the columns scaled alike."""
    size = np.abs(M).max(axis=-2, keepdims=True)
    return np.linalg.inv(M / np.where(size > 0, size, 1)) / size.mT


def _from_identity(M: Array) -> Array:
    """A bound on the norm of M - I. If that is not small, the answer that M tests is of no use."""
    distance = np.linalg.norm(M - np.eye(M.shape[-1]), axis=(-2, -1))
    if not (distance < 0.5).all():
        raise np.linalg.LinAlgError("A matrix is too near to singular for its inverse to be checked.")
    return np.asarray(distance)
