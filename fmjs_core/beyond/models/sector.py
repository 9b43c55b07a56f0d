"""A model on a smaller set of states, over which its weights span less than its rules do."""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ..plant.plant import Plant


class Sector(NamedTuple):
    """While abs(rows x) <= 1, the plant's weights are a convex blend of `corners`."""

    corners: Array  # [corner, rule], with as many corners as rules
    rows: Array  # [bound, state]


def narrowed(plant: Plant, corners: Array | None) -> Plant:
    """The plant that is any blend of these blends of the rules. What all rules share stays exactly as it is."""
    if corners is None:
        return plant

    def at_corners(M: Array) -> Array:
        first = M[..., :1, :, :]
        return first + np.einsum("ch,...hab->...cab", corners, M - first)

    A, B = at_corners(plant.A), at_corners(plant.B)
    return plant.derived(A=A, B=B, candidate_modes=plant.candidate_modes.each(at_corners), memberships=None)
