"""Values on a grid, whose `axes` list the nodes along each state."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.ndimage import distance_transform_edt

from fmjs_core.arrays import Array


class Interpolant:
    """Multilinear between the nodes, and level beyond the grid."""

    def __init__(self, axes: Sequence[Array], values: Array) -> None:
        """`values` is [*nodes, ...]."""
        self._axes, self._spline = axes, NdBSpline(_knots(axes), values.astype(float), 1)

    def __call__(self, x: Array) -> Array:
        """[point, ...] at x [state, point]."""
        return self._spline(_within(self._axes, x))


# Saved designs are verified on these pieces, so a change must not make them any coarser.
MOST_CUTS = 64  # of a box, along one variable


def interpolation(axes: Sequence[Array], x: Array) -> sparse.csr_array:
    """The matrix that takes any values at the nodes to those of their `Interpolant` at x."""
    matrix = NdBSpline.design_matrix(_within(axes, x), _knots(axes), 1)
    matrix.resize(x.shape[1], np.prod([len(axis) for axis in axes]))  # SciPy leaves out unused nodes at the end
    return matrix


def nearest_inside(inside: Array) -> Array:
    """For each node, the flat index of the nearest marked one."""
    indices = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    return np.asarray(np.ravel_multi_index(tuple(indices), inside.shape, mode="clip")).ravel()


def _knots(axes: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(np.pad(axis, 1, "edge") for axis in axes)


def _within(axes: Sequence[Array], x: Array) -> Array:
    """[point, state], laid out in memory as SciPy needs it."""
    return np.column_stack([np.clip(values, axis[0], axis[-1]) for axis, values in zip(axes, np.nan_to_num(x))])


def pieces_of(box: Array, cut: Array, most: int) -> Array:
    """[2, variable, piece]: the box, cut evenly along these variables."""
    count = min(int((most + 0.5) ** (1 / max(len(cut), 1))), MOST_CUTS)
    pieces = np.repeat(box[..., None], count ** len(cut), axis=2)
    for j, place in zip(cut, np.indices((count,) * len(cut)).reshape(len(cut), pieces.shape[2])):
        edges = np.linspace(box[0, j], box[1, j], count + 1)
        pieces[:, j] = edges[place], edges[place + 1]
    return pieces
