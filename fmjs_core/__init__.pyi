# The public names. Editors and type checkers read this file, and so does `__init__.py`.

from . import figures as figures, study as study
from .algorithms.law import Step as Step
from .api import synthesize as synthesize
from .beyond.design.controller import Controller as Controller
from .beyond.design.design import Design as Design
from .beyond.design.loading import load_design as load_design
from .beyond.design.margin import Margin as Margin, probability_margin as probability_margin
from .beyond.design.report import Report as Report
from .beyond.design.unproved import from_controller as from_controller
from .beyond.methods.method import Allows as Allows, Method as Method
from .beyond.methods.quadratic import QuadraticCertificate as QuadraticCertificate
from .beyond.methods.request import Request as Request
from .beyond.models.model import Model as Model
from .beyond.plant.analysis import (
    coupled_riccati as coupled_riccati,
    mean_square_radius as mean_square_radius,
    stationary_distribution as stationary_distribution,
)
from .beyond.plant.arm import robot_arm as robot_arm
from .beyond.plant.equations.plant import from_dynamics as from_dynamics
from .beyond.plant.estimation import Estimate as Estimate, estimate_transitions as estimate_transitions
from .beyond.plant.plant import Plant as Plant
from .beyond.plant.sector import from_equations as from_equations
from .beyond.proof.certificate import Certificate as Certificate
from .beyond.proof.claims import Claims as Claims
from .beyond.proof.law import Law as Law, Portable as Portable, WrappedLaw as WrappedLaw
from .beyond.proof.region import EllipsoidSet as EllipsoidSet, Region as Region
from .beyond.search.gains import check_gains as check_gains
from .beyond.simulation.limits import grid_limit as grid_limit
from .beyond.simulation.risk import Risk as Risk, risk as risk
from .beyond.simulation.runs import Runs as Runs
from .beyond.simulation.simulator import simulate as simulate
from .beyond.simulation.worst_case import WorstCase as WorstCase, worst_case as worst_case
from .beyond.support.tables import Table as Table
from .beyond.wrappers.plans.plan import Plan as Plan
from .beyond.wrappers.wrapper import Wrapper as Wrapper
from .errors import (
    FmjsError as FmjsError,
    FmjsWarning as FmjsWarning,
    InfeasibleError as InfeasibleError,
    NoPlanError as NoPlanError,
    OutsideRegionError as OutsideRegionError,
    PlantError as PlantError,
    SolverError as SolverError,
)
from .model.arm import PUBLISHED_GAINS as PUBLISHED_GAINS
from .study import evidence as evidence
from .tools.export.c_export import export_c as export_c
from .tools.export.matlab_export import export_matlab as export_matlab
from .tools.interop import from_statespace as from_statespace, to_iosystem as to_iosystem
from .tools.plant_files.plant_file import gallery as gallery, load_plant as load_plant, save_plant as save_plant
from .tools.study.comparison import (
    paired_costs as paired_costs,
    solver_time_by_horizon as solver_time_by_horizon,
    table1 as table1,
)
from .tools.study.reproduction import reproduce as reproduce
from .tools.study.study import Study as Study
from .tools.sweeps import Sweep as Sweep, sweep as sweep
from .tools.view.explorer import Explorer as Explorer
from .tools.view.maps import plot_sweep as plot_sweep
from .tools.view.plant import plot_chain as plot_chain, plot_memberships as plot_memberships
from .tools.view.regions import plot_regions as plot_regions
from .tools.view.runs import (
    plot_costs as plot_costs,
    plot_inputs as plot_inputs,
    plot_modes as plot_modes,
    plot_states as plot_states,
)
from .verifier import Check as Check
