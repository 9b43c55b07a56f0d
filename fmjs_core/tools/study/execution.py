"""One notebook through papermill, with the progress of its cells passed on."""

import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

from fmjs_core import errors
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.progress import place_for_a_bar

LARGEST = 500_000_000  # bytes of a notebook, with the outputs that its user saved
BETWEEN_LINES = 10.0  # seconds, where each report takes a line of its own
_BAR = re.compile(r"\[\d+:\d\d[^\]]*\]$")  # tqdm's ends in the time so far, and any estimate


def read_notebook(path: Path, with_the_arm: bool = True) -> Any:
    """Each cell keeps its number. Those that are tagged "arm" are about the paper's example."""
    import nbformat

    try:
        notebook = nbformat.reads(disk.read(path, LARGEST).decode(), 4)
        tags = [list(cell.metadata.get("tags", [])) for cell in notebook.cells]
        if not all(isinstance(cell.source, str) and isinstance(cell.cell_type, str) for cell in notebook.cells):
            raise ValueError("A cell has no text.")
    except Exception as error:  # JSON and nbformat have many ways to fail
        raise errors.PlantError(f"The notebook {path} cannot be read. {str(error)[:200]}") from None
    if not any("parameters" in own for own in tags):
        raise errors.PlantError(f"The notebook {path} has lost its cell with the tag 'parameters'.")
    for number, cell in enumerate(notebook.cells, 1):
        cell.metadata["number"] = number
    notebook.cells = [cell for cell, own in zip(notebook.cells, tags) if with_the_arm or "arm" not in own]
    return notebook


def execute(name: str, notebook: Any, parameters: dict[str, Any], folder: Path, progress: bool) -> Any:
    """The notebook with its outputs, run in this folder."""
    import papermill
    from nbclient.exceptions import DeadKernelError

    relay = Relay(name, notebook.cells[-1].metadata["number"], progress)
    try:
        return papermill.execute_notebook(
            notebook,
            None,
            parameters,
            kernel_name="python3",
            language="python",
            cwd=str(folder),
            progress_bar=False,
            stderr_file=relay,
            on_cell_start=relay.cell_starts,
            # Jupyter interrupts a kernel in order to shut it down, and a busy kernel logs that as an error.
            extra_arguments=["--IPKernelApp.log_level=CRITICAL", "--HistoryManager.enabled=False"],
        )
    except papermill.PapermillExecutionError as error:
        kind = getattr(errors, error.ename, errors.FmjsError)
        cause = error.evalue if kind is not errors.FmjsError else f"{error.ename}: {error.evalue}"
        raise kind(f"{name} failed in {relay.cell}, and no output was changed. {cause}") from error
    except DeadKernelError as error:
        raise errors.FmjsError(f"The kernel died in {name}, {relay.cell}, and no output was changed.") from error
    finally:
        relay.clear()


class Relay:
    """A file for a kernel's standard error. It shows the bars, with their estimates, and our warnings."""

    def __init__(self, name: str, cells: int, shown: bool) -> None:
        self.cell = "its first cell"  # the one that is running
        self._name, self._cells, self._shown, self._where = name, cells, shown, name
        self._out, self._width, self._last, self._warned = place_for_a_bar(), 0, time.monotonic(), set[str]()
        self._in_place = self._out is not sys.stderr or sys.stderr.isatty()

    def cell_starts(self, cell: Any, **_: Any) -> None:
        if cell.cell_type == "code" and (number := cell.metadata.get("number")):
            first_line = cell.source.strip().partition("\n")[0]
            self.cell = f"cell {number}, which begins {first_line[:60]!r}"
            self._where = f"{self._name}, cell {number} of {self._cells}"
            self._show(self._where)

    def write(self, text: str) -> None:
        for line in map(str.strip, text.splitlines()):
            if _BAR.search(line):
                self._show(f"{self._where}: {re.sub(r'[|].*[|]', '', line)}")
            elif (warning := line.partition("FmjsWarning: ")[2]) and warning not in self._warned:
                self._warned.add(warning)
                self.clear()
                errors.warn(warning)

    def flush(self) -> None:
        self._out.flush()

    def clear(self) -> None:
        if self._width:
            self._out.write(f"\r{' ' * self._width}\r")
        self._width = 0

    def _show(self, line: str) -> None:
        if self._shown and self._in_place:
            if len(line) >= (room := shutil.get_terminal_size((160, 24)).columns):  # the estimate is at the end
                line = f"{line[: room // 3]}...{line[room // 3 + 4 - room :]}"
            self._out.write(f"\r{line.ljust(self._width)}")
            self._width = max(self._width, len(line))
        elif self._shown and time.monotonic() > self._last + BETWEEN_LINES:
            self._out.write(f"  {line}\n")
            self._last = time.monotonic()
        self.flush()
