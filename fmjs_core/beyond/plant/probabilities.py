"""Changing transition probabilities while each row still sums to 1."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from .plant import Plant


def with_probabilities(P: Array, changes: dict[tuple[int, int], float]) -> Array:
    """P with some entries set. The rest of each row keeps its proportions, or shares equally if it was zero."""
    P, fixed = np.array(P, float), np.zeros(P.shape, bool)
    for (i, j), value in changes.items():
        if not 0 <= value <= 1:
            raise PlantError(f"P[{i}][{j}] must be from 0 to 1, found {value}.")
        P[i, j], fixed[i, j] = value, True
    for i in np.flatnonzero(fixed.any(axis=1)).tolist():
        left, rest = 1 - P[i, fixed[i]].sum(), P[i, ~fixed[i]]
        if left < -1e-12 or (left > 1e-12 and not len(rest)):
            raise PlantError(f"The probabilities set in P[{i}] sum to {1 - left:.6g}, so the row cannot sum to 1.")
        rest = rest if rest.any() else np.ones(len(rest))
        P[i, ~fixed[i]] = (left if left > 1e-12 else 0) * rest / (rest.sum() or 1)
    return P


def with_chain(plant: Plant, P: Any, width: float = 0.0, **changes: Any) -> Plant:
    """The plant with its nominal P moved, and any other `changes`.

    Its set of probabilities moves along, as intervals, and widens by `width`.
    """
    if not 0 <= width <= 1:
        raise PlantError(f"P_width must be from 0 to 1, found {width}.")
    chain = plant.transitions
    if chain.known and not width:
        return plant.replace(P=P, P_min=None, P_max=None, P_vertices=None, **changes)
    if np.array_equal(P, plant.P) and not width:
        return plant.replace(**changes)
    low, high = np.clip(P + (chain.low - plant.P) - width, 0, 1), np.clip(P + (chain.high - plant.P) + width, 0, 1)
    return plant.replace(P=P, P_min=low, P_max=high, P_vertices=None, **changes)
