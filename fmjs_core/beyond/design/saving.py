"""Writing a design: a .npz archive of its fields with a JSON header, or an export for MATLAB. No pickle."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import warn

from ..support import disk

#: The earlier versions are the same, with fewer fields. Version 3 derives some models in another way, and those up to
#: 4 read some texts in another way. A design that depends on that keeps its version as `read_as` if it is saved again.
FORMAT, VERSION = "fmjs-design", 5

#: Every key of a saved design, by what it belongs to. These never change. A user's own certificate adds its fields.
KEYS = {
    "design": "plant method guarantee premises K controller_memberships sector final_scale notes",
    "terminal set": "P_terminal sigma terminal_multipliers",
    "ellipsoids": "C A_eta P_region Psi cost_limit region_multipliers cost_multipliers",
    "filter": "good_gain curvature pace final_gain",
    "online": "solver margin cap sector_rows rescaled",
    "polytope": "facets vertices vertex_inputs contraction final_inputs",
    "cells": "half_width centre edges ranks choice inputs correction layouts periods",
    "detector": "P_after above_the_rules",
    "slopes": "envelope W multipliers",
    "equations": "equilibria share rooms",  # and part1, part2 and so on, each with the keys above
    "observer": "L rate substeps pushes margin late_pushes",
    "plans": "on_demand",  # and plan1, plan2 and so on, each with the keys below
    "plan": "path within tube inputs input_tube gains substeps",
}
#: With an observer, these groups are whole designs for its estimate.
WITHIN = ("early", "late")
#: The key of each field that has another name. To rename a field, add it here.
RENAMED = {"envelopes": "rooms"}


def by_key(fields: dict[str, Any]) -> dict[str, Any]:
    return {RENAMED.get(name, name): value for name, value in fields.items()}


def by_field(saved: dict[str, Any]) -> dict[str, Any]:
    names = {key: name for name, key in RENAMED.items()}
    return {names.get(key, key): value for key, value in saved.items()}


def save_design(design: Any, path: disk.Location) -> None:
    """Write the fields of any design for `load_design`; or, if `path` ends in .mat, export it for MATLAB."""
    check_where_to_save(path)
    fields, plant = design.stored_fields(), design.plant
    given = {"memberships": plant.memberships, "controller_memberships": design.controller_memberships}
    callables = [name for name, memberships in given.items() if memberships and memberships.texts is None]
    if callables:
        message = f"Python callables are not saved: pass {' and '.join(callables)} to load_design again."
        warn(message)
    out = io.BytesIO()
    if disk.as_path(path).suffix.lower() == ".mat":
        from scipy.io import savemat

        column = {} if plant.x0 is None else {"x0": plant.x0[:, None]}  # plant.x0 is a row
        savemat(out, _for_matlab(design.stored_fields(readable=True) | column), do_compression=True)
    else:
        fields = _flattened(fields)
        arrays: dict[str, Any] = {k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
        header = {k: v for k, v in fields.items() if k not in arrays and v is not None}
        header = {"format": FORMAT, "version": VERSION, "callables": callables, **header}
        if read_as := plant.read_as or (design.controller_memberships and design.controller_memberships.read_as):
            header["read_as"] = read_as
        np.savez_compressed(out, header=np.array(json.dumps(header)), **arrays)
    disk.write(path, out.getvalue())


def check_where_to_save(path: disk.Location) -> None:
    if disk.as_path(path).suffix.lower() == ".mat":
        disk.check_that_it_is_free(path, _is_an_export, "design for MATLAB")
    else:
        disk.check_that_it_is_free(path, is_a_saved_design, "design")


def is_a_saved_design(path: Path) -> bool:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return bool(json.loads(str(arrays["header"]))["format"] == FORMAT)


def _is_an_export(path: Path) -> bool:
    """One that MATLAB has saved again has another header, and may hold its user's work."""
    from scipy.io import whosmat

    with path.open("rb") as file:
        is_by_scipy = file.read(30).startswith(b"MATLAB 5.0 MAT-file Platform")
    names = {name for name, *_ in whosmat(path)}
    return is_by_scipy and "notes" in names and bool(names & {"guarantee", "part1", "early"})


def _flattened(fields: dict[str, Any]) -> dict[str, Any]:
    """The keys of a group get its name in front. The designs within an observer's have groups of their own."""
    flat = {name: value for name, value in fields.items() if not isinstance(value, dict)}
    for group, own in ((name, value) for name, value in fields.items() if isinstance(value, dict)):
        flat |= {f"{group}.{name}": value for name, value in (_flattened(own) if group in WITHIN else own).items()}
    return flat


def _for_matlab(fields: dict[str, Any]) -> dict[str, Any]:
    """Stacks of matrices become cell arrays, K{mode, rule}, and lists of texts become cells of texts."""

    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return _for_matlab(value)
        if isinstance(value, list | tuple):
            return np.array(value, dtype=object)
        return _cells(value) if np.ndim(value) > 2 else value

    return {name: convert(value) for name, value in fields.items() if value is not None}


def _cells(stack: Array) -> Array:
    cells = np.empty(stack.shape[:-2], dtype=object)
    for index in np.ndindex(cells.shape):
        cells[index] = stack[index]
    return cells
