"""Designs on disk: a .npz archive of arrays with a JSON header, and an export for MATLAB. No pickle."""

import dataclasses
import io
import json
import warnings
from typing import Any

import numpy as np

from .. import disk, text
from ..arrays import Array
from ..checks import choice, positive, real_array
from ..design.base import GUARANTEES, METHODS, PREMISES, Design
from ..design.request import SOLVERS
from ..design.verifier import Vertices
from ..errors import FmjsWarning, PlantError
from ..methods.dpo.design import EllipsoidDesign
from ..methods.online.design import OnlineDesign
from ..methods.polytope.design import PolytopeDesign
from ..model.memberships import Memberships
from ..model.plant import Plant
from .plant_file import plain_fields

FORMAT, VERSION = "fmjs-design", 1
KINDS: dict[str, type[Design]] = {
    "dpo": EllipsoidDesign,
    "empc": EllipsoidDesign,
    "online": OnlineDesign,
    "polytope": PolytopeDesign,
}


def save_design(design: Design, path: disk.Location) -> None:
    """Write `design` for `load_design`; or, if `path` ends in .mat, export it for MATLAB."""
    fields = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
    fields["plant"] = plain_fields(design.plant)
    given = {"memberships": design.plant.memberships, "controller_memberships": design.controller_memberships}
    callables = [name for name, memberships in given.items() if memberships and memberships.texts is None]
    fields["controller_memberships"] = design.controller_memberships and design.controller_memberships.texts
    if callables:
        message = f"Python callables are not saved: pass {' and '.join(callables)} to load_design again."
        warnings.warn(message, FmjsWarning, stacklevel=3)
    out = io.BytesIO()
    if disk.as_path(path).suffix.lower() == ".mat":
        from scipy.io import savemat

        savemat(out, _for_matlab(fields), do_compression=True)
    else:
        fields |= {f"plant.{name}": value for name, value in fields.pop("plant").items()}
        arrays: dict[str, Any] = {k: v for k, v in fields.items() if isinstance(v, np.ndarray)}
        header = {k: v for k, v in fields.items() if k not in arrays and v is not None}
        header = {"format": FORMAT, "version": VERSION, "callables": callables, **header}
        np.savez_compressed(out, header=np.array(json.dumps(header)), **arrays)
    disk.write(path, out.getvalue())


def load_design(path: disk.Location, *, memberships: Any = None, controller_memberships: Any = None) -> Design:
    """Read a saved design. Its shapes are checked here, and its inequalities by `verify()`.

    `memberships` and `controller_memberships` restore those that were Python callables.
    """
    file = disk.as_path(path)
    try:
        if file.suffix.lower() == ".mat":
            raise PlantError("A .mat export is for MATLAB only. Load the design's .npz file.")
        arrays = disk.read_npz(disk.read(file, disk.MAX_UNPACKED))
        header = text.parse(str(arrays.pop("header", "null")), "JSON")
        if not isinstance(header, dict) or header.pop("format", None) != FORMAT:
            raise PlantError("This is not a saved design. Make one with `fmjs design` or design.save().")
        if (version := header.pop("version", None)) != VERSION:
            raise PlantError(f"The file has format version {version!r}; this fmjs reads {VERSION}. Upgrade fmjs.")
        try:
            return _build(header | arrays, memberships, controller_memberships)
        except (KeyError, TypeError) as error:
            raise PlantError(f"The design has a missing or unexpected field: {error}.") from None
    except PlantError as error:
        raise PlantError(f"{file}: {error}") from None


def _build(fields: dict[str, Any], memberships: Any, controller_memberships: Any) -> Design:
    callables = fields.pop("callables")
    stored = {name[6:]: fields.pop(name) for name in list(fields) if name.startswith("plant.")}
    plant = Plant(**stored if memberships is None else {**stored, "memberships": memberships})
    if "memberships" in callables and memberships is None:
        message = "The plant's memberships were Python callables. Without them it is any blend of its rules."
        warnings.warn(message, FmjsWarning, stacklevel=3)
    source = fields.get("controller_memberships") if controller_memberships is None else controller_memberships
    if source is not None:
        fields["controller_memberships"] = Memberships(source, plant.states, "controller_memberships")
    elif "controller_memberships" in callables:
        raise PlantError("controller_memberships were Python callables: pass them to load_design.")
    for name, options in (
        ("method", list(METHODS)),
        ("guarantee", GUARANTEES),
        ("premises", PREMISES),
        ("solver", SOLVERS),
    ):
        if name in fields:
            fields[name] = choice(name, fields[name], options)
    for name in fields.keys() & {"sigma", "cost_limit", "margin", "contraction"}:
        fields[name] = positive(name, fields[name])
    fields["notes"] = tuple(map(str, fields["notes"]))
    design = KINDS[fields["method"]](plant=plant, **fields)
    _check_shapes(design)
    return design


def _check_shapes(design: Design) -> None:
    plant = design.plant
    N, T, n, m = plant.B.shape

    def size(name: str, axis: int) -> int:
        shape = np.shape(getattr(design, name, 0))
        return max(shape[axis], 1) if len(shape) > axis else 1

    given = design.controller_memberships
    V = T if design.premises == "matched" else len(given) if given else min(size("K", 1), 256)
    q, points = size("C", 3), size("vertices", 1)
    expected = {
        "K": (N, V, m, n),
        "P_terminal": (N, 1 if size("P_terminal", 1) == 1 else T, n, n),
        "C": (N, V, m, q),
        "A_eta": (N, N, len(Vertices.of(plant, V, design.premises).labels), q, q),
        "P_region": (N, n + q, n + q),
        "Psi": (N, n + q, n + q),
        "facets": (N, size("facets", 1), n),
        "vertices": (N, points, n),
        "vertex_inputs": (N, points, V, m),
        "curvature": (N, m, m),
        "cap": (n,),
    }
    for name, shape in expected.items():
        value = getattr(design, name, None)
        if value is not None and real_array(name, value).shape != shape:
            raise PlantError(f"{name} must have shape {shape}, found {np.shape(value)}.")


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
