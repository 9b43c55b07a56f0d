"""A plant on a smaller set of states, over which its weights span less than its rules do."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .plant import Plant


class Sector(NamedTuple):
    """While abs(rows x) <= 1, the plant's weights are a convex blend of `corners`."""

    corners: Array  # [corner, rule], with as many corners as rules
    rows: Array  # [bound, state]


def narrowed(plant: Plant, corners: Array | None) -> Plant:
    """The plant that is any blend of these blends of the rules. What all rules share stays exactly as it is."""
    if corners is None:
        return plant
    A, B = (M[:, :1] + np.einsum("ch,ihab->icab", corners, M - M[:, :1]) for M in (plant.A, plant.B))
    return plant.replace(A=A, B=B, memberships=None)
