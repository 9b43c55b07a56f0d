"""The public names that need no plotting library. `fmjs_core` imports this when the first of them is used."""

# ruff: noqa: F401
from fmjs_core.beyond.design.base import Design
from fmjs_core.beyond.design.controller import Controller
from fmjs_core.beyond.design.margin import Margin, probability_margin
from fmjs_core.beyond.design.report import Report
from fmjs_core.beyond.limits import grid_limit
from fmjs_core.beyond.model.analysis import coupled_riccati, mean_square_radius, stationary_distribution
from fmjs_core.beyond.model.arm import PUBLISHED_GAINS, robot_arm
from fmjs_core.beyond.model.estimation import Estimate, estimate_transitions
from fmjs_core.beyond.model.plant import Plant
from fmjs_core.beyond.model.sector import from_equations
from fmjs_core.beyond.simulation.risk import Risk, risk
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.simulation.worst_case import WorstCase, worst_case
from fmjs_core.beyond.support.tables import Table
from fmjs_core.beyond.synthesis.gains import check_gains
from fmjs_core.beyond.synthesis.synthesize import synthesize
from fmjs_core.errors import FmjsError, FmjsWarning, InfeasibleError, OutsideRegionError, PlantError, SolverError

from .files.c_export import export_c
from .files.design_file import load_design
from .files.matlab_export import export_matlab
from .files.plant_file import gallery, load_plant, save_plant
from .interop import from_statespace, to_iosystem
from .study import evidence
from .study.comparison import paired_costs, solver_time_by_horizon, table1
from .study.reproduction import reproduce
from .study.settings import Study
from .sweeps import Sweep, sweep
