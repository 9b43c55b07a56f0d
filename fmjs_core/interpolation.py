"""Multilinear interpolation on a grid of nodes that spans abs(x) <= half_width."""

from itertools import product

import numpy as np
from scipy import sparse

from .arrays import Array


def neighbours(half_width: Array, shape: tuple[int, ...], x: Array) -> tuple[Array, Array]:
    """The flat indices and the weights, each [corner, point], at x [state, point]. Beyond the grid, its edge's."""
    last = np.array(shape)[:, None] - 1
    place = np.clip((np.nan_to_num(x) / half_width[:, None] + 1) * last / 2, 0, last)
    corner = np.minimum(place.astype(np.int32), last - 1)
    sides = np.array(list(product((0, 1), repeat=len(shape))))[..., None]
    indices = np.ravel_multi_index(tuple((corner + sides).swapaxes(0, 1)), shape)
    return indices, np.where(sides, place - corner, 1 - (place - corner)).prod(axis=1)


def interpolation(half_width: Array, shape: tuple[int, ...], x: Array) -> sparse.csr_array:
    """The matrix from the values at the nodes to those at x [state, point]."""
    indices, weights = neighbours(half_width, shape, x)
    starts = np.arange(0, weights.size + 1, len(weights))
    return sparse.csr_array((weights.T.ravel(), indices.T.ravel(), starts), shape=(x.shape[1], np.prod(shape)))
