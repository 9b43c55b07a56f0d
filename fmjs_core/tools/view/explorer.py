"""The live explorer: sliders that redesign the controller as they move."""

import html
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import ipywidgets as widgets
import numpy as np
from IPython.display import DisplayHandle, display

from fmjs_core.arrays import Array, show
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.appraisal import with_another_start
from fmjs_core.beyond.search.kinds import first_request, fixed_premises, is_past_the_rules, with_first_ranges
from fmjs_core.beyond.search.options import NAMED, checked_options, names_neither
from fmjs_core.beyond.search.search import designed
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.support.checks import integer
from fmjs_core.beyond.support.progress import report_stage, ticking
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import FmjsError, PlantError

from ..fairness import cost_left
from .canvas import Canvas
from .command import PAPER, can_be_compared, design_command, python_for, python_to_show, reproduce_command
from .dashboard import Dashboard
from .scene import Frame, Scene
from .sliders import Setting, Sliders
from .tubes import tube_of_the_start
from .worker import Worker

HEAD_START = 0.05  # seconds for the browser to paint the picture, before the numbers follow
#: A region this many times as large as the runs, in the direction of their start, is not fitted into the picture.
DWARFS = 25
STEPS, MOST_STEPS = 60, 960
SETTLED = 0.01  # the share of the cost that as many steps again could add, if the runs stayed where they end
#: The options of `synthesize` that a command can give.
IN_COMMANDS = (
    *("method", "guarantee", "premises", "hold_x0", "sectors", "law", "resolution"),
    *("gains", "sigma", "cost_limit", "horizon", "cap", "solver", "op3_weight"),
)


@dataclass(frozen=True)
class _Made:
    """The last design that was found."""

    design: Design
    key: str  # of its setting

    @cached_property
    def verdict(self) -> str:
        """It does not depend on the start, and can take seconds."""
        return self.design.verify().verdict


