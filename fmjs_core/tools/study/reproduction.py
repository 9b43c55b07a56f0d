"""`fmjs reproduce`: run the notebooks through papermill, and publish what they write all at once."""

import hashlib
import json
import os
import platform
import shutil
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.progress import REPRODUCING
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError, warn

from ..plant_files.plant_file import gallery, save_plant
from ..plant_files.text import to_json
from ..values import parse_list
from .entrants import INSTEAD
from .execution import execute, read_notebook
from .notebooks import notebooks, own_kernel
from .results import (
    EARLIER,
    Finished,
    check_that_nothing_is_lost,
    earlier_record,
    forget_unfinished,
    outputs_of,
    publish,
)
from .study import Study

PACKAGES = (
    "fmjs",
    "numpy",
    "scipy",
    "cvxpy",
    "clarabel",
    "casadi",
    "daqp",
    "python-flint",
    "matplotlib",
    "papermill",
    "nbconvert",
    "ipywidgets",
)
NUMBERS = (1, 2, 3, 4, 5, 6)  # of the notebooks with the paper's results
OF_THE_METHOD = (2, 4, 6)  # these are about DPO-MPC itself, whatever is compared


def reproduce(out: disk.Location = "figures", progress: bool = True, *, only: Any = None, **parameters: Any) -> Path:
    """Run notebooks 1 to 6, and write Fig. 1-6, Table 1, their data, record.json and report.html.

    After a stop or a failure, the same call runs only the notebooks that had not finished. Called from a notebook that
    it is running itself, it does nothing.

    Parameters
    ----------
    out : path
        A folder. No result in it changes unless every notebook succeeds.
    progress : bool
    only : sequence of int, optional
        The notebooks to run, such as ``[3, 5]``.
    **parameters
        The notebooks' own; see `Study`.

    Returns
    -------
    Path
        The folder.
    """
    from fmjs_core.lmi.solver import require

    def say(text: str) -> None:
        if progress:
            print(text, file=sys.stderr, flush=True)

    folder = disk.as_path(out).resolve()
    if REPRODUCING in os.environ:
        say("This call is skipped, since fmjs reproduce is already running this notebook.")
        return folder
    study = Study(**parameters)
    require(study.solver)
    numbers = _chosen(only, study)
    to_run = {path.stem: read_notebook(path, study.is_the_arm) for path in (notebooks()[k - 1] for k in numbers)}
    check_that_nothing_is_lost(folder, [file for notebook in to_run.values() for file in outputs_of(notebook, folder)])
    if numbers != [1]:
        _look_ahead(study)
    word = "notebooks" if len(numbers) > 1 else "notebook"
    say(f"Running {word} {', '.join(map(str, numbers))} from {notebooks()[0].parent}")
    with disk.scratch_for(folder) as scratch, own_kernel(**{REPRODUCING: "1"}):
        given, draft, executed, written = _notebook_parameters(study, scratch), scratch / "draft", [], {}
        draft.mkdir()
        for name, notebook in to_run.items():
            finished = Finished(folder, name, _key(notebook, given, study))
            if (result := finished.executed()) is None:
                say(f"Running {name}")
                (files := scratch / name / "files").mkdir(parents=True)
                result = execute(name, notebook, given | {"out": str(files)}, scratch, progress)
                finished.keep(files.parent, result)
            else:
                say(f"Taking {name} from the run that was stopped")
            shutil.copytree(finished.files, draft, dirs_exist_ok=True)
            executed.append(result)
            written[name] = list(finished.sizes())
        record, outdated = _record(study, given, written, folder)
        disk.write(draft / "record.json", json.dumps(record, indent=1) + "\n")
        failure = _write_report(draft / "report.html", executed, record)
        publish(draft, folder, scratch / "old", outdated)
        forget_unfinished(folder)
    if outdated:
        say(f"{len(outdated)} files of an earlier run do not belong to this one, and are now in {folder / EARLIER}")
    if failure is not None:
        raise FmjsError(f"The figures and tables are in {out}, but the report failed: {failure!r}") from failure
    return folder


def _chosen(only: Any, study: Study) -> list[int]:
    """The numbers of the notebooks to run."""
    if only is None:
        if study.obstacle:
            warn(f"{study.obstacle} So notebooks 2, 4 and 6, which are about that method, are left out.")
        return [k for k in NUMBERS if not (study.obstacle and k in OF_THE_METHOD)]
    words = [str(entry) for entry in parse_list(only) or []]
    if not words or not {word.lstrip("0") for word in words} <= set(map(str, NUMBERS)):
        raise PlantError(f"only must be numbers of notebooks from 1 to 6, such as 3,5. Found {only!r}.")
    numbers = sorted(set(map(int, words)))
    if study.obstacle and set(numbers) & set(OF_THE_METHOD):
        raise PlantError(f"{study.obstacle} Notebooks 2, 4 and 6 are about that method, so choose from 1, 3 and 5.")
    return numbers


