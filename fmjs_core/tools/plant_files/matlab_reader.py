"""Reads a .mat file from standard input, and writes its variables as a .npz archive to standard output.

This runs as a program of its own, because the compiled readers can crash on a damaged file. It imports nothing from
fmjs, so that it starts quickly. In the archive, "tree" is JSON: a text is a string, a matrix is {"array": key}, a cell
array is {"shape": ..., "cells": [...]}, and a struct array is {"shape": ..., "fields": {name: [...]}}. An object is
{"object": its class}. Anything else is null. Elements are listed row by row.
"""

import io
import json
import sys
import warnings
from typing import Any

import numpy as np

MAX_DEPTH, MAX_SPARSE = 8, 1e6


class TooLarge(Exception):
    pass


class Reader:
    def __init__(self, limit: int) -> None:
        self.arrays: dict[str, Any] = {}
        self._left = limit

    def version5(self, data: bytes) -> dict[str, Any]:
        from scipy.io import loadmat

        variables = {}
        for name, value in loadmat(io.BytesIO(data)).items():
            if name == "None" and "s0" in (value.dtype.names or ()):  # SciPy leaves an object's name inside it
                name = _text(value["s0"].flat[0])
            if name[:2] != "__":
                variables[name] = self._from_scipy(value, 0)
        return variables

    def version73(self, data: bytes) -> dict[str, Any]:
        import h5py

        with h5py.File(io.BytesIO(data)) as file:
            return {name: self._from_hdf5(node, 0) for name, node in self._members(file).items() if name[0] != "#"}

    def _from_scipy(self, value: Any, depth: int) -> Any:
        if hasattr(value, "toarray"):
            return self._matrix(value.toarray()) if np.prod(value.shape) < MAX_SPARSE else None
        if not isinstance(value, np.ndarray) or depth > MAX_DEPTH:
            return None
        if type(value).__name__ == "MatlabOpaque":
            return {"object": _text(value["s2"].flat[0]) if "s2" in (value.dtype.names or ()) else ""}
        if value.dtype.names:
            fields = {
                name: [self._from_scipy(item, depth + 1) for item in value[name].flat] for name in value.dtype.names
            }
            found = {"shape": value.shape, "fields": fields}
            return found | {"object": value.classname} if hasattr(value, "classname") else found  # Octave's kind
        if value.dtype.kind == "O":
            return {"shape": value.shape, "cells": [self._from_scipy(item, depth + 1) for item in value.flat]}
        return self._texts([str(text) for text in value.flat]) if value.dtype.kind == "U" else self._matrix(value)

    def _from_hdf5(self, node: Any, depth: int) -> Any:
        """HDF5 has the axes of each MATLAB array in reverse."""
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if depth > MAX_DEPTH:
            return None
        if "MATLAB_object_decode" in node.attrs:
            return {"object": str(kind)}
        if hasattr(node, "keys"):
            members = self._members(node)
            if "MATLAB_sparse" in node.attrs:
                return self._sparse(int(node.attrs["MATLAB_sparse"]), {k: self._read(v) for k, v in members.items()})
            fields = {name: self._from_hdf5(member, depth + 1) for name, member in members.items()}
            # In a struct array, each field is an array of references that is not itself a cell array.
            if members and all(
                getattr(v, "dtype", None) == "O" and "MATLAB_class" not in v.attrs for v in members.values()
            ):
                return {
                    "shape": next(iter(fields.values()))["shape"],
                    "fields": {k: v["cells"] for k, v in fields.items()},
                }
            return {"shape": (1, 1), "fields": {name: [value] for name, value in fields.items()}}
        if node.attrs.get("MATLAB_empty", 0):
            return self._matrix(np.empty((0, 0)))
        value = self._read(node).T
        if value.dtype.kind == "O":
            return {"shape": value.shape, "cells": [self._from_hdf5(node.file[item], depth + 1) for item in value.flat]}
        if kind == "char":
            return self._texts(["".join(map(chr, row)) for row in np.atleast_2d(value)])
        return self._matrix(value["real"] + 1j * value["imag"] if value.dtype.names else value)

    def _members(self, group: Any) -> dict[str, Any]:
        """Links to other files are never followed."""
        import h5py

        return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}

    def _read(self, dataset: Any) -> Any:
        self._left -= max(dataset.nbytes, 1000)
        if self._left < 0:
            raise TooLarge
        if dataset.external or dataset.is_virtual:
            raise ValueError("its data are in another file")
        return np.asarray(dataset[()])

    def _sparse(self, rows: int, parts: dict[str, Any]) -> Any:
        columns = len(parts["jc"]) - 1
        if rows * columns >= MAX_SPARSE:
            return None
        matrix = np.zeros((rows, columns))
        if "data" in parts:
            matrix[parts["ir"].astype(int), np.repeat(np.arange(columns), np.diff(parts["jc"].astype(int)))] = parts[
                "data"
            ]
        return self._matrix(matrix)

    def _texts(self, rows: list[str]) -> Any:
        return rows[0] if len(rows) == 1 else {"shape": (len(rows), 1), "cells": [row.strip() for row in rows]}

    def _matrix(self, value: Any) -> dict[str, str]:
        self.arrays[key := f"array{len(self.arrays)}"] = np.asarray(value)
        return {"array": key}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def main() -> None:
    data, reader = sys.stdin.buffer.read(), Reader(int(sys.argv[1]))
    warnings.simplefilter("ignore")
    try:
        tree = {"variables": (reader.version73 if data.startswith(b"MATLAB 7.3") else reader.version5)(data)}
    except TooLarge:
        tree, reader.arrays = {"too large": {}}, {}
    except Exception as error:  # the readers fail on damaged data in many ways
        tree, reader.arrays = {"error": {"message": " ".join(str(error).split())[:200]}}, {}
    out = io.BytesIO()
    np.savez(out, tree=np.array(json.dumps(tree)), **reader.arrays)
    sys.stdout.buffer.write(out.getvalue())


if __name__ == "__main__":
    main()
