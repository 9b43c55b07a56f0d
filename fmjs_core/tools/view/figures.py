"""The paper's figures, each with the data behind it."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fmjs_core.arrays import Array
from fmjs_core.beyond.certificates import METHODS
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import PlantError

from ..fairness import caveats
from .regions import plot_regions
from .runs import plot_inputs, plot_modes, plot_states
from .style import BLUE, BOUND, COLOURS, GREY, label

WIDTH = 7.2  # inches: the text width of a two-column journal
MAX_PANELS = 12  # of modes, states or inputs; the data has them all


@dataclass(frozen=True)
class Picture:
    """A figure that shows itself in a notebook, and the numbers that it draws."""

    figure: Figure
    data: Table = Table("Figure", [], [])

    def _repr_png_(self) -> bytes:
        return render(self.figure, "png", 115)

    def __repr__(self) -> str:
        return f"<{self.data.title}>"

    def save(self, folder: disk.Location, name: str) -> None:
        """Write NAME.png, NAME.pdf and data/NAME.csv."""
        for kind in ("png", "pdf"):
            disk.write(Path(folder, f"{name}.{kind}"), render(self.figure, kind))
        disk.write(Path(folder, "data", f"{name}.csv"), self.data.csv())


def render(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """The same bytes for the same figure, and in a PDF, the embedded TrueType fonts that publishers ask for."""
    if kind not in ("png", "pdf", "svg"):
        raise PlantError(f"A plot's name must end in .png, .pdf or .svg, not .{kind}.")
    out = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(out, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None)
    return out.getvalue()


def panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, Array]:
    """A figure as wide as a journal's page and `height` inches high, and its axes [row, column]."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in grid.flat:
        ax.grid(linewidth=0.3, alpha=0.6)
        ax.tick_params(labelsize="small")
    return figure, grid


def shared_legend(figure: Figure, columns: int = 5) -> None:
    """One legend below the figure, with each label of its axes once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, name in zip(*ax.get_legend_handles_labels()):
            entries.setdefault(name, handle)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")


def mode_panels(modes: int, word: str = "mode") -> tuple[Figure, list[Any]]:
    """A figure with a titled panel for each mode, up to twelve, and those panels."""
    count = min(modes, MAX_PANELS)
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    rows = -(-count // columns)
    figure, grid = panels(rows, columns, 1.2 + 2.4 * rows, sharex=True, sharey=True)
    for mode, ax in enumerate(grid.flat):
        ax.set_title(f"{word} {mode + 1}", fontsize="medium")
        ax.set_visible(mode < count)
    return figure, list(grid.flat[:count])


def outline_rows(
    name: str, design: Design, terminal: bool = False, pair: tuple[int, int] = (0, 1)
) -> Iterable[list[Any]]:
    for mode in range(design.plant.readings):
        corners = (
            design.outline(mode, pair, terminal) if design.plant.states > 1 else design.boundary(mode, 1, terminal)
        )
        yield from ([name, mode, *_rounded(corner)] for corner in corners)


def regions_figure(designs: Sequence[Design], plane: tuple[int, int] = (0, 1)) -> Picture:
    """Fig. 1: the terminal set and each design's region, in every mode. `plane` is the two states that are shown."""
    plant, proved = designs[0].plant, [design for design in designs if design.has_a_region]
    figure, grid = mode_panels(plant.readings, plant.told)
    for mode, ax in enumerate(grid):
        plot_regions(designs, mode, plane, legend=False, ax=ax).label_outer()
    shared_legend(figure)
    notes = caveats(designs) + (_on_the_projection(proved) if plant.states > 2 and proved else [])
    if notes:
        figure.suptitle("\n".join(textwrap.fill(note, 115) for note in notes), fontsize="small", parse_math=False)
    rows = [row for design in proved for row in outline_rows(design.label, design, pair=plane)]
    rows += [row for design in proved[:1] for row in outline_rows("terminal set", design, True, plane)]
    columns = ["set", "mode", *(f"x{k + 1}" for k in plane[: plant.states])]
    return Picture(figure, Table("Fig. 1", columns, rows, notes))


def _on_the_projection(designs: Sequence[Design]) -> list[str]:
    """A thin set can cast a large shadow, so the volumes stand beside it."""
    plant, mode = designs[0].plant, designs[0].model.mode0
    volumes = ", ".join(f"{design.label} {design.volume(mode):.3g}" for design in designs)
    return [f"The sets are projections from {plant.states} states. Volumes in {plant.told} {mode + 1}: {volumes}."]


