"""Where the notebooks are, and a kernel for them that needs no registration."""

import json
import os
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fmjs_core.beyond.support import disk

_PACKAGE = Path(__file__).parents[2]
#: A wheel carries the notebooks inside the package; a checkout has them beside it.
INSTALLED = (_PACKAGE / "notebooks").is_dir()
FOLDER = (_PACKAGE if INSTALLED else _PACKAGE.parent) / "notebooks"


NAMES = (
    "01_model",
    "02_terminal_set",
    "03_region_expansion",
    "04_online_control",
    "05_comparison",
    "06_guarantees",
    "07_your_own_plant",
    "08_uncertainty",
    "09_many_states",
)


def notebooks() -> list[Path]:
    """By their names, so that a user's copies beside them are not taken for ours."""
    return [FOLDER / f"{name}.ipynb" for name in NAMES]


def copy_notebooks(folder: Path) -> list[Path]:
    """Copy those that `folder` lacks, and return them. A file that is there is never touched."""
    missing = [source for source in notebooks() if not os.path.lexists(folder / source.name)]
    for source in missing:
        disk.write(folder / source.name, source.read_bytes())
    return missing


@contextmanager
def own_kernel(**environment: str) -> Iterator[None]:
    """Make "python3" mean this interpreter, whatever kernel the user has registered under that name.

    Its commands are put on the kernel's path, so that ``!fmjs`` works in a cell.
    """
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    path = os.pathsep.join([sysconfig.get_path("scripts").replace("$", "$$"), "${PATH}"])
    spec = {"argv": command, "display_name": "Python 3", "language": "python", "env": {"PATH": path, **environment}}
    before = os.environ.get("JUPYTER_PATH")
    with tempfile.TemporaryDirectory() as folder:
        disk.write(Path(folder, "kernels", "python3", "kernel.json"), json.dumps(spec))
        os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, [folder, before]))
        try:
            yield
        finally:
            del os.environ["JUPYTER_PATH"]
            if before is not None:
                os.environ["JUPYTER_PATH"] = before


def static_outputs(cell: Any) -> list[Any]:
    """An executed cell's outputs without its progress bars and its live widgets, whose stills follow them."""
    live = "application/vnd.jupyter.widget-view+json"
    return [each for each in cell.outputs if each.get("name") != "stderr" and live not in each.get("data", {})]
