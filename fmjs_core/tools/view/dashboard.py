"""One picture of a design and its runs, for the command line and for `Explorer.picture`."""

import io

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.runs import Runs

from .plant import plot_chain
from .regions import plot_regions
from .runs import plot_costs, plot_inputs, plot_states


class Dashboard:
    """The axes are made once and their layout is fixed, since making and laying out axes is most of a drawing."""

    def __init__(self) -> None:
        self.figure = Figure(figsize=(10, 5.2), dpi=96)
        self._canvas = FigureCanvasAgg(self.figure)
        margins = {"left": 0.07, "right": 0.985, "bottom": 0.1, "top": 0.94, "wspace": 0.33, "hspace": 0.38}
        self._axes = self.figure.subplot_mosaic(
            [["region", "chain", "cost"], ["region", "first", "input"], ["region", "second", "input"]],
            width_ratios=[1.5, 1, 1],
            height_ratios=[2, 1, 1],
            gridspec_kw=margins,
        )
        for name, ax in self._axes.items():
            ax.tick_params(labelsize="small", labelbottom=name != "first")
            ax.ticklabel_format(scilimits=(-2, 4))
            ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.yaxis.set_major_locator(MaxNLocator(2 if name in ("first", "second") else 4))
            # Fixed places spare matplotlib from measuring every tick label.
            ax.xaxis.set_label_coords(0.5, -0.26 / (ax.get_position().height * 5.2))
            ax.yaxis.set_label_coords(-0.42 / (ax.get_position().width * 10), 0.5)
            ax.set_title("", y=1.0)
            for axis in (ax.xaxis, ax.yaxis):
                axis.label.set_fontsize("small")
        self._axes["chain"].set_position((0.43, 0.54, 0.26, 0.4))

    def draw(
        self, plant: Plant, design: Design | None, runs: Runs | None, pair: tuple[int, int], input: int = 0
    ) -> None:
        """Show what there is, and hide the rest."""
        axes = self._axes
        for name, ax in axes.items():
            for artist in [*ax.lines, *ax.collections, *ax.patches, *ax.texts]:
                artist.remove()
            ax.dataLim.set(Bbox.null())
            ax.ignore_existing_data_limits = True
            ax.set_visible(plant.modes > 1 if name == "chain" else (design if name == "region" else runs) is not None)
        plot_chain(plant, ax=axes["chain"])
        if design is not None:
            plot_regions(design, design.plant.first_reading, pair, runs=runs, legend=False, ax=axes["region"])
            axes["region"].set_title(f"{plant.told} {design.plant.first_reading + 1}", fontsize="medium", y=1.0)
            axes["region"].legend(fontsize="x-small", loc="upper right")
        if runs is not None:
            plot_states(runs, pair[0], ax=axes["first"]).set_xlabel("")
            plot_states(runs, min(pair[1], plant.states - 1), ax=axes["second"])
            axes["first"].set_title("mean, middle 80% and all runs", fontsize="small", y=1.0)
            plot_inputs(runs, input, ax=axes["input"])
            plot_costs(runs, ax=axes["cost"]).set_title(f"mean cost {runs.mean_cost:.4g}", fontsize="medium", y=1.0)

    def png(self) -> bytes:
        out = io.BytesIO()
        self._canvas.print_png(out, pil_kwargs={"compress_level": 1})
        return out.getvalue()
