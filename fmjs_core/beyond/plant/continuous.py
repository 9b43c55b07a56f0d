"""From continuous time to the sampled plant."""

import re
from typing import Any

import numpy as np
from scipy.linalg import expm

from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import PlantError

from .fields import period


def by_euler(A: Array, driven: Array, dt: float) -> tuple[Array, Array, str]:
    """x+ = x + dt (A x + driven v), and the rule's name. Unlike a hold, it commutes with blending the rules."""
    return np.eye(A.shape[-1]) + dt * A, dt * driven, f"Euler's rule at {dt:g} s"


def by_hold(A: Array, driven: Array, dt: float) -> tuple[Array, Array, str]:
    """Exact while the mode and v stay the same over each period."""
    n, size = driven.shape[-2], sum(driven.shape[-2:])
    joint = np.zeros((*A.shape[:-2], size, size))
    joint[..., :n, :n], joint[..., :n, n:] = A, driven
    with np.errstate(all="ignore"):
        step = expm(dt * joint)
    if not np.abs(step).max() <= LARGEST:
        raise PlantError(f"dt = {dt:g} is too long: within it, A makes the state grow by more than {LARGEST:g}.")
    return step[..., :n, :n], step[..., :n, n:], f"a zero-order hold at {dt:g} s"


def sampled(A: Array, B: Array, E: Array | None, dt: Any) -> tuple[Array, Array, Array | None, str]:
    """Of matrices [mode, rule, row, column]: by a zero-order hold with one rule, and by Euler's rule with several."""
    driven = B if E is None else np.concatenate([B, E], axis=3)
    A, driven, rule = (by_hold if A.shape[1] == 1 else by_euler)(A, driven, period(dt))
    return A, driven[..., : B.shape[3]], None if E is None else driven[..., B.shape[3] :], rule


def period_in(discretisation: str | None) -> float | None:
    """The seconds that a text such as "Euler's rule at 0.1 s" ends in. Sampled matrices are stored with that alone."""
    found = re.search(r" at (\d+\.?\d*(e[+-]\d\d?)?) s$", discretisation or "")
    return (float(found[1]) or None) if found else None
