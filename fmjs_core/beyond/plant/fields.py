"""From the ways that people write a plant's fields to one checked shape for each."""

from typing import Any

import numpy as np

from fmjs_core.arrays import LARGEST, Array, show, symmetric
from fmjs_core.errors import FmjsWarning, PlantError, warn

from ..support.checks import positive, real_array, vector

LIMITS = {"modes": 200, "rules": 256, "states": 40, "inputs": 40, "state bounds": 200}
LIMITS |= {"disturbances": 40, "readings": 200, "vertices": 256}


def within_limit(field: str, kind: str, count: int) -> None:
    if not 1 <= count <= LIMITS[kind]:
        raise PlantError(f"{field} has {count} {kind}; a plant may have 1 to {LIMITS[kind]}.")


def refuse_too_many(field: str, kind: str, value: Any) -> None:
    """By its rows alone, before the work of reading them."""
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and len(value) > LIMITS[kind]:
        within_limit(field, kind, len(value))


def transitions(value: Any, name: str = "P") -> Array:
    """P as [mode, next mode], with rows that sum to 1."""
    refuse_too_many(name, "modes", value)
    P = np.atleast_2d(real_array(name, 1 if value is None else value))
    if P.ndim != 2 or P.shape[0] != P.shape[1]:
        raise PlantError(f"{name} must be a square matrix, found shape {P.shape}.")
    within_limit(name, "modes", len(P))
    if is_generator(P):
        raise PlantError(
            f"{name} holds the rates of a continuous-time chain, since its diagonal is negative and its rows or "
            "columns sum to 0. Give them as rates, with the sampling period dt; for a .mat or .npz file, dt=... "
            "(-p dt ...) is enough. A and B are then continuous too."
        )
    return distributions(name, P, "Transpose it, or load the file with transpose_p=True (--transpose-p).")


def is_generator(M: Array) -> bool:
    off_diagonal, rounding = M[~np.eye(len(M), dtype=bool)], 0.01 * np.abs(M).max()
    balanced = min(np.abs(M.sum(axis=k)).max() for k in (0, 1)) <= rounding
    return bool(M.min() < 0 <= off_diagonal.min(initial=0) and balanced)


def distributions(name: str, P: Array, if_transposed: str) -> Array:
    """Rows of probabilities. Those that miss 1 by rounding are normalised, with a warning."""
    if P.min() < -1e-15:
        i, j = np.argwhere(P.min() == P)[0]
        raise PlantError(f"{name}[{i}][{j}] is {P[i, j]:g}; a probability cannot be negative.")
    P = np.maximum(P, 0)
    sums = P.sum(axis=1)
    miss, column_miss = np.abs(sums - 1).max(), np.abs(P.sum(axis=0) - 1).max()
    rounding = min(0.005 * P.shape[1], 0.03) + 1e-9  # each entry rounded to two digits
    if miss > 1e-9 and (column_miss <= 1e-9 or column_miss <= rounding < miss):
        raise PlantError(f"{name} is column-stochastic: its columns sum to 1, but its rows must. {if_transposed}")
    if miss > rounding:
        worst = int(np.abs(sums - 1).argmax())
        raise PlantError(f"Each row of {name} must sum to 1, but {name}[{worst}] sums to {sums[worst]:.6g}.")
    if miss > 1e-9:
        message = f"The rows of {name} sum to {show(sums)}; they were normalised to 1."
        warn(message)
    return P / sums[:, None] if miss > 1e-14 else P


def detector(value: Any, modes: int) -> Array:
    """[mode, reading], with rows that sum to 1. A flat one is a single reading."""
    D = real_array("detector", value)
    D = D.reshape(modes, -1) if D.ndim < 2 and D.size and modes in (1, D.size) else D
    if D.ndim != 2 or len(D) != modes:
        raise PlantError(f"detector must have shape ({modes}, readings), a row for each mode; found {D.shape}.")
    within_limit("detector", "readings", D.shape[1])
    D = distributions("detector", D, "Transpose it.")
    for reading in np.flatnonzero(~D.any(axis=0)):
        raise PlantError(f"detector has a reading that no mode gives: remove its column {reading} (counted from 0).")
    return D


