"""Plots of a plant."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle

from ..arrays import Array
from ..checks import integer
from ..errors import PlantError
from ..model.analysis import stationary_distribution
from ..model.plant import Plant
from .style import BLUE, GREY, axes, label


def plot_chain(plant: Plant, *, ax: Axes | None = None) -> Axes:
    """The mode chain. An arrow's width shows its probability; each mode shows its stationary share."""
    ax, N, share = axes(ax), plant.modes, stationary_distribution(plant)
    angle = np.pi * (0.75 if N == 4 else 0.5 if N > 2 else 1) - 2 * np.pi * np.arange(N) / N
    place = np.column_stack([np.cos(angle), np.sin(angle)])
    radius, arrows = min(0.3, 2 / N), []
    for i, j in np.argwhere((0 if N <= 12 else 0.05) < plant.P):
        width = 0.2 + 4 * plant.P[i, j]
        if i == j:
            ax.add_artist(Circle(place[i] * (1 + radius), 0.6 * radius, fill=False, linewidth=width, color=GREY))
            continue
        arrows.append(_arrow(place[i], place[j], radius, width / 70))
    ax.add_collection(PolyCollection(arrows, color=GREY, linewidth=0.3), autolim=False)
    for i in range(N):
        ax.add_artist(Circle(place[i], radius, facecolor="#D6E8F4", edgecolor=BLUE, zorder=3))
        text = f"{i + 1}\n{share[i]:.0%}" if N <= 12 else str(i + 1)
        ax.text(place[i, 0], place[i, 1], text, ha="center", va="center", fontsize=8 if N <= 12 else 5)
    ax.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_title("modes and their long-run shares", fontsize="medium")
    ax.set_axis_off()
    return ax


def _arrow(start: Array, end: Array, radius: float, width: float) -> Array:
    """The corners of an arrow between two circles, a little to the right so that its reverse has room."""
    length = np.linalg.norm(end - start)
    along = (end - start) / length
    tip, neck, barb = length - radius, length - 1.45 * radius, 0.1 * radius + 0.8 * width
    half = np.array([[radius, width / 2], [neck, width / 2], [neck, barb]])
    outline = np.vstack([half, [tip, 0], half[::-1] * [1, -1]]) + [0, 0.25 * radius]
    return start + outline @ np.array([along, [along[1], -along[0]]])


def plot_memberships(plant: Plant, state: int = 0, reach: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The plant's memberships along one state, out to `reach` or else to its bound, with the others at zero."""
    if plant.memberships is None:
        raise PlantError("The plant has no memberships to plot.")
    ax, state = axes(ax), integer("state", state, 0, plant.states - 1)
    x = np.zeros((plant.states, 401))
    x[state] = np.linspace(-1, 1, 401) * (
        reach or 1 / ((np.abs(plant.Phi[:, state]) / plant.x_max).max(initial=0) or 1)
    )
    for h, weight in enumerate(plant.memberships(x)):
        ax.plot(x[state], weight, label=f"rule {h + 1}")
    label(ax, plant.labels[state], "membership")
    ax.legend(fontsize="small")
    return ax