class Explorer:
    """Sliders that redesign the controller as they move. Show it as the last line of a notebook's cell.

    One background thread does the work and always takes the newest setting. A slow design shows its progress, and
    the next move cancels it.

    Parameters
    ----------
    plant : Plant
    runs, steps, seed : int
        Of the runs on display. By default they last until they have settled.
    **options
        Those of `synthesize`, for any method but online MPC. By default the region is shaped to hold the start only if
        the largest region misses the plant's own. The method defaults to the paper's, or to "auto" for a plant with
        equations on which the paper's gives no runs.

    Attributes
    ----------
    design : Design or None
    runs : Runs or None
        Those on display.
    message : str
        Why there are none.

    Examples
    --------
    >>> explorer = fmjs.Explorer(fmjs.robot_arm())
    >>> explorer.sliders.P[0][3].value = 0.5
    >>> explorer.wait()
    True
    >>> float(explorer.design.plant.P[0, 3])
    0.5
    """

    def __init__(self, plant: Plant, runs: int = 100, steps: int | None = None, seed: int = 0, **options: Any) -> None:
        self._batch: dict[str, Any] = {
            "runs": integer("runs", runs, 1),
            "steps": STEPS if steps is None else integer("steps", steps, 1),
            "seed": integer("seed", seed, 0),
        }
        self._until_settled = steps is None
        self.design: Design | None = None
        self.runs: Runs | None = None
        self.message, self.seconds = "", 0.0
        self._plant = plant = with_first_ranges(plant)
        self._made: _Made | None = None
        self._ghost: tuple[int, Design | None] = (-1, None)  # the move, and the design before it
        self._picture: Any = None
        self._stills: list[DisplayHandle] = []
        self._worker = Worker(self._work, self._progress)
        with ticking("Opening the explorer", options.get("progress", True), at_once=True):
            self._open(plant, options)
            report_stage("simulating and verifying")
            self._update(self.sliders.state())

    def _open(self, plant: Plant, options: dict[str, Any]) -> None:
        """Make the first design, and the controls and the picture that suit it."""
        asked = {name: options.get(name, usual) for name, usual in PAPER.items()}
        if names_neither(options):
            options["method"] = "auto" if _needs_more_than_the_paper(plant) else "dpo"
        request, method = first_request(plant, **options), checked_options(plant, **options).method
        if method.solves_online:
            quick = ", ".join(repr(name) for name, each in NAMED.items() if not each.solves_online)
            raise PlantError(
                f"{request.method.certificate.label} is too slow to explore. Use one of the methods {quick}."
            )

        problem, first = request.posed(), None
        premises = fixed_premises(method, plant) or request.premises
        options |= {"method": method.name, "guarantee": request.guarantee, "premises": premises}
        with suppress(FmjsError):  # the display will say why there is no design
            first = _designed(plant, {"hold_x0": False, **options})
        if plant.x0 is None:
            target = plant.target[plant.mode0]
            half_way = target + problem.scales.T[:, 0] / 2
            outside = first is not None and not first.contains(half_way, first.plant.first_reading)
            plant = plant.replace(
                x0=(target + first.boundary(first.plant.first_reading, 1)[0]) / 2 if first and outside else half_way
            )
        options.setdefault("hold_x0", first is not None and not Design(first.certificate, plant=plant).holds_start())
        is_shown = not options["hold_x0"]
        if options["hold_x0"]:  # the picture must fit the design that it shows
            with suppress(FmjsError):
                first, is_shown = _designed(plant, options), True
        reach, zoomed = self._view(plant, first, 3 * np.linalg.norm(problem.scales.T, axis=1))
        self._scene, self._canvas = Scene(reach, zoomed), Canvas(lambda point: self.sliders.move_start(point))
        typical, pair = (
            np.r_[30 * problem.scales.unit, 3 * problem.scales.u_scale],
            _pair_to_show((np.asarray(plant.x0) - plant.origin) / reach),
        )
        self.sliders = Sliders(plant, options, reach, typical, self._moved, pair, asked)
        if first is not None and is_shown:
            self._made = _Made(first, self.sliders.state().key())

        self.numbers, self._status = widgets.HTML(layout={"overflow": "auto"}), widgets.HTML()
        self._command = widgets.Textarea(layout={"width": "95%", "display": "none"}, rows=9)
        reset, export = widgets.Button(description="Reset"), widgets.Button(description="Reproduce this")
        reset.on_click(lambda _: self.reset())
        export.on_click(lambda _: self._show_command())
        buttons = widgets.HBox([reset, export, self._status], layout={"flex_flow": "row wrap"})
        self.widget = widgets.VBox([self.sliders.widget, buttons, self._command, self._canvas, self.numbers])

    @property
    def picture(self) -> Any:
        """The display as a PNG in an image widget. Once asked for, it is drawn at every move, which is slow."""
        if self._picture is None:
            self._dashboard, self._picture = Dashboard(), widgets.Image(format="png", layout={"max_width": "100%"})
            self._draw_picture()
        return self._picture

    def reset(self) -> None:
        """Put every control, and the axes, back."""
        self.sliders.reset()

    def wait(self, timeout: float | None = None) -> bool:
        """Block until the display shows the current setting. Returns False if `timeout` seconds pass first."""
        return self._worker.wait(timeout)

    def parameters(self) -> dict[str, Any]:
        """The current setting, as keywords for `reproduce`. The plant and its uncertainties are not among them."""
        given = {**self.sliders.fields(), **self._command_options(), **self._batch}
        return {name: np.asarray(value).tolist() for name, value in given.items()}

    def code(self) -> str:
        """A few lines of Python that give the numbers on display. Any file that they need is as for `command`."""
        state = self.sliders.state()
        making = python_for(self._plant, state.plant, self.sliders.fields(), self._options_to_write())
        return f"{making}\n{python_to_show(state.pair, self._batch)}"

    def command(self) -> str:
        """A command that makes the design on display.

        It is `fmjs reproduce`; or `fmjs design`, if the plant is uncertain or has equations, or a baseline fails.
        A plant that is not in the gallery is written to the working folder, under a name made from its content.
        """
        return self._command_that(self._can_be_reproduced())

    def _command_that(self, reproduces: bool) -> str:
        setting, options = self.sliders.state(), self._options_to_write()
        if reproduces:
            return reproduce_command(self._plant, self.sliders.fields(), options | self._batch)
        return design_command(setting.plant, options)

    def _can_be_reproduced(self) -> bool:
        plant = self.sliders.state().plant
        beyond_the_paper = plant.uncertainties() or self._plant.uncertainties() or self._plant.has_equations
        return not beyond_the_paper and can_be_compared(plant, self._options_to_write())

    def _options_to_write(self) -> dict[str, Any]:
        for name in (name for name in self.sliders.state().options if name.startswith("controller_")):
            raise PlantError(f"No command takes {name}. Use explorer.design.save(FILE).")
        return self._command_options()

    def _command_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.sliders.state().options.items() if name in IN_COMMANDS}

    def _ipython_display_(self) -> None:
        """The live widget; and apart from it a still, since a viewer shows only one form of each output."""
        display(self.widget)
        self._stills.append(display(self._still(), raw=True, display_id=True))

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        return {**self.widget._repr_mimebundle_(), **self._still()}

    def _still(self) -> dict[str, str]:
        return {"text/plain": "<Explorer>", "text/html": self._canvas.still_html(self.numbers.value)}

    def _show_command(self) -> None:
        """All of it can be pasted into a cell, so the command is a comment."""
        self._command.layout.display = None
        try:
            self._command.value = code = self.code()
            can_be_reproduced = self._can_be_reproduced()
            does = "runs six notebooks, for all the figures" if can_be_reproduced else "saves the design"
            self._command.value = f"{code}\n\n# Or in a shell, this {does}:\n# {self._command_that(can_be_reproduced)}"
        except FmjsError as error:
            self._command.value = f"# {error}"

    def _view(self, plant: Plant, design: Design | None, guess: Array) -> tuple[Array, bool]:
        """How far the picture and the start's sliders reach along each state, and if the region goes far beyond."""
        start = np.abs(np.asarray(plant.x0) - plant.origin)
        if design is None:
            unbounded = start.any() and (guess > DWARFS * start.max()).all()
            return np.full(len(start), 2.5 * start.max()) if unbounded else np.maximum(guess, 1.2 * start), False
        extent = np.max([design.extent(i) for i in range(plant.readings)], axis=0)
        paths = np.abs(simulate(design, plant.x0, runs=20, steps=self._batch["steps"], progress=False).x - plant.origin)
        travelled = np.maximum(np.median(paths.max(axis=1), axis=0), start)
        if travelled.any() and (extent > DWARFS * travelled)[start > 0 if start.any() else ...].all():
            return np.minimum(2.5 * np.where(travelled > 0, travelled, travelled.max()), 1.2 * extent), True
        return 1.2 * np.maximum(extent, start), False

    def _moved(self) -> None:
        self._worker.submit(self.sliders.state())
        self._command.layout.display = "none"

    def _progress(self, stage: str, seconds: float) -> None:
        self._status.value = f"<i>Designing: {html.escape(stage)}, {seconds:.0f} s. The next move cancels this.</i>"

    def _work(self, setting: Setting) -> None:
        try:
            self._update(setting)
        except Exception as error:  # in a thread, nobody would see it, and the old picture would stay
            self.design, self.runs, self.message = None, None, f"Unexpected failure: {error!r}"
            self._canvas.show([])
            self.numbers.value, self._status.value = html.escape(self.message), ""

    def _update(self, setting: Setting) -> None:
        began, plant, before = time.perf_counter(), setting.plant, self._made
        design, runs, message = None, None, ""
        try:
            design = self._design_for(setting)
            if design.holds_start():
                runs = self._runs_of(design)
            else:
                message = f"The start {show(np.asarray(plant.x0))} is outside the region, so nothing was run."
                message += plant.broken_bounds(np.asarray(plant.x0))
        except FmjsError as error:
            message = f"No design for this setting. {error}"
        if setting.afresh:
            self._scene.reset()
            self._ghost = setting.move, None
        elif before and self._ghost[0] != setting.move and (design is None or self._made is not before):
            self._ghost = setting.move, before.design
        self._frame = Frame(plant, design, runs, self._ghost[1], setting.pair, setting.input)
        self._canvas.show(self._scene.draw(self._frame))
        self.design, self.runs, self.message, self.seconds = design, runs, message, time.perf_counter() - began
        if self._worker.rests(HEAD_START):  # while a slider is dragged, only the picture follows it
            self._finish()

    def _runs_of(self, design: Design) -> Runs:
        """Their length only ever grows, like the axes."""
        runs = simulate(design, progress=False, **self._batch)
        while self._until_settled and runs.steps < MOST_STEPS and _stop_too_soon(design, runs):
            self._batch["steps"] *= 2
            runs = simulate(design, progress=False, **self._batch)
        return runs

    def _finish(self) -> None:
        design, message = self.design, self.message
        made, pair = self._made, self._frame.pair
        numbers = "" if design is None or made is None else _numbers(design, made.verdict, self.runs, pair).html()
        self.numbers.value = (f"<p><b>{html.escape(message)}</b></p>" if message else "") + numbers
        self._status.value = f"Drawn in {self.seconds:.2f} s" + (". See the message below." if message else "")
        if self._picture is not None:
            self._draw_picture()
        for still in filter(None, self._stills):
            still.update(self._still(), raw=True)

    def _draw_picture(self) -> None:
        frame = self._frame
        self._dashboard.draw(frame.plant, frame.design, frame.runs, frame.pair, frame.input)
        self._picture.value = self._dashboard.png()

    def _design_for(self, setting: Setting) -> Design:
        """Moving the start solves nothing, unless the design depends on it."""
        made, key = self._made, setting.key()
        if made is None or made.key != key or not _alike(made.design.plant, setting.plant, setting.options):
            made = self._made = _Made(_designed(setting.plant, setting.options), key)
        if made.design.plant is setting.plant:
            return made.design
        return Design(with_another_start(made.design.certificate, setting.plant))


