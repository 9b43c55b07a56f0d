"""The sizes at which the search works. A state without bounds gets the size that it takes on in a good run.

They follow from the dynamics and the start, so they change with the units and hardly with the period. No proof uses
them.
"""

from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_discrete_are

from fmjs_core.arrays import Array

from ...formulas.balls import Ball
from .field import Field

if TYPE_CHECKING:
    from .derivation import Derivation

DISTANCES = 2.0 ** np.arange(-10, 40, 0.5)  # from the target, in usual sizes, at which the slopes are looked at
DIFFERENT = 0.5  # of a slope at the target
HARDLY = 100.0  # a state of unknown size costs as much as the others at this many times its last guess
ROUNDS, DOUBLINGS = 6, 24


def working_sizes(derivation: "Derivation", steps: Array, start: Array | None) -> Array:
    """[state and input]. `steps` is [A B] at the target, and the `start` counts from there."""
    n, k = steps.shape
    usual, box = np.array(derivation.bounds.units()[:k]), derivation.bounds.box()[:, :k]
    is_free = np.isinf(box).any(axis=0) & (np.arange(k) < n)
    if not is_free.any():
        return usual
    given = np.fmax(_nearly_linear_within(derivation, usual), 0 if start is None else np.abs(np.pad(start, (0, k - n))))
    is_known = ~np.isinf(box).all(axis=0) | (given > 0) | (np.arange(k) >= n)
    sizes = least = np.where(is_free, np.maximum(usual, given), usual)
    with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        for _ in range(ROUNDS if is_known[:n].any() else 0):
            peaks = _peaks(steps * sizes / sizes[:n, None], is_known)
            before, sizes = sizes, np.where(is_known, least, np.fmax(least, peaks * sizes))
            if (sizes < 1.5 * before).all():
                break
    return np.where(np.isfinite(sizes), sizes, least)


def _nearly_linear_within(derivation: "Derivation", usual: Array) -> Array:
    """[state and input]: how far each can go alone before a slope is very different; NaN if none ever is."""
    system, point, found = derivation.system, derivation.points[0], np.full(len(usual), np.nan)
    field = Field(system.changes[:1], len(point))
    with np.errstate(all="ignore"):
        at_rest = field.jacobian(list(map(Ball, point[:, None, None])))
        matters = np.abs(at_rest.middle) > 1e6 * at_rest.radius
        for k in system.nonlinear_variables & set(range(len(usual))):
            away = np.outer(np.eye(len(point))[k], usual[k] * np.outer(DISTANCES, [1, -1]))
            slopes = field.jacobian(list(map(Ball, (point[:, None] + away)[:, None]))).middle
            differs = (matters & ~(np.abs(slopes / at_rest.middle - 1) <= DIFFERENT)).any(axis=(0, 1, 2))
            if differs.any():
                found[k] = usual[k] * DISTANCES[max(differs.argmax() // 2 - 1, 0)]
    return found


def _peaks(steps: Array, is_known: Array) -> Array:
    """[state and input]: how far each gets in the optimal loop, from starts that keep the known ones to their sizes."""
    n = len(steps)
    A, B, costs = steps[:, :n], steps[:, n:], np.where(is_known, 1, HARDLY**-2)
    X = solve_discrete_are(A, B, np.diag(costs[:n]), np.diag(costs[n:]))
    K = -np.linalg.solve(np.diag(costs[n:]) + B.T @ X @ B, B.T @ X @ A)
    powers = [np.eye(n), A + B @ K]
    for _ in range(DOUBLINGS):
        powers.append(powers[-1] @ powers[-1])
    powers += [earlier @ later for earlier, later in pairwise(powers)]
    peaks = np.abs(np.vstack([np.eye(n), K]) @ np.array(powers)).max(axis=0)[:, is_known[:n]]
    return np.asarray((peaks / peaks[is_known].max(axis=0)).max(axis=1))
