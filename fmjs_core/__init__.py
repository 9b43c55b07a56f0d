"""Model predictive control of Takagi-Sugeno fuzzy Markov jump systems (Bin Zhang, arXiv:2408.14759).

This file lists the public names, and `api` joins the three parts of the package:

- The paper is `model`, `lmi`, `algorithms`, `baselines`, `verifier` and `simulator`. Begin at `controllers`.
- `beyond` is what the paper lacks, wrapped around it.
- `tools` is what has no control theory in it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

#: The public names, by the module that holds them.
_PUBLIC = {
    "api": ["synthesize"],
    "beyond.wrappers.plans.plan": ["Plan"],
    "beyond.methods.quadratic": ["QuadraticCertificate"],
    "beyond.design.unproved": ["from_controller"],
    "beyond.proof.certificate": ["Certificate"],
    "beyond.design.design": ["Design"],
    "beyond.design.controller": ["Controller"],
    "beyond.design.margin": ["Margin", "probability_margin"],
    "beyond.design.report": ["Report"],
    "beyond.plant.equations.plant": ["from_dynamics"],
    "beyond.proof.law": ["Law"],
    "beyond.simulation.limits": ["grid_limit"],
    "beyond.plant.analysis": ["coupled_riccati", "mean_square_radius", "stationary_distribution"],
    "beyond.plant.arm": ["robot_arm"],
    "beyond.plant.estimation": ["Estimate", "estimate_transitions"],
    "beyond.plant.plant": ["Plant"],
    "beyond.plant.sector": ["from_equations"],
    "beyond.simulation.risk": ["Risk", "risk"],
    "beyond.simulation.runs": ["Runs"],
    "beyond.simulation.simulator": ["simulate"],
    "beyond.simulation.worst_case": ["WorstCase", "worst_case"],
    "beyond.support.tables": ["Table"],
    "beyond.search.gains": ["check_gains"],
    "errors": [
        "FmjsError",
        "FmjsWarning",
        "InfeasibleError",
        "NoPlanError",
        "OutsideRegionError",
        "PlantError",
        "SolverError",
    ],
    "model.arm": ["PUBLISHED_GAINS"],
    "study": ["evidence"],
    "tools.export.c_export": ["export_c"],
    "tools.design_file": ["load_design"],
    "tools.export.matlab_export": ["export_matlab"],
    "tools.plant_files.plant_file": ["gallery", "load_plant", "save_plant"],
    "tools.interop": ["from_statespace", "to_iosystem"],
    "tools.study.comparison": ["paired_costs", "solver_time_by_horizon", "table1"],
    "tools.study.reproduction": ["reproduce"],
    "tools.study.study": ["Study"],
    "tools.sweeps": ["Sweep", "sweep"],
    "tools.view.explorer": ["Explorer"],
    "tools.view.maps": ["plot_sweep"],
    "tools.view.plant": ["plot_chain", "plot_memberships"],
    "tools.view.regions": ["plot_regions"],
    "tools.view.runs": ["plot_costs", "plot_inputs", "plot_modes", "plot_states"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

if TYPE_CHECKING:  # the same, for editors and type checkers
    from . import figures as figures
    from .api import synthesize as synthesize
    from .beyond.design.controller import Controller as Controller
    from .beyond.design.design import Design as Design
    from .beyond.design.margin import Margin as Margin, probability_margin as probability_margin
    from .beyond.design.report import Report as Report
    from .beyond.design.unproved import from_controller as from_controller
    from .beyond.methods.quadratic import QuadraticCertificate as QuadraticCertificate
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
    from .beyond.proof.law import Law as Law
    from .beyond.search.gains import check_gains as check_gains
    from .beyond.simulation.limits import grid_limit as grid_limit
    from .beyond.simulation.risk import Risk as Risk, risk as risk
    from .beyond.simulation.runs import Runs as Runs
    from .beyond.simulation.simulator import simulate as simulate
    from .beyond.simulation.worst_case import WorstCase as WorstCase, worst_case as worst_case
    from .beyond.support.tables import Table as Table
    from .beyond.wrappers.plans.plan import Plan as Plan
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
    from .tools.design_file import load_design as load_design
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
else:
    __all__ = sorted([*_HOMES, "figures"])


def __getattr__(name: str) -> Any:
    """Nothing heavy is imported before it is used, so the command is ready for Ctrl-C from its start."""
    if name in ("figures", "study"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(globals()["__all__"])