def _needs_more_than_the_paper(plant: Plant) -> bool:
    """Whether the plant has equations, and the paper's method would open without runs on it."""
    if not (isinstance(plant, Plant) and plant.has_equations):
        return False
    if is_past_the_rules(plant):
        return True
    try:
        return not (_designed(plant, {"method": "dpo"}).holds_start() or plant.x0 is None)
    except FmjsError:
        return True


def _stop_too_soon(design: Design, runs: Runs) -> bool:
    """Whether they end on their plan, or still add to their cost."""
    if (plan := tube_of_the_start(design)) is not None and runs.steps <= plan.periods:
        return True
    return runs.steps * cost_left(runs) > SETTLED * runs.mean_cost


def _pair_to_show(start: Array) -> tuple[int, int]:
    """The first two states, unless the start, in widths of the picture, would look like the origin there."""
    if np.abs(start[:2]).max() >= np.abs(start).max() / DWARFS:
        return 0, 1
    furthest = int(np.abs(start).argmax())
    return furthest - 1, furthest


def _alike(plant: Plant, moved: Plant, options: dict[str, Any]) -> bool:
    """Whether two plants that differ only in their starts get the same design. A start can set the scales."""
    same_start = np.array_equal(np.asarray(plant.x0), np.asarray(moved.x0))
    if same_start or options["hold_x0"]:
        return same_start and (plant.mode0 == moved.mode0 or not options["hold_x0"])
    first, second = (first_request(each, **options).posed() for each in (plant, moved.replace(mode0=plant.mode0)))
    return first.scales.unit == second.scales.unit and np.array_equal(first.caps, second.caps)


def _designed(plant: Plant, options: dict[str, Any]) -> Design:
    """The explorer shows its own progress, and its own runs."""
    return designed(plant, finds_tolerable_share=False, **options | {"progress": False})


def _numbers(design: Design, verdict: str, runs: Runs | None, pair: tuple[int, int]) -> Table:
    facts = [f"verify(): {verdict}."]
    if runs is not None:
        facts.append(
            f"Mean cost {runs.mean_cost:.4g} ± {runs.cost_half_width:.2g} (95%), "
            f"bound {design.start_cost_bound():.4g}. Of {len(runs)} runs, "
            f"{runs.left_region.sum()} left the region, {np.count_nonzero(runs.violations)} broke a bound or "
            f"had an input clipped, and {runs.diverged.sum()} diverged."
        )
        facts += runs.caveats()
    return replace(design.by_mode(pair), notes=[" ".join(facts), *design.notes])
