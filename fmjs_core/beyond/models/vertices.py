"""Few matrices whose blends do to each vector all that a set of matrices can do to it.

The set is a centre, plus each generator times a number between -1 and 1, plus a remainder with a bound on each entry.
Each matrix is [mode, state, state and input].
"""

from itertools import product

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..plant.fields import LIMITS

MOST = 64  # vertices, as long as the remainder allows


def vertices_of(centre: Array, generators: list[Array], remainder: Array, units: Array) -> Array:
    """[mode, vertex, state, state and input]. The smallest generators join the remainder until the rest fit."""
    scale = units / units[: centre.shape[1], None]
    generators = sorted(generators, key=lambda each: -np.abs(each * scale).sum())
    for kept in range(len(generators), -1, -1):
        rest = remainder + sum(map(np.abs, generators[kept:]))
        if (signs := _sign_patterns(np.asarray(rest.any(axis=0)), MOST >> kept)) is not None:
            corners = _corners(centre, generators[:kept])
            return np.hstack([corners + (pattern * rest)[:, None] for pattern in signs])
    kept = MOST.bit_length() - 1
    return _side_by_side(centre, generators[:kept], remainder + sum(map(np.abs, generators[kept:])), scale)


def _corners(centre: Array, generators: list[Array]) -> Array:
    corners = centre[:, None]
    for each in generators:
        corners = np.hstack([corners + each[:, None], corners - each[:, None]])
    return corners


def _sign_patterns(used: Array, most: int) -> Array | None:
    """A sign for each row times a sign for each column; None if those are too many.

    For any vector, the columns can take its signs. The rows then give every corner of what the remainder can add.
    """
    if 2 ** max(used.any(axis=1).sum(), used.any(axis=0).sum()) > most:
        return None
    rows, columns = (np.array(list(product(*([1, -1][: 1 + each.any()] for each in side)))) for side in (used, used.T))
    patterns = np.unique((rows[:, None, :, None] * columns[:, None] * used).reshape(-1, *used.shape), axis=0)
    return patterns if len(patterns) <= most else None


def _side_by_side(centre: Array, generators: list[Array], rest: Array, scale: Array) -> Array:
    """With many states, a blend gives a small share to vertices that change one entry each, and the most to corners.

    Both kinds reach further to make up for their share. It is chosen so that they reach about equally far.
    """
    size = (rest * scale).sum(axis=(1, 2), keepdims=True)
    of_terms = (sum(map(np.abs, generators), 0 * rest) * scale).sum(axis=2).max()
    share = size.max() / (size.max() + of_terms)
    corners = _corners(centre, [(1 + 1e-12) / (1 - share) * each for each in generators])
    entries = np.eye(scale.size)[rest.any(axis=0).ravel()].reshape(-1, *scale.shape)
    if (count := corners.shape[1] + 2 * len(entries)) > LIMITS["rules"]:
        raise PlantError(
            f"It takes {count} rules to enclose the flow, above the limit of {LIMITS['rules']}.",
            "Use fewer states, or sampling='euler'.",
        )
    single = ((1 + 1e-12) * size / share / scale)[:, None] * entries
    return np.hstack([corners, centre[:, None] + single, centre[:, None] - single])
