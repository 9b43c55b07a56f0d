"""Hostile runs of a controller, on plants that are stepped by this file's own code."""

import ctypes
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import fmjs_core as fmjs

from conftest import program

#: Every method with a guarantee, with the most states and inputs at which its design is quick.
METHODS = {
    "polytope": ({"method": "polytope"}, 2, 3),
    "dpo, filter": ({"method": "dpo", "law": "filter"}, 3, 3),
    "cells": ({"method": "cells", "resolution": 3000}, 2, 2),
    "dpo": ({"method": "dpo"}, 3, 3),
    "auto": ({"method": "auto", "resolution": 3000}, 2, 2),
    "empc": ({"method": "empc", "horizon": 2}, 3, 3),
    "online": ({"method": "online"}, 2, 3),
}
WANTED_SIZES = [0, 1e-300, 1e-9, 0.3, 1, 1, 30, 1e9, 1e30, 1e100, 1e300]


@dataclass
class Trial:
    design: fmjs.Design
    weights: Callable | None  # the memberships, written again in NumPy
    u_units: np.ndarray
    step: Callable | None = None  # of a plant with equations: (x, u, mode, rng) -> the next state


def memberships(kind, rules, unit):
    """As formulas, and as a function. The Gaussians are so narrow that between the centres all of them underflow."""
    if kind == "waves":
        texts = [f"(1.5 + sin({k + 1}*x1/{unit!r}))" for k in range(rules)]

        def logs(x):
            return np.log(1.5 + np.sin(np.arange(1, rules + 1) * x[0] / unit))

    else:
        centres = [0.7 * k - 0.25 for k in range(rules)]
        texts = [f"exp(-(x1/{unit!r} - {centre!r})^2/(2*0.008^2))" for centre in centres]

        def logs(x):
            return -((x[0] / unit - np.array(centres)) ** 2) / (2 * 0.008**2)

    def weights(x):
        shifted = np.exp(logs(x) - logs(x).max())
        return shifted / shifted.sum()

    return [f"{text}/({' + '.join(texts)})" for text in texts], weights


def widened(name, bound, rng):
    """The fields of bounds whose two sides differ. One side is up to 30 times as far, or is free."""
    factor = np.where(rng.random(len(bound)) < 0.25, np.inf, 30 ** rng.random(len(bound)))
    below = rng.random(len(bound)) < 0.5
    return {f"{name}_min": -bound * np.where(below, factor, 1), f"{name}_max": bound * np.where(below, 1, factor)}


def random_trial(seed, uneven=False):
    """Hidden gains contract the unit ball, so a design exists. The units are spread over 1e-6 to 1e6."""
    rng = np.random.default_rng([16, seed])
    options, most_states, most_inputs = list(METHODS.values())[seed % len(METHODS)]
    n, N, T = (int(rng.integers(1, most + 1)) for most in (most_states, 3, 3))
    m = most_inputs - seed // len(METHODS) % most_inputs
    loop = rng.normal(size=(N, 1, n, n)) + 0.3 * rng.normal(size=(N, T, n, n))
    loop *= rng.uniform(0.5, 0.95) / np.linalg.norm(loop, 2, axis=(2, 3)).max(axis=1)[:, None, None, None]
    B = rng.normal(size=(N, 1, n, m)) + 0.15 * rng.normal(size=(N, T, n, m)) * rng.integers(2)
    uncertain = options["method"] not in ("empc", "online")
    hidden = uncertain and N > 1 and rng.random() < 0.25
    K = 0.6 * rng.normal(size=(1 if hidden else N, 1, m, n))
    if rng.random() < 0.2:  # an input that has no effect, in one mode or in all
        B[: int(rng.choice([1, N])), :, :, 0] = 0
    period = 0.05 if rng.random() < 0.15 else 1  # a short one makes the inputs weak
    loop, B = np.eye(n) + period * (loop - np.eye(n)), period * B
    P = rng.random((N, N)) * (rng.random((N, N)) < 0.7)
    P[np.arange(N), rng.integers(N, size=N)] += 0.2
    u_max = np.linalg.norm(K, axis=3).max(axis=(0, 1)) * rng.uniform(1.05, 3, m)
    u_max[rng.random(m) < 0.25] = np.inf

    units, u_units = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6, m)
    kind = rng.choice(["any blend", "waves", "gaussians"]) if T > 1 else "any blend"
    texts, weights = (None, None) if kind == "any blend" else memberships(kind, T, float(units[0]))
    disturbed = uncertain and rng.random() < 0.3
    plant = fmjs.Plant(
        A=units[:, None] * (loop - B @ K) / units,
        B=units[:, None] * B / u_units,
        P=P / P.sum(axis=1, keepdims=True),
        S=np.diag(units**-2),
        R=np.diag(10 ** rng.uniform(-2, 1, m) / u_units**2),
        u_max=u_max * u_units,
        x_max=units * rng.uniform(1.05, 3, n),
        memberships=texts,
        w_max=0.02 * period * units if disturbed else None,
        detector=rng.dirichlet(np.ones(2), N) if hidden else None,
    )
    premises = "matched" if texts and rng.random() < 0.6 else "unmatched"
    if uneven:
        plant = plant.replace(**widened("u", plant.u_max, rng), **widened("x", plant.x_max, rng))
    design = fmjs.synthesize(plant, guarantee="every-path", premises=premises, progress=False, **options)
    return Trial(design, weights, u_units)


