"""What all plots share. Each draws on the matplotlib `ax` it is given, or on a new one, and returns it."""

from functools import lru_cache
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.options import NAMED
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.maths import FORMULA
from fmjs_core.errors import PlantError

from ..fairness import is_the_arm

#: Okabe and Ito's palette, which readers with a colour vision deficiency can tell apart.
PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#332288", "#56B4E9", "#882255"]
COLOURS = dict(zip(NAMED, cycle(PALETTE)))
BLUE, RED, GREY = "#0072B2", "#D55E00", "#444444"
DASHES = dict(zip(NAMED, cycle(["-", "--", "-.", "-", "-"])))
GREEN = "#009E73"
TUBE: dict[str, Any] = {"color": "#A6DDCE", "linewidth": 0.8, "zorder": 0.9}  # opaque, since its pieces overlap
BOUND: dict[str, Any] = {"color": RED, "linewidth": 1, "linestyle": (0, (6, 3))}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=has_maths(x))
    ax.set_ylabel(y, parse_math=has_maths(y))


@lru_cache(maxsize=256)
def has_maths(text: str) -> bool:
    """Whether all its dollars enclose formulas that matplotlib can set. Any other text is drawn as it is."""
    if "$" not in text or "$" in FORMULA.sub("", text) or len(text) > 200 or text.count("{") > 12:
        return False
    try:
        for line in text.split("\n"):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def time_axis(runs: Runs) -> tuple[float, str]:
    """The length of a step, and the label. The paper's arm is shown in steps, as the paper shows it."""
    plant = runs.plant
    if plant.dt is None or is_the_arm(plant):
        return 1, "step"
    return plant.dt, f"time ({plant.time_unit})" if plant.time_unit else "time"


def with_paths(runs: Runs) -> Runs:
    if not runs.x.size:
        raise PlantError("This plot needs the paths, but the runs were made with keep='summary'.")
    return runs


def marks_the_target(plant: Plant) -> bool:
    """Matrices rest at the origin, which needs no mark."""
    return plant.has_equations
