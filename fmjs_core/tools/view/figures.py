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
from fmjs_core.beyond.design.design import Design, set_of
from fmjs_core.beyond.methods import METHODS
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import PlantError

from ..fairness import caveats, named, on_projections, perturbed
from .regions import plot_regions
from .runs import plot_inputs, plot_modes, plot_states, steps_to_show
from .style import BLUE, BOUND, COLOURS, GREY, has_maths, label, time_axis

WIDTH = 7.2  # inches: the text width of a two-column journal
LEGEND_WIDTH = 122  # characters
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
        png, pdf, data = Path(folder, f"{name}.png"), Path(folder, f"{name}.pdf"), Path(folder, "data", f"{name}.csv")
        check_where_to_plot(png, pdf)
        disk.check_that_it_is_free(data, lambda _: disk.is_signed(png), "data of a figure")
        disk.write(png, render(self.figure, "png"))
        disk.write(pdf, render(self.figure, "pdf"))
        disk.write(data, self.data.csv())


def check_where_to_plot(*paths: disk.Location) -> None:
    for path in paths:
        disk.check_that_it_is_free(path, disk.is_signed, "plot")


def render(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """The same bytes for the same figure, and in a PDF, the embedded TrueType fonts that publishers ask for."""
    if kind not in ("png", "pdf", "svg"):
        raise PlantError(f"A plot's name must end in .png, .pdf or .svg, not .{kind}.")
    out = io.BytesIO()
    metadata = {"Creator": disk.SIGNATURE, **({"CreationDate": None} if kind == "pdf" else {})}
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(out, format=kind, dpi=dpi, metadata=metadata)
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
    while columns > 1 and _width_of_legend(list(entries), columns) > LEGEND_WIDTH:
        columns -= 1
    placed: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": "small"}
    for text in figure.legend(entries.values(), entries, **placed).get_texts():
        text.set_parse_math(has_maths(text.get_text()))


def _width_of_legend(names: list[str], columns: int) -> int:
    """In characters. A key takes about ten."""
    return sum(max(part, default=0) + 10 for part in np.array_split([len(name) for name in names], columns))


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


def regions_figure(designs: Sequence[Design] | dict[str, Design], plane: tuple[int, int] = (0, 1)) -> Picture:
    """Fig. 1: the terminal set and each design's region, in every mode. `plane` is the two states that are shown."""
    names, designs = named(designs)
    plant, proved = (
        designs[0].plant,
        [(name, design) for name, design in zip(names, designs) if design.certificate.has_a_region],
    )
    figure, grid = mode_panels(plant.readings, plant.told)
    for mode, ax in enumerate(grid):
        labels = [f"{name} region" for name in names]
        plot_regions(designs, mode, plane, labels=labels, legend=False, ax=ax).label_outer()
    shared_legend(figure)
    annotate(figure, notes := [*caveats(designs, names), *on_projections(dict(proved))])
    rows = [row for name, design in proved for row in outline_rows(name, design, pair=plane)]
    rows += [row for _, design in proved[:1] for row in outline_rows("terminal set", design, True, plane)]
    columns = ["set", "mode", *(f"x{k + 1}" for k in plane[: plant.states])]
    return Picture(figure, Table("Fig. 1", columns, rows, notes))


def annotate(figure: Figure, notes: Sequence[str]) -> None:
    """Put what a reader must be told above the figure, which grows to make room."""
    if text := "\n".join(textwrap.fill(note, 110) for note in notes):
        figure.suptitle(text, fontsize="small", parse_math=has_maths(text))
        figure.set_figheight(figure.get_figheight() + 0.15 * len(text.splitlines()))


def modes_figure(runs: Runs) -> Picture:
    """Fig. 2: the first run's sequence of modes."""
    figure, grid = panels(1, 1, 2.2)
    plot_modes(runs, ax=grid[0, 0])
    return Picture(figure, Table("Fig. 2", ["step", "mode"], list(enumerate(runs.mode[0].tolist()))))


def perturbation_figure(design: Design, cases: dict[str, Runs]) -> Picture:
    """Fig. 3: the perturbation c = u - K x and the state's level in both sets, along each case's first run."""
    plant, inner, rows = design.plant, perturbed(design), []
    if inner is None:
        raise PlantError(f"Fig. 3 needs a design of DPO-MPC or EMPC, found {design.label}.")
    figure, grid = panels(2, len(cases), 4.4, sharex=True, sharey="row")
    for (name, runs), (top, bottom) in zip(cases.items(), grid.T):
        steps, (period, time) = np.arange(runs.steps), time_axis(runs)
        x, mode = runs.x[0, :-1], runs.mode[0, :-1]
        c = np.zeros((runs.steps, plant.inputs))
        for k in steps[np.isfinite(x).all(axis=1)]:
            theta = (
                np.ones((inner.plant.rules, 1)) if inner.plant.memberships is None else None
            )  # the blend is not recorded
            distance = x[k] - plant.target_at(mode[k])
            by_rule = inner.C[mode[k]] @ inner.eta(distance, mode[k])
            c[k] = inner.rule_weights(distance[:, None], theta)[:, 0] @ by_rule
        levels = np.array(
            [[set_of(design, mode[k], terminal).levels(x[k, :, None])[0] for terminal in (False, True)] for k in steps]
        )
        top.step(
            period * steps, c, where="post", label=list(plant.axis_labels[plant.states :]) if plant.inputs > 1 else None
        )
        top.set_title(name, fontsize="medium")
        bottom.semilogy(period * steps, levels[:, 0].clip(1e-30), color=BLUE, label="level in the region")
        bottom.semilogy(
            period * steps, levels[:, 1].clip(1e-30), color=GREY, linestyle=":", label="level in the terminal set"
        )
        bottom.axhline(1, label="boundary", **BOUND)
        bottom.set_xlim(0, period * max(steps[-1], 1))
        label(bottom, time, "")
        rows += [[name, k, mode[k], *_rounded([*levels[k], *c[k]])] for k in steps]
    label(grid[0, 0], "", "perturbation of\n" + (plant.axis_labels[-1] if plant.inputs == 1 else "the inputs"))
    grid[1, 0].set_ylabel("level")
    shared_legend(figure)
    annotate(figure, ["A run that starts outside the region has no guarantee."] if _on_starts_outside(cases) else [])
    columns = ["case", "step", "mode", "region_level", "terminal_level", *(f"c{e + 1}" for e in range(plant.inputs))]
    return Picture(figure, Table("Fig. 3", columns, rows))


def paths_figure(title: str, cases: dict[str, Runs], signal: str, sharey: bool = True) -> Picture:
    """Fig. 4 to 6: the states ("x") or the inputs ("u") of all runs, with one column per case."""
    count = getattr(next(iter(cases.values())), signal).shape[2]
    shown = min(count, MAX_PANELS)
    figure, grid = panels(shown, len(cases), 1.2 + 1.7 * shown, sharex=True, sharey=sharey and "row")
    plot: Any = plot_states if signal == "x" else plot_inputs
    colours, rows = {method.certificate.label: COLOURS[name] for name, method in METHODS.items()}, []
    for (name, runs), column in zip(cases.items(), grid.T):
        column[0].set_title(name, fontsize="medium", parse_math=has_maths(name))
        for k, ax in enumerate(column):
            plot(runs, k, colour=colours.get(name, BLUE), lines=100, ax=ax)
            if sharey:
                ax.label_outer()
            elif k < shown - 1:
                ax.set_xlabel("")
        paths = getattr(runs, signal)
        rows += [[name, r, k, runs.mode[r, k], *_rounded(paths[r, k])] for r, k in np.ndindex(paths.shape[:2])]
    grid[0, 0].set_xlim(0, max(time_axis(runs)[0] * steps_to_show(runs) for runs in cases.values()))
    shared_legend(figure)
    annotate(figure, notes := _on_starts_outside(cases))
    # Where each column has its own colour, the legend takes none of them.
    if len({colours.get(name, BLUE) for name in cases}) > 1:
        for handle in figure.legends[0].legend_handles:
            if isinstance(handle, Patch):
                handle.set_facecolor((GREY, to_rgba(handle.get_facecolor())[3]))
    columns = ["case", "run", "step", "mode", *(f"{signal}{k + 1}" for k in range(count))]
    return Picture(figure, Table(title, columns, rows, notes))


def _on_starts_outside(cases: dict[str, Runs]) -> list[str]:
    missed = ", ".join(name for name, runs in cases.items() if runs.started_outside.any())
    return [f"The start is outside the region of {missed}, so a fallback acts with no guarantee."] if missed else []


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.8g}") for value in values]
