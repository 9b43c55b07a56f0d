"""Plots of a plant."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle

from fmjs_core.arrays import Array
from fmjs_core.beyond.plant.analysis import stationary_distribution
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.support.checks import integer, suggests_keywords
from fmjs_core.errors import PlantError

from .style import BLUE, GREY, axes, label

MAX_GRAPH, MAX_WRITTEN = 5, 14  # modes whose arrows, and whose probabilities, can be read


@suggests_keywords
def plot_chain(plant: Plant, *, ax: Axes | None = None) -> Axes:
    """The mode chain. An arrow's width shows its probability; each mode shows its stationary share.

    With more than five modes it is a grid of the probabilities instead.

    Parameters
    ----------
    plant : Plant
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    ax, N = axes(ax), plant.modes
    if N > MAX_GRAPH:
        return _grid(plant, ax)
    place, share, radius, arrows = places(N), stationary_distribution(plant), 0.3, []
    for i, j in np.argwhere(plant.P > 0):
        width = 0.2 + 4 * plant.P[i, j]
        if i == j:
            ax.add_artist(Circle(place[i] * (1 + radius), 0.6 * radius, fill=False, linewidth=width, color=GREY))
            continue
        arrows.append(arrow(place[i], place[j], radius, width / 70))
    ax.add_collection(PolyCollection(arrows, color=GREY, linewidth=0.3), autolim=False)
    for i in range(N):
        ax.add_artist(Circle(place[i], radius, facecolor="#D6E8F4", edgecolor=BLUE, zorder=3))
        ax.text(place[i, 0], place[i, 1], f"{i + 1}\n{share[i]:.0%}", ha="center", va="center", fontsize=8)
    ax.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_title("modes and their long-run shares", fontsize="medium")
    ax.set_axis_off()
    return ax


def _grid(plant: Plant, ax: Axes) -> Axes:
    N, edges = plant.modes, np.arange(plant.modes + 1) + 0.5
    ax.pcolormesh(edges, edges, plant.P, cmap="Blues", vmin=0)
    for i, j in np.argwhere(plant.P > 0) if N <= MAX_WRITTEN else ():
        ink = "white" if plant.P[i, j] > 0.6 * plant.P.max() else "black"
        ax.text(j + 1, i + 1, f"{100 * plant.P[i, j]:.0f}", ha="center", va="center", fontsize=6.5, color=ink)
    ticks = np.arange(1, N + 1, -(-N // 8))
    ax.set(xlim=(0.5, N + 0.5), ylim=(N + 0.5, 0.5), xticks=ticks, yticks=ticks, aspect="equal")
    ax.set_title("probability (%) from row to column", fontsize="medium")
    return ax


def places(modes: int) -> Array:
    """[mode, 2], around the unit circle."""
    angle = np.pi * (0.75 if modes == 4 else 0.5 if modes > 2 else 1) - 2 * np.pi * np.arange(modes) / modes
    return np.column_stack([np.cos(angle), np.sin(angle)])


def arrow(start: Array, end: Array, radius: float, width: float) -> Array:
    """The corners of an arrow between two circles, a little to the right so that its reverse has room."""
    length = np.linalg.norm(end - start)
    along = (end - start) / length
    tip, neck, barb = length - radius, length - 1.45 * radius, 0.1 * radius + 0.8 * width
    half = np.array([[radius, width / 2], [neck, width / 2], [neck, barb]])
    outline = np.vstack([half, [tip, 0], half[::-1] * [1, -1]]) + [0, 0.25 * radius]
    return start + outline @ np.array([along, [along[1], -along[0]]])


@suggests_keywords
def plot_memberships(plant: Plant, state: int = 0, reach: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The plant's memberships along one state, out to `reach` or else to its bound, with the others at the target.

    Parameters
    ----------
    plant : Plant
    state : int
        Counted from 0.
    reach : float, optional
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes
    """
    target, labels, plant = plant.target[plant.mode0], plant.axis_labels, plant.centred(plant.mode0)
    if plant.memberships is None:
        raise PlantError("The plant has no memberships to plot.")
    ax, state = axes(ax), integer("state", state, 0, plant.states - 1)
    x = np.zeros((plant.states, 401))
    slopes = plant.half_spaces()[:, state]
    nearest = np.array([(sign * slopes).max(initial=0) for sign in (-1, 1)])  # one over the distance to a bound
    below, above = (reach, reach) if reach else 1 / np.where(nearest > 0, nearest, nearest.max() or 1)
    x[state] = np.linspace(-below, above, 401)
    for h, weight in enumerate(plant.memberships(x)):
        ax.plot(target[state] + x[state], weight, label=f"rule {h + 1}")
    label(ax, labels[state], "membership")
    ax.legend(fontsize="small")
    return ax
