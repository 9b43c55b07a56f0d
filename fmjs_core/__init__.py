"""Model predictive control of Takagi-Sugeno fuzzy Markov jump systems (Bin Zhang, arXiv:2408.14759).

This file lists the public names. The layers of the package are listed in pyproject.toml, and `make lint` holds them.
"""

from importlib import import_module
from typing import Any

from .design.base import Design
from .design.controller import Controller
from .design.report import Report
from .errors import FmjsError, FmjsWarning, InfeasibleError, OutsideRegionError, PlantError, SolverError
from .files.c_export import export_c
from .files.design_file import load_design
from .files.plant_file import gallery, load_plant, save_plant
from .interop import from_statespace, to_iosystem
from .limits import grid_limit
from .model.analysis import coupled_riccati, mean_square_radius, stationary_distribution
from .model.arm import PUBLISHED_GAINS, robot_arm
from .model.plant import Plant
from .model.sector import from_equations
from .simulation.runs import Runs
from .simulation.simulator import simulate
from .simulation.worst_case import WorstCase, worst_case
from .study import evidence
from .study.comparison import paired_costs, table1
from .study.reproduction import reproduce
from .study.settings import Study
from .sweeps import Sweep, sweep
from .synthesis.gains import check_gains
from .synthesis.synthesize import synthesize
from .tables import Table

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

__all__ = [
    "Controller",
    "Design",
    "FmjsError",
    "FmjsWarning",
    "InfeasibleError",
    "OutsideRegionError",
    "PUBLISHED_GAINS",
    "Plant",
    "PlantError",
    "Report",
    "Runs",
    "SolverError",
    "Study",
    "Sweep",
    "Table",
    "WorstCase",
    "check_gains",
    "coupled_riccati",
    "evidence",
    "export_c",
    "figures",
    "from_equations",
    "from_statespace",
    "gallery",
    "grid_limit",
    "load_design",
    "load_plant",
    "mean_square_radius",
    "paired_costs",
    "reproduce",
    "robot_arm",
    "save_plant",
    "simulate",
    "stationary_distribution",
    "sweep",
    "synthesize",
    "table1",
    "to_iosystem",
    "worst_case",
]
__all__ += list(_VIEWS)


def __getattr__(name: str) -> Any:
    if name == "figures":
        return import_module(".figures", __name__)
    if name not in _VIEWS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".view.{_VIEWS[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
