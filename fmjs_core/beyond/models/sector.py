"""A model on a smaller set of states, over which its weights span less than its rules do."""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from .model import Model


class Sector(NamedTuple):
    """While abs(rows x) <= 1, the plant's weights are a convex blend of `corners`."""

    corners: Array  # [corner, rule], with as many corners as rules
    rows: Array  # [bound, state]


def narrowed(model: Model, corners: Array | None) -> Model:
    """The plant that is any blend of these blends of the rules. What all rules share stays exactly as it is."""
    if corners is None:
        return model

    def at_corners(M: Array) -> Array:
        first = M[..., :1, :, :]
        return first + np.einsum("ch,...hab->...cab", corners, M - first)

    A, B = at_corners(model.A), at_corners(model.B)
    return model.changed(A=A, B=B, candidate_modes=model.candidate_modes.each(at_corners), memberships=None)
