"""Plots of runs over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fmjs_core.arrays import Array
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.checks import integer, suggests_keywords

from .regions import FAR_BOUND
from .style import BLUE, BOUND, GREEN, GREY, RED, TUBE, axes, label, time_axis, with_paths

NEAR = 1.5  # if runs diverge, the picture reaches this many times as far as the bounds and the other runs
BEYOND = 10  # if every run diverges, the picture reaches this many times as far as their starts


@suggests_keywords
def plot_states(runs: Runs, state: int = 0, *, colour: str = BLUE, lines: int = 0, ax: Axes | None = None) -> Axes:
    """One state over time: the range of all runs, the middle 80%, the mean, and the first `lines` runs.

    A bound on this state is drawn if the runs come near it, and so is a target that is not 0. Runs that diverge leave
    the picture, and do not set its scale. With an observer, the first run's estimate is drawn with its error's band.

    Parameters
    ----------
    runs : Runs
    state : int
        Counted from 0.
    colour : str
    lines : int
        How many runs to draw one by one.
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    state, plant = integer("state", state, 0, runs.plant.states - 1), runs.plant
    ax, (period, time), middle = axes(ax), time_axis(runs), plant.origin[state]
    sides = plant.own_sides()[:, state]
    furthest = _bands(ax, runs, runs.x[:, :, state], runs.x_range[:, :, state], middle, sides, colour, lines, "default")
    for k, bound in enumerate((middle + sides * [-1, 1])[sides <= FAR_BOUND * furthest]):
        ax.plot([0, period * runs.steps], [bound, bound], label="_again" if k else "bound", **BOUND)
    for k, target in enumerate(np.unique(plant.target[:, state]) if plant.target.any() else ()):
        ax.plot([0, period * runs.steps], [target] * 2, ":", color=GREY, label="_again" if k else "target")
    if runs.estimate.size:
        estimate, error = runs.estimate[0, :, state], runs.estimate_error[0, :, state]
        times, band = period * np.arange(runs.steps), {"color": TUBE["color"], "zorder": 0}
        ax.fill_between(times, estimate - error, estimate + error, label="bound on the estimate's error", **band)
        ax.plot(times, estimate, "--", color=GREEN, linewidth=1, label="estimate in the first run", zorder=3)
        ax.plot(times, runs.x[0, :-1, state], color=RED, linewidth=0.8, label="true state in that run", zorder=3)
    label(ax, time, plant.axis_labels[state])
    return ax


