"""`fmjs reproduce`: run the notebooks through papermill, and publish what they write all at once."""

import json
import os
import platform
import shutil
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core import errors
from fmjs_core.beyond.plant.plant import Plant, plain_fields
from fmjs_core.beyond.support import disk

from ..files.plant_file import gallery, save_plant
from ..files.text import to_json
from .notebooks import notebooks, own_kernel
from .study import Study

PACKAGES = (
    "fmjs",
    "numpy",
    "scipy",
    "cvxpy",
    "clarabel",
    "python-flint",
    "matplotlib",
    "papermill",
    "nbconvert",
    "ipywidgets",
)
TUTORIALS = ("07_your_own_plant", "08_uncertainty")  # no part of the paper's results


def reproduce(out: disk.Location = "figures", progress: bool = True, **parameters: Any) -> Path:
    """Run notebooks 1 to 6, and write Fig. 1-6, Table 1, their data, record.json and report.html.

    Parameters
    ----------
    out : path
        A folder. Nothing in it changes unless every notebook succeeds.
    progress : bool
    **parameters
        The notebooks' own; see `Study`.

    Returns
    -------
    Path
        The folder.
    """
    from fmjs_core.lmi.solver import require

    study = Study(**parameters)
    require(study.solver)
    values = {name: _plain(value) for name, value in vars(study.settings).items() if name not in ("plant", "out")}
    source, folder = study.settings.plant or "robot_arm", disk.as_path(out).resolve()
    with disk.scratch_for(folder) as scratch, own_kernel():
        draft = scratch / "draft"
        draft.mkdir()
        if isinstance(source, Plant):
            save_plant(source, source := scratch / "plant.json")
        located = (
            str(source) if source in gallery() and not Path(source).is_file() else str(disk.as_path(source).resolve())
        )
        given = {**values, "plant": located, "out": str(draft)}
        executed = [execute(path, given, scratch, progress) for path in notebooks() if path.stem not in TUTORIALS]
        record = {
            "parameters": {"plant": Path(source).name, **values},
            "versions": {"python": platform.python_version(), **{package: version(package) for package in PACKAGES}},
            "machine": {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()},
            "plant": plain_fields(study.plant),
        }
        record = json.loads(to_json(record))
        disk.write(draft / "record.json", json.dumps(record, indent=1) + "\n")
        try:
            disk.write(draft / "report.html", _report(executed, record))
        except Exception as error:  # whatever broke in nbconvert or the typesetting, the figures took minutes
            disk.write(draft / "report.html", "<!DOCTYPE html>\n<p>The report of this run could not be made.</p>\n")
            _publish(draft, folder, scratch / "old")
            raise errors.FmjsError(f"The figures and tables are in {out}, but the report failed: {error!r}") from error
        _publish(draft, folder, scratch / "old")
    return folder


def _report(executed: list[Any], record: dict[str, Any]) -> str:
    from .report import html_report

    return html_report(executed, record)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic | tuple | list) else value


def execute(path: Path, parameters: dict[str, Any], scratch: Path, progress: bool) -> Any:
    """The notebook with its outputs, run in the folder `scratch`."""
    import papermill
    from nbclient.exceptions import DeadKernelError

    if progress:
        print(f"Running {path.stem}", file=sys.stderr, flush=True)
    try:
        return papermill.execute_notebook(
            str(path).replace("{", "{{").replace("}", "}}"),  # papermill fills a path in as a template
            None,
            parameters,
            kernel_name="python3",
            cwd=str(scratch),
            progress_bar=progress and sys.stderr.isatty(),
            # Jupyter interrupts a kernel in order to shut it down, and a busy kernel logs that as an error.
            extra_arguments=["--IPKernelApp.log_level=CRITICAL", "--HistoryManager.enabled=False"],
        )
    except papermill.PapermillExecutionError as error:
        kind = getattr(errors, error.ename, errors.FmjsError)
        cause = error.evalue if kind is not errors.FmjsError else f"{error.ename}: {error.evalue}"
        raise kind(f"{path.stem} failed, and no output was changed. {cause}") from error
    except DeadKernelError as error:
        raise errors.FmjsError(f"The kernel died in {path.stem}, and no output was changed.") from error


def _publish(draft: Path, folder: Path, backup: Path) -> None:
    """Move the new files in, and on any failure put the old ones back. Other files in `folder` stay."""
    moved: list[tuple[Path, Path]] = []
    backup.mkdir()
    try:
        for k, file in enumerate(sorted(path for path in draft.rglob("*") if path.is_file())):
            target, old = folder / file.relative_to(draft), backup / str(k)
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.exists():
                shutil.copy2(target, old)
            moved.append((target, old))
            os.replace(file, target)
    except BaseException as error:
        for target, old in moved:
            if old.exists():
                os.replace(old, target)
            else:
                target.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise errors.PlantError(f"The output cannot be written, and was not changed: {error}") from None
        raise
