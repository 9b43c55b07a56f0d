"""The keys of a plant with equations, after `replace`."""

import re
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.listed import named
from ...support.checks import real_array, unknown, vector
from .bounds import Bounds
from .derivation import Derivation

#: These change the bounds that the plant has, in the user's coordinates. A new upper side keeps an even range even.
NUMERIC_BOUNDS = ("u_min", "u_max", "x_min", "x_max", "w_max")


def plain(value: Any) -> Any:
    """A copy in which arrays and tuples are lists."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


def changed(source: dict[str, Any], derivation: Derivation, changes: dict[str, Any]) -> dict[str, Any]:
    numeric = {key: value for key, value in changes.items() if key in NUMERIC_BOUNDS}
    result = source | {key: plain(value) for key, value in changes.items() if key not in numeric}
    if changes.get("parameters") is not None and "equations" not in changes:
        given = named("parameters", changes["parameters"])
        for name in given.keys() - derivation.system.parameters.keys():
            raise unknown("parameter", name, derivation.system.parameters)
        result["parameters"] = source.get("parameters", {}) | plain(given)
    if changes.keys() & {"equations", "inputs", "disturbances"} and "units" in source and "units" not in changes:
        words = {"dt", *re.findall(r"\w+", str(result["equations"]))}
        result["units"] = {name: unit for name, unit in source["units"].items() if name.rstrip("'") in words}
    if "outputs" in changes and changes["outputs"] is None:
        result |= {key: changes.get(key) for key in ("y_error", "x0_error")}
    if changes.get("rates") is not None and "P" not in changes:
        result.pop("P", None)
    if changes.get("P") is not None and "rates" not in changes:
        result.pop("rates", None)
    if numeric and "bounds" in changes:
        raise PlantError(f"Give bounds or {' and '.join(numeric)}, not both.")
    names = derivation.system.names
    if numeric and set(texts := _moved(derivation, numeric).texts(names)) != set(derivation.bounds.texts(names)):
        result["bounds"] = texts
    return result


def _moved(derivation: Derivation, numeric: dict[str, Any]) -> Bounds:
    n, m, count = derivation.system.states, derivation.system.inputs, len(derivation.system.names)
    Phi, *x_ends = derivation.bounds.on_states(n)
    u_ends, w_ends = np.split(derivation.bounds.box()[:, n:], [m], axis=1)

    def sides(letter: str, ends: Any) -> list[Array]:
        (low, high), lower, upper = ends, f"{letter}_min", f"{letter}_max"
        new_high = _side(upper, numeric.get(upper, high), len(high), np.inf)
        return [_side(lower, numeric.get(lower, np.where(low == -high, -new_high, low)), len(low), -np.inf), new_high]

    if "w_max" in numeric:
        if count == n + m:
            raise PlantError("w_max needs a plant whose equations have disturbances.")
        w_ends = w_ends.mean(axis=0) + np.outer([-1, 1], _side("w_max", numeric["w_max"], count - n - m, 0))
    low, high = np.hstack([sides("x", x_ends), sides("u", u_ends), w_ends])
    return Bounds(np.vstack([Phi @ np.eye(n, count), np.eye(count)[n:]]), low, high, joined=derivation.bounds.joined)


def _side(key: str, value: Any, size: int, free: float) -> Array:
    value = [free if entry is None else entry for entry in value] if isinstance(value, list | tuple) else value
    array = real_array(key, free if value is None else value, infinite=True)
    return np.full(size, array) if array.ndim == 0 else vector(key, array, size, infinite=True)
