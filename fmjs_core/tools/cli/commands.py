"""What each command of `fmjs` does. Each returns its exit code."""

import os
import subprocess
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import fmjs_core as fmjs
from fmjs_core.beyond.design.controller import outside_region
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.design.saving import check_where_to_save
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import unknown
from fmjs_core.beyond.support.progress import REPRODUCING
from fmjs_core.errors import PlantError

from ..plant_files.plant_file import KEYS
from ..plant_files.text import to_json
from ..study import notebooks
from ..study.settings import PARAMETERS
from ..values import parse_numbers, parse_value


def reproduce(arguments: Namespace) -> int:
    parameters = _named(arguments.parameter, "parameter", [name for name in PARAMETERS if name != "out"])
    fmjs.reproduce(arguments.out, only=arguments.only, **parameters)
    if REPRODUCING not in os.environ:
        print(f"Wrote the figures, the tables and report.html to {arguments.out}")
    return 0


def lab(arguments: Namespace) -> int:
    folder = disk.as_path(arguments.dir or ("fmjs-notebooks" if notebooks.INSTALLED else notebooks.FOLDER))
    copied = notebooks.copy_notebooks(folder)
    print(f"The notebooks are in {folder}: {len(copied)} copied, and the others left as they were.", flush=True)
    if arguments.copy_only:
        return 0
    options = ["--no-browser", *arguments.jupyter] if arguments.no_browser else arguments.jupyter
    with notebooks.own_kernel(), subprocess.Popen([sys.executable, "-m", "jupyterlab", *options], cwd=folder) as server:
        try:
            while True:
                with suppress(KeyboardInterrupt):  # JupyterLab gets it too, and asks whether to stop
                    return server.wait()
        finally:
            server.terminate()


def design(arguments: Namespace) -> int:
    _check_plot(arguments)
    if arguments.out and Path(arguments.out).resolve() == Path(arguments.plant).resolve():
        raise PlantError("--out names the plant file itself, which would be lost.")
    if arguments.out:
        check_where_to_save(arguments.out)
    result = fmjs.synthesize(_plant(arguments), **_options(arguments))
    if arguments.out:
        result.save(arguments.out)
    report, plant = result.verify(), result.plant
    facts = {name: getattr(result, name) for name in ("method", "guarantee", "premises", "K")}
    if arguments.json:
        facts |= {"names": plant.labels, "target": plant.target, "holding_input": plant.holding_input}
        facts["area"] = [result.area(mode) for mode in range(plant.readings)]
        if plant.x0 is not None:
            bound = result.start_cost_bound()
            facts |= {"holds_x0": result.holds_start(), "cost_bound": bound}
    risk = [fmjs.risk(result)] if result.guarantee == "mean-square" else []
    facts["risk"] = risk[0].records() if risk else None
    shown = result.overview(), replace(report, notes=tuple(plant.model_notes())), *risk
    _print(arguments, {**facts, **_report(report)}, *shown)
    _plot(arguments, result)
    return 0


def verify(arguments: Namespace) -> int:
    _check_plot(arguments)
    loaded = fmjs.load_design(arguments.file)
    report = loaded.verify()
    facts, shown = _report(report), list[Any]([report.details() if arguments.all else report])
    if arguments.margin and report.ok:
        shown.append(margin := fmjs.probability_margin(loaded))
        facts["margin"] = {name: getattr(margin, name) for name in ("certificate", "stability", "terminal_gains")}
    if arguments.search and report.ok:
        shown.append(case := fmjs.worst_case(loaded))
        names = ("found", "x0", "modes", "theta", "probability", "w", "readings", "error")
        facts["worst_case"] = {name: getattr(case, name) for name in names}
    _print(arguments, facts, *shown)
    if report.ok:
        _plot(arguments, loaded)
    return 0 if report.ok else 1


def simulate(arguments: Namespace) -> int:
    _check_plot(arguments)
    loaded = fmjs.load_design(arguments.file)
    if not (report := loaded.verify()).ok:
        raise fmjs.FmjsError(f"{arguments.file} is not simulated, since it {report.verdict}. See `fmjs verify`.")
    start = {"x0": arguments.x0 and parse_numbers("x0", " ".join(arguments.x0)), "mode0": arguments.mode0}
    plant = loaded.plant.replace(**{name: value for name, value in start.items() if value is not None})
    if plant.x0 is None:
        raise PlantError("--x0 is needed: the plant has no start of its own.")
    loaded = Design(loaded.certificate, plant=plant)
    for mode in (mode for mode in plant.first_readings if not loaded.contains(plant.x0, mode)):
        raise outside_region(plant, "x0", plant.x0, mode)
    workers = 1 if arguments.workers is None else arguments.workers
    texts = {"w": arguments.w, "error": arguments.error, "P": arguments.true_p}
    met = {name: parse_value(name, text) for name, text in texts.items() if text}
    keep = "paths" if arguments.plot else "summary"
    runs = fmjs.simulate(loaded, keep=keep, workers=workers, **met, **_batch(arguments))
    clean = not runs.left_region.any() and not runs.violations.any()
    _print(arguments, {"ok": clean, **runs.summary(), "heavy_tailed": runs.heavy_tailed}, runs)
    _plot(arguments, loaded, runs)
    return int(arguments.strict and not clean)


