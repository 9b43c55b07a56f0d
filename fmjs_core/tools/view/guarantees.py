"""The figures on guarantees: a counterexample, and the regions against the limit for any controller."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.limits import Limit
from fmjs_core.beyond.simulation.risk import from_the_edges
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.simulation.worst_case import WorstCase
from fmjs_core.beyond.support.tables import Table

from ..fairness import measure_for
from .figures import Picture, annotate, mode_panels, outline_rows, panels, shared_legend
from .regions import plot_regions
from .style import BLUE, BOUND, COLOURS, GREY, PALETTE, label

SIZES_ACROSS = 14  # numbers that fit in the width of a figure
KERNEL = "0.87"  # the grey of the viability kernel


def counterexample_figure(design: Design, case: WorstCase, plane: tuple[int, int] = (0, 1)) -> Picture:
    """The path among the regions of its first and last modes, and its level at each step."""
    x, modes = case.run.x[0, :-1], case.modes
    levels = [design.level(state, mode) for state, mode in zip(x, modes)]
    figure, ((sets, time),) = panels(1, 2, 3.6)
    for mode, colour in {modes[-1]: COLOURS["empc"], modes[0]: BLUE}.items():
        name = f"region of mode {mode + 1}"
        plot_regions(
            design, mode, plane, labels=[name], colours=[colour], terminal=False, start=False, legend=False, ax=sets
        )
    path = x[:, list(plane)].T if design.plant.states > 1 else np.array([x[:, 0], np.ones(len(x))])
    sets.plot(*path, "o-", color="black", markersize=3, linewidth=1, label="path")
    sets.plot(*path[:, -1], "X", color=BOUND["color"], markersize=8, markeredgecolor="white", label="last state")
    time.plot(levels, "o-", color="black", markersize=3, linewidth=1)
    time.axhline(1, color=GREY, linewidth=1, linestyle=":", label="boundary of the region")
    time.set_xticks(range(len(modes)), [f"{k}\n{mode + 1}" for k, mode in enumerate(modes)])
    time.set(xlabel="step, and its mode", ylabel="level in the region")
    time.set_title(f"probability {case.probability:.3g}", fontsize="medium")
    shared_legend(figure, 3)
    notes = [f"The path and the regions are projections from {x.shape[1]} states."] if x.shape[1] > 2 else []
    annotate(figure, notes if case.found else [*notes, "No failure was found. This path came nearest to one."])
    columns = ["step", "mode", "level", *(f"x{k + 1}" for k in range(x.shape[1]))]
    return Picture(figure, Table("Counterexample", columns, [[k, modes[k], levels[k], *x[k]] for k in range(len(x))]))


def limits_figure(
    designs: dict[str, Design], limit: Limit | None, modes: int | None = None, plane: tuple[int, int] = (0, 1)
) -> Picture:
    """Each design's region in every mode, or in the first few `modes`, over the viability kernel if there is one."""
    plant = next(iter(designs.values())).plant
    (figure, grid), (word, size) = mode_panels(modes or plant.modes), measure_for(plant)
    spare = iter([COLOURS["empc"], COLOURS["online"], GREY, *(f"C{k}" for k in range(len(designs)))])
    first = {design.method: design for design in reversed(designs.values())}
    colours = [
        COLOURS.get(design.method, GREY) if first[design.method] is design else next(spare)
        for design in designs.values()
    ]
    rows = [
        row
        for name, design in designs.items()
        for row in outline_rows(name, design, pair=plane)
        if row[1] < (modes or plant.modes)
    ]
    for mode, ax in enumerate(grid):
        plot_regions(
            list(designs.values()), mode, plane, labels=[*designs], colours=colours, terminal=False, legend=False, ax=ax
        )
        ax.label_outer()
        areas = [(colour, size(design, mode)) for colour, design in zip(colours, designs.values())]
        if limit is not None:
            areas.append((KERNEL, limit.area(mode)))
            for fill in list(ax.collections):  # piled up, they would hide the limit
                fill.remove()
            shown = Bbox(ax.dataLim.get_points().copy())
            ax.contourf(*(limit.axes[k] for k in plane), limit.load[mode].transpose(plane).T, [-1, 1], colors=[KERNEL])
            ax.fill([], [], color=KERNEL, label="limit of any controller, estimated on a grid")
            ax.use_sticky_edges = False
            ax.dataLim.set(shown)  # the grid can reach far beyond the kernel
            ax.update_datalim(limit.edge(mode)[:, list(plane)])
            rows += [["limit of any controller", mode, *point] for point in limit.edge(mode)[:, list(plane)]]
        _show_sizes(ax, word, areas)
    grid[0].autoscale()
    if modes == 1:  # a picture to stand alone
        figure.set_figheight(4.8)
    shared_legend(figure, 2)
    notes = [f"The sets are projections from {plant.states} states."] if plant.states > 2 else []
    annotate(figure, notes)
    return Picture(figure, Table("Limits", ["set", "mode", *(f"x{k + 1}" for k in plane[: plant.states])], rows, notes))