@suggests_keywords
def plot_inputs(runs: Runs, input: int = 0, *, colour: str = BLUE, lines: int = 0, ax: Axes | None = None) -> Axes:
    """One input over time, as in `plot_states`, with its bounds.

    Parameters
    ----------
    runs : Runs
    input : int
        Counted from 0.
    colour : str
    lines : int
        How many runs to draw one by one.
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    input, plant = integer("input", input, 0, runs.plant.inputs - 1), runs.plant
    ax, (period, time), middle = axes(ax), time_axis(runs), plant.holding_input[0, input]
    sides = np.array([middle - plant.u_min[input], plant.u_max[input] - middle])
    _bands(ax, runs, runs.u[:, :, input], runs.u_range[:, :, input], middle, sides, colour, lines, "steps-post")
    for k, bound in enumerate(filter(np.isfinite, [plant.u_max[input], plant.u_min[input]])):
        ax.plot([0, period * runs.steps], [bound, bound], label="_again" if k else "bound", **BOUND)
    label(ax, time, plant.axis_labels[plant.states + input])
    return ax


def _bands(
    ax: Axes,
    runs: Runs,
    paths: Array,
    extremes: Array,
    middle: float,
    sides: Array,
    colour: str,
    lines: int,
    style: str,
) -> float:
    """Of a signal that rests at `middle`, with bounds at the distances `sides`. Returns how far the picture reaches."""
    shown = steps_to_show(runs) + 1
    paths, extremes = (np.nan_to_num(M[:, :shown], nan=1e100).clip(-1e100, 1e100) for M in (paths, extremes))
    furthest = float(np.abs(extremes - middle).max())
    if runs.diverged.any():
        furthest = min(furthest, _without_divergence(runs, np.abs(paths - middle), np.abs(extremes - middle), sides))
        ax.plot([], [], " ", label="runs that diverge leave the picture")
    time, ends = time_axis(runs)[0] * np.arange(extremes.shape[1]), middle + furthest * np.array([-1, 1])

    def within(curves: Array) -> Array:
        return np.where(np.abs(curves - middle) <= furthest * (1 + 1e-9), curves, np.nan)

    band: dict[str, Any] = {"step": None if style == "default" else "post", "color": colour, "linewidth": 0}
    ax.fill_between(time, *extremes.clip(*ends), alpha=0.15, label="all runs", **band)
    if paths.size:
        ax.fill_between(
            time, *np.quantile(paths, [0.1, 0.9], axis=0).clip(*ends), alpha=0.3, label="middle 80%", **band
        )
        if lines:
            ax.plot(time, within(paths[:lines].T), color=colour, alpha=0.2, linewidth=0.4, drawstyle=style)
        mean: dict[str, Any] = {"color": "black", "linewidth": 1.1, "drawstyle": style, "label": "mean"}
        if runs.diverged.any() and not runs.diverged.all():  # one of those would carry the mean out of the picture
            paths, mean = paths[~runs.diverged], mean | {"linestyle": "-.", "label": "mean without diverging runs"}
        ax.plot(time, within(paths.mean(axis=0)), **mean)
    ax.set_xlim(0, max(time[-1], time_axis(runs)[0]))
    return furthest


def steps_to_show(runs: Runs) -> int:
    """All of them. But once every run has diverged, the rest shows only what the model does far beyond its use."""
    if not (runs.diverged.all() and runs.x.size):
        return runs.steps
    distances, sides = np.abs(runs.x - runs.plant.origin), runs.plant.own_sides().max(axis=0)
    scale = np.where(np.isfinite(sides), sides, distances[:, 0].max())
    gone = np.maximum.accumulate(~(distances <= BEYOND * scale).all(axis=2), axis=1).all(axis=0)
    return max(int(gone.argmax()), 1) if gone.any() else runs.steps


def _without_divergence(runs: Runs, distances: Array, extremes: Array, sides: Array) -> float:
    """Past the bounds and the other runs; or if there are none, well past the start."""
    bounded = sides[np.isfinite(sides)].max(initial=0)
    if distances.size and not runs.diverged.all():
        return NEAR * max(bounded, distances[~runs.diverged].max())
    first_moved = next((value for value in extremes.max(axis=0) if value > 0), 1.0)
    return max(NEAR * bounded, BEYOND * first_moved)


@suggests_keywords
def plot_modes(runs: Runs, run: int = 0, *, ax: Axes | None = None) -> Axes:
    """The sequence of modes of one run.

    Parameters
    ----------
    runs : Runs
        With their paths.
    run : int
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    ax, modes = axes(ax), with_paths(runs).mode[integer("run", run, 0, len(runs) - 1)] + 1
    period, time = time_axis(runs)
    ax.step(period * np.arange(len(modes)), modes, where="post", color=BLUE)
    label(ax, time, "mode")
    ax.set(xlim=(0, period * runs.steps), ylim=(0.6, runs.plant.modes + 0.4))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


@suggests_keywords
def plot_costs(runs: Runs, *, ax: Axes | None = None) -> Axes:
    """The share of runs that cost at most a given amount, and the mean.

    Parameters
    ----------
    runs : Runs
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    ax, cost = axes(ax), np.sort(runs.cost.clip(max=1e100))
    ax.step(np.r_[cost[0], cost], np.linspace(0, 1, len(cost) + 1), where="post", color=BLUE)
    ax.plot([cost.mean()] * 2, [0, 1], color="black", linewidth=1.1, label="mean")
    label(ax, "cost of a run", "share of runs")
    return ax
