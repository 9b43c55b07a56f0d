"""Array types, and the linear algebra on stacks of small matrices that several modules need."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import SolverError

Array = NDArray[Any]
LARGEST = 1e30  # squares and products of accepted numbers stay far from overflow


def symmetric(M: Array) -> Array:
    return (M + M.mT) / 2


def root(M: Array) -> Array:
    """The symmetric square root of each positive semidefinite matrix of a stack."""
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def positive_part(M: Array) -> Array:
    """For each symmetric matrix of a stack, one that is above both it and 0."""
    values, vectors = np.linalg.eigh(M)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT


def quadratic(M: Array, x: Array) -> Array:
    """x' M x over the last axis of `x`, with broadcasting."""
    return np.einsum("...i,...ij,...j->...", x, M, x)


def total(terms: Array) -> Array:
    """The sum over the first axis, strictly in order.

    NumPy and BLAS choose their order of summation by the shape of the data. A fixed order makes
    a run's result the same to the last bit, whichever other runs share its batch.
    """
    result = np.zeros(terms.shape[1:])
    for term in terms:
        result += term
    return result


def apply(M: Array, x: Array) -> Array:
    """Each run's matrix times its vector: [..., column, run] and [column, run], summed as in `total`."""
    result = M[..., 0, :] * x[0]
    for k in range(1, len(x)):
        result += M[..., k, :] * x[k]
    return result


def mode_last(M: Array) -> Array:
    """[mode, ...] as [..., mode], so that `.take(mode, -1)` gives each run its own matrix."""
    return np.ascontiguousarray(np.moveaxis(M, 0, -1))


def directions(count: int, dimension: int, seed: int = 0) -> Array:
    """Unit vectors, [count, dimension]: evenly spaced in the plane, seeded and uniform otherwise."""
    if dimension == 2:
        angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return np.column_stack([np.cos(angle), np.sin(angle)])
    normal = np.random.default_rng(seed).standard_normal((count, dimension))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def show(vector: Array) -> str:
    """A vector for a message."""
    return "[" + ", ".join(f"{value:.5g}" for value in np.ravel(vector) + 0.0) + "]"


def show_matrix(matrix: Array) -> str:
    return "[" + "; ".join(show(row)[1:-1] for row in matrix) + "]"


def stacked(arrays: list[Array]) -> Array:
    """One array, in which the shorter members repeat their own rows."""
    longest = max(map(len, arrays))
    return np.array([M[np.arange(longest) % len(M)] for M in arrays])


@contextmanager
def numerical(stage: str) -> Iterator[None]:
    """Report a singular or indefinite matrix in a solver's answer as that solver's failure."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise SolverError(f"{stage}: the solver's answer is degenerate.") from error
