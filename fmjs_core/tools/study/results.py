"""The folder that `fmjs reproduce` writes: what it keeps of a stopped run, and how new results replace old ones."""

import json
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fmjs_core.beyond.design.saving import is_a_saved_design
from fmjs_core.beyond.support import disk
from fmjs_core.errors import PlantError

UNFINISHED, EARLIER = ".unfinished", "earlier"
OF_THE_RUN = ("record.json", "report.html")
_KINDS = ("{}.png", "{}.pdf", "data/{}.csv", "{}.csv", "{}.tex", "{}.gif", "{}.npz")


class Finished:
    """A notebook that has run, with the files that it wrote. Its `key` stands for all that these depend on."""

    def __init__(self, folder: Path, name: str, key: str) -> None:
        self.name, self._place = name, folder / UNFINISHED / f"{name}-{key[:16]}"
        self.files = self._place / "files"

    def executed(self) -> Any:
        """None, unless a run has left it whole."""
        import nbformat

        try:
            listed = json.loads((self._place / "files.json").read_bytes())
            return nbformat.read(self._place / "executed.ipynb", 4) if listed == self.sizes() else None
        except (OSError, ValueError, nbformat.ValidationError):
            return None

    def sizes(self) -> dict[str, int]:
        return _sizes(self.files)

    def keep(self, work: Path, executed: Any) -> None:
        """`work` is a folder on the same file system, which has the notebook's `files`."""
        import nbformat

        disk.write(work / "executed.ipynb", nbformat.writes(executed))
        disk.write(work / "files.json", json.dumps(_sizes(work / "files")))
        try:
            self._place.parent.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(self._place, ignore_errors=True)
            os.replace(work, self._place)
        except OSError as error:
            raise PlantError(f"The output cannot be written, and was not changed: {error}") from None


def _sizes(folder: Path) -> dict[str, int]:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in files}


def forget_unfinished(folder: Path) -> None:
    shutil.rmtree(folder / UNFINISHED, ignore_errors=True)


def earlier_record(folder: Path) -> dict[str, Any]:
    """That of the last run into this folder. It is empty if there was none. A damaged one names no plant."""
    try:
        record = json.loads((folder / "record.json").read_bytes())
    except OSError:
        return {}
    except (ValueError, RecursionError):
        record = None
    is_ours = isinstance(record, dict) and all(isinstance(record.get(key), dict) for key in ("plant", "parameters"))
    return record if is_ours else {"plant": None, "parameters": None}


def outputs_of(notebook: Any, folder: Path) -> list[str]:
    """The files in the folder that have the name of one of this notebook's results."""
    names = (name for cell in notebook.cells for name in re.findall(r'study\.keep\("(\w+)"', cell.source))
    return [file for name in names for kind in _KINDS if (folder / (file := kind.format(name))).is_file()]


def check_that_nothing_is_lost(folder: Path, files: list[str]) -> None:
    """Of these files in the folder, each must be in the record of an earlier run, or be signed."""
    record = earlier_record(folder)
    # The records of the first releases list no files.
    listed = json.dumps(record.get("notebooks", files)) if record.get("plant") else ""

    def is_ours(path: Path) -> bool:
        name = path.relative_to(folder).as_posix()
        if name in OF_THE_RUN:  # a damaged record is known by the results beside it
            return bool(listed) or any(map(_is_signed, [*folder.glob("fig?.png"), *folder.glob("table?.tex")]))
        return json.dumps(name) in listed or _is_signed(path)

    for name in (*files, *OF_THE_RUN):
        disk.check_that_it_is_free(folder / name, is_ours, "result")


def _is_signed(path: Path) -> bool:
    """A CSV file is vouched for by its figure or its table."""
    if path.suffix == ".csv":
        path = path.parent.parent / f"{path.stem}.png" if path.parent.name == "data" else path.with_suffix(".tex")
    return path.is_file() and (is_a_saved_design(path) if path.suffix == ".npz" else disk.is_signed(path))


def publish(draft: Path, folder: Path, backup: Path, outdated: Iterable[str] = ()) -> None:
    """Move the new files in, and on any failure put the old ones back.

    The `outdated` files go to a subfolder with their record, lest they pass for new results. Other files stay.
    """
    outdated = list(outdated)
    moved: list[tuple[Path, Path]] = []
    backup.mkdir()
    try:
        for name in [*outdated, *(name for name in OF_THE_RUN if outdated and (folder / name).is_file())]:
            disk.write(draft / EARLIER / name, (folder / name).read_bytes())
        new = _sizes(draft)
        for k, name in enumerate(dict.fromkeys([*new, *outdated])):
            target, old = folder / name, backup / str(k)
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.exists():
                shutil.copy2(target, old)
            moved.append((target, old))
            if name in new:
                os.replace(draft / name, target)
            else:
                target.unlink()
    except BaseException as error:
        for target, old in moved:
            if old.exists():
                os.replace(old, target)
            else:
                target.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise PlantError(f"The output cannot be written, and was not changed: {error}") from None
        raise
