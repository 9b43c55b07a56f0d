"""Plots of regions in the state space."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design, set_of
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support.checks import suggests_keywords

from .style import BOUND, COLOURS, DASHES, GREEN, GREY, RED, TUBE, axes, has_maths, label, marks_the_target, with_paths
from .tubes import tube_in_the_plane, tube_of_the_start

SLICE_POINTS = 81
SPECK = 0.15  # of the region's width and height
FAR_BOUND = 4  # times the distance that the sets reach from the target


@suggests_keywords
def plot_regions(
    designs: Design | Sequence[Design],
    mode: int | None = None,
    pair: tuple[int, int] = (0, 1),
    *,
    runs: Runs | None = None,
    labels: Sequence[str] | None = None,
    colours: Sequence[str] | None = None,
    region: bool = True,
    terminal: bool = True,
    start: bool = True,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Each design's region in one mode, projected on a pair of states, with the first one's terminal set.

    Also the state bounds in that plane, the plant's x0 with any plan for it, and the paths of `runs`. With one
    state, the regions are intervals. With more than two, the first design's slice through x0 is drawn too.

    Parameters
    ----------
    designs : Design or sequence of Design
    mode : int, optional
        By default the plant's first.
    pair : (int, int)
        The states across and up, counted from 0.
    runs : Runs, optional
    labels, colours : sequence of str, optional
        One for each design.
    region, terminal, start, legend : bool
        What to show.
    ax : Axes, optional
        By default a new one.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> fmjs.plot_regions(fmjs.synthesize(fmjs.robot_arm(), "dpo"), ax=Figure().subplots()).get_xlabel()
    'angle (rad)'
    """
    designs, ax = [designs] if isinstance(designs, Design) else list(designs), axes(ax)
    plant = designs[0].plant
    mode = plant.first_reading if mode is None else mode
    names = labels or [f"{design.label} region" for design in designs]
    distinct = len({design.method for design in designs}) == len(designs)
    colours = colours or [COLOURS.get(d.method, f"C{k + 3}") if distinct else f"C{k}" for k, d in enumerate(designs)]
    sets = [(d, False, name, colour, DASHES.get(d.method, "-")) for d, name, colour in zip(designs, names, colours)]
    sets *= region
    for unproved, *_ in (each for each in sets if not each[0].certificate.has_a_region):
        ax.plot([], [], " ", label=f"{unproved.label} has no region")
    sets, first = (
        [each for each in sets if each[0].certificate.has_a_region],
        next((d for d in designs if d.certificate.has_a_region), None),
    )
    outline = cache(lambda design, inner: design.outline(mode, pair, inner))  # online MPC's takes an SDP for each point
    terminal = terminal and first is not None and first.certificate.terminal_set(mode) is not None
    is_a_speck = terminal and region and first is not None and plant.states > 1
    is_a_speck = is_a_speck and _is_a_speck(outline(first, True), outline(first, False))
    if terminal and first is not None:
        sets.append((first, True, "terminal set", GREY, "-" if is_a_speck else ":"))
    for k, (design, inner, name, colour, dashes) in enumerate(sets):
        if plant.states == 1:
            corners = np.column_stack([set_of(design, mode, inner).interval(), [k + 1] * 2])
        else:
            corners = outline(design, inner)
            # Unlike ax.fill, a collection does not measure every edge, which took a third of the explorer's drawing.
            ax.add_collection(PolyCollection([corners], color=colour, alpha=0.08, linewidth=0), autolim=False)
            corners = np.vstack([corners, corners[:1]])
        ax.plot(*corners.T, color=colour, linestyle=dashes, linewidth=0.8 if inner and is_a_speck else 1.5, label=name)

    def project(x: Array) -> Array:
        return x[..., list(pair)] if plant.states > 1 else np.concatenate([x, 0 * x], axis=-1)

    if (
        region
        and start
        and first is designs[0]
        and plant.states > 2
        and plant.x0 is not None
        and mode in plant.first_readings
        and tube_of_the_start(designs[0]) is None
    ):
        for k, curve in enumerate(slice_through(designs[0], mode, pair, plant.x0)):
            ax.plot(*curve.T, color=colours[0], linewidth=0.9, label=("_" if k else "") + "slice through the start")
    for plan in list(filter(None, map(tube_of_the_start, designs if start and plant.states > 1 else ())))[:1]:
        ax.add_collection(PolyCollection(tube_in_the_plane(plan, pair), label="tube of the plan", **TUBE))
        ax.plot(*project(plan.path).T, color=GREEN, linewidth=1, label="plan")
    if runs is not None:
        paths = list(project(with_paths(runs).x[:100]))
        ax.add_collection(LineCollection(paths, colors=GREY, linewidths=0.6, alpha=0.3), autolim=False)
    if start and plant.x0 is not None and mode in plant.first_readings:
        ax.plot(*project(plant.x0), "*", color=RED, markersize=11, markeredgecolor="white", label="start", zorder=5)
    if marks_the_target(plant) and not is_a_speck:  # the cross would hide it
        ax.plot(*project(plant.target_at(mode)), "+", color="black", markersize=9, label="target", zorder=5)
    _make_room_for_bounds(ax, plant, pair[: plant.states])
    ax.autoscale_view()
    _draw_state_bounds(ax, plant, project)
    label(ax, plant.axis_labels[pair[0]], plant.axis_labels[pair[1]] if plant.states > 1 else "")
    if plant.states == 1:
        ax.set_yticks([])
    if legend:
        for text in ax.legend(fontsize="small").get_texts():
            text.set_parse_math(has_maths(text.get_text()))
    return ax


