"""Plants that differ from their models, stepped by this file's own code, and controllers that never raise."""

import ctypes
import subprocess

import numpy as np

import fmjs_core as fmjs

from conftest import CASES, program, shared
from exported import STRICT

STATUSES = ["ok", "outside", "bad mode", "bad state", "unexplained"]
COUNT = 2 * np.pi / 4096  # of the encoder


@shared
def default_design(name):
    return fmjs.synthesize(fmjs.load_plant(CASES / f"{name}.toml"), progress=False)


def in_python(design, converge=True, estimate=None):
    """Gives a function that starts a run: (x, mode, wanted) -> (u, status)."""

    def start_run():
        control = design.controller(converge=converge, estimate=estimate, strict=False)

        def step(x, mode, wanted):
            return control(x, mode, wanted=wanted), control.status

        step.restarts = lambda: control.restarts
        step.estimate = lambda: (control.estimate, control.error)
        return step

    return start_run


def in_c(design, folder, converge=True, estimate=None):
    """The same, by the export."""
    source, n = fmjs.export_c(design, folder, quiet=True)[1], design.plant.states
    restarts = "run->restarts" if estimate is None else "run->early.restarts"
    (folder / "more.c").write_text(f'#include "fmjs.h"\nlong restarts(fmjs_run *run) {{ return {restarts}; }}\n')
    command = [program("cc", "gcc", "clang"), *STRICT, "-shared", "-fPIC", source, "more.c", "-lm", "-o", "fmjs.so"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "fmjs.so"))
    holds = hasattr(library, "fmjs_start_without_convergence")

    def start_run():
        run, first = np.zeros(200), [] if estimate is None else [np.array(estimate, float).ctypes]
        (library.fmjs_start_without_convergence if holds and not converge else library.fmjs_start)(run.ctypes, *first)

        def step(x, mode, wanted):
            u, wanted = np.zeros(design.plant.inputs), None if wanted is None else np.array(wanted, float).ctypes
            given = np.array(x, float).ctypes, int(mode), wanted, u.ctypes
            status = library.fmjs_step(run.ctypes, *given) if converge or holds else library.fmjs_keep_safe(*given)
            return u, STATUSES[status]

        step.restarts = lambda: library.restarts(run.ctypes)
        step.estimate = lambda: (run[:n].copy(), run[n : 2 * n].copy())
        return step

    return start_run


def period(rate, x, u, dt, substeps=4):
    """By Runge and Kutta's rule."""
    h = dt / substeps
    for _ in range(substeps):
        k1 = rate(x, u)
        k2 = rate(x + h / 2 * k1, u)
        k3 = rate(x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))
    return x


def short_track(x, u):
    """Both masses are 3% larger than the model's, and there is more friction."""
    (_, v, a, w), M, m, length = x, 1.03, 0.206, 0.5
    masses = [[M + m, m * length * np.cos(a)], [m * length * np.cos(a), m * length**2]]
    forces = [u[0] - 0.13 * v + m * length * np.sin(a) * w**2, m * 9.81 * length * np.sin(a)]
    of_the_cart, of_the_pole = np.linalg.solve(masses, forces)
    return np.array([v, of_the_cart, w, of_the_pole])


def motor_pendulum(x, u):
    """It is 3% heavier than the model, and has more friction, some of it dry."""
    (angle, speed), m = x, 0.206
    friction = 0.0025 * speed + 0.004 * np.tanh(speed / 0.05)
    torque = m * 9.81 * 0.25 * np.sin(angle) - friction + 0.12 * (u[0] - 0.12 * speed) / 2.5
    return np.array([speed, torque / (m * 0.25**2 + 0.002)])


def with_an_encoder(control, policy, steps):
    """The angles of a run of the motor pendulum from rest, and its statuses. The speed is taken from differences."""
    x, last, angles, statuses = np.zeros(2), 0.0, [], []
    for _ in range(steps):
        read = COUNT * round(x[0] / COUNT)
        seen, last = np.array([read, (read - last) / 0.01]), read
        u, status = control(seen, 0, policy(seen))
        x = period(motor_pendulum, x, u, 0.01, 2)
        angles.append(x[0])
        statuses.append(status)
    return np.array(angles), statuses


def pid(goal):
    total = 0.0

    def policy(x):
        nonlocal total
        total = np.clip(total + 0.01 * (goal - x[0]), -1, 1)
        return [60 * (goal - x[0]) + 40 * total - 4 * x[1]]

    return policy


def at_random(rng):
    """It dwells on each input for a while."""
    held = np.zeros(1)

    def policy(x):
        held[:] = rng.uniform(-15, 15) if rng.random() < 0.05 else held
        return held.copy()

    return policy