def dynamics(A_value: Any, B_value: Any, modes: int) -> tuple[Array, Array]:
    """A and B as [mode, rule, row, column]. A list of matrices is per mode, or per rule with one mode."""
    A, B = real_array("A", A_value), real_array("B", B_value)
    A_shape, B_shape = A.shape, B.shape
    if A.ndim == 1:  # one state: a number per mode or rule
        B = B.reshape(-1, 1, 1) if B.shape == A.shape else B
        A = A.reshape(-1, 1, 1)
    A = _four_axes(np.atleast_2d(A), modes)
    if A.ndim != 4 or A.shape[2] != A.shape[3]:
        raise PlantError(f"A must be square matrices, [mode][rule][row][column]; found shape {A_shape}.")
    if len(A) != modes:
        found = "P is missing or has one mode" if modes == 1 else f"P has {modes}"
        raise PlantError(f"A has {len(A)} mode(s) (shape {A_shape}), but {found}.")
    _, rules, states, _ = A.shape
    within_limit("A", "rules", rules)
    within_limit("A", "states", states)
    return A, _driving("B", "inputs", B, B_shape, A)


def _driving(name: str, kind: str, M: Array, found: tuple[int, ...], A: Array) -> Array:
    """B or E as [mode, rule, state, column]."""
    modes, rules, states, _ = A.shape
    if M.ndim < 2:
        M = M.reshape(1, -1) if states == 1 else M.reshape(-1, 1)
    if M.ndim == 3 and len(M) == modes == rules > 1:
        raise PlantError(
            f"{name} lists {modes} matrices, which could be one per mode or one per rule. "
            "Give it as [mode][rule][row][column]."
        )
    M = M[None] if M.ndim == 3 and len(M) == rules else _four_axes(M, modes)
    if M.ndim != 4 or M.shape[0] not in (1, modes) or M.shape[1] not in (1, rules) or M.shape[2] != states:
        flat = found in ((modes, states), (rules, states))
        hint = (
            " If it lists a flat column for each mode or rule, write each as one: [[0], [1]] for [0, 1]."
            if flat
            else ""
        )
        raise PlantError(f"{name} must have shape ({modes}, {rules}, {states}, {kind}), found {found}.{hint}")
    within_limit(name, kind, M.shape[3])
    return np.broadcast_to(M, (modes, rules, *M.shape[2:])).copy()


def disturbance(E_value: Any, w_max: Any, A: Array) -> tuple[Array | None, Array | None]:
    """E [mode, rule, state, disturbance] and w_max [disturbance], of which one number serves for all."""
    if w_max is None:
        if E_value is not None:
            raise PlantError("E is given, but the bound w_max on its disturbance is missing.")
        return None, None
    E, limits = real_array("E", np.eye(A.shape[2]) if E_value is None else E_value), real_array("w_max", w_max)
    found = E.shape
    if E.ndim == A.shape[2] == limits.size == 1:  # one state: a number per mode or rule
        E = E.reshape(-1, 1, 1)
    E = _driving("E", "disturbances", E, found, A)
    refuse_a_range("w_max", limits, E.shape[3], wider=True)
    limits = np.full(E.shape[3], limits) if limits.ndim == 0 else vector("w_max", limits, E.shape[3])
    if (limits < 0).any():
        raise PlantError(f"w_max cannot be negative, found {show(limits)}.")
    return E, limits


def _four_axes(M: Array, modes: int) -> Array:
    if M.ndim == 2:
        return M[None, None]
    if M.ndim == 3:
        return M[None] if modes == 1 else M[:, None]
    return M


