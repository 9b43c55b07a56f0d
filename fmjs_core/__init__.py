"""Model predictive control of Takagi-Sugeno fuzzy Markov jump systems (Bin Zhang, arXiv:2408.14759).

This file lists the public names. The layers of the package are listed in pyproject.toml, and `make lint` holds them.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import Forwarder

if TYPE_CHECKING:
    from .tools.public import *  # noqa: F403

sys.meta_path.insert(0, Forwarder())

#: These need matplotlib or ipywidgets, and are imported from their module in `view` on first use.
_VIEWS = {
    "Explorer": "explorer",
    "plot_chain": "plant",
    "plot_memberships": "plant",
    "plot_regions": "regions",
    "plot_costs": "runs",
    "plot_inputs": "runs",
    "plot_modes": "runs",
    "plot_states": "runs",
    "plot_sweep": "maps",
}

# ruff: noqa: F405
__all__ = [
    "Controller",
    "Design",
    "Estimate",
    "FmjsError",
    "FmjsWarning",
    "InfeasibleError",
    "Margin",
    "OutsideRegionError",
    "PUBLISHED_GAINS",
    "Plant",
    "PlantError",
    "Report",
    "Risk",
    "Runs",
    "SolverError",
    "Study",
    "Sweep",
    "Table",
    "WorstCase",
    "check_gains",
    "coupled_riccati",
    "estimate_transitions",
    "evidence",
    "export_c",
    "export_matlab",
    "figures",
    "from_equations",
    "from_statespace",
    "gallery",
    "grid_limit",
    "load_design",
    "load_plant",
    "mean_square_radius",
    "paired_costs",
    "probability_margin",
    "reproduce",
    "risk",
    "robot_arm",
    "save_plant",
    "simulate",
    "solver_time_by_horizon",
    "stationary_distribution",
    "sweep",
    "synthesize",
    "table1",
    "to_iosystem",
    "worst_case",
]
__all__ += list(_VIEWS)


def __getattr__(name: str) -> Any:
    """Nothing heavy is imported before it is used, so the command is ready for Ctrl-C from its start."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "figures":
        return import_module(".tools.figures", __name__)
    globals()[name] = getattr(
        import_module(f".tools.view.{_VIEWS[name]}" if name in _VIEWS else ".tools.public", __name__), name
    )
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
