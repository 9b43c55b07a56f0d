"""The public names that need no plotting library. `fmjs_core` imports this when the first of them is used."""

# ruff: noqa: F401
from .design.base import Design
from .design.controller import Controller
from .design.margin import Margin, probability_margin
from .design.report import Report
from .errors import FmjsError, FmjsWarning, InfeasibleError, OutsideRegionError, PlantError, SolverError
from .files.c_export import export_c
from .files.design_file import load_design
from .files.matlab_export import export_matlab
from .files.plant_file import gallery, load_plant, save_plant
from .interop import from_statespace, to_iosystem
from .limits import grid_limit
from .model.analysis import coupled_riccati, mean_square_radius, stationary_distribution
from .model.arm import PUBLISHED_GAINS, robot_arm
from .model.estimation import Estimate, estimate_transitions
from .model.plant import Plant
from .model.sector import from_equations
from .simulation.risk import Risk, risk
from .simulation.runs import Runs
from .simulation.simulator import simulate
from .simulation.worst_case import WorstCase, worst_case
from .study import evidence
from .study.comparison import paired_costs, solver_time_by_horizon, table1
from .study.reproduction import reproduce
from .study.settings import Study
from .sweeps import Sweep, sweep
from .synthesis.gains import check_gains
from .synthesis.synthesize import synthesize
from .tables import Table