def next_state(trial, x, u, mode, rng):
    """Without memberships the plant takes one of its rules, and a disturbance is at a corner of its box."""
    if trial.step is not None:
        return trial.step(x, u, mode, rng)
    plant = trial.design.plant
    theta = np.eye(plant.rules)[rng.integers(plant.rules)] if trial.weights is None else trial.weights(x)
    by_rule = plant.A[mode] @ x + plant.B[mode] @ u
    if plant.w_max is not None:
        by_rule += plant.E[mode] @ (plant.w_max * rng.choice([-1, 1], len(plant.w_max)))
    return theta @ by_rule


def hostile(trial, rng, steps):
    """Wanted inputs of all sizes, each held for a while. Some are alike in all inputs, whatever their units."""
    wanted = []
    while len(wanted) < steps:
        size, direction = rng.choice(WANTED_SIZES), rng.uniform(-1, 1, len(trial.u_units))
        away = size * direction * (trial.u_units if rng.random() < 0.7 else 1)
        wanted += [trial.design.plant.holding_input[0] + away] * int(rng.integers(1, 8))
    return wanted[:steps]


def schedules(trial, rng, long):
    """Each run's start, its first mode or reading, and its wanted inputs; None asks for the controller's own."""
    design, slow = trial.design, trial.design.certificate.solves_online
    for mode in range(1 if slow else design.plant.readings):
        rim = design.boundary(mode, 7)
        for x in rim[rng.permutation(7)[: 1 if slow else 3]]:
            yield x, mode, hostile(trial, rng, 25)
            yield x, mode, [None] * (2 if slow else 10) + hostile(trial, rng, 8)
        for vertex in rng.permutation(design.vertices[mode])[:3] if hasattr(design, "vertices") else ():
            yield vertex, mode, hostile(trial, rng, 4)
    rest = design.plant.target_at(mode)
    yield rest, mode, hostile(trial, rng, 25)
    for depth in (0, 1e-320, 1e-300, 1e-251, 1e-160):  # a controller that has seen such a state, and then turns hostile
        yield rest + depth * (rim[0] - rest), mode, [0 * trial.u_units, None, *hostile(trial, rng, 15)]
    if long and not slow:  # long enough for the state to underflow on its own
        yield rim[0], mode, [0 * trial.u_units, *[None] * 1500, *hostile(trial, rng, 40)]


def faults(trial, start_run, seed, long=True):
    """What went wrong in the runs of `start_run()`, which makes a function (x, mode, wanted) -> u."""
    design, plant, rng, found = trial.design, trial.design.plant, np.random.default_rng(seed), []
    detector = np.eye(plant.modes) if plant.detector is None else plant.detector
    may_step_outside = design.certificate.solves_online or design.certificate.filter().holds_inputs
    for x, told, wanted_inputs in schedules(trial, rng, long):
        control, mode = start_run(), rng.choice(np.flatnonzero(detector[:, told]))
        for k, wanted in enumerate(wanted_inputs):
            where = f"at step {k}, x = {x}, told {told}, wanted {wanted}"
            try:
                u = control(x, told, wanted)
            except fmjs.FmjsError as error:
                found.append(f"{error} {where}")
                break
            x, mode = next_state(trial, x, u, mode, rng), rng.choice(np.flatnonzero(plant.P[mode]))
            told = int(rng.choice(np.flatnonzero(detector[mode])))
            within_bounds = ((plant.x_min <= plant.Phi @ x) & (plant.Phi @ x <= plant.x_max)).all()
            within_bounds |= may_step_outside and plant.noisy and np.isfinite(x).all()  # x is then a mere measurement
            within_bounds &= ((plant.u_min <= u) & (u <= plant.u_max)).all()
            if not (within_bounds and (may_step_outside or design.contains(x, told))):
                found.append(f"u = {u} leads to {x} {where}")
                break
    return found


def in_python(design, converge=True):
    def start_run():
        control = design.controller(converge=converge)
        return lambda x, mode, wanted: control(x, mode, wanted=wanted)

    return start_run


def in_a_batch(design, converge=True):
    """The simulator's path, with a second run beside the first that is far outside the region."""
    law = design.certificate.filter() if converge else design.certificate.filter().without_convergence()

    def start_run():
        memory = law.start(2)

        def control(x, mode, wanted):
            nonlocal memory
            both = None if wanted is None else np.column_stack([wanted, wanted])
            step = law.guard(np.column_stack([x, far]), np.array([mode, 0]), None, memory, both)
            if step.inside.tolist() != [True, False]:
                raise fmjs.OutsideRegionError(f"inside is {step.inside}")
            memory = step.memory
            return step.u[:, 0]

        return control

    far = design.plant.origin + 1e3 * design.certificate.reach(np.eye(design.plant.states))
    return start_run


def in_c(design, folder, converge=True):
    source = fmjs.export_c(design, folder)[1]
    flags = ["-std=c99", "-O1", "-shared", "-fPIC"]
    subprocess.run([program("cc", "gcc", "clang"), *flags, source, "-lm", "-o", folder / "fmjs.so"], check=True)
    library = ctypes.CDLL(str(folder / "fmjs.so"))

    def start_run():
        run = np.zeros(100)  # more than its struct takes
        remembers = converge or design.certificate.filter().holds_inputs
        (library.fmjs_start_without_convergence if remembers and not converge else library.fmjs_start)(run.ctypes)

        def control(x, mode, wanted):
            x, u = np.array(x, float), np.zeros(design.plant.inputs)
            wanted = None if wanted is None else np.array(wanted, float).ctypes
            step = partial(library.fmjs_step, run.ctypes) if remembers else library.fmjs_keep_safe
            if status := step(x.ctypes, mode, wanted, u.ctypes):
                raise fmjs.OutsideRegionError(f"C gives the status {status}")
            return u

        return control

    return start_run
