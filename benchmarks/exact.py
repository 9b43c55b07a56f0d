"""Designs for the differential equations: their time and memory beside Euler's, and the reactor beside do-mpc."""

import time
from typing import Any

import numpy as np

import fmjs_core as fmjs
from fmjs_core.beyond.simulation.runs import half_width

from .alone import peak_megabytes
from .nonlinear_mpc import ReactorMPC
from .online import per_call
from .scaling import alone

ARM = {"bounds": ["abs(angle) <= pi", "abs(speed) <= 13", "abs(torque) <= 40"], "target": None, "x0": None}
HEAVIEST = ARM | {"bounds": ["abs(angle) <= pi", "abs(speed) <= 8", "abs(torque) <= 40"]}
#: Each case is a plant of the gallery with some keys changed, and the change that gives what it is compared with.
EULER = {"sampling": "euler"}
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any] | None]] = {
    "reactor": ("reactor", {}, EULER),
    "reactor, x_error": ("reactor", {"x_error": [0.001, 0.1]}, None),
    "swing_up": ("swing_up", {}, EULER),
    "boost": ("boost", {}, EULER),
    "boost at 5 µs": ("boost", {"dt": 5e-6}, {"dt": 1e-4}),
    "cruise": ("cruise", {}, EULER),
    "four_tanks": ("four_tanks", {}, None),
    "The paper's arm": ("swing_up", ARM, EULER),
    "The arm, x_error": ("swing_up", ARM | {"x_error": [0.01, 0.05]}, None),
    "The arm at 0.005 s": ("swing_up", ARM | {"dt": 0.005}, {"dt": 0.1}),
    "Its heaviest mode": ("heaviest", HEAVIEST, EULER),
    "That at 0.005 s": ("heaviest", HEAVIEST | {"dt": 0.005}, {"dt": 0.1}),
}


def _cold(name: str, changes: dict[str, Any]) -> list[Any]:
    import cvxpy  # noqa: F401 - imported before the clock starts

    import fmjs_core.api  # noqa: F401

    keys = fmjs.load_plant("swing_up" if name == "heaviest" else name).fields() | changes
    plant = fmjs.from_dynamics(**keys | ({"parameters": {"J": 15}, "P": None} if name == "heaviest" else {}))
    began = time.perf_counter()
    design = fmjs.synthesize(plant, "auto", progress=False)
    size = design.area(0) if plant.states == 2 else np.exp(design.size())
    return [design.label, size, time.perf_counter() - began, peak_megabytes()]


def designs() -> fmjs.Table:
    rows = []
    for case, (name, changes, other) in CASES.items():
        own = alone(_cold, name, changes)
        against: list[Any] = [None] * 3
        if other is not None:
            theirs = alone(_cold, name, changes | other)
            against = ["Euler's rule" if other is EULER else f"{other['dt']:g} s", theirs[1], own[2] / theirs[2]]
        rows.append([case, *own, *against])
    columns = ["Plant", "Method", "Area", "Time (s)", "Memory (MB)", "Against", "Its area", "Ratio of the times"]
    return fmjs.Table("Designs for the differential equations", columns, rows)


def reactor(runs: int = 30, steps: int = 80) -> fmjs.Table:
    plant = fmjs.load_plant("reactor")
    design, nonlinear, rng = fmjs.synthesize(plant, "auto", progress=False), ReactorMPC(plant), np.random.default_rng(0)
    starts = np.array([x for x in rng.uniform(plant.x_min, plant.x_max, (2 * runs, 2)) if design.contains(x, 0)][:runs])
    ours = fmjs.simulate(design, starts, steps=steps)
    theirs, broke, seconds = np.zeros(runs), np.zeros(runs, bool), np.zeros((2, runs))
    for run, (x, modes) in enumerate(zip(starts, ours.mode[:, :-1].tolist())):
        nonlinear.start(x)
        for mode in modes:
            began = time.perf_counter()
            u = nonlinear(x, mode)
            seconds[1, run] += (time.perf_counter() - began) / steps
            d, v = x - plant.target[mode], u - plant.holding_input[mode]
            theirs[run] += d @ plant.S[mode] @ d + v @ plant.R[mode] @ v
            after, extremes = plant.period(x[:, None], u[:, None], np.array([mode]), None)
            broke[run] |= not (plant.state_load(np.asarray(extremes).mT) <= 1).all()
            x = after[:, 0]
        seconds[0, run] = per_call(design.controller(), list(zip(ours.x[run], modes)))
    rows = [
        ["fmjs", ours.mean_cost, 1e6 * np.median(seconds[0]), np.count_nonzero(ours.violations), 0],
        ["do-mpc", theirs.mean(), 1e6 * np.median(seconds[1]), broke.sum(), nonlinear.failures],
    ]
    notes = [
        f"Ours costs {np.mean(ours.cost - theirs):.3g} ± {half_width(ours.cost - theirs):.2g} more (95%), which is "
        f"{100 * (ours.mean_cost / theirs.mean() - 1):.2g}%. Its call is {np.median(seconds[1] / seconds[0]):.0f} "
        "times as fast."
    ]
    columns = ["Controller", "Mean cost", "A call (µs)", "Runs that passed a bound", "Failed solves"]
    return fmjs.Table(f"The reactor: {runs} runs of {steps} steps", columns, rows, notes)
