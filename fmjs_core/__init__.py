"""Model predictive control of Takagi-Sugeno fuzzy Markov jump systems (Bin Zhang, arXiv:2408.14759).

This file lists the public names. Data flows one way, and imports point the same way:

    model -> lmi -> synthesis -> designs -> control -> view, study, cli
"""

from .control.controller import Controller
from .control.runs import Runs
from .control.simulation import simulate
from .control.worst_case import WorstCase, worst_case
from .designs.base import Design
from .designs.report import Report
from .errors import FmjsError, FmjsWarning, InfeasibleError, OutsideRegionError, PlantError, SolverError
from .model.analysis import coupled_riccati, mean_square_radius, stationary_distribution
from .model.arm import PUBLISHED_GAINS, robot_arm
from .model.plant import Plant
from .synthesis.gains import check_gains
from .synthesis.synthesize import synthesize
from .tables import Table
