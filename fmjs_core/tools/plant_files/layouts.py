"""Plants stored as arrays (.npz and .mat): which axis is the mode."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.plant.fields import disturbance, dynamics
from fmjs_core.beyond.support.checks import real_array
from fmjs_core.errors import PlantError

from .matlab import Cells
from .variables import NAMES


def plant_fields(fields: dict[str, Any], matlab: bool, mode_axis: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The file's `fields` in the standard layout. Those in `given` come from the caller."""
    cells = {field for field, value in fields.items() if isinstance(value, Cells)}
    fields = {field: value.value(field) if field in cells else value for field, value in fields.items()}
    for field, value in list(fields.items()):
        if isinstance(value, np.ndarray) and value.dtype.kind == "U":
            fields[field] = value.tolist()
        elif (
            field in ("u_min", "u_max", "x_min", "x_max", "w_max", "x_error", "S", "R")
            and matlab
            and np.size(value) == 1
        ):
            fields[field] = value.item() if isinstance(value, np.ndarray) else value
    if "P" in cells and np.shape(fields["P"])[:2] == (1, 1):
        fields["P"] = fields["P"][0, 0]
    if "P_vertices" in fields:
        fields["P_vertices"] = _vertices(real_array("P_vertices", fields["P_vertices"]), matlab, mode_axis)
    chain = [(fields | given).get(name) for name in ("P", "rates", "P_vertices", "P_min", "P_max")]
    P = next((M for M in chain if M is not None), None)
    modes = 1 if P is None else np.atleast_2d(real_array("P", P)).shape[-2]
    stacks = {field: real_array(field, fields[field]) for field in "ABESR" if field in fields}
    rows = {name: stacks.pop(name) for name in "SR" if _is_row(stacks.get(name))}
    fields |= _standard(stacks, cells, modes, matlab, mode_axis)
    if rows and {"A", "B"} <= stacks.keys():
        states, inputs = dynamics(fields["A"], fields["B"], modes)[1].shape[2:]
        fields |= {name: _from_row(name, row, modes, states if name == "S" else inputs) for name, row in rows.items()}
    if matlab and np.ndim(fields.get("A", 0)) > 2:  # a MATLAB matrix is no list of flat columns
        fields |= {name: fields[name][None, None] for name in "BE" if _is_square(fields.get(name))}
    several = np.ndim(fields.get("A", 0)) > 2 and np.prod(np.shape(fields["A"])[:-2]) > 1
    if matlab and P is None and several and "memberships" not in fields | given:
        raise PlantError(
            f"P is missing: A has several matrices, but no variable {', '.join(NAMES['P'])} is a transition matrix. "
            "Name it with variables={'P': NAME} (--variable P NAME), or give P=1 (-p P 1) if they are rules."
        )
    return fields


def _vertices(M: Array, matlab: bool, mode_axis: str | None) -> Array:
    """[vertex, mode, next mode], from cells or from an array with the vertex first or last."""
    if M.ndim != 3:
        return M.reshape(-1, *M.shape[2:]) if M.ndim == 4 else M
    first, last = M, np.moveaxis(M, 2, 0)
    readings = [each for each in ((last, first) if matlab else (first, last)) if each.shape[1] == each.shape[2]]
    readings = [each for each in readings if np.allclose(each.sum(axis=2), 1, atol=0.03)] or readings[:1] or [M]
    if len(readings) > 1 and matlab and not np.array_equal(first, last):
        if mode_axis is None:
            raise PlantError("P_vertices fits the vertex first and last. Say which with mode_axis (--mode-axis).")
        return first if mode_axis == "first" else last
    return readings[0]


def _is_square(M: Array | None) -> bool:
    return M is not None and M.ndim == 2 and len(M) == M.shape[1] > 1


def _is_row(M: Array | None) -> bool:
    return M is not None and M.ndim == 2 and min(M.shape) == 1 < max(M.shape)


def _from_row(name: str, row: Array, modes: int, size: int) -> Array:
    """A weight given as a row or a column: a number for each mode, or else the diagonal."""
    if row.size == modes == size:
        raise PlantError(
            f"{name} has {size} entries, which could be its diagonal or one number per mode. Give matrices."
        )
    return row.reshape(-1, 1, 1) * np.eye(size) if row.size == modes else row.ravel()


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
        disturbance(reading.get("E"), 0, A)
    except PlantError:
        return False
    sizes = {"S": A.shape[-1], "R": B.shape[-1]}
    stacked = [k for k in sizes if k in reading and reading[k].ndim > 2]
    return all(reading[k].shape in ((modes, sizes[k], sizes[k]), (1, sizes[k], sizes[k])) for k in stacked)
