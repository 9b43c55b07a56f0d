"""Plants stored as arrays (.npz and .mat): which variable is which field, and which axis is the mode."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import real_array
from ..errors import PlantError
from ..model.fields import dynamics
from ..model.plant import FIELDS
from .matlab import Cells

NAMES = {
    **{field: (field,) for field in FIELDS},
    "A": ("A", "As"),
    "B": ("B", "Bs"),
    "P": ("P", "Pi", "Pr", "prob", "T"),
    "S": ("S", "Q", "Ss", "Qs"),
    "R": ("R", "Rs"),
    "u_max": ("u_max", "umax"),
    "x_max": ("x_max", "xmax"),
}


def plant_scope(scopes: dict[str, dict[str, Any]], struct: str | None) -> dict[str, Any]:
    """The variables of the struct that holds the plant, over those of the top level."""
    holders = [name for name, scope in scopes.items() if scope.keys() & set(NAMES["A"])]
    if struct is not None:
        if struct not in holders:
            raise PlantError(f"struct={struct!r} holds no plant. Those that do: {holders}.")
        holders = [struct]
    if not holders and "plant.A" in scopes[""]:
        raise PlantError("This is a saved design, not a plant.")
    if not holders:
        found = ", ".join(sorted(filter(None, {*scopes, *scopes[""]})))[:200]
        raise PlantError(f"A is missing: no variable or struct field is called A or As. The file has: {found}.")
    if len(holders) > 1:
        raise PlantError(f"The file has several plants, in {holders}. Choose one with struct=NAME (--struct).")
    return {**scopes[""], **scopes[holders[0]]}


def plant_fields(
    variables: dict[str, Any], matlab: bool, mode_axis: str | None, names: dict[str, str], given: dict[str, Any]
) -> dict[str, Any]:
    """The fields in the standard layout. Those in `given` come from the caller, and are not looked for."""
    fields = {}
    for field in FIELDS:
        name = None if field in given else _variable(field, variables, names)
        if name is not None:
            fields[field] = variables[name]
    cells = {field for field, value in fields.items() if isinstance(value, Cells)}
    fields = {field: value.value(field) if field in cells else value for field, value in fields.items()}
    for field, value in list(fields.items()):
        if isinstance(value, np.ndarray) and value.dtype.kind == "U":
            fields[field] = value.tolist()
        elif np.size(value) == 0:  # MATLAB's [] for "not set"
            del fields[field]
        elif field in ("u_max", "x_max", "S", "R") and matlab and np.size(value) == 1:
            fields[field] = value.item() if isinstance(value, np.ndarray) else value
    P = given.get("P", fields.get("P"))
    modes = 1 if P is None else len(np.atleast_2d(real_array("P", P)))
    stacks = {field: real_array(field, fields[field]) for field in "ABSR" if field in fields}
    fields |= _standard(stacks, cells, modes, matlab, mode_axis)
    several = np.ndim(fields.get("A", 0)) > 2 and np.prod(np.shape(fields["A"])[:-2]) > 1
    if matlab and P is None and several and "memberships" not in fields | given:
        raise PlantError(
            f"P is missing: A has several matrices, but no variable {', '.join(NAMES['P'])} is a transition matrix. "
            "Name it with variables={'P': NAME} (--variable P NAME), or give P=1 (-p P 1) if they are rules."
        )
    return fields


def _variable(field: str, variables: dict[str, Any], names: dict[str, str]) -> str | None:
    if field in names:
        if names[field] not in variables:
            raise PlantError(f"The file has no variable {names[field]!r} to use as {field}.")
        return names[field]
    found = [name for name in NAMES[field] if name in variables and name not in names.values()]
    if field == "P":  # in many files P is a Lyapunov matrix and T a sampling time
        found = [name for name in found if name != "T" or np.size(variables[name]) > 1]
        likely = [name for name in found if _stochastic(variables[name])]
        likely = [name for name in likely if np.size(variables[name]) > 1] or likely
        found = likely or found[:1]
    if len(found) > 1:
        raise PlantError(
            f"{field} could be any of the variables {', '.join(found)}. "
            f"Choose one with variables={{'{field}': NAME}} (--variable {field} NAME)."
        )
    return found[0] if found else None


def _stochastic(value: Any) -> bool:
    with suppress(PlantError):
        P = np.atleast_2d(real_array("P", value))
        if P.ndim == 2 and P.shape[0] == P.shape[1] > 0 and P.min() >= 0:
            return bool(min(np.abs(P.sum(axis=k) - 1).max() for k in (0, 1)) < 0.05)
    return False


def _standard(
    stacks: dict[str, Array], cells: set[str], modes: int, matlab: bool, mode_axis: str | None
) -> dict[str, Array]:
    """The one reading of the axes that fits all shapes."""
    if not matlab and mode_axis is None and np.ndim(stacks.get("A", 0)) == 4:
        return stacks  # the documented layout
    readings: list[dict[str, Array]] = []
    for axis in [mode_axis] if mode_axis else ["first", "last"]:
        reading = {k: _arranged(M, k in cells, axis) for k, M in stacks.items()}
        new = not any(all(np.array_equal(reading[k], other[k]) for k in stacks) for other in readings)
        if new and _fits(reading, modes):
            readings.append(reading)
    readings = [reading for reading in readings if _symmetric_weights(reading)] or readings
    if len(readings) == 1:
        return readings[0]
    shapes = ", ".join(f"{name} {M.shape}" for name, M in stacks.items())
    if not readings:
        order = f"the mode {mode_axis}" if mode_axis else "the mode first or last"
        raise PlantError(f"The shapes {shapes} fit no plant with {modes} mode(s) and {order}.")
    raise PlantError(
        f"The layout is ambiguous: the shapes {shapes} fit both the mode first, as in A[mode, :, :] or "
        "A{mode, rule}, and the mode last, as in A(:, :, mode) or A{rule, mode}. "
        "Say which with mode_axis='first' or 'last' (--mode-axis)."
    )


def _symmetric_weights(reading: dict[str, Array]) -> bool:
    """Where the shapes leave both readings open, one that makes S or R asymmetric is no plant."""
    return all(np.allclose(M, M.mT, atol=0) for name, M in reading.items() if name in "SR" and M.ndim > 2)


def _arranged(M: Array, cell: bool, axis: str) -> Array:
    """With the mode last, four axes are (row, column, rule, mode)."""
    if cell and M.ndim == 4:
        if 1 in M.shape[:2]:
            return M.reshape(-1, *M.shape[2:])
        return M if axis == "first" else M.swapaxes(0, 1)
    if axis == "first" or M.ndim < 3:
        return M
    M = np.moveaxis(M, (0, 1), (-2, -1))
    return M.swapaxes(0, 1) if M.ndim == 4 else M


def _fits(reading: dict[str, Array], modes: int) -> bool:
    if "A" not in reading or all(M.ndim < 3 for M in reading.values()):
        return True  # there is no axis to place, and Plant has the better messages
    if reading["A"].ndim == 3 and any(M.ndim == 3 and len(M) == 1 < len(reading["A"]) for M in reading.values()):
        return False  # a shared matrix is stored without an axis for the mode
    try:
        A, B = dynamics(reading["A"], reading.get("B", np.zeros(np.atleast_2d(reading["A"]).shape[-1])), modes)
    except PlantError:
        return False
    sizes = {"S": A.shape[-1], "R": B.shape[-1]}
    stacked = [k for k in sizes if k in reading and reading[k].ndim > 2]
    return all(reading[k].shape in ((modes, sizes[k], sizes[k]), (1, sizes[k], sizes[k])) for k in stacked)
