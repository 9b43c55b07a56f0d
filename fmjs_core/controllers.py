"""The three controllers of Section 5, from the paper's part alone.

Each is a single attempt, and is verified. `synthesize` runs the same algorithms, and adds retries and much else.
The guarantee is the paper's, as corrected: the bounds hold in the region, and the prediction is stable in mean square.
A single run may still leave the region.

>>> from fmjs_core.model.arm import X0, arm
>>> from fmjs_core.simulator import costs
>>> law = dpo_mpc(arm())
>>> round(law.solution.area(0), 1)
90.6
>>> round(float(costs(arm(), law, X0, mode0=0, steps=60, runs=100).mean()), 1)
44.8
"""

from .algorithms.offline import algorithm1, terminal_out, terminal_set
from .algorithms.online import PerturbedLaw
from .algorithms.solution import Solution
from .baselines.empc import empc
from .baselines.online_mpc import OnlineLaw, OnlineMpc
from .lmi.problem import pose
from .model.system import JumpSystem
from .verifier import Vertices, block_diagonal, region_checks, require, terminal_checks


def dpo_mpc(system: JumpSystem, solver: str = "clarabel") -> PerturbedLaw:
    """Algorithm 1 offline, and Algorithm 2 online."""
    return _verified_law(system, algorithm1(pose(system, solver)))


def efficient_mpc(system: JumpSystem, horizon: int = 5, solver: str = "clarabel") -> PerturbedLaw:
    return _verified_law(system, empc(pose(system, solver), horizon))


def online_mpc(system: JumpSystem, solver: str = "clarabel") -> OnlineLaw:
    problem = pose(system, solver)
    mpc = OnlineMpc(system, problem, terminal_out(problem.scales, terminal_set(problem)))
    mpc.verified(mpc.offline)
    return OnlineLaw(mpc)


def _verified_law(system: JumpSystem, solution: Solution) -> PerturbedLaw:
    vertices = Vertices.all_pairs(system.rules, 1)
    require(terminal_checks(system, vertices, solution.terminal))
    require([*region_checks(system, vertices, solution), block_diagonal(solution.Psi, system.states)])
    return PerturbedLaw(solution, system.u_bound)
