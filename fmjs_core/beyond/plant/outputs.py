"""What is measured of a plant whose states are not all known, and how well."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError

from ..formulas.structure import affine
from ..formulas.tree import Tree
from ..support.checks import real_array, vector
from .fields import within_limit

KEYS = ("outputs", "y_error", "x0_error")


class Measured(NamedTuple):
    """y = outputs x, to within y_error. The first estimate is within x0_error of the state."""

    outputs: Array | None = None  # [output, state]
    y_error: Array | None = None
    x0_error: Array | None = None


def are_texts(outputs: Any) -> bool:
    return isinstance(outputs, str) or (isinstance(outputs, list | tuple) and any(isinstance(k, str) for k in outputs))


def rows_of(trees: Sequence[Tree], states: int, variables: int) -> Array:
    """Of outputs that are given as expressions."""
    rows = [affine(tree, variables) for tree in trees]
    for k in (k for k, row in enumerate(rows) if row is None or row[states:].any() or not np.isfinite(row).all()):
        raise PlantError(f"outputs[{k}] must be linear in the states, with no constant, input or disturbance in it.")
    return np.array(rows)[:, :states]


def measured(outputs: Any, y_error: Any, x0_error: Any, states: int) -> Measured:
    """Without x0_error, the first estimate is as good as a measurement gives.

    If that is no whole state it is taken as exact, which only the designs of version 0.2.2 rest on.
    """
    if outputs is None:
        for name in (name for name, value in (("y_error", y_error), ("x0_error", x0_error)) if value is not None):
            raise PlantError(f"{name} needs outputs, which say what is measured.")
        return Measured()
    C = np.atleast_2d(real_array("outputs", outputs))
    if C.ndim != 2 or C.shape[1] != states or not len(C):
        raise PlantError(f"outputs must be expressions, or have shape (outputs, {states}); found {C.shape}.")
    within_limit("outputs", "states", len(C))
    for k in np.flatnonzero(~C.any(axis=1)):
        raise PlantError(f"outputs[{k}] measures no state.")
    noise = _errors("y_error", 0 if y_error is None else y_error, len(C))
    if x0_error is None:
        sizes = np.abs(C).max(axis=0)
        x0_error = 0 if not_given_by(C) else np.abs(np.linalg.pinv(C / sizes)) @ noise / sizes
    return Measured(C, noise, _errors("x0_error", x0_error, states))


def not_given_by(C: Array) -> list[int]:
    """The states that one measurement of the outputs does not give."""
    scaled = C / np.where(C.any(axis=0), np.abs(C).max(axis=0), 1)
    rank, axes = np.linalg.matrix_rank(scaled), np.eye(C.shape[1])
    return [k for k, axis in enumerate(axes) if np.linalg.matrix_rank(np.vstack([scaled, axis])) > rank]


def _errors(name: str, value: Any, count: int) -> Array:
    """One number serves for all."""
    array = real_array(name, value)
    array = np.full(count, array) if array.ndim == 0 else vector(name, array, count)
    if (array < 0).any():
        raise PlantError(f"{name} must not be negative, found {show(array)}.")
    return array
