"""Writing a design: a .npz archive of its fields with a JSON header, or an export for MATLAB. No pickle."""

import io
import json
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import warn

from ..support import disk

#: The earlier versions are the same, with fewer fields. Version 3 derives some models in another way.
FORMAT, VERSION = "fmjs-design", 4

#: The key under which each field is saved. A field may be renamed; its key never is. Those of a user's own certificate
#: are saved under their names.
KEYS = {
    # Every design.
    "plant": "plant",
    "method": "method",
    "guarantee": "guarantee",
    "premises": "premises",
    "K": "K",
    "controller_memberships": "controller_memberships",
    "sector": "sector",
    "final_scale": "final_scale",
    "notes": "notes",
    # A quadratic terminal set.
    "P_terminal": "P_terminal",
    "sigma": "sigma",
    "terminal_multipliers": "terminal_multipliers",
    # Ellipsoids, and their filter.
    "C": "C",
    "A_eta": "A_eta",
    "P_region": "P_region",
    "Psi": "Psi",
    "cost_limit": "cost_limit",
    "region_multipliers": "region_multipliers",
    "cost_multipliers": "cost_multipliers",
    "good_gain": "good_gain",
    "curvature": "curvature",
    "pace": "pace",
    "final_gain": "final_gain",
    # Online MPC.
    "solver": "solver",
    "margin": "margin",
    "cap": "cap",
    "sector_rows": "sector_rows",
    "rescaled": "rescaled",
    # The polytope.
    "facets": "facets",
    "vertices": "vertices",
    "vertex_inputs": "vertex_inputs",
    "contraction": "contraction",
    "final_inputs": "final_inputs",
    # The cells.
    "half_width": "half_width",
    "centre": "centre",
    "ranks": "ranks",
    "choice": "choice",
    "inputs": "inputs",
    "correction": "correction",
    "layouts": "layouts",
    "periods": "periods",
    # A plant with equations. Its parts are saved as part1, part2 and so on, each with the keys above.
    "equilibria": "equilibria",
    "share": "share",
    "envelopes": "rooms",
}


def by_key(fields: dict[str, Any]) -> dict[str, Any]:
    return {KEYS.get(name, name): value for name, value in fields.items()}


def by_field(saved: dict[str, Any]) -> dict[str, Any]:
    names = {key: name for name, key in KEYS.items()}
    return {names.get(key, key): value for key, value in saved.items()}


def save_design(design: Any, path: disk.Location) -> None:
    """Write the fields of any design for `load_design`; or, if `path` ends in .mat, export it for MATLAB."""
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
        for group in [name for name, value in fields.items() if isinstance(value, dict)]:
            fields |= {f"{group}.{name}": value for name, value in fields.pop(group).items()}
        arrays: dict[str, Any] = {k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
        header = {k: v for k, v in fields.items() if k not in arrays and v is not None}
        header = {"format": FORMAT, "version": design.format_version, "callables": callables, **header}
        np.savez_compressed(out, header=np.array(json.dumps(header)), **arrays)
    disk.write(path, out.getvalue())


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
