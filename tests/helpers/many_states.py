"""Plants with four states or more, written again in NumPy, and hostile runs of their plans on SciPy's integrator."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import cos, sin, tan

import fmjs_core as fmjs

from conftest import CASES, shared
from stress import Trial
from true_plants import Integrated, path


def cart_pole(x, u, mode, w):
    """By its mass matrix."""
    _, v, angle, turn = x
    mass = [[(1, 1.5)[mode] + 0.1, 0.05 * cos(angle)], [cos(angle), 0.5]]
    of_the_cart, of_the_pole = np.linalg.solve(mass, [u[0] + 0.05 * turn**2 * sin(angle), 9.81 * sin(angle)])
    return [v, of_the_cart, turn, of_the_pole]


def cart_off_centre(x, u, mode, w):
    mass = [[1.1, 0.05 * cos(x[2])], [cos(x[2]), 2 / 3]]
    of_the_cart, of_the_pole = np.linalg.solve(mass, [u[0] + 0.05 * x[3] ** 2 * sin(x[2]), 9.8 * sin(x[2])])
    return [x[1], of_the_cart, x[3], of_the_pole]


def quadrotor(x, u, mode, w):
    thrust = u.sum() / 0.486
    return [*x[3:], -thrust * sin(x[2]), thrust * cos(x[2]) - 9.81, (u[0] - u[1]) * 0.25 / 0.00383]


def two_link(x, u, mode, w):
    (q1, q2, w1, w2), m = x, (1, 1.5)[mode]
    mass = 0.25 * np.array([[1 + 2 * m * (1 + cos(q2)), m * (1 + cos(q2))], [m * (1 + cos(q2)), m]])
    turning = 0.25 * m * sin(q2) * np.array([-w2 * (2 * w1 + w2), w1**2])
    gravity = 4.905 * (m * sin(q1 + q2) + np.array([(1 + m) * sin(q1), 0]))
    return [w1, w2, *np.linalg.solve(mass, u - turning - gravity - 0.1 * x[2:])]


def drone(x, u, mode, w):
    (roll, pitch, yaw), spin, inertia = x[6:9], x[9:], np.array([0.01, 0.01, 0.02])
    up = np.array([[cos(yaw), -sin(yaw), 0], [sin(yaw), cos(yaw), 0], [0, 0, 1]]) @ [
        cos(roll) * sin(pitch),
        -sin(roll),
        cos(roll) * cos(pitch),
    ]
    across = spin[1] * sin(roll) + spin[2] * cos(roll)
    angles = spin[0] + across * tan(pitch), spin[1] * cos(roll) - spin[2] * sin(roll), across / cos(pitch)
    falling = u[0] / (1, 1.2)[mode] * up - [0, 0, 9.81]
    return [*x[3:6], *falling, *angles, *(u[1:] - np.cross(spin, inertia * spin)) / inertia]


def reactor_four_states(x, u, mode, w):
    (a, b, inside, jacket), (feed, heat) = x, u
    first, third = np.array([1.287e12, 9.043e9]) * np.exp(-np.array([9758.3, 8560]) / (inside + 273.15))
    released, passed = 4.2 * first * a - 11 * first * b - 41.85 * third * a**2, 866.88 * (jacket - inside)
    warming = feed * (130 - inside) + (passed / 10.01 - released) / (0.9342 * 3.01)
    return [feed * (5.1 - a) - first * a - third * a**2, first * (a - b) - feed * b, warming, (heat - passed) / 10]


RATES = {each.__name__: each for each in (cart_pole, cart_off_centre, quadrotor, two_link, drone, reactor_four_states)}
RATES["cart_swing"] = cart_pole


def named(name):
    return fmjs.load_plant(name if name in fmjs.gallery() else CASES / f"{name}.toml")


@shared
def design_of(name, method="auto"):
    return fmjs.synthesize(named(name), method, progress=False)


@dataclass
class ByEuler(Integrated):
    def __call__(self, y, u, mode, rng):
        x = self._last[1] if y is self._last[0] else y - self.x_error * rng.choice([-1, 1], len(y))
        x = x + self.dt * np.array(self.rates(x, u, mode, self.w_box[rng.integers(2)]))
        if not ((self.box[0] <= x) & (x <= self.box[1])).all() or (self.slanted and self.slanted(x) < 0):
            return np.nan * y
        self._last = x + self.x_error * rng.choice([-1, 1], len(y)), x
        return self._last[0]


def trial_of(design, rates, w_box=((), ()), slanted=None):
    plant = design.plant
    box = plant.origin + plant.own_sides() * [[-1], [1]]
    error = 0.0 if plant.x_error is None else plant.x_error
    step = (Integrated if plant.exact else ByEuler)(rates, plant.dt, box, np.array(w_box), error, slanted)
    return Trial(design, None, plant.u_max - plant.u_min, step)


@cache
def random_trial(seed, method="planned"):
    """Two or three masses in a chain, with nonlinear springs, in any units and with any of the uncertainties."""
    rng = np.random.default_rng([28, seed])
    masses, modes = 2 + (seed % 5 == 4), int(rng.integers(1, 4))
    n, m = 2 * masses, int(rng.integers(masses - 1, masses + 1))
    units, u_units = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, m)
    weight, coupling = rng.uniform(-1.5, 1, masses), rng.uniform(1, 3)
    hardening, drag, fading = rng.uniform(0, 0.3, 3)
    hidden, pushed, noisy, slanted, by_euler = rng.random(5) < [0.2 * (modes > 1), 0.35, 0.25, 0.25, 0.25]
    strength, damping = rng.uniform(0.9 if hidden else 0.7, 1.1, modes), rng.uniform(0.2, 0.24, modes)
    load, rest = rng.uniform(-0.3, 0.3, modes) * (not hidden), rng.uniform(-5, 5, n) * (np.arange(n) < masses)

    def rates(x, u, mode, w):
        (q, v), force = np.split(x / units - rest, 2), np.pad(u / u_units, (0, masses - m))
        springs = np.diff(coupling * np.diff(q) + hardening * np.diff(q) ** 3, prepend=0, append=0)
        driving = strength[mode] * force * cos(fading * q) + load[mode] * np.eye(masses)[0]
        pushing = np.eye(masses)[-1] * (w[0] if len(w) else 0)
        return (
            units * np.r_[v, springs - weight * sin(q) - damping[mode] * v - drag * v * np.abs(v) + driving + pushing]
        )

    lines = [f"z{k} = x{k}/{units[k]:.17g} - ({rest[k]:.17g})" for k in range(n)]
    lines += [
        f"s{k} = {coupling:.17g}*(z{k + 1} - z{k}) + {hardening:.17g}*(z{k + 1} - z{k})^3" for k in range(masses - 1)
    ]
    lines += [f"x{k}' = {units[k]:.17g}*z{masses + k}" for k in range(masses)]
    for k in range(masses):
        v = f"z{masses + k}"
        terms = [f"-({weight[k]:.17g})*sin(z{k}) - damping*{v} - {drag:.17g}*{v}*abs({v})", *["load"] * (k == 0)]
        terms += [f"s{k}"] * (k < masses - 1) + [f"(-s{k - 1})"] * (k > 0) + ["w"] * bool(pushed and k == masses - 1)
        terms += [f"strength*u{k}/{u_units[k]:.17g}*cos({fading:.17g}*z{k})"] if k < m else []
        lines.append(f"x{masses + k}' = {units[masses + k]:.17g}*({' + '.join(terms)})")
    low, high = units * (rest + rng.uniform(1, 2.5, (2, n)) * [[-1], [1]])
    bounds = [f"{low[k]:.17g} <= x{k} <= {high[k]:.17g}" for k in range(n)] + ["abs(w) <= 0.02"] * bool(pushed)
    bounds += [
        f"{-rng.uniform(3, 6) * each:.17g} <= u{k} <= {rng.uniform(3, 6) * each:.17g}" for k, each in enumerate(u_units)
    ]
    bounds += [f"x0/{units[0]:.17g} - x1/{units[1]:.17g} <= {rest[0] - rest[1] + 1.5:.17g}"] * bool(slanted)
    plant = fmjs.from_dynamics(
        lines,
        [f"u{k}" for k in range(m)],
        disturbances=["w"] if pushed else None,
        parameters={"strength": strength, "damping": damping, "load": load},
        bounds=bounds,
        target={f"x{k}": float(units[k] * rest[k]) for k in range(n)},
        dt=float(rng.choice([0.03, 0.1])),
        sampling="euler" if by_euler else "exact",
        P=rng.dirichlet(np.ones(modes), modes),
        detector=rng.dirichlet(np.ones(2), modes) if hidden else None,
        x_error=2e-4 * units if noisy else None,
        S=np.diag(units**-2),
        R=np.diag(0.1 * u_units**-2),
    )

    def room(x):
        return rest[0] - rest[1] + 1.5 - x[0] / units[0] + x[1] / units[1]

    design = fmjs.synthesize(plant, method, progress=False)
    return trial_of(design, rates, [[-0.02], [0.02]] if pushed else ((), ()), room if slanted else None)


def faults_on_a_plan(trial, start_run, plan, rng, runs=3):
    """From corners of its box, under modes that stay, alternate or jump at random, and with wild wanted inputs."""
    plant, found = trial.design.plant, []
    detector = np.eye(plant.modes) if plant.detector is None else plant.detector
    for run in range(runs):
        control, x = start_run(), plan.path[0] + (1 - 1e-9) * plan.within * rng.choice([-1, 1], plant.states)
        x = plan.path[0] if plant.breaks_bounds(x) else x
        dwell = (10**6, 1, int(rng.integers(2, 20)))[run % 3]
        for k in range(plan.periods + 8):
            mode = (plant.modes - 1 + k // dwell) % plant.modes
            told, wanted = (
                int(rng.choice(np.flatnonzero(detector[mode]))),
                trial.u_units * rng.normal(size=plant.inputs),
            )
            try:
                u = control(x, told, wanted)
            except fmjs.FmjsError as error:
                found.append(f"{error} at step {k}")
                break
            x = trial.step(x, u, mode, rng)
            if not (np.isfinite(x).all() and (plant.u_min <= u).all() and (u <= plant.u_max).all()):
                found.append(f"a bound broke at step {k}")
                break
    return found


def random_starts(plant, count, seed=0):
    box = plant.origin + plant.own_sides() * [[-1], [1]]
    return np.random.default_rng(seed).uniform(*box, (count, plant.states))


def flown(rates, x, u, mode, dt):
    return path(rates, x, u, mode, dt)[:, -1]
