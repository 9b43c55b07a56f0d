"""Plots of runs over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fmjs_core.arrays import Array
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.checks import integer, suggests_keywords

from .style import BLUE, BOUND, axes, label, with_paths


@suggests_keywords
def plot_states(runs: Runs, state: int = 0, *, colour: str = BLUE, lines: int = 0, ax: Axes | None = None) -> Axes:
    """One state over time: the range of all runs, the middle 80%, the mean, and the first `lines` runs.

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
    ax = _bands(axes(ax), runs.x[:, :, state], runs.x_range[:, :, state], colour, lines, "default")
    label(ax, "step", plant.labels[state])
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
    ax = _bands(axes(ax), runs.u[:, :, input], runs.u_range[:, :, input], colour, lines, "steps-post")
    for k, bound in enumerate(filter(np.isfinite, [plant.u_max[input], plant.u_min[input]])):
        ax.plot([0, runs.steps], [bound, bound], label="_again" if k else "bound", **BOUND)
    label(ax, "step", plant.labels[plant.states + input])
    return ax


def _bands(ax: Axes, paths: Array, extremes: Array, colour: str, lines: int, style: str) -> Axes:
    """A run that diverges is drawn at the edge of a finite range."""
    paths, extremes = (np.nan_to_num(M, nan=1e100).clip(-1e100, 1e100) for M in (paths, extremes))
    steps = np.arange(extremes.shape[1])
    band: dict[str, Any] = {"step": None if style == "default" else "post", "color": colour, "linewidth": 0}
    ax.fill_between(steps, extremes[0], extremes[1], alpha=0.15, label="all runs", **band)
    if paths.size:
        low, high = np.quantile(paths, [0.1, 0.9], axis=0)
        ax.fill_between(steps, low, high, alpha=0.3, label="middle 80%", **band)
        if lines:
            ax.plot(steps, paths[:lines].T, color=colour, alpha=0.2, linewidth=0.4, drawstyle=style)
        ax.plot(steps, paths.mean(axis=0), color="black", linewidth=1.1, drawstyle=style, label="mean")
    ax.set_xlim(0, max(steps[-1], 1))
    return ax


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
    ax.step(np.arange(len(modes)), modes, where="post", color=BLUE)
    ax.set(xlabel="step", ylabel="mode", xlim=(0, runs.steps), ylim=(0.6, runs.plant.modes + 0.4))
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
