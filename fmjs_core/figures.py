"""`fmjs.figures`: the figures of the notebooks, and the pieces to compose others from."""

from .tools.view.animation import animate, animate_run
from .tools.view.figures import (
    Picture,
    mode_panels,
    modes_figure,
    panels,
    paths_figure,
    perturbation_figure,
    regions_figure,
    shared_legend,
)
from .tools.view.guarantees import counterexample_figure, limits_figure, reckless_figure, robustness_figure
from .tools.view.plans import animate_plan, plan_figure

__all__ = [
    "Picture",
    "animate",
    "animate_plan",
    "animate_run",
    "counterexample_figure",
    "limits_figure",
    "mode_panels",
    "modes_figure",
    "panels",
    "paths_figure",
    "perturbation_figure",
    "plan_figure",
    "reckless_figure",
    "regions_figure",
    "robustness_figure",
    "shared_legend",
]
