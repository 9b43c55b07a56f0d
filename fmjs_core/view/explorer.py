"""The live explorer: sliders that redesign the controller as they move."""

import base64
import html
import json
import shlex
import threading
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ipywidgets as widgets
import numpy as np

from ..arrays import show
from ..checks import integer
from ..design.base import Design
from ..errors import FmjsError, PlantError
from ..files.plant_file import fingerprint, gallery, load_plant, save_plant
from ..methods import METHODS
from ..model.plant import Plant
from ..model.probabilities import with_chain
from ..simulation.runs import Runs
from ..simulation.simulator import simulate
from ..synthesis.attempt import posed
from ..synthesis.options import checked_request
from ..synthesis.synthesize import design_for
from ..tables import Table
from .dashboard import Dashboard
from .sliders import Sliders

FLAGS = ("method", "guarantee", "premises", "sectors", "law", "gains", "sigma", "cost_limit", "cap", "solver")


class Explorer:
    """Show it as the last line of a cell. `options` are those of `synthesize`.

    One background thread does the work and always takes the newest setting, so solves never queue.
    `design` and `runs` are those on display, or None where there are none, and `message` says why.
    """

    def __init__(self, plant: Plant, runs: int = 100, steps: int = 60, seed: int = 0, **options: Any) -> None:
        request = checked_request(plant, **options)
        if (kind := METHODS[request.method].design).solves_online:
            quick = ", ".join(repr(name) for name, method in METHODS.items() if not method.design.solves_online)
            raise PlantError(f"{kind.label} is too slow to explore. Use one of the methods {quick}.")
        self._plant = plant
        self._options = {**options, **{k: getattr(request, k) for k in ("method", "guarantee", "premises")}}
        self._batch = {
            "runs": integer("runs", runs, 1),
            "steps": integer("steps", steps, 1),
            "seed": integer("seed", seed, 0),
        }
        self.design: Design | None = None
        self.runs: Runs | None = None
        self.message, self.seconds = "", 0.0
        self._designed: tuple[str, Design] | None = None
        self._dashboard, self._lock, self._idle = Dashboard(), threading.Lock(), threading.Event()
        self._pending: tuple[dict[str, Any], tuple[int, int], int] | None = None
        self._idle.set()

        problem = posed(request)
        reach = 3 * np.linalg.norm(problem.T, axis=1)
        with suppress(FmjsError):  # the display will say why there is no design
            first = _designed(plant, self._options)
            reach = 1.2 * np.max([first.extent(i) for i in range(plant.readings)], axis=0)
        if plant.x0 is None:
            plant = plant.replace(x0=problem.T[:, 0] / 2)
        reach = np.maximum(reach, 1.2 * np.abs(np.asarray(plant.x0)))
        typical = np.r_[30 * problem.unit, 3 * problem.u_scale]
        self.sliders = Sliders(plant, self._options, reach, typical, self._request)

        self.picture = widgets.Image(format="png", layout={"width": "960px", "max_width": "100%"})
        self.numbers, self._status = widgets.HTML(), widgets.HTML()
        self._command = widgets.Textarea(layout={"width": "95%", "display": "none"}, rows=3)
        reset, export = widgets.Button(description="Reset"), widgets.Button(description="Reproduce this")
        reset.on_click(lambda _: self.reset())
        export.on_click(lambda _: self._show_command())
        buttons = widgets.HBox([reset, export, self._status])
        self.widget = widgets.VBox([self.sliders.widget, buttons, self._command, self.picture, self.numbers])
        self._update(*self._snapshot())

    def reset(self) -> None:
        self.sliders.reset()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the display shows the current setting."""
        return self._idle.wait(timeout)

    def parameters(self) -> dict[str, Any]:
        """The current setting, as keywords for `reproduce`; the plant is not among them."""
        fixed = {k: v for k, v in self._options.items() if k in ("gains", "sigma", "horizon", "solver")}
        setting = {**fixed, **self.sliders.setting(), **self._batch}
        return {name: np.asarray(value).tolist() for name, value in setting.items() if value is not None}

    def command(self) -> str:
        """The `fmjs reproduce` command for the current setting.

        A plant that is not in the gallery is written to the working folder, under a name made from its content. For
        an uncertain plant, which the paper's comparison does not take, the command is `fmjs design`.
        """
        setting = self._snapshot()[0]
        if (plant := self._plant_for(setting)).uncertainties():
            options = {**self._options, **{name: setting[name] for name in ("cost_limit", "guarantee", "premises")}}
            flags = [
                f"--{k.replace('_', '-')} {shlex.quote(_word(v))}"
                for k, v in options.items()
                if v is not None and k in FLAGS
            ]
            return f"fmjs design {_source(plant)} --no-hold-x0 {' '.join(flags)}"
        parameters = {"plant": _source(self._plant), **self.parameters()}
        words = {k: _word(v) for k, v in parameters.items()}
        return "fmjs reproduce --out explored " + " ".join(f"-p {k} {shlex.quote(v)}" for k, v in words.items())

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """The live widget, and a still for every viewer without a kernel."""
        png = base64.b64encode(self.picture.value).decode()
        still = f'<img src="data:image/png;base64,{png}" alt="A still of the explorer" style="max-width:100%">'
        return {**self.widget._repr_mimebundle_(), "text/plain": "<Explorer>", "text/html": still + self.numbers.value}

    def _show_command(self) -> None:
        try:
            self._command.value = self.command()
        except FmjsError as error:
            self._command.value = str(error)
        self._command.layout.display = None

    def _snapshot(self) -> tuple[dict[str, Any], tuple[int, int], int]:
        across, up = (control.value for control in self.sliders.pair)
        return self.sliders.setting() | self.sliders.uncertainty(), (across, up), self.sliders.input.value

    def _request(self) -> None:
        self._status.value, self._command.layout.display = "<i>Updating…</i>", "none"
        with self._lock:
            self._pending = self._snapshot()
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            with self._lock:
                job, self._pending = self._pending, None
                if job is None:
                    self._idle.set()
                    return
            try:
                self._update(*job)
            except Exception as error:  # in a thread, nobody would see it, and the old picture would stay
                self.design, self.runs, self.message = None, None, f"Unexpected failure: {error!r}"
                self.picture.value, self.numbers.value, self._status.value = (b"", html.escape(self.message), "")

    def _update(self, setting: dict[str, Any], pair: tuple[int, int], input: int) -> None:
        began = time.perf_counter()
        plant = self._plant_for(setting)
        design, runs, message = None, None, ""
        try:
            design = self._design_for(plant, setting)
            if design.holds_start():
                runs = simulate(design, progress=False, **self._batch)  # type: ignore[arg-type]
            else:
                message = f"The start {show(setting['x0'])} is outside the region, so nothing was run."
                message += plant.broken_bounds(np.asarray(setting["x0"]))
        except FmjsError as error:
            message = f"No design for this setting. {error}"
        self._dashboard.draw(plant, design, runs, pair, input)
        png, numbers = self._dashboard.png(), "" if design is None else _numbers(design, runs, pair).html()
        self.design, self.runs, self.message, self.seconds = (design, runs, message, time.perf_counter() - began)
        self.picture.value, self.numbers.value = (
            png,
            f"<p><b>{html.escape(message)}</b></p>" * bool(message) + numbers,
        )
        if self._pending is None:
            self._status.value = f"Drawn in {self.seconds:.2f} s" + (". See the message below." if message else "")

    def _plant_for(self, setting: dict[str, Any]) -> Plant:
        plant = with_chain(self._plant, np.array(setting["P"]), setting["width"])
        return plant.replace(
            **{name: setting[name] for name in ("u_max", "R", "x0", "mode0")}, **setting["disturbance"]
        )

    def _design_for(self, plant: Plant, setting: dict[str, Any]) -> Design:
        """The start is no part of the design here, so moving it shows where the region ends and solves nothing."""
        key = repr({name: value for name, value in setting.items() if name not in ("x0", "mode0")})
        if self._designed is None or self._designed[0] != key:
            options = {name: setting[name] for name in ("cost_limit", "guarantee", "premises")}
            self._designed = key, _designed(plant, {**self._options, **options, "hold_x0": False})
        return replace(self._designed[1], plant=plant)


def _designed(plant: Plant, options: dict[str, Any]) -> Design:
    """The explorer shows its own progress, and its own runs."""
    return design_for(checked_request(plant, **options | {"progress": False}), finds_share=False)


def _numbers(design: Design, runs: Runs | None, pair: tuple[int, int]) -> Table:
    facts = [f"verify(): {design.verify().verdict}."]
    if runs is not None:
        facts.append(
            f"Mean cost {runs.mean_cost:.4g} ± {runs.cost_half_width:.2g} (95%), "
            f"bound {design.start_cost_bound():.4g}. Of {len(runs)} runs, "
            f"{runs.left_region.sum()} left the region, {np.count_nonzero(runs.violations)} broke a bound or "
            f"had an input clipped, and {runs.diverged.sum()} diverged."
        )
        facts += runs.caveats()
    return replace(design.by_mode(pair), notes=[" ".join(facts), *design.notes])


def _word(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(np.asarray(value).tolist()).replace("Infinity", "inf")


def _source(plant: Plant) -> str:
    text = fingerprint(plant)
    for name in gallery():
        if fingerprint(load_plant(name)) == text:
            return name
    save_plant(plant, path := f"plant-{text[:8]}.json")
    return path
