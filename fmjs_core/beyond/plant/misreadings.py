"""Fields that look as if they were written for another convention, and what to tell their author."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsWarning, PlantError, warn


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
