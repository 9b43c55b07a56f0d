"""The variables of a MATLAB .mat file, with structs opened and cell arrays stacked."""

import json
import os
import struct
import subprocess
import sys
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.support.checks import real_array
from fmjs_core.beyond.support.disk import MAX_UNPACKED, read_npz
from fmjs_core.errors import PlantError

PATIENCE = 120  # seconds
MODELS = ("ss", "tf", "zpk")
_OCTAVE = (b"#", b"Octave-1-", b"\x1f\x8b", b"\x89HDF")  # text, binary, zipped and HDF5


@dataclass(frozen=True)
class Cells:
    """A cell array, or one field of a struct array."""

    items: Array

    def value(self, name: str) -> Any:
        """A list of texts, or the matrices as [row of cells, column of cells, row, column]."""
        items = list(self.items.flat)
        if all(isinstance(item, str) for item in items):
            return items
        if self.items.ndim == 2 and min(self.items.shape) == 1 and all(isinstance(item, Cells) for item in items):
            inner = real_array(name, [item.value(name) for item in items])  # A{i}{j} reads as A{i,j}
            if inner.ndim == 5 and 1 in inner.shape[1:3]:
                return inner.reshape(len(items), -1, *inner.shape[3:])
        stack = real_array(name, items)
        if self.items.ndim != 2 or stack.ndim != 3:
            raise PlantError(f"{name} must be a cell array of matrices, with one or two indices.")
        return stack.reshape(*self.items.shape, *stack.shape[1:])


def read_mat(data: bytes) -> dict[str, dict[str, Any]]:
    """The top level's variables under "", and each struct's fields under its name."""
    if data.startswith(_OCTAVE):
        raise PlantError("This is one of Octave's own formats, or plain HDF5. Save the file with save('-v7', ...).")
    with suppress(struct.error, zlib.error):  # the reader will report the damage
        _check_unpacked_size(data)
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab_reader.py")), str(MAX_UNPACKED)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=PATIENCE, env=environment, check=True)
    except subprocess.SubprocessError:
        raise PlantError("The file is damaged: the reader crashed on it, or did not finish.") from None
    arrays = read_npz(done.stdout)
    tree = json.loads(str(arrays["tree"]))
    if "too large" in tree:
        raise PlantError(f"The file unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB.")
    if "error" in tree:
        raise PlantError(f"The file is truncated, damaged or no MATLAB file ({tree['error']['message']}).")

    def value(node: Any) -> Any:
        if isinstance(node, dict) and "object" in node:
            return MatlabObject(node["object"][:40])
        if not isinstance(node, dict) or "fields" in node:
            return node if isinstance(node, str) else _Unreadable()
        return arrays[node["array"]] if "array" in node else cells(node["cells"], node["shape"])

    def cells(nodes: list[Any], shape: list[int]) -> Cells:
        return Cells(np.fromiter(map(value, nodes), object, len(nodes)).reshape(shape))

    scopes: dict[str, dict[str, Any]] = {"": {}}
    for name, node in tree["variables"].items():
        if isinstance(node, dict) and node.get("fields") and np.prod(node["shape"]) and not _is_model(node):
            scopes[name] = {
                field: value(nodes[0]) if len(nodes) == 1 else cells(nodes, node["shape"])
                for field, nodes in node["fields"].items()
            }
        else:
            scopes[""][name] = value(node)
    return scopes


def _is_model(node: dict[str, Any]) -> bool:
    """Octave's objects have fields that can be read, but those of a model are not its matrices as they stand."""
    return node.get("object") in MODELS


@dataclass(frozen=True, repr=False)
class MatlabObject:
    kind: str

    def __repr__(self) -> str:
        return f"a MATLAB object of class {self.kind}" if self.kind else "a MATLAB object"


def objects_among(variables: dict[str, Any]) -> str:
    """A sentence on the first variable that is or holds an object, after a space; or nothing."""
    for name, value in variables.items():
        for item in value.items.flat if isinstance(value, Cells) else [value]:
            if isinstance(item, MatlabObject):
                model, verb = (f"{name}{{1}}", "holds") if item is not value else (name, "is")
                return (
                    f" {name} {verb} {item!r}, which only MATLAB can open. Save its matrices there, as in "
                    f"[A, B] = ssdata({model}); save('plant.mat', 'A', 'B'), with a cell for each mode if there are "
                    "several. If they are continuous, load them with dt."
                )
    return ""


class _Unreadable:
    def __repr__(self) -> str:
        return "a struct, an object or a function"


def _check_unpacked_size(data: bytes) -> None:
    """Walk the top-level elements of a version 5 file, inflating the compressed ones no further than the limit."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    position, left = 128, MAX_UNPACKED
    while order and position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        if kind == 15:
            left -= len(zlib.decompressobj().decompress(data[position - size : position], left))
            if left == 0:
                raise PlantError(f"The file unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB.")
