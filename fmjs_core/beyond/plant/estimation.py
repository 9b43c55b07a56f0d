"""Transition probabilities from logged sequences of modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..support.checks import integer, mode_index, positive, real_array, suggests_keywords
from ..support.tables import Displayable, Table
from .fields import LIMITS


@dataclass(frozen=True, repr=False)
class Estimate(Displayable):
    """What `estimate_transitions` returns.

    Attributes
    ----------
    P, P_min, P_max : ndarray, shape (modes, modes)
        The observed frequencies, and the bounds of their intervals.
    counts : ndarray of int, shape (modes, modes)
        How often each transition was seen.
    confidence : float
    """

    P: Array
    P_min: Array
    P_max: Array
    counts: Array
    confidence: float

    def fields(self) -> dict[str, Any]:
        """The keywords for `Plant` or `Plant.replace`."""
        return {"P": self.P, "P_min": self.P_min, "P_max": self.P_max, "P_vertices": None}

    def tables(self) -> list[Table]:
        rows = [
            [i + 1, j + 1, int(count), self.P[i, j], self.P_min[i, j], self.P_max[i, j]]
            for (i, j), count in np.ndenumerate(self.counts)
        ]
        notes = [f"All intervals hold together with a confidence of {100 * self.confidence:g}%."]
        notes += [f"No step from mode {i + 1} was seen." for i in np.flatnonzero(~self.counts.any(axis=1))]
        return [Table("Estimated transition probabilities", ["from", "to", "seen", "P", "P_min", "P_max"], rows, notes)]


@suggests_keywords
def estimate_transitions(sequence: Any, modes: int | None = None, confidence: float = 0.95) -> Estimate:
    """Count the transitions, and put an interval around each probability.

    The intervals are Clopper and Pearson's, widened by Bonferroni's rule so that all hold together. They take each
    mode's number of visits as given. A transition that was never seen keeps a positive upper bound, and so counts as
    possible. A mode that was never left has equal probabilities, between 0 and 1.

    Parameters
    ----------
    sequence : array_like of int
        Modes counted from 0: one sequence, or a list of several, which may differ in length.
    modes : int, optional
        The number of modes. By default, up to the highest that was seen.
    confidence : float
        Of all intervals together.

    Returns
    -------
    Estimate
        Its `fields()` go to a plant.

    Examples
    --------
    >>> estimate = fmjs.estimate_transitions([0, 0, 1, 0, 1, 1, 0] * 50)
    >>> estimate.counts
    array([[ 99, 100],
           [100,  50]])
    >>> fmjs.Plant(A=[0.5, 1.2], B=1, **estimate.fields()).uncertainties()
    ['P_min and P_max']
    """
    confidence = positive("confidence", confidence, below=1)
    several = isinstance(sequence, list | tuple) and any(
        isinstance(each, list | tuple | np.ndarray) for each in sequence[:1]
    )
    logs = [real_array("sequence", each) for each in (sequence if several else [sequence])]
    if any(log.ndim not in ((1,) if several else (1, 2)) for log in logs):
        raise PlantError("sequence must be a list of modes, or a list of such lists.")
    if not several and logs[0].ndim == 2 and logs[0].shape[1] == 1:
        logs = [logs[0].ravel()]  # a column is one sequence
    most = LIMITS["modes"] if modes is None else integer("modes", modes, 1, LIMITS["modes"])
    seen = [mode_index("sequence", value, most) for value in np.unique(np.concatenate(logs)).tolist()]
    source, destination = (
        np.concatenate([log[..., part].ravel() for log in logs]).astype(int) for part in (slice(-1), slice(1, None))
    )
    if not len(source):
        raise PlantError("sequence has no transition: it needs at least two modes in a row.")
    N = max(seen) + 1 if modes is None else most
    counts = np.bincount(source * N + destination, minlength=N * N).reshape(N, N)
    others, tail = counts.sum(axis=1, keepdims=True) - counts, (1 - confidence) / (2 * N * N)
    low = np.where(counts > 0, betaincinv(np.maximum(counts, 1), others + 1, tail), 0)
    high = np.where(others > 0, betaincinv(counts + 1, np.maximum(others, 1), 1 - tail), 1)
    visits = np.where(counts.any(axis=1, keepdims=True), counts, 1)
    return Estimate(visits / visits.sum(axis=1, keepdims=True), low, high, counts, confidence)