def export_c(arguments: Namespace) -> int:
    written = fmjs.export_c(fmjs.load_design(arguments.file), arguments.out, arguments.name, quiet=True)
    print("Wrote", *written)
    print(written.size)
    return 0


def export_matlab(arguments: Namespace) -> int:
    print("Wrote", fmjs.export_matlab(fmjs.load_design(arguments.file), arguments.out, arguments.name))
    return 0


def sweep(arguments: Namespace) -> int:
    from matplotlib.figure import Figure

    from ..view.figures import check_where_to_plot, render
    from ..view.maps import plot_sweep

    grid = {name: parse_numbers(name, values) for name, values in _named(arguments.vary).items()}
    places = {name: getattr(arguments, name) for name in ("out", "workers", "dask")}
    quantities, kinds = ("feasibility", "area"), ("png", "pdf")
    check_where_to_plot(*(Path(arguments.out, f"{quantity}.{kind}") for quantity in quantities for kind in kinds))
    result = fmjs.sweep(_plant(arguments), grid, **places, **_batch(arguments), **_options(arguments))
    for quantity in quantities:
        figure = Figure(figsize=(5.5, 4), layout="constrained")
        plot_sweep(result, quantity, ax=figure.subplots())
        for kind in kinds:
            disk.write(Path(arguments.out, f"{quantity}.{kind}"), render(figure, kind))
    _print(arguments, result.rows, result, f"Wrote sweep.csv and the maps to {arguments.out}")
    return 0


def _named(pairs: list[list[str]], kind: str = "", known: Any = None) -> dict[str, Any]:
    values: dict[str, str] = {}
    for name, text in pairs:
        if known is not None and name not in known:
            raise unknown(kind, name, known)
        if name in values:
            raise PlantError(f"{name} is given twice.")
        values[name] = text
    return values


def _plant(arguments: Namespace) -> fmjs.Plant:
    fields = {name: parse_value(name, text) for name, text in _named(arguments.parameter, "plant field", KEYS).items()}
    layout = {name: getattr(arguments, name) for name in ("mode_axis", "transpose_p", "struct")}
    return fmjs.load_plant(arguments.plant, variables=_named(arguments.variable), **layout, **fields)


def _options(arguments: Namespace) -> dict[str, Any]:
    names = (
        "method",
        "guarantee",
        "premises",
        "sigma",
        "cost_limit",
        "horizon",
        "solver",
        "sectors",
        "law",
        "op3_weight",
        "effort",
    )
    lists = {
        name: parse_value(name, text) for name in ("gains", "cap", "resolution") if (text := getattr(arguments, name))
    }
    return {**{name: getattr(arguments, name) for name in names}, **lists, "hold_x0": not arguments.no_hold_x0}


def _batch(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("runs", "steps", "seed")}


def _report(report: fmjs.Report) -> dict[str, Any]:
    claims = {name: getattr(report, name) if report.ok else None for name in ("guaranteed", "not_guaranteed")}
    conditions = [{**asdict(condition), "ok": condition.ok} for condition in report.conditions]
    return {"ok": report.ok, **claims, "notes": report.notes, "conditions": conditions}


def _print(arguments: Namespace, facts: Any, *shown: Any) -> None:
    print(to_json(facts) if arguments.json else "\n\n".join(map(str, shown)))


def _check_plot(arguments: Namespace) -> None:
    if arguments.plot and Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise PlantError(f"--plot must name a .png, .pdf or .svg file, found {arguments.plot!r}.")
    if arguments.plot:
        disk.check_that_it_is_free(arguments.plot, disk.is_signed, "plot")


def _plot(arguments: Namespace, shown: fmjs.Design, runs: fmjs.Runs | None = None) -> None:
    if not arguments.plot:
        return
    from ..view.dashboard import Dashboard
    from ..view.figures import regions_figure, render

    if runs is None:
        figure = regions_figure([shown]).figure
    else:
        dashboard = Dashboard()
        dashboard.draw(shown.plant, shown, runs, (0, 1))
        figure = dashboard.figure
    disk.write(arguments.plot, render(figure, Path(arguments.plot).suffix.lower()[1:], 200))