def _is_a_speck(terminal_set: Array, region: Array) -> bool:
    """Whether the first of these outlines is too small to be drawn in dots."""
    return bool((np.ptp(terminal_set, axis=0) < SPECK * np.ptp(region, axis=0)).all())


def slice_through(design: Design, mode: int, pair: tuple[int, int], x: Array) -> list[Array]:
    """Closed curves [point, 2] around the states of the region that differ from x only in this pair."""
    if design.certificate.solves_online:  # each point would take an SDP
        return []
    plane, middle = list(pair), design.plant.origin[list(pair)]
    half = 1.05 * np.abs(design.outline(mode, pair) - middle).max(axis=0)
    for _ in range(2):  # the second grid is around what the first one found
        across, up = np.linspace(middle - half, middle + half, SLICE_POINTS).T
        states = np.repeat(np.asarray(x, float)[:, None], SLICE_POINTS**2, axis=1)
        states[plane] = np.reshape(np.meshgrid(across, up), (2, -1))
        levels = design.certificate.region(mode).levels(states)
        if levels.min() > 1:
            return []
        held = states[plane][:, levels <= 1]
        middle, half = (held.max(axis=1) + held.min(axis=1)) / 2, np.ptp(held, axis=1) / 2 + 8 * half / SLICE_POINTS
    return list(map(np.asarray, contour_generator(across, up, levels.reshape(SLICE_POINTS, -1)).lines(1)))


def state_bounds(plant: Plant, project: Callable[[Array], Array], half: Array) -> Iterator[tuple[Array, Array]]:
    """A point and a direction for each bound that involves only the states shown, and is near the picture.

    That reaches `half` from the origin of the plant.
    """
    for row in plant.half_spaces():
        normal = project(row) * half  # in units of the picture's size
        if np.count_nonzero(normal) == np.count_nonzero(row) and np.linalg.norm(normal) > 0.6:
            foot = normal / (normal @ normal)
            yield project(plant.origin) + foot * half, np.array([-foot[1], foot[0]]) / np.linalg.norm(foot) * half


def near_bounds(plant: Plant, reach: Array) -> Array:
    """[2, state]: how far below and above the origin a picture of what has this reach must go, to show the bounds.

    It is 0 where a bound is so far out that all else would be a speck.
    """
    sides = plant.own_sides()
    return np.where(sides <= FAR_BOUND * reach, sides, 0)


def _make_room_for_bounds(ax: Axes, plant: Plant, pair: Sequence[int]) -> None:
    drawn, reach = ax.dataLim.get_points()[:, : len(pair)], np.zeros(plant.states)
    if np.isfinite(drawn).all():
        reach[list(pair)] = np.abs(drawn - plant.origin[list(pair)]).max(axis=0)
        corners = (plant.origin + near_bounds(plant, reach) * [[-1], [1]])[:, list(pair)]
        ax.update_datalim(np.pad(corners, [(0, 0), (0, 2 - len(pair))]))


def _draw_state_bounds(ax: Axes, plant: Plant, project: Callable[[Array], Array]) -> None:
    half = np.abs(np.array([ax.get_xlim(), ax.get_ylim()]) - project(plant.origin)[:, None]).max(axis=1)
    for k, (foot, along) in enumerate(state_bounds(plant, project, half)):
        ax.axline(tuple(foot), tuple(foot + 1e-3 * along), label="_again" if k else "state bound", **BOUND)
