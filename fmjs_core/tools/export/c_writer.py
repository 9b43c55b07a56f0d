"""The templates in C. Each says which names it `defines`, so that several laws can share a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.formulas.operations import OPERATIONS
from fmjs_core.beyond.proof.export.code import Code

from .writer import Writer

HERE = Path(__file__).parent
TYPES = {"uint8": "unsigned char", "uint16": "unsigned short", "int64": "int", "int32": "int", "float32": "float"}
BYTES = {"unsigned char": 1, "unsigned short": 2, "int": 4, "float": 4, "double": 8}
SEGMENT = 256  # of a packed table, so that a place in one fits a byte


@dataclass
class Scope:
    """What some code has defined."""

    names: list[str] = field(default_factory=list)
    macros: list[str] = field(default_factory=list)


class CWriter(Writer):
    first_index, state = 0, "x[{}]"

    def __init__(self, ending: str = ".c.j2") -> None:
        super().__init__(ending)
        self.table_bytes = 0
        self.defined: set[str] = set()  # in any scope
        self._scope = Scope()

    def functions(self, name: str, n: str) -> dict[str, Callable[..., Any]]:
        def apart(code: Code, ending: str, name: str = name) -> str:
            return self._apart(code, name, n + ending)

        return super().functions(name, n) | {"apart": apart, "defines": self._defines, "macro": self._macro}

    def numbers(self, array: Any) -> str:
        if array.ndim == 1 and array.dtype.kind in "iu":
            lines = (",".join(map(str, array[k : k + 20].tolist())) for k in range(0, len(array), 20))
            return "{" + ",\n    ".join(lines) + "}"
        if array.dtype == np.float32:  # these tables are the large ones
            return _braced(np.strings.add(array.astype(str), "f").tolist(), array.ndim)
        if array.ndim == 0:
            return repr(float(array)) if np.isfinite(array) else "-HUGE_VAL" if array < 0 else "HUGE_VAL"
        return "{" + (",\n    " if array.ndim > 1 else ", ").join(map(self.numbers, array)) + "}"

    def tables(self, tables: dict[str, Array], packed: tuple[str, ...] = ()) -> str:
        return "\n".join(
            self._packed(name, array) if name in packed else self._table(name, array) for name, array in tables.items()
        )

    def call(self, kind: str, operands: list[str]) -> str:
        return OPERATIONS[kind].in_c.format(*operands)

    def _table(self, name: str, array: Array) -> str:
        kind, sizes = TYPES.get(array.dtype.name, "double"), "".join(f"[{size}]" for size in array.shape)
        self.table_bytes += BYTES[kind] * array.size
        self._defines(name.upper())
        return f"static const {kind} {name.upper()}{sizes} =\n    {self.numbers(array)};"

    def _packed(self, name: str, array: Array) -> str:
        """As runs of equal entries, with the function that reads them. The largest number of 16 bits is stored as 0."""
        flat = array.ravel() + np.uint16(1)
        is_last = np.r_[flat[1:] != flat[:-1], True]
        is_last[SEGMENT - 1 :: SEGMENT] = True
        (ends,) = np.nonzero(is_last)
        parts = {
            f"{name}_first_run": _narrowest(np.searchsorted(ends, np.arange(0, len(flat), SEGMENT))),
            f"{name}_run_end": _narrowest(ends % SEGMENT),
            f"{name}_run_value": _narrowest(flat[ends]),
        }
        return self.text(Code.of(HERE / "packed", table=name, parts=parts), name)

    def _defines(self, *names: str) -> str:
        self._scope.names += names
        self.defined.update(names)
        return ""

    def _macro(self, name: str) -> str:
        self._scope.macros.append(name)
        self.defined.add(name)
        return name

    def _apart(self, code: Code, name: str, n: str) -> str:
        """The preprocessor gives each of its names the ending n."""
        outer, self._scope = self._scope, Scope()
        text = self.text(code, name, n, is_a_whole_file=False)
        own, self._scope = self._scope, outer
        return self.text(Code.of(HERE / "apart", text=text, names=own.names, macros=own.macros), name, n)


def _braced(texts: Any, depth: int) -> str:
    if depth == 0:
        return str(texts)
    return "{" + (", ".join(texts) if depth == 1 else ",\n    ".join(_braced(each, depth - 1) for each in texts)) + "}"


def _narrowest(values: Array) -> Array:
    return values.astype(np.uint8 if values.max() < 2**8 else np.uint16 if values.max() < 2**16 else np.int32)