def weights(name: str, value: Any, modes: int, size: int, definite: bool) -> Array:
    """S or R as [mode, size, size]. A number scales the identity and a flat vector is the diagonal."""
    M = real_array(name, 1 if value is None else value, largest=LARGEST**2)
    found = M.shape
    if M.size == 1:
        M = M.item() * np.eye(size) if M.ndim == 0 else M.reshape(1, 1)
    elif M.ndim == 1:
        M = M.reshape(-1, 1, 1) if size == 1 else np.diag(M[: size + 1])
    if M.shape not in ((size, size), (1, size, size), (modes, size, size)):
        raise PlantError(f"{name} must have shape ({size}, {size}), or one such per mode; found {found}.")
    M = np.broadcast_to(M, (modes, size, size))
    # Tests on the matrix with a unit diagonal do not depend on the units.
    scale = np.sqrt(np.abs(np.diagonal(M, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1e-30)
    unit = M / scale[:, :, None] / scale[:, None, :]
    if np.abs(unit - unit.mT).max() > 1e-8:
        raise PlantError(f"{name} must be symmetric.")
    smallest = np.linalg.eigvalsh(symmetric(unit))[:, 0]
    if smallest.min() < (1e-12 if definite else -1e-9):
        mode = int(smallest.argmin())
        where = "" if (M[0] == M).all() else f"[{mode}]"
        raise PlantError(
            f"{name}{where} must be positive {'definite' if definite else 'semidefinite'}, "
            f"but has the eigenvalue {np.linalg.eigvalsh(M[mode])[0]:.4g}."
        )
    return symmetric(M)


def bounds(name: str, value: Any, size: int) -> Array:
    """Upper bounds. One number serves for all, and None or infinity means no bound."""
    if isinstance(value, list | tuple):
        value = [np.inf if entry is None else entry for entry in value]
    array = real_array(name, np.inf if value is None else value, infinite=True)
    refuse_a_range(name, array, size)
    array = np.full(size, array) if array.ndim == 0 else vector(name, array, size, infinite=True)
    if (array < 1e-30).any():
        raise PlantError(f"{name} must be positive, found {show(array)}.")
    return array


def measurement_error(value: Any, states: int) -> Array:
    """One number serves for all states."""
    array = real_array("x_error", value)
    array = np.full(states, array) if array.ndim == 0 else vector("x_error", array, states)
    if (array < 0).any():
        raise PlantError(f"x_error must not be negative, found {show(array)}.")
    return array


def both_sides(name: str, lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """The bounds `name`_min and `name`_max, with 0 strictly between them. Each defaults to the other's negative."""
    high = bounds(f"{name}_max", upper, size)
    if lower is None:
        return -high, high
    if isinstance(lower, list | tuple):
        lower = [-np.inf if entry is None else entry for entry in lower]
    low = real_array(f"{name}_min", lower, infinite=True)
    low = np.full(size, low) if low.ndim == 0 else vector(f"{name}_min", low, size, infinite=True)
    if (low > -1e-30).any():
        raise PlantError(
            f"{name}_min must be negative, found {show(low)}. The plant rests at 0, and needs room on both sides of "
            f"that, so measure {name} from a resting value inside its range."
        )
    return low, -low if upper is None else high


def state_bounds(Phi_value: Any, x_min: Any, x_max: Any, states: int) -> tuple[Array, Array, Array]:
    """Phi [bound, state], x_min and x_max [bound], without the rows that are free on both sides."""
    Phi = np.eye(states) if Phi_value is None else np.atleast_2d(real_array("Phi", Phi_value))
    if Phi.size == 0:
        Phi = np.empty((0, states))
    elif Phi.ndim != 2 or Phi.shape[1] != states:
        raise PlantError(f"Phi must have shape (bounds, {states}), found {Phi.shape}.")
    elif x_max is None and x_min is None and Phi_value is not None:
        raise PlantError("Phi is given, but its bounds x_max are missing.")
    elif not Phi.any(axis=1).all():
        raise PlantError("Phi has a row of zeros, which bounds nothing.")
    else:
        within_limit("Phi", "state bounds", len(Phi))
    low, high = both_sides("x", x_min, x_max, len(Phi))
    if x_min is None:
        warn_of_half_spaces(Phi, high)
    bounded = np.isfinite(low) | np.isfinite(high)
    return Phi[bounded], low[bounded], high[bounded]


def period(dt: Any) -> float:
    """Files hold a number as a matrix."""
    return positive("dt", dt.item() if isinstance(dt, np.ndarray) and dt.size == 1 else dt, below=LARGEST)


# Fields that look as if they were written for another convention, and what to tell their author.


class HalfSpaceWarning(FmjsWarning):
    """Rows of Phi look like the half-spaces Phi x <= x_max."""


def refuse_a_range(name: str, given: Array, size: int, wider: bool = False) -> None:
    """Raise if bounds are written as [low, high]. A symmetric one must be the tighter side, or the `wider`."""
    readings = [given.reshape(-1, 2).T] if given.shape in ((2,), (size, 2)) else []
    for low, high in [*readings, *([given] if given.shape == (2, size) else [])]:
        could_be_bounds = given.size == size and (given >= 0).all()
        if could_be_bounds or not (low < high).all():
            continue
        around_zero = ((low < 0) & (high > 0)).all()
        meaning = f"It is one bound for each entry, from -{name} to {name}."
        if around_zero and name in ("u_max", "x_max"):
            remedy = f"Give the two sides apart: {name[0]}_min={_value(low)}, {name}={_value(high)}."
        elif around_zero or wider:
            bound = _value((np.maximum if wider else np.minimum)(np.abs(low), np.abs(high)))
            remedy = f"{meaning} Give the {'wider' if wider else 'tighter'} side, {name}={bound}, which covers both."
        else:
            remedy = "The plant rests at 0, so measure it from a resting value inside the range."
        raise PlantError(f"{name} looks like a range, from {show(low)} to {show(high)}. {remedy}")


def _value(bound: Array) -> str:
    return f"{bound[0]:g}" if len(bound) == 1 else show(bound)


def warn_of_half_spaces(Phi: Array, x_max: Array) -> None:
    """Two opposed rows with different bounds make sense only as half-spaces."""
    size = np.abs(Phi).max(axis=1, initial=0)
    rows, bounds = Phi / size[:, None], x_max / size
    opposed = np.isclose(rows[:, None], -rows, rtol=1e-9, atol=0).all(axis=2)
    for i, j in np.argwhere(np.triu(opposed & ~np.isclose(bounds[:, None], bounds, rtol=1e-9, atol=0)))[:1]:
        warn(
            f"Phi[{i}] and Phi[{j}] are opposed and have different bounds, as the half-spaces Phi x <= x_max of "
            f"{-bounds[j]:g} <= {show(rows[i])} x <= {bounds[i]:g} would. But without x_min they are "
            f"symmetric, so this is read as abs({show(rows[i])} x) <= {min(bounds[i], bounds[j]):g}. "
            "For half-spaces, add x_min=-inf.",
            HalfSpaceWarning,
        )


def warn_of_flat_columns(given: dict[str, Any], A: Array, by_mode_only: bool = False) -> None:
    """A square B or E could list a flat column for each mode or rule of A [mode, rule, row, column].

    The other `given` fields may settle how many columns it has. A diagonal one is taken to mean what it says.
    """
    modes, rules, states, _ = A.shape
    each, count = ("mode", modes) if modes > 1 or by_mode_only else ("rule", rules)
    settled = {
        "B": np.ndim(given.get("u_max", 0)) > 0 or np.ndim(given.get("R", 0)) > 1 or given.get("labels") is not None,
        "E": np.ndim(given.get("w_max", 0)) > 0,
    }
    for name, kind in (("B", "input"), ("E", "disturbance")):
        value = given.get(name, 0)
        of_functions = isinstance(value, list | tuple) and any(map(callable, value))
        if settled[name] or of_functions or not (1 < states == count and np.shape(value) == (states, states)):
            continue
        M = np.array(value, float)
        if not np.array_equal(M, np.diag(np.diag(M))):
            shared = [M.tolist()] * modes if by_mode_only else [[M.tolist()]]
            warn(
                f"{name} is read as one matrix that all {each}s share, with {states} {kind}s. It could also be one "
                f"flat {name} per {each}, with one {kind}. For that, write each as a column: "
                f"{name} = {M[..., None].tolist()}. For the shared matrix, write {name} = {shared}."
            )
