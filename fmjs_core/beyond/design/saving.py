"""Writing a design: a .npz archive of its fields with a JSON header, or an export for MATLAB. No pickle."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import warn

from ..proof.certificate import Certificate, Group
from ..support import disk

#: The earlier versions are the same, with fewer fields. Version 3 derives some models in another way, and those up to
#: 4 read some texts in another way. A design that depends on that keeps its version as `read_as` if it is saved again.
FORMAT, VERSION = "fmjs-design", 5


def save_design(certificate: Certificate, path: disk.Location) -> None:
    """Write the fields of any design for `load_design`; or, if `path` ends in .mat, export it for MATLAB."""
    check_where_to_save(path)
    fields, plant = certificate.saved(), certificate.plant
    given = {"memberships": plant.memberships, "controller_memberships": certificate.controller_memberships}
    callables = [name for name, memberships in given.items() if memberships and memberships.texts is None]
    if callables:
        message = f"Python callables are not saved: pass {' and '.join(callables)} to load_design again."
        warn(message)
    out = io.BytesIO()
    if disk.as_path(path).suffix.lower() == ".mat":
        from scipy.io import savemat

        column = {} if plant.x0 is None else {"x0": plant.x0[:, None]}  # plant.x0 is a row
        savemat(out, _for_matlab(certificate.saved(readable=True) | column), do_compression=True)
    else:
        fields = _flattened(fields)
        arrays: dict[str, Any] = {k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
        header = {k: v for k, v in fields.items() if k not in arrays and v is not None}
        header = {"format": FORMAT, "version": VERSION, "callables": callables, **header}
        if read_as := plant.read_as or (
            certificate.controller_memberships and certificate.controller_memberships.read_as
        ):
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
    return is_by_scipy and "notes" in names and bool(names & {"guarantee", "part1", "early", "inner"})


def _flattened(fields: dict[str, Any]) -> dict[str, Any]:
    """The keys of a group get its name in front."""
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, Group):
            flat |= {f"{name}.{key}": entry for key, entry in _flattened(value).items()}
        else:
            flat[name] = value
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
