"""Runs as animations: one alone, or several controllers on the sequence of modes that breaks one of them."""

import base64
import html
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.simulation.worst_case import WorstCase
from fmjs_core.beyond.support import disk
from fmjs_core.errors import PlantError

from ..fairness import is_the_arm
from .regions import plot_regions
from .style import BOUND, COLOURS, GREY, RED, with_paths

AFTERWARDS = 20  # steps, in the start's most likely modes, after the sequence has ended
MILLISECONDS = 350


@dataclass(frozen=True)
class Animation:
    """A GIF that shows itself in a notebook."""

    gif: bytes
    description: str

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{base64.b64encode(self.gif).decode()}"
        return f'<img src="{source}" alt="{html.escape(self.description)}" style="max-width:100%">'

    def __repr__(self) -> str:
        return f"<{self.description}>"

    def save(self, folder: disk.Location, name: str) -> None:
        disk.check_that_it_is_free(path := Path(folder, f"{name}.gif"), disk.is_signed, "animation")
        disk.write(path, self.gif)


def animate(designs: dict[str, Design], case: WorstCase) -> Animation:
    """Each design from the case's start, on its modes and then on random ones. The paper's arm is drawn as an arm."""
    plant = case.run.plant
    modes = [*case.modes, *simulate(plant, mode0=case.modes[-1], x0=case.x0, steps=AFTERWARDS, runs=1).mode[0, 1:]]
    theta = None if case.theta is None else case.theta[np.minimum(np.arange(len(modes) - 1), len(case.theta) - 1)]
    runs = [simulate(design, case.x0, runs=1, modes=modes, theta=theta) for design in designs.values()]
    gif = _gif(designs, runs, is_the_arm(plant), MILLISECONDS)
    return Animation(gif, f"{' and '.join(designs)} on the same sequence of modes")


def animate_run(design: Design, runs: Runs, arm: bool = False) -> Animation:
    """The first of the runs in its region. With `arm`, the first state is also drawn as the angle of an arm."""
    gif = _gif({design.plant.name: design}, [with_paths(runs)], arm, MILLISECONDS // 2)
    return Animation(gif, f"A run of {design.plant.name}")


def _gif(designs: dict[str, Design], runs: list[Runs], is_arm: bool, milliseconds: int) -> bytes:
    if runs[0].plant.states < 2:
        raise PlantError("The animation needs at least two states.")
    modes = runs[0].mode[0].tolist()
    height, rows = (6.2, [0.75, 1]) if is_arm else (3.6, [1])
    figure = Figure(figsize=(3.8 * len(designs), height), dpi=90, layout="constrained")
    grid = figure.subplots(len(rows), len(designs), squeeze=False, height_ratios=rows)
    canvas, frames, heading = FigureCanvasAgg(figure), [], figure.suptitle("")
    regions = [design.outline(i) for design in designs.values() if design.certificate.has_a_region for i in set(modes)]
    outlines = np.vstack([*regions, *(run.x[0, :1, :2] if regions else run.x[0, :, :2] for run in runs)])
    room = 0.075 * np.ptp(outlines, axis=0)
    limits = np.column_stack([outlines.min(axis=0) - room, outlines.max(axis=0) + room])
    for k in range(len(modes) - 1):
        for (name, design), run, column in zip(designs.items(), runs, grid.T):
            _draw_plane(column[-1], design, run, k, limits)
            if is_arm:
                _draw_arm(column[0], design, run, k)
            status, colour = _status(design, run, k)
            column[0].set_title(f"{name}\n{status}", color=colour, fontsize="medium", parse_math=False)
        projected = ", projected on two states" if runs[0].plant.states > 2 else ""
        heading.set_text(f"step {k}, mode {modes[k] + 1}{projected}")
        frames.append(frame_of(canvas))
    return as_a_gif(frames, milliseconds)


def frame_of(canvas: FigureCanvasAgg) -> Image.Image:
    canvas.draw()
    canvas.figure.set_layout_engine("none")  # so that the panels stay where they are
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def as_a_gif(frames: list[Image.Image], milliseconds: int) -> bytes:
    out = io.BytesIO()
    durations = [milliseconds] * (len(frames) - 1) + [5 * MILLISECONDS]
    frames[0].save(
        out, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0, comment=disk.SIGNATURE
    )
    return out.getvalue()


def _status(design: Design, run: Runs, k: int) -> tuple[str, str]:
    if run.plant.breaks_bounds(run.x[0, : k + 1]):
        return "has broken a state bound", RED
    if not design.certificate.has_a_region:
        return "within the bounds, with no guarantee", "black"
    inside = run.inside[0, : k + 1]
    if inside.all():
        return "within its region and the bounds", "black"
    return "has left its region" if inside[0] else "started outside its region", RED


def _draw_plane(ax: Any, design: Design, run: Runs, k: int, limits: Any) -> None:
    ax.clear()
    ax.set(xlim=limits[0], ylim=limits[1])
    plot_regions(design, int(run.mode[0, k]), terminal=False, start=False, legend=False, ax=ax)
    ax.plot(*run.x[0, : k + 1, :2].T, "o-", color="black", markersize=2.5, linewidth=1)
    ax.plot(*run.x[0, k, :2], "o", color=_status(design, run, k)[1], markersize=7)


def _draw_arm(ax: Any, design: Design, run: Runs, k: int) -> None:
    """It hangs down at the angle 0, and the ball's area goes with the mode's inertia."""
    ax.clear()
    angle, mode = run.x[0, k, 0], run.mode[0, k]
    swept, tip = np.linspace(0, angle, 60), (np.sin(angle), -np.cos(angle))
    ax.plot(0.3 * np.sin(swept), -0.3 * np.cos(swept), color=GREY, linewidth=0.8)
    for bound in filter(np.isfinite, [*run.plant.x_max[:1], *run.plant.x_min[:1]]):
        ax.plot([0, 1.25 * np.sin(bound)], [0, -1.25 * np.cos(bound)], **BOUND)
    ax.plot([0, tip[0]], [0, tip[1]], "o-", color=GREY, linewidth=3, markersize=5)
    ax.plot(*tip, "o", color=COLOURS.get(design.method, GREY), markersize=24 * np.sqrt(_inertias(run.plant)[mode]))
    ax.text(0, -1.42, f"torque {run.u[0, k, 0]:+.0f} N m", ha="center", fontsize="small")
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.5, 1.3), aspect="equal")
    ax.set_axis_off()


def _inertias(plant: Plant) -> Array:
    """[mode]: as shares of the largest, from how much speed a torque gives."""
    x, u = plant.origin, np.ones(plant.inputs)
    gained = np.abs([plant.step(x, u, mode)[1] - plant.step(x, 0 * u, mode)[1] for mode in range(plant.modes)])
    return np.asarray(gained.min() / gained) if gained.all() else np.ones(plant.modes)
