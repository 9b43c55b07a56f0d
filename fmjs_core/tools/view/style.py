"""What all plots share. Each draws on the matplotlib `ax` it is given, or on a new one, and returns it."""

from itertools import cycle
from typing import Any

from matplotlib.axes import Axes

from fmjs_core.beyond.certificates import METHODS
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.errors import PlantError

#: Okabe and Ito's palette, which readers with a colour vision deficiency can tell apart.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#332288", "#56B4E9"]
COLOURS = dict(zip(METHODS, cycle(PALETTE)))
BLUE, RED, GREY = "#0072B2", "#D55E00", "#444444"
DASHES = dict(zip(METHODS, cycle(["-", "--", "-.", "-", "-"])))
BOUND: dict[str, Any] = {"color": RED, "linewidth": 1, "linestyle": (0, (6, 3))}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def label(ax: Axes, x: str, y: str) -> None:
    """Axis labels as plain text: a dollar sign in a user's label is not mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def with_paths(runs: Runs) -> Runs:
    if not runs.x.size:
        raise PlantError("This plot needs the paths, but the runs were made with keep='summary'.")
    return runs
