"""Checks of single arguments. Each error names the field."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, unknown

LARGEST = 1e30  # squares and products of accepted numbers stay far from overflow
ANY_FINITE = sys.float_info.max


def real_array(name: str, value: Any, infinite: bool = False, largest: float = LARGEST) -> Array:
    """`value` as a new array of floats, all up to `largest` in size, or infinite if that is allowed."""
    try:
        array = np.array(value)
    except (ValueError, TypeError, OverflowError):
        raise PlantError(f"{name} is not rectangular: its rows or matrices differ in size.") from None
    if array.dtype.kind == "O" and all(isinstance(v, int | float) and abs(v) <= ANY_FINITE for v in array.flat):
        array = array.astype(float)
    items = np.array(value, dtype=object).ravel() if isinstance(value, list | tuple) else ()
    if array.dtype.kind not in "fiu" or bool in map(type, items):  # among numbers, NumPy reads true as 1
        odd = next((v for v in items if isinstance(v, bool) or not isinstance(v, numbers.Real)), value)
        raise PlantError(f"{name} must hold real numbers, but has {repr(odd)[:60]}.")
    array = array.astype(float)
    bad = ~((np.abs(array) <= largest) | (infinite & np.isinf(array)))
    if bad.any():
        where = np.argwhere(bad)[0]
        index = "".join(f"[{k}]" for k in where)
        raise PlantError(f"{name}{index} is {array[tuple(where)]}; it must be finite (not NaN) and below {largest:g}.")
    return array


def vector(name: str, value: Any, size: int, infinite: bool = False, largest: float = LARGEST) -> Array:
    """A vector of `size` entries, given flat, as a row or as a column."""
    array = real_array(name, value, infinite, largest)
    if array.size != size or array.squeeze().ndim > 1:
        raise PlantError(f"{name} must have shape ({size},), found {array.shape}.")
    return array.reshape(size)


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """A whole number from `low` to `high`."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise PlantError(f"{name} must be a whole number {span}, found {repr(value)[:60]}.")
    return int(value)


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """A number strictly between 0 and `below`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        limit = "" if below == math.inf else f" below {below:g}"
        raise PlantError(f"{name} must be a positive number{limit}, found {repr(value)[:60]}.")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """One of `options`, in any case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise unknown(name, value, options)
    return value.lower()


def mode_index(name: str, value: Any, modes: int) -> int:
    return integer(f"{name} (counted from 0)", value, 0, modes - 1)
