"""The online step on the robot arm, at states where the constraint of OP5 is active."""

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fmjs_core as fmjs
from fmjs_core.arrays import Array, quadratic
from fmjs_core.beyond.simulation.runs import half_width
from fmjs_core.lmi.perturbation import GeneralOP5

from .nonlinear_mpc import NonlinearMPC

ROUNDS, STATES, BATCH = 9, 2000, 50_000


def active_states(design: Any, count: int, within: Any = None) -> tuple[Array, Array]:
    """Uniform over the states of the region at which eta = 0 is infeasible, and which `within` holds too."""
    rng = np.random.default_rng(0)
    x, mode = rng.uniform([-4, -11], [4, 11], (100 * count, 2)), rng.integers(4, size=100 * count)
    regions = [design] if within is None else [design, within]
    inside = np.all(
        [np.choose(mode, [each.certificate.region(i).levels(x.T) for i in range(4)]) < 1 for each in regions], axis=0
    )
    outside_terminal = np.choose(mode, [design.certificate.terminal_set(i).levels(x.T) for i in range(4)]) > 1
    chosen = np.flatnonzero(inside & outside_terminal & (quadratic(design.P_region[mode, :2, :2], x) > 1))[:count]
    assert len(chosen) == count
    return x[chosen], mode[chosen]


def per_call(call: Callable[[Array, int], Any], points: list[tuple[Array, int]]) -> float:
    began = time.perf_counter()
    for x, mode in points:
        call(x, mode)
    return (time.perf_counter() - began) / len(points)


def compiled(design: fmjs.Design, x: Array, mode: Array) -> Callable[[], float]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = fmjs.export_c(design, folder)[1], Path(folder, "timer.so")
        timer = Path(__file__).with_name("timer.c")
        subprocess.run(
            ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "-I", folder, source, timer, "-lm", "-o", library], check=True
        )
        function = ctypes.CDLL(str(library)).seconds_per_call
    function.restype, mode, u = ctypes.c_double, mode.astype(np.intc), np.zeros(len(x))

    def measure() -> float:
        seconds = function(x.ctypes, mode.ctypes, len(x), 5, u.ctypes)
        assert abs(u[-1] - design.controller()(x[-1], int(mode[-1]))[0]) < 1e-9
        return float(seconds)

    return measure


def one_round(
    design: Any, x: Array, mode: Array, general: GeneralOP5, nonlinear: NonlinearMPC, in_c: Any, turn: int
) -> list[float]:
    points = list(zip(x[:STATES], mode[:STATES].tolist()))
    few, reported, steps = points[turn::40], [], []
    for point in few[:20]:
        # do-mpc starts warm in a closed loop, so it first solves at this very state.
        nonlinear.start(point[0])
        nonlinear(*point)
        steps.append(per_call(nonlinear, [point]))
    through_cvxpy = per_call(lambda *point: (general(*point), reported.append(general.solve_time)), few)
    python = per_call(design.controller(), points)
    batched = per_call(lambda *_: fmjs.simulate(design, x, mode, steps=1, keep="summary"), points[:1]) / len(x)
    return [python, batched, in_c(), through_cvxpy, float(np.mean(reported)), float(np.mean(steps))]


def speed() -> fmjs.Table:
    arm, columns = fmjs.robot_arm(), []
    for method in ("dpo", "empc"):
        design: Any = fmjs.synthesize(arm, method)
        x, mode = active_states(design, BATCH)
        tools = GeneralOP5(design.P_region, design.Psi, 2), NonlinearMPC(arm), compiled(design, x, mode)
        rounds = np.array([one_round(design, x, mode, *tools, turn) for turn in range(ROUNDS + 1)])[1:]
        ours, theirs = rounds[:, [0, 0, 1, 2]], rounds[:, [3, 5, 3, 4]]
        columns.append([np.median(1e6 * ours, 0), np.median(1e6 * theirs, 0), np.median(theirs / ours, 0)])
    cases = [
        ["One Python controller call", "OP5 in cvxpy with parameters, and Clarabel"],
        ["One Python controller call", "A do-mpc step"],
        ["A batched closed-loop step, per run", "OP5 in cvxpy with parameters, and Clarabel"],
        ["One exported C call", "Clarabel's own reported solve time"],
    ]
    (ours, theirs, ratio), (_, _, empc) = columns
    rows = [[*case, ours[k], theirs[k], round(ratio[k]), round(empc[k])] for k, case in enumerate(cases)]
    return fmjs.Table(
        "The online step", ["Ours", "Against", "Ours (µs)", "Theirs (µs)", "Ratio", "Ratio for EMPC"], rows
    )


def costs(runs: int = 30, steps: int = 40) -> fmjs.Table:
    arm, rows = fmjs.robot_arm(), []
    design, cells = fmjs.synthesize(arm, "dpo"), fmjs.synthesize(arm, "cells", progress=False)
    for name, (x0, mode0) in {"x0": (arm.x0, 0), "active states": active_states(design, runs, cells)}.items():
        ours, nonlinear, theirs = (fmjs.simulate(design, x0, mode0, steps, runs), NonlinearMPC(arm), np.zeros(runs))
        broke = np.zeros(runs, bool)
        for run, (x, modes) in enumerate(zip(ours.x[:, 0], ours.mode.tolist())):
            nonlinear.start(x)
            for mode in modes[:-1]:
                u = nonlinear(x, mode)
                theirs[run] += x @ x + 0.01 * u @ u
                x = arm.step(x, u, mode)
                broke[run] |= abs(x[0]) > np.pi
        best = fmjs.simulate(cells, x0, mode0, steps, runs)
        above = [f"{np.mean(each.cost - theirs):.3g} ± {half_width(each.cost - theirs):.2g}" for each in (ours, best)]
        rows.append(
            [
                name,
                ours.mean_cost,
                best.mean_cost,
                theirs.mean(),
                *above,
                f"{np.count_nonzero(ours.violations)}, {np.count_nonzero(best.violations)}, {broke.sum()}",
                nonlinear.failures,
            ]
        )
    columns = ["From", "DPO-MPC", "Cells", "do-mpc", "DPO-MPC less do-mpc (95%)", "Cells less do-mpc (95%)"]
    columns += ["Runs that broke a bound", "Failed do-mpc solves"]
    return fmjs.Table(f"Mean closed-loop cost of {runs} runs of {steps} steps", columns, rows)
