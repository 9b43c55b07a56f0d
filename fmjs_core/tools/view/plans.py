"""Figures of a plan: its tube over time with the runs inside, and a film of one run."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.proof.tube import Tube
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.checks import integer
from fmjs_core.beyond.support.tables import Table

from .animation import Animation, as_a_gif, frame_of
from .figures import MAX_PANELS, Picture, panels, shared_legend
from .regions import plot_regions
from .style import BOUND, GREY, TUBE, label, time_axis, with_paths
from .tubes import tube_of_the_start

FRAMES, MILLISECONDS, LINES = 40, 80, 30


def plan_figure(design: Design, runs: Runs, states: Sequence[int] | None = None) -> Picture:
    """Each of these states and each input over time, with the tube of the plan if the plant's x0 has one."""
    plan, plant, runs, (period, time) = tube_of_the_start(design), design.plant, with_paths(runs), time_axis(runs)
    shown = range(plant.states) if states is None else [integer("states", k, 0, plant.states - 1) for k in states]
    signals = [*shown, *range(plant.states, plant.states + plant.inputs)][:MAX_PANELS]
    columns = 2 if len(signals) == 4 else 3
    figure, grid = panels(rows := -(-len(signals) // columns), columns, 0.7 + 1.7 * rows)
    bounds = np.hstack([plant.origin + plant.own_sides() * [[-1], [1]], [plant.u_min, plant.u_max]])
    low, high = np.clip(_tube(plan), *bounds) if plan else np.empty((2, 0))  # the runs are proved to keep to both
    paths = np.dstack([runs.x, np.concatenate([runs.u, runs.u[:, -1:]], axis=1)])[:LINES]
    for ax, k in zip(grid.flat, signals):
        if plan:
            ax.fill_between(period * np.arange(len(low)), low[:, k], high[:, k], label="proved tube", **TUBE)
            ax.axvline(period * plan.periods, color=GREY, linestyle=":", linewidth=1, label="the filter takes over")
        lines = ax.plot(period * np.arange(runs.steps + 1), paths[..., k].T, color="black", linewidth=0.3, alpha=0.5)
        lines[0].set_label("runs")
        for bound in filter(np.isfinite, bounds[:, k]):
            ax.axhline(bound, label="bound", **BOUND)
        ax.set_xlim(0, period * runs.steps)
        label(ax, time, plant.axis_labels[k])
    for ax in grid.flat[len(signals) :]:
        ax.set_visible(False)
    shared_legend(figure)
    table = [[k, plant.labels[j], low[k, j], high[k, j]] for j in signals for k in range(len(low))]
    return Picture(figure, Table("A plan's tube", ["sample", "signal", "lowest", "highest"], table))


def animate_plan(
    design: Design, runs: Runs, draw: Callable[[Axes, Array], None], pair: tuple[int, int] = (0, 1)
) -> Animation:
    """The first run. On the left, `draw(ax, x)` sketches the plant; on the right is the tube, in a pair of states."""
    plan, x, period = tube_of_the_start(design), with_paths(runs).x[0], time_axis(runs)[0]
    figure, ((sketch, plane),) = panels(1, 2, 3.2)
    figure.set_dpi(90)
    plot_regions(design, pair=pair, terminal=False, legend=False, ax=plane)
    (trail,), (dot,) = plane.plot([], [], color="black", linewidth=1), plane.plot([], [], "o", color="black")
    canvas, frames = FigureCanvasAgg(figure), []
    for k in np.unique(np.linspace(0, runs.steps, FRAMES).astype(int)).tolist():
        sketch.clear()
        draw(sketch, x[k])
        trail.set_data(*x[: k + 1, list(pair)].T)
        dot.set_data(*x[k : k + 1, list(pair)].T)
        stage = "on the plan" if plan and k < plan.periods else "in the region"
        stage = stage if runs.inside[0, min(k, runs.steps - 1)] else "with no guarantee"
        sketch.set_title(f"time {k * period:.2f}, {stage}", fontsize="medium")
        frames.append(frame_of(canvas))
    return Animation(as_a_gif(frames, MILLISECONDS), f"A run of {design.plant.name}")


def _tube(plan: Tube) -> list[Array]:
    """The lowest and the highest [sample, signal], for the states and then the inputs."""
    return [
        np.hstack([plan.path - plan.tube, _held(plan.inputs - plan.input_tube).min(axis=1)]),
        np.hstack([plan.path + plan.tube, _held(plan.inputs + plan.input_tube).max(axis=1)]),
    ]


def _held(inputs: Array) -> Array:
    """With the last period's again, for the last sample."""
    return np.vstack([inputs, inputs[-1:]])
