"""A controller as one MATLAB function, which needs no toolbox and runs in Octave too."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas.operations import OPERATIONS
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import suggests_keywords

from .writer import Writer, checked_code

PER_LINE = 400  # numbers


@suggests_keywords
def export_matlab(design: Design, folder: disk.Location, name: str = "fmjs") -> Path:
    """Write a controller as a MATLAB function, which needs no toolbox and runs in Octave too.

    It is called as ``[u, status] = NAME_control(x, mode)``, with the mode counted from 1.

    Parameters
    ----------
    design : Design
        Of any method but online MPC. It must pass `verify()`.
    folder : path
        Where to write NAME_control.m.
    name : str

    Returns
    -------
    Path

    Examples
    --------
    >>> fmjs.export_matlab(fmjs.synthesize(fmjs.robot_arm(), "dpo"), "matlab", "arm").name
    'arm_control.m'
    """
    text = MatlabWriter().text(checked_code(design, name, "MATLAB"), name)
    disk.check_that_it_is_free(path := disk.as_path(folder) / f"{name}_control.m", disk.is_signed, "export")
    disk.write(path, text)
    return path


class MatlabWriter(Writer):
    first_index, state = 1, "x({})"

    def __init__(self) -> None:
        super().__init__(".m.j2")

    def functions(self, name: str, n: str) -> dict[str, Callable[..., Any]]:
        return super().functions(name, n) | {"table": self._table}

    def numbers(self, array: Any) -> str:
        """As a row."""
        numbers = [repr(value).replace("inf", "Inf") for value in np.ravel(array).tolist()]
        lines = (" ".join(numbers[k : k + PER_LINE]) for k in range(0, len(numbers), PER_LINE))
        return "[" + " ...\n    ".join(lines) + "]"

    def tables(self, tables: dict[str, Array]) -> str:
        return "\n".join(f"T.{key} = {self._table(table)};" for key, table in tables.items())

    def call(self, kind: str, operands: list[str]) -> str:
        return OPERATIONS[kind].in_matlab.format(*operands)

    def _table(self, array: Array) -> str:
        """A stack [mode, ..., row, column] becomes (row, column, ..., mode), and a vector a column."""
        row = self.numbers
        if array.ndim > 2:
            array = array.transpose(array.ndim - 2, array.ndim - 1, *range(array.ndim - 3, -1, -1))
        if array.dtype.kind not in "iu" or array.size < PER_LINE:
            return f"reshape({row(array.ravel('F'))}, {row(array.shape if array.ndim > 1 else (len(array), 1))})"
        flat = array.ravel()  # long runs of equal entries, as the cells' ranks have along their last axis
        starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
        runs = f"repelem({row(flat[starts])}, {row(np.diff(starts, append=len(flat)))})"
        return f"permute(reshape({runs}, {row(array.shape[::-1])}), {row(range(array.ndim, 0, -1))})"
