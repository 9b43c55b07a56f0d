"""Multilinear interpolation on a grid, whose `axes` list the nodes along each state."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse

from fmjs_core.arrays import Array


def neighbours(axes: Sequence[Array], x: Array) -> tuple[Array, Array]:
    """The flat indices and the weights, each [corner, point], at x [state, point]. Beyond the grid, its edge's."""
    place = np.array([np.interp(values, axis, np.arange(len(axis))) for axis, values in zip(axes, np.nan_to_num(x))])
    shape = tuple(map(len, axes))
    corner = np.minimum(place.astype(np.int32), np.array(shape)[:, None] - 2)
    sides = np.array(list(product((0, 1), repeat=len(shape))))[..., None]
    indices = np.ravel_multi_index(tuple((corner + sides).swapaxes(0, 1)), shape)
    return indices, np.where(sides, place - corner, 1 - (place - corner)).prod(axis=1)


def interpolation(axes: Sequence[Array], x: Array) -> sparse.csr_array:
    """The matrix from the values at the nodes to those at x [state, point]."""
    indices, weights = neighbours(axes, x)
    starts, nodes = np.arange(0, weights.size + 1, len(weights)), np.prod([len(axis) for axis in axes])
    return sparse.csr_array((weights.T.ravel(), indices.T.ravel(), starts), shape=(x.shape[1], nodes))