def _show_sizes(ax: Any, word: str, areas: list[tuple[str, float]]) -> None:
    """In a strip above the panel, each beside its colour."""
    handles = [
        Patch(color=colour, label=f"{area:.4g}" if 100 <= area < 1e4 else f"{area:.3g}") for colour, area in areas
    ]
    tight = {"handlelength": 0.7, "handletextpad": 0.3, "columnspacing": 0.7, "borderaxespad": 0, "frameon": False}
    size = "small" if len(areas) < 5 else "x-small"
    lines = -(-len(areas) // (SIZES_ACROSS // ax.get_gridspec().ncols))
    columns = -(-len(areas) // lines)
    handles = [handle for k in range(columns) for handle in handles[k::columns]]  # a legend fills column by column
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, fontsize=size, **tight)
    ax.set_title(f"{word}s in {ax.get_title()}", fontsize="medium", pad=8 + 10 * lines)


def robustness_figure(designs: dict[str, Design | None], plant: Plant, runs: int, steps: int, seed: int) -> Picture:
    """Each design's region, and the highest level of its runs from the edges on this true plant."""
    given = {name: design for name, design in designs.items() if design is not None}
    figure, ((plane, time),) = panels(1, 2, 3.6)
    rows: list[list[Any]] = []
    for (name, design), colour in zip(given.items(), PALETTE):
        result = from_the_edges(design, plant, runs, steps, seed)
        told, levels = result.reading if result.reading.size else result.mode[:, :-1], np.zeros((len(result), steps))
        for reading in np.unique(told).tolist():
            levels[told == reading] = design.certificate.region(reading).levels(result.x[:, :-1][told == reading].T)
        plot_regions(design, labels=[name], colours=[colour], terminal=False, start=False, legend=False, ax=plane)
        time.plot(highest := levels.max(axis=0), color=colour, linewidth=1.3)
        rows += [[name, step, level] for step, level in enumerate(highest)]
    plane.set_title(f"regions in mode {plant.mode0 + 1}", fontsize="medium")
    time.axhline(1, color=GREY, linewidth=1, linestyle=":", label="boundary of the region")
    time.set(xlabel="step", ylabel="highest level of any run")
    time.set_title("runs from the edges", fontsize="medium")
    shared_legend(figure, 4)
    return Picture(figure, Table("Robustness", ["design", "step", "highest level"], rows))


def reckless_figure(
    designs: dict[str, Design], plant: Plant, wanted: Any, state: int, runs: int, steps: int, seed: int
) -> Picture:
    """One state of this true plant, while each design only keeps it safe from an input that is always `wanted`.

    All designs meet the same modes, and the same starts, which are spread over what their regions share.
    """
    target, depth = plant.target[plant.mode0], np.sqrt(np.random.default_rng(seed).random((runs, 1)))
    starts = target + depth * (next(iter(designs.values())).boundary(plant.mode0, runs) - target)
    starts = starts[[all(design.contains(x, plant.mode0) for design in designs.values()) for x in starts]]
    figure, (grid,) = panels(1, len(designs), 3.6)
    rows: list[list[Any]] = []
    for (name, design), ax in zip(designs.items(), grid):
        driven: dict[str, Any] = {
            "wanted": lambda x, _: np.tile(wanted, (len(x), 1)),
            "converge": False,
            "plant": plant,
        }
        result = simulate(design, starts, steps=steps, seed=seed, progress=False, **driven)
        left, broke = result.left_region, result.state_violations > 0
        for paths, colour, name_of_runs in ((~left, BLUE, "stays in the region"), (left, PALETTE[1], "leaves it")):
            ax.plot(result.x[paths, :, state].T, color=colour, linewidth=0.7, alpha=0.6)
            ax.plot([], [], color=colour, label=f"a run that {name_of_runs}")
        for row, *ends in zip(plant.Phi, plant.x_min, plant.x_max):
            for end in (end for end in ends if np.isfinite(end) and np.flatnonzero(row).tolist() == [state]):
                ax.axhline(end / row[state], label="state bound", **BOUND)
        ax.sharey(grid[0])
        label(ax, "step", plant.axis_labels[state])
        counts = f"{left.sum()} leave the region, {broke.sum()} beyond a bound"
        ax.set_title(f"{name}, {len(result)} runs\n{counts}", fontsize="medium", parse_math=False)
        highest = np.nanmax(result.x[..., state], axis=1)
        rows += [[name, run, bool(broke[run]), highest[run], bool(left[run])] for run in range(len(result))]
    shared_legend(figure, 3)
    columns = ["design", "run", "passes a bound", "highest value", "leaves the region"]
    return Picture(figure, Table("A reckless input", columns, rows))
