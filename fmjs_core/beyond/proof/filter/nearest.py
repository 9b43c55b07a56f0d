"""The search for the nearest of several inputs. Nothing here is trusted: a caller checks the answer that it gets."""

from collections.abc import Callable

import daqp
import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

CUTS = 80  # the planes of one search; if they are not enough, it finds nothing
AIM = 1e-7  # each plane lies this far inside its set, so that the solver's error leaves the answer inside too
FEASIBLE = 1e-9  # that error


def nearest_by_cuts(
    drift: Array, effect: Array, sizes: Callable[[Array], Array], level: float, wanted: Array, box: Array, whiten: Array
) -> Array | None:
    """`nearest_within`, for the u at which all `sizes(drift + effect u)` are at most `level`.

    The arrays are [term, entry] and [term, entry, input]. The largest term adds its tangent plane, until none is too
    large. For a facet, that plane is the facet itself. The exported controllers take the same steps.
    """
    rows, limits = np.empty((CUTS, len(wanted))), np.empty(CUTS)
    for count in range(CUTS):
        if (u := nearest_within(rows[:count], limits[:count], wanted, box, whiten)) is None:
            return None
        after = drift + effect @ u
        size = sizes(after)
        worst = size.argmax()
        if size[worst] <= level:
            return u
        normal = after[worst] / size[worst]
        rows[count], limits[count] = normal @ effect[worst], level - AIM - normal @ drift[worst]
        if not rows[count] @ np.where(rows[count] > 0, *box) <= limits[count]:
            return None
    return None


def nearest_within(rows: Array, limits: Array, wanted: Array, box: Array, whiten: Array) -> Array | None:
    """The u in the box [2, input] with rows u <= limits for which whiten^-1 (u - wanted) is shortest, or None."""
    G = np.concatenate([whiten, -whiten, rows @ whiten])
    h = np.concatenate([box[1] - wanted, wanted - box[0], limits - rows @ wanted])
    try:
        return wanted + whiten @ least_distance(G, h)
    except SolverError:
        return None


def least_distance(G: Array, h: Array) -> Array:
    """The shortest w with G w <= h, by the dual active-set solver DAQP (Arnström, Bemporad and Axehill, 2022).

    Rows that w cannot move, or that have no limit, are left out.
    """
    length, size = np.sqrt((G * G).sum(axis=1)), G.shape[1]
    felt = (length > 0) & (h < np.inf)
    if not felt.any():
        return np.zeros(size)
    G, h = G[felt] / length[felt, None], h[felt] / length[felt]
    w, _, status, _ = daqp.solve(np.eye(size), np.zeros(size), G, h, primal_tol=FEASIBLE)
    if status != 1:
        raise SolverError("The filter's problem has no solution that DAQP could find.")
    return np.asarray(w)