def _look_ahead(study: Study) -> None:
    """One design takes seconds, and the notebooks take minutes. So say now if the paper's method will not do."""
    if study.obstacle or study.settings.methods is not None:
        return
    try:
        holds_start = study.design().holds_start()
    except (InfeasibleError, SolverError) as error:
        raise type(error)(f"The paper's method has no design for this plant. {error} {INSTEAD}") from error
    if not holds_start:
        warn(
            "The region of DPO-MPC does not hold the start, so its runs will have no guarantee. Give another x0, or "
            "add a method that reaches further, as in `-p methods dpo,empc,auto`."
        )


def _notebook_parameters(study: Study, scratch: Path) -> dict[str, Any]:
    """The parameters as plain values. The kernel works in another folder, so files go by their whole paths."""
    values = {name: _plain(value) for name, value in vars(study.settings).items() if name not in ("methods", "plane")}
    source = study.settings.plant or "robot_arm"
    if isinstance(source, Plant):
        save_plant(source, source := scratch / "plant.json")
    values["plant"] = source if source in gallery() and not Path(source).is_file() else _whole_path(source)
    methods = []
    for entry, entrant in zip(study.settings.methods or (), study.entrants):
        if not (entrant.is_a_file or isinstance(entry, str)):
            raise PlantError(
                f"methods: reproduce takes names and files, so {entrant.name} cannot reach its notebooks. "
                "Save the design, or add it to `designs` in notebook 5."
            )
        methods.append(_whole_path(entry) if entrant.is_a_file else entry)
    plane = None if study.settings.plane is None else list(study.plane)
    return values | {"methods": methods or None, "plane": plane, "runs": values["runs"] if study.has_own_runs else None}


def _whole_path(path: disk.Location) -> str:
    return str(disk.as_path(path).resolve())


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic | tuple | list) else value


def _key(notebook: Any, given: dict[str, Any], study: Study) -> str:
    """A hash of all that a notebook's results depend on. One that compares nothing does not depend on the methods."""
    sources = [cell.source for cell in notebook.cells]
    ignored = {"plant", "out", *([] if any("study.designs(" in source for source in sources) else ["methods"])}
    values = {name: value for name, value in given.items() if name not in ignored}
    saved = [Path(entry) for entry, entrant in zip(values.get("methods") or (), study.entrants) if entrant.is_a_file]
    digest = hashlib.sha256(repr([sources, values, to_json(study.plant.plain_fields()), _versions()]).encode())
    for path in [*saved, *sorted(Path(__file__).parents[2].rglob("*.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{package: version(package) for package in PACKAGES}}


def _record(
    study: Study, given: dict[str, Any], written: dict[str, list[str]], folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """The record of this run, and the files of the last one that would pass for its results.

    On the same plant, the results of the notebooks that were not run stay, and the record keeps their parameters.
    """
    parameters = {name: value for name, value in given.items() if name != "out"}
    parameters |= {"plant": Path(given["plant"]).name, "runs": study.settings.runs}
    parameters["methods"] = given["methods"] and [Path(entry).name for entry in given["methods"]]
    machine = {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()}
    facts = {"parameters": parameters, "versions": _versions(), "machine": machine, "plant": study.plant.plain_fields()}
    record, before, outdated = json.loads(to_json(facts)), earlier_record(folder), []
    record["notebooks"] = {name: {"files": files} for name, files in written.items()}
    for path in (notebooks()[k - 1] for k in NUMBERS if before):
        try:
            found = outputs_of(read_notebook(path), folder)
        except PlantError:  # a notebook that was not asked for may be broken
            continue
        if before["plant"] != record["plant"]:
            outdated += found
        elif path.stem in written:
            outdated += [file for file in found if not any(file in files for files in written.values())]
        elif found:
            record["notebooks"][path.stem] = {"files": found, "parameters": _parameters_of(path.stem, before)}
    return record, outdated


def _parameters_of(name: str, record: dict[str, Any]) -> Any:
    try:
        return record["notebooks"][name]["parameters"]
    except (KeyError, TypeError):
        return record["parameters"]


def _write_report(path: Path, executed: list[Any], record: dict[str, Any]) -> Exception | None:
    """Whatever breaks in nbconvert or the typesetting is handed back, since the figures took minutes."""
    try:
        from .report import html_report

        disk.write(path, html_report(executed, record))
    except Exception as error:
        disk.write(path, "<!DOCTYPE html>\n<p>The report of this run could not be made.</p>\n")
        return error
    return None
