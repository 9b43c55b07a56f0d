"""Plants with four to twelve states: the region, the share of starts that get a plan, and whole runs beside do-mpc."""

import multiprocessing
import time
from typing import Any

import numpy as np

import fmjs_core as fmjs

from .alone import peak_megabytes
from .nonlinear_mpc import CartPoleMPC, QuadrotorMPC
from many_states import RATES, flown, named, random_starts

SAMPLES = 200
PLANTS = ("cart_pole", "quadrotor", "two_link", "drone", "cart_swing", "cart_off_centre", "reactor_four_states")
#: Each with do-mpc's controller, and the steps of a run.
RIVALS = {"cart_pole": (CartPoleMPC, 300), "quadrotor": (QuadrotorMPC, 400)}


def _cold(name: str) -> list[Any]:
    import cvxpy  # noqa: F401 - imported before the clock starts

    plant, began = named(name), time.process_time()
    design = fmjs.synthesize(plant, "auto", progress=False)
    seconds, megabytes = time.process_time() - began, peak_megabytes()
    if name not in PLANTS[:4]:
        return [plant.states, design.volume(0), seconds, megabytes, design.holds_start(), "", ""]
    planned, began = fmjs.Design(design.certificate.changed(on_demand=True)), time.process_time()
    share = planned.estimated_volume(0, SAMPLES).share
    each = (time.process_time() - began) / SAMPLES
    return [plant.states, design.volume(0), seconds, megabytes, design.holds_start(), f"{share:.1%}", each]


def designs() -> fmjs.Table:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        arm, *rows = pool.map(_cold, ["robot_arm", *PLANTS], chunksize=1)
    columns = ["Plant", "States", "Volume", "Time / arm's", "Memory (MB)", "Holds x0", "Planned", "Seconds a start"]
    rows = [[name, *row[:2], row[2] / arm[2], *row[3:]] for name, row in zip(PLANTS, rows)]
    return fmjs.Table("Many states", columns, rows, [f"The arm's design takes {arm[2]:.1f} s."])


def _run(
    name: str, plant: fmjs.Plant, control: Any, x: np.ndarray, modes: np.ndarray
) -> tuple[float, list, np.ndarray]:
    """Its cost, the time of each call, and [state] how far it passed a bound at a sample, as a share of that."""
    cost, times, broke = 0.0, [], np.zeros(plant.states)
    for mode in modes.tolist():
        began = time.perf_counter()
        u = control(x, mode)
        times.append(time.perf_counter() - began)
        d, v = x - plant.target[mode], u - plant.holding_input[mode]
        cost += d @ plant.S[mode] @ d + v @ plant.R[mode] @ v
        x = flown(RATES[name], x, u, mode, plant.dt)
        broke = np.maximum(broke, np.abs(x) / plant.own_bounds() - 1)
    return cost, times, broke


def _passed(plant: fmjs.Plant, excess: np.ndarray) -> str:
    """From [run, state]."""
    each = zip(plant.labels, np.count_nonzero(excess, axis=0), excess.max(axis=0))
    return "; ".join(f"{name} in {runs} runs, by up to {most:.0e}" for name, runs, most in each if runs) or "none"


def beside_do_mpc(runs: int = 10) -> fmjs.Table:
    rows = []
    for name, (rival, steps) in RIVALS.items():
        plant = named(name).replace(x0=None)
        chooser, theirs = fmjs.synthesize(plant, "planned", progress=False), rival(plant)
        needs_a_plan = (x for x in random_starts(plant, 500) if chooser.level(x, 0) > 1 and chooser.contains(x, 0))
        ours, results = fmjs.Design(chooser.certificate.changed(plans=())), []  # it remembers no plan
        for run, x in zip(range(runs), needs_a_plan):
            modes = fmjs.simulate(plant, plant.origin, steps=steps, runs=1, seed=run).mode[0, :-1]
            theirs.start(x)
            results.append([_run(name, plant, control, x, modes) for control in (ours.controller(), theirs)])
        cost, times, broke = (np.array([[each[k] for each in pair] for pair in results]) for k in range(3))
        whole, later = times.sum(axis=2).mean(axis=0), np.median(times[..., 1:], axis=(0, 2))
        mean = times[..., 1:].mean(axis=(0, 2))
        compared = [*cost.mean(axis=0), whole[0], whole[0] / whole[1], 1e6 * later[0], later[1] / later[0]]
        rows.append(
            [name, *compared, mean[1] / mean[0], *(_passed(plant, broke[:, k]) for k in (0, 1)), theirs.failures]
        )
    columns = ["Plant", "Our cost", "Theirs", "Our run (s)", "Ours / theirs", "Our later call (µs)", "Theirs / ours"]
    return fmjs.Table(
        "Beside do-mpc", [*columns, "By the means", "Bounds that we passed", "That they did", "Failed solves"], rows
    )
