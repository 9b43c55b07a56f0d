"""Checks of single arguments. Each error names the field."""

import difflib
import functools
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import PlantError

ANY_FINITE = sys.float_info.max


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


#: What people call a plant's fields in other tools and in their own files.
SYNONYMS = {
    "A": ("As",),
    "B": ("Bs",),
    "P": ("Pi", "Pr", "prob", "T"),
    "S": ("Q", "Ss", "Qs"),
    "R": ("Rs",),
    "u_max": ("umax",),
    "x_max": ("xmax",),
    "u_min": ("umin",),
    "x_min": ("xmin",),
}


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
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and 0 < value < min(below, ANY_FINITE)):
        limit = "" if below == math.inf else f" below {below:g}"
        raise PlantError(f"{name} must be a positive number{limit}, found {repr(value)[:60]}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise PlantError(f"{name} must be True or False, found {repr(value)[:60]}.")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """One of `options`, in any case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise unknown(name, value, options)
    return value.lower()


def mode_index(name: str, value: Any, modes: int) -> int:
    return integer(f"{name} (counted from 0)", value, 0, modes - 1)


def unknown(kind: str, name: object, known: Iterable[str]) -> PlantError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    by_lower = {option.lower(): option for option in known}
    synonyms = [option.lower() for option in by_lower.values() if name in SYNONYMS.get(option, ())]
    if name in ("u_min", "u_max", "x_min", "x_max", "w_max") and "bounds" in by_lower and name not in by_lower:
        return PlantError(f'Unknown {kind} {name!r}. Write it as an inequality, as in bounds=["abs(u) <= 3"].')
    close = synonyms or difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    return PlantError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values())}.")


class UnknownKeywordError(PlantError, TypeError):
    """Python raises a TypeError for an unknown keyword, and programs may catch that."""


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the error for an unknown keyword name the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in known):
            raise UnknownKeywordError(*unknown("argument", name, known).args)
        return function(*arguments, **keywords)

    return checked
