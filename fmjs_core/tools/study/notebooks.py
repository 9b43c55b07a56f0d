"""Where the notebooks are, and a kernel for them that needs no registration."""

import json
import os
import sys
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


def notebooks() -> list[Path]:
    return sorted(FOLDER.glob("[0-9][0-9]_*.ipynb"))


def copy_notebooks(folder: Path) -> list[Path]:
    """Copy those that `folder` lacks, and return them. A file that is there is never touched."""
    missing = [source for source in notebooks() if not os.path.lexists(folder / source.name)]
    for source in missing:
        disk.write(folder / source.name, source.read_bytes())
    return missing


@contextmanager
def own_kernel() -> Iterator[None]:
    """Make "python3" mean this interpreter, whatever kernel the user has registered under that name."""
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": "Python 3", "language": "python"}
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
