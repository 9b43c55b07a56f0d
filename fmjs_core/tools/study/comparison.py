"""Table 1: online time, cost and region of DPO-MPC and its two baselines."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.methods.ellipsoids.certificate import EllipsoidCertificate
from fmjs_core.beyond.simulation.runs import HEAVY_TAILS, Runs, half_width
from fmjs_core.beyond.support.checks import suggests_keywords
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import FmjsError, PlantError

from ..fairness import caveats, cost_left, is_the_arm, measure_for, perturbed

PAPER_SECONDS = {"dpo": 0.1395, "empc": 0.5660, "online": 0.8974}
SAMPLES, ROUNDS = 30, 5
SETTLED = 0.05  # of the first state's cost
_ONLINE_AREA = (
    "Online MPC's {0} is where its problem has a solution. In mean square that can include states from which no "
    "controller keeps the bounds on every path, so a larger {0} is not a better one."
)
_SAME_MODES = "All methods see the same mode sequences, and no run is left out."
_OTHER_MODES = "The methods met different mode sequences, so luck is a part of any difference. No run is left out."
_NEVER_SOLVED = "{0} solved nothing within its region in these runs, so it is timed at states near that region's edge."
Call = Callable[[Array, int], Any]


@suggests_keywords
def table1(results: list[tuple[Design, Runs]], solver: str = "clarabel", labels: Sequence[str] | None = None) -> Table:
    """One column per design. Times are measured here, in turns, at states that the runs visited.

    Parameters
    ----------
    results : list of (Design, Runs)
        With their paths. Ratios are to the first. A controller of your own enters through `from_controller`.
    solver : str
        The general solver to time.
    labels : sequence of str, optional
        The columns' names, in place of the designs' own.

    Returns
    -------
    Table
        With more than two states it gives each region's volume, and not its area. The paper's own times are there only
        for the paper's plant.
    """
    designs, runs = zip(*results)
    names = [design.label for design in designs] if labels is None else labels
    if isinstance(names, str) or len(names) != len(designs) or not all(isinstance(name, str) for name in names):
        raise PlantError(f"labels must be {len(designs)} texts, one for each design.")
    plant, (general, best, idle) = designs[0].plant, _milliseconds(results, solver)
    in_solver = 1e3 * _solver_seconds([(design, _where_it_solves(design, run)) for design, run in results], solver)
    paper = np.array([PAPER_SECONDS.get(design.method, np.nan) for design in designs])
    (size, measure), on_the_arm = measure_for(plant), is_the_arm(plant)
    rows: dict[str, Any] = {"Paper: time (s)": paper, "Paper: ratio": paper / paper[0]} if on_the_arm else {}
    rows |= {
        "General solver: time per solve (ms)": general,
        "General solver: ratio": general / general[0],
        "Best path: time per solve (ms)": best,
        "Best path: ratio": best / best[0],
        "Step that solves nothing: time (ms)": idle,
        "Solves per run": [run.solved.sum() / len(run) for run in runs],
        "Mean cost": [run.mean_cost for run in runs],
        "Mean cost: 95% half-width": [run.cost_half_width for run in runs],
        f"Region {size} in {plant.told} {designs[0].plant.first_reading + 1}": [
            measure(design, design.plant.first_reading) if design.certificate.has_a_region else None
            for design in designs
        ],
        "Runs that left the region": [
            int(run.left_region.sum()) if design.certificate.has_a_region else None for design, run in results
        ],
        "Constraint violations": [int(run.violations.sum()) for run in runs],
        "Runs that diverged": [int(run.diverged.sum()) for run in runs],
        "OP5 as the paper's LMI: solver's own time (ms)": in_solver,
        "OP5 as the paper's LMI: ratio": in_solver / in_solver[0],
    }
    if len({design.guarantee for design in designs}) > 1 or not designs[0].certificate.has_a_region:
        rows["Guarantee"] = [design.guarantee for design in designs]
    of_the_paper = (
        "The paper's times are for its robot arm, in YALMIP on other hardware, and it does not say whether they "
        "are per step or per run. Ours are"
    )
    return Table(
        f"Online time and performance on {plant.name}: {len(runs[0])} runs of {runs[0].steps} steps",
        ["Quantity", *names],
        [[name, *(None if value != value else value for value in values)] for name, values in rows.items()],
        [
            f"{of_the_paper if on_the_arm else 'The times are'} mean wall times from state to input, at "
            f"{SAMPLES} visited states, with problems built beforehand. General solver: cvxpy with parameters, and "
            f"{solver}. Best path: the exact kernel for DPO-MPC and EMPC; online MPC has only the general solver, and "
            f"verifies each solution. {_SAME_MODES if _met_the_same_modes(runs) else _OTHER_MODES}",
            "The paper reports the solver's time, as the rows on OP5 do. The general solver's rows are mostly "
            "cvxpy's own work. A violation is a state beyond its bound, or an input that had to be clipped.",
            *(
                _ONLINE_AREA.format(size)
                for design in designs
                if design.certificate.solves_online and design.guarantee == "mean-square"
            ),
            *(_NEVER_SOLVED.format(name) for name, (design, run) in zip(names, results) if _never_solved(design, run)),
            *caveats(designs, names),
            *_on_unsettled_runs(dict(zip(names, runs))),
            *(f"{name}: {caveat}" for name, run in zip(names, runs) for caveat in run.caveats()),
        ],
    )


def _on_unsettled_runs(results: dict[str, Runs]) -> list[str]:
    """Over a part of the transient, the method that does least can seem the cheapest."""

    def is_under_way(runs: Runs) -> bool:
        first = quadratic(runs.plant.S.mean(axis=0), runs.x[:, 0] - runs.plant.origin).mean()
        return bool(cost_left(runs) > SETTLED * first > 0)

    names = ", ".join(name for name, runs in results.items() if is_under_way(runs))
    return [f"The runs of {names} have not settled, so their cost is not the whole. Take more steps."] if names else []


def _met_the_same_modes(runs: Sequence[Runs]) -> bool:
    return all(np.array_equal(run.mode, runs[0].mode) for run in runs)


class _Task(NamedTuple):
    """What is timed."""

    call: Call
    points: list[tuple[Array, int]]  # each is a state and its mode
    repeats: int


def _milliseconds(results: list[tuple[Design, Runs]], solver: str) -> Array:
    """[3, design]: a solve by a general solver, one by the method's own path, and a step that solves nothing."""
    tasks: list[_Task] = []
    for design, run in results:
        solving, idle = _where_it_solves(design, run), _visited(run, ~run.solved & run.inside)
        own = _own_step(design)
        if design.certificate.solves_online:
            # One path serves both rows. The idle steps are timed deep in the terminal set.
            target = design.plant.target_at(0)
            deep = target + 1e-3 * (design.boundary(0, 1, terminal=True)[0] - target)
            tasks += [_Task(own, solving, 1), _Task(own, [], 1), _Task(own, [(deep, 0)], 50)]
        else:
            inner = perturbed(design)
            general = _Task(own, [], 1) if inner is None else _Task(_general_step(design, inner, solver), solving, 1)
            tasks += [general, _Task(own, solving, 50), _Task(own, idle, 50)]
    general_ms, best, idle_ms = 1e3 * _mean_seconds(tasks).reshape(-1, 3).T
    return np.array(
        [general_ms, np.where([design.certificate.solves_online for design, _ in results], general_ms, best), idle_ms]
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

    def held_by_all(points: list[tuple[Array, int]]) -> list[tuple[Array, int]]:
        return [point for point in points if all(design.contains(*point) for design in designs)]

    visited = held_by_all(_visited(runs, runs.solved & runs.inside))
    states = visited or held_by_all(_near_the_edge(min(designs, key=Design.size)))
    times = 1e3 * _solver_seconds([(design, states) for design in designs], solver)
    sizes = [inner.C.shape[-1] if (inner := perturbed(design)) else None for design in designs]
    rows = [[design.label, size, time, time / times[0]] for design, size, time in zip(designs, sizes, times)]
    note = (
        f"Medians at {len(states)} states{'' if visited else ' near the edge of the smallest region'}, with {solver}."
    )
    if is_the_arm(runs.plant):
        note += " The paper's ratio is 4.1, at a horizon not given."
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
    told = runs.reading if runs.plant.hides_mode else runs.mode
    return [(runs.x[run, step].copy(), int(told[run, step])) for run, step in places]


def _never_solved(design: Design, runs: Runs) -> bool:
    return perturbed(design) is not None and not (runs.solved & runs.inside).any()


def _where_it_solves(design: Design, runs: Runs) -> list[tuple[Array, int]]:
    return _near_the_edge(design) if _never_solved(design, runs) else _visited(runs, runs.solved & runs.inside)


def _near_the_edge(design: Design) -> list[tuple[Array, int]]:
    target = design.plant.target_at(mode := design.plant.first_reading)
    return [(target + 0.9 * (x - target), mode) for x in design.boundary(mode, SAMPLES)]


def _theta(design: Design) -> Array | None:
    unknown = design.premises == "matched" and design.plant.any_blend
    return design.plant.at_origin() if unknown else None


def _own_step(design: Design) -> Call:
    theta, control = _theta(design), design.controller()
    if design.certificate.solves_online:  # the states come from different runs, so nothing may be remembered
        return lambda x, mode: design.controller()(x, mode, theta)
    return lambda x, mode: control(x, mode, theta)


def _general_step(design: Design, inner: EllipsoidCertificate, solver: str) -> Call:
    from fmjs_core.lmi.perturbation import GeneralOP5

    theta = _theta(design)
    op5 = GeneralOP5(inner.P_region, inner.Psi, design.plant.states, solver)

    def step(x: Array, mode: int) -> Array:
        x = x - design.plant.target_at(mode)
        u = inner.K[mode] @ x + inner.C[mode] @ op5(x, mode)
        return u[0] if len(u) == 1 else inner.rule_weights(x[:, None], None if theta is None else theta[:, None]).T @ u

    return step


def _solver_seconds(tasks: list[tuple[Design, list[tuple[Array, int]]]], solver: str) -> Array:
    """The median time that the solver itself reports for (52). The designs take turns."""
    from fmjs_core.lmi.perturbation import GeneralOP5

    times: list[list[float]] = [[] for _ in tasks]
    solvers = [
        (taken, GeneralOP5(inner.P_region, inner.Psi, design.plant.states, solver, as_lmi=True), points, design.plant)
        for taken, (design, points) in zip(times, tasks)
        if (inner := perturbed(design))
    ]
    for turn in range(ROUNDS):
        for taken, op5, points, plant in solvers:
            for x, mode in points[turn::ROUNDS] * 2:
                with suppress(FmjsError):  # a failed solve reports no time
                    op5(x - plant.target_at(mode), mode)
                    taken.append(op5.solve_time)
    return np.array([np.median(taken) if taken else np.nan for taken in times])


def _mean_seconds(tasks: list[_Task]) -> Array:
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