def modes_figure(runs: Runs) -> Picture:
    """Fig. 2: the first run's sequence of modes."""
    figure, grid = panels(1, 1, 2.2)
    plot_modes(runs, ax=grid[0, 0])
    return Picture(figure, Table("Fig. 2", ["step", "mode"], list(enumerate(runs.mode[0].tolist()))))


def perturbation_figure(design: Design, cases: dict[str, Runs]) -> Picture:
    """Fig. 3: the perturbation c = u - K x and the state's level in both sets, along each case's first run."""
    plant, rows = design.plant, []
    figure, grid = panels(2, len(cases), 4.4, sharex=True, sharey="row")
    for (name, runs), (top, bottom) in zip(cases.items(), grid.T):
        steps = np.arange(runs.steps)
        x, mode = runs.x[0, :-1], runs.mode[0, :-1]
        c = np.zeros((runs.steps, plant.inputs))
        for k in steps[np.isfinite(x).all(axis=1)]:
            theta = np.ones((plant.rules, 1)) if plant.memberships is None else None  # the blend is not recorded
            c[k] = design.rule_weights(x[k, :, None], theta)[:, 0] @ (design.C[mode[k]] @ design.eta(x[k], mode[k]))
        levels = np.array(
            [[f(x[k, :, None], mode[k])[0] for f in (design.levels, design.terminal_levels)] for k in steps]
        )
        top.step(steps, c, where="post", label=[f"_input {e + 1}" for e in range(plant.inputs)])
        top.set_title(name, fontsize="medium")
        bottom.semilogy(steps, levels[:, 0].clip(1e-30), color=BLUE, label="level in the region")
        bottom.semilogy(steps, levels[:, 1].clip(1e-30), color=GREY, linestyle=":", label="level in the terminal set")
        bottom.axhline(1, label="boundary", **BOUND)
        bottom.set(xlabel="step", xlim=(0, max(steps[-1], 1)))
        rows += [[name, k, mode[k], *_rounded([*levels[k], *c[k]])] for k in steps]
    label(grid[0, 0], "", "perturbation of\n" + (plant.axis_labels[-1] if plant.inputs == 1 else "the inputs"))
    grid[1, 0].set_ylabel("level")
    shared_legend(figure)
    columns = ["case", "step", "mode", "region_level", "terminal_level", *(f"c{e + 1}" for e in range(plant.inputs))]
    return Picture(figure, Table("Fig. 3", columns, rows))


def paths_figure(title: str, cases: dict[str, Runs], signal: str, sharey: bool = True) -> Picture:
    """Fig. 4 to 6: the states ("x") or the inputs ("u") of all runs, with one column per case."""
    count = getattr(next(iter(cases.values())), signal).shape[2]
    shown = min(count, MAX_PANELS)
    figure, grid = panels(shown, len(cases), 1.2 + 1.7 * shown, sharex=True, sharey=sharey and "row")
    plot: Any = plot_states if signal == "x" else plot_inputs
    colours, rows = {METHODS[method].kind.label: colour for method, colour in reversed(COLOURS.items())}, []
    for (name, runs), column in zip(cases.items(), grid.T):
        column[0].set_title(name, fontsize="medium")
        for k, ax in enumerate(column):
            plot(runs, k, colour=colours.get(name, BLUE), lines=100, ax=ax)
            if sharey:
                ax.label_outer()
            elif k < shown - 1:
                ax.set_xlabel("")
        paths = getattr(runs, signal)
        rows += [[name, r, k, runs.mode[r, k], *_rounded(paths[r, k])] for r, k in np.ndindex(paths.shape[:2])]
    shared_legend(figure)
    if (
        len({colours.get(name, BLUE) for name in cases}) > 1
    ):  # each column has its own, so the legend takes none of them
        for handle in figure.legends[0].legend_handles:
            if isinstance(handle, Patch):
                handle.set_facecolor((GREY, to_rgba(handle.get_facecolor())[3]))
    return Picture(
        figure, Table(title, ["case", "run", "step", "mode", *(f"{signal}{k + 1}" for k in range(count))], rows)
    )


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.8g}") for value in values]
