"""Table 1: online time, cost and region of DPO-MPC and its two baselines."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.simulation.runs import HEAVY_TAILS, Runs, half_width
from fmjs_core.beyond.support.checks import suggests_keywords
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import FmjsError

PAPER_SECONDS = {"dpo": 0.1395, "empc": 0.5660, "online": 0.8974}
SAMPLES, ROUNDS = 30, 5
_ONLINE_AREA = (
    "Online MPC's area is where its problem has a solution. In mean square that can include states from which no "
    "controller keeps the bounds on every path, so a larger area is not a better one."
)
Call = Callable[[Array, int], Any]


@suggests_keywords
def table1(results: list[tuple[Design, Runs]], solver: str = "clarabel") -> Table:
    """One column per design. Times are measured here, in turns, at states that the runs visited.

    Parameters
    ----------
    results : list of (Design, Runs)
        With their paths. Ratios are to the first.
    solver : str
        The general solver to time.

    Returns
    -------
    Table
    """
    designs, runs = zip(*results)
    tasks: list[tuple[Call, list[tuple[Array, int]], int]] = []
    for design, run in results:
        solving, idle = _visited(run, run.solved & run.inside), _visited(run, ~run.solved & run.inside)
        if hasattr(design, "Psi"):
            own = _own_step(design)
            tasks += [(_general_step(design, solver), solving, 1), (own, solving, 50), (own, idle, 50)]
        else:  # one path serves both rows; the idle steps are timed deep in the terminal set
            own, idle = _own_step(design), [(1e-3 * design.boundary(0, 1, terminal=True)[0], 0)]
            tasks += [(own, solving, 1), (own, [], 1), (own, idle, 50)]
    general, best, idle_ms = 1e3 * _mean_seconds(tasks).reshape(-1, 3).T
    best = np.where([design.solves_online for design in designs], general, best)
    paper, plant = (np.array([PAPER_SECONDS.get(design.method, np.nan) for design in designs]), designs[0].plant)
    in_solver = 1e3 * _solver_seconds(
        [(design, _visited(run, run.solved & run.inside)) for design, run in results], solver
    )
    rows: dict[str, Any] = {
        "Paper: time (s)": paper,
        "Paper: ratio": paper / paper[0],
        "General solver: time per solve (ms)": general,
        "General solver: ratio": general / general[0],
        "Best path: time per solve (ms)": best,
        "Best path: ratio": best / best[0],
        "Step that solves nothing: time (ms)": idle_ms,
        "Solves per run": [run.solved.sum() / len(run) for run in runs],
        "Mean cost": [run.mean_cost for run in runs],
        "Mean cost: 95% half-width": [run.cost_half_width for run in runs],
        f"Region area in mode {plant.mode0 + 1}": [design.area(plant.mode0) for design in designs],
        "Runs that left the region": [int(run.left_region.sum()) for run in runs],
        "Constraint violations": [int(run.violations.sum()) for run in runs],
        "Runs that diverged": [int(run.diverged.sum()) for run in runs],
        "OP5 as the paper's LMI: solver's own time (ms)": in_solver,
        "OP5 as the paper's LMI: ratio": in_solver / in_solver[0],
    }
    return Table(
        f"Online time and performance on {plant.name}: {len(runs[0])} runs of {runs[0].steps} steps",
        ["Quantity", *(design.label for design in designs)],
        [[name, *(None if value != value else value for value in values)] for name, values in rows.items()],
        [
            "The paper's times are for its robot arm, in YALMIP on other hardware, and it does not say whether they "
            f"are per step or per run. Ours are mean wall times from state to input, at {SAMPLES} visited states, "
            f"with problems built beforehand. General solver: cvxpy with parameters, and {solver}. Best path: the "
            "exact kernel for DPO-MPC and EMPC; online MPC has only the general solver, and verifies each solution. "
            "All methods see the same mode sequences, and no run is left out.",
            "The paper reports the solver's time, as the last two rows do. The general solver's rows are mostly "
            "cvxpy's own work. A violation is a state beyond its bound, or an input that had to be clipped.",
            *(_ONLINE_AREA for design in designs if design.solves_online and design.guarantee == "mean-square"),
            *(f"{design.label}: {caveat}" for design, run in results for caveat in run.caveats()),
        ],
    )


@suggests_keywords
def solver_time_by_horizon(designs: list[Design], runs: Runs, solver: str = "clarabel") -> Table:
    """The solver's own time on OP5 as the paper's LMI, for DPO-MPC and then EMPC designs, at the states of `runs`.

    Parameters
    ----------
    designs : list of Design
    runs : Runs
        With their paths.
    solver : str

    Returns
    -------
    Table
        A row for each design.
    """
    states = _visited(runs, runs.solved & runs.inside)
    states = [point for point in states if all(design.contains(*point) for design in designs)]
    times = 1e3 * _solver_seconds([(design, states) for design in designs], solver)
    sizes = [design.C.shape[-1] if hasattr(design, "Psi") else None for design in designs]
    rows = [[design.label, size, time, time / times[0]] for design, size, time in zip(designs, sizes, times)]
    note = f"Medians at {len(states)} states, with {solver}. The paper's ratio is 4.1, at a horizon not given."
    return Table(
        "The solver's own time on OP5 as an LMI", ["method", "entries of eta", "time (ms)", "ratio"], rows, [note]
    )


@suggests_keywords
def paired_costs(results: dict[str, Runs]) -> Table:
    """Each method's cost less the first one's, run by run.

    Parameters
    ----------
    results : dict of str to Runs
        From the same starts and the same seed.

    Returns
    -------
    Table
        A row for each but the first, with the mean difference and its 95% half-width.
    """
    (first, base), *others = results.items()
    with np.errstate(invalid="ignore"):
        differences = {name: runs.cost - base.cost for name, runs in others}
        rows = [[name, difference.mean(), half_width(difference)] for name, difference in differences.items()]
    notes = [f"{name}: {HEAVY_TAILS}" for name, runs in results.items() if runs.heavy_tailed]
    return Table(f"Cost above {first}'s on the same mode sequence", ["method", "mean", "95% half-width"], rows, notes)


def _visited(runs: Runs, chosen: Array) -> list[tuple[Array, int]]:
    places = np.argwhere(chosen)
    places = places[np.random.default_rng(0).permutation(len(places))[:SAMPLES]]
    return [(runs.x[run, step].copy(), int(runs.mode[run, step])) for run, step in places]


def _theta(design: Design) -> Array | None:
    unknown = design.premises == "matched" and design.plant.memberships is None
    return design.plant.at_origin() if unknown else None


def _own_step(design: Design) -> Call:
    theta, control = _theta(design), design.controller()
    if design.solves_online:  # the states come from different runs, so nothing may be remembered
        return lambda x, mode: design.controller()(x, mode, theta)
    return lambda x, mode: control(x, mode, theta)


def _general_step(design: Design, solver: str) -> Call:
    from fmjs_core.lmi.perturbation import GeneralOP5

    op5, theta = GeneralOP5(design.P_region, design.Psi, design.plant.states, solver), _theta(design)

    def step(x: Array, mode: int) -> Array:
        u = design.K[mode] @ x + design.C[mode] @ op5(x, mode)
        return u[0] if len(u) == 1 else design.rule_weights(x[:, None], None if theta is None else theta[:, None]).T @ u

    return step


def _solver_seconds(tasks: list[tuple[Design, list[tuple[Array, int]]]], solver: str) -> Array:
    """The median time that the solver itself reports for (52). The designs take turns."""
    from fmjs_core.lmi.perturbation import GeneralOP5

    times: list[list[float]] = [[] for _ in tasks]
    solvers = [
        (taken, GeneralOP5(design.P_region, design.Psi, design.plant.states, solver, as_lmi=True), points)
        for taken, (design, points) in zip(times, tasks)
        if hasattr(design, "Psi")
    ]
    for turn in range(ROUNDS):
        for taken, op5, points in solvers:
            for point in points[turn::ROUNDS] * 2:
                with suppress(FmjsError):  # a failed solve reports no time
                    op5(*point)
                    taken.append(op5.solve_time)
    return np.array([np.median(taken) if taken else np.nan for taken in times])


def _mean_seconds(tasks: list[tuple[Call, list[tuple[Array, int]], int]]) -> Array:
    """The tasks take turns, so that a change in the machine's speed affects all alike."""

    def seconds(call: Call, x: Array, mode: int, repeats: int) -> float:
        began = time.perf_counter()
        for _ in range(repeats):
            with suppress(FmjsError):  # a call that fails has still taken its time
                call(x, mode)
        return (time.perf_counter() - began) / repeats

    for call, points, _ in tasks:
        for x, mode in {mode: (x, mode) for x, mode in points}.values():
            seconds(call, x, mode, 1)  # builds each mode's problem
    times: list[list[float]] = [[] for _ in tasks]
    for turn in range(ROUNDS):
        for taken, (call, points, repeats) in zip(times, tasks):
            taken += [seconds(call, x, mode, repeats) for x, mode in points[turn::ROUNDS]]
    return np.array([np.mean(taken) if taken else np.nan for taken in times])
