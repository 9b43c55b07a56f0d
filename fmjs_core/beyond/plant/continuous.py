"""From continuous time to the sampled plant."""

from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path

from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import PlantError

from ..support.checks import positive, real_array
from .fields import within_limit


def period(dt: Any) -> float:
    """Files hold a number as a matrix."""
    return positive("dt", dt.item() if isinstance(dt, np.ndarray) and dt.size == 1 else dt, below=LARGEST)


def sampled_chain(rates: Any, dt: Any) -> Array:
    """P, the matrix exponential of the rates times the sampling period."""
    if dt is None:
        raise PlantError("rates needs dt, the sampling period.")
    Q = np.atleast_2d(real_array("rates", rates))
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise PlantError(f"rates must be a square matrix, found shape {Q.shape}.")
    within_limit("rates", "modes", len(Q))
    jumps = Q - np.diag(np.diag(Q))
    for i, j in np.argwhere(jumps < 0):
        raise PlantError(f"rates[{i}][{j}] is {Q[i, j]:g}; off the diagonal, a rate cannot be negative.")
    for i in np.flatnonzero(np.abs(Q.sum(axis=1)) > 1e-9 * np.abs(Q).max(axis=1)):
        by_column = np.abs(Q.sum(axis=0)).max() <= 1e-9 * np.abs(Q).max()
        hint = " Its columns do: transpose it, or load the file with transpose_p=True (--transpose-p)." * bool(
            by_column
        )
        raise PlantError(f"Each row of rates must sum to 0, but rates[{i}] sums to {Q[i].sum():.6g}.{hint}")
    with np.errstate(all="ignore"):
        P = expm((jumps - np.diag(jumps.sum(axis=1))) * period(dt))
    if not np.abs(P.sum(axis=1) - 1).max() < 1e-6:
        raise PlantError("rates times dt is too large to take its matrix exponential.")
    # Which transitions can happen decides a guarantee on every path, so rounding must neither add nor remove one.
    P = np.where(np.isfinite(shortest_path(jumps > 0)), np.maximum(P, 1e-300), 0)
    return P / P.sum(axis=1, keepdims=True)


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


def without_rates(fields: dict[str, Any], dt: Any) -> dict[str, Any]:
    """Fields of a plant, with P in place of any rates."""
    others = {name: value for name, value in fields.items() if name != "rates"}
    if fields.get("rates") is None:
        return others
    if fields.get("P") is not None:
        raise PlantError("Give the chain as P or as rates, not as both.")
    return others | {"P": sampled_chain(fields["rates"], dt)}
