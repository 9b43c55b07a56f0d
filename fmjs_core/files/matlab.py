"""The variables of a MATLAB .mat file, with structs opened and cell arrays stacked."""

import io
import struct
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from ..arrays import Array
from ..checks import real_array
from ..disk import MAX_UNPACKED
from ..errors import PlantError


@dataclass(frozen=True)
class Cells:
    """A cell array, or one field of a struct array."""

    items: Array

    def value(self, name: str) -> Any:
        """A list of texts, or the matrices as [row of cells, column of cells, row, column]."""
        items = [_plain(item) for item in self.items.flat]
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
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise PlantError("MATLAB's format 7.3 (HDF5) is not supported. Save the file with save(..., '-v7').")
    try:
        _check_unpacked_size(data)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data))
    except PlantError:
        raise
    except Exception as error:  # SciPy's reader fails on damaged data in many ways
        raise PlantError(f"The file is truncated, damaged or no MATLAB file ({error}).") from None
    scopes: dict[str, dict[str, Any]] = {"": {}}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size:
            scopes[name] = {
                field: _plain(value[field].flat[0]) if value.size == 1 else Cells(value[field])
                for field in value.dtype.names
            }
        elif not name.startswith("__"):
            scopes[""][name] = _plain(value)
    return scopes


def _plain(value: Any) -> Any:
    if sparse.issparse(value):
        return value.toarray() if np.prod(value.shape) < 1e6 else value
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return str(value[0]) if value.size == 1 else [text.strip() for text in value.flat]
    return Cells(value) if isinstance(value, np.ndarray) and value.dtype.kind == "O" else value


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
