"""Maps of a sweep over one or two parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from fmjs_core.beyond.support.checks import suggests_keywords, unknown

from ..sweeps import Sweep
from .style import BLUE, axes, label

_OUTCOMES = {
    "design holds x0": BLUE,
    "design": "#9CCBE8",
    "infeasible": "#D55E00",
    "solver failure": "#444444",
    "invalid": "#DDDDDD",
}


@suggests_keywords
def plot_sweep(sweep: Sweep, quantity: str = "area", *, ax: Axes | None = None) -> Axes:
    """A column of the table, or "feasibility", over the first two parameters, with any others at their first value.

    Parameters
    ----------
    sweep : Sweep
    quantity : str
        "feasibility", or a measure such as "area" or "mean_cost".
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    if quantity not in ("feasibility", *sweep.MEASURES):
        raise unknown("quantity", quantity, ["feasibility", *sweep.MEASURES])
    ax, names = axes(ax), list(sweep.grid)
    shape = [len(values) for values in sweep.grid.values()]

    def sheet(values: list[float]) -> np.ndarray:
        return np.array(values, float).reshape(shape[0], shape[1] if len(shape) > 1 else 1, -1)[:, :, 0].T

    if quantity == "feasibility":
        outcomes = [
            row["status"] if row["status"] != "ok" else "design holds x0" if row["holds_x0"] else "design"
            for row in sweep.rows
        ]
        colours = ListedColormap(list(_OUTCOMES.values()))
        codes = sheet([list(_OUTCOMES).index(outcome) for outcome in outcomes])
        ax.imshow(codes, cmap=colours, vmin=0, vmax=len(_OUTCOMES) - 1, origin="lower", aspect="auto")
        keys = [Patch(color=colour, label=name) for name, colour in _OUTCOMES.items() if name in outcomes]
        ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    else:
        values = sheet([np.nan if row[quantity] is None else row[quantity] for row in sweep.rows])
        if len(names) == 1:
            ax.plot(sweep.grid[names[0]], values[0], "o-", color=BLUE)
            label(ax, names[0], quantity.replace("_", " "))
            return ax
        image = ax.imshow(values, origin="lower", aspect="auto")
        ax.figure.colorbar(image, ax=ax, label=f"{quantity.replace('_', ' ')} (white: no design)")
    ax.set_yticks([])
    for axis, name in zip((ax.xaxis, ax.yaxis), names):
        ticks = range(0, len(sweep.grid[name]), 1 + len(sweep.grid[name]) // 12)
        axis.set_ticks(ticks, [f"{sweep.grid[name][k]:.3g}" for k in ticks])
    label(ax, names[0], names[1] if len(names) > 1 else "")
    return ax
