"""Plants with outputs, and hostile runs of their observers on SciPy's integrator."""

from functools import cache

import numpy as np

import fmjs_core as fmjs

from conftest import shared
from many_states import cart_pole
from true_plants import arm, path


def _arm(**keys):
    return fmjs.from_dynamics(
        ["angle' = speed", "speed' = -4.905 * sin(angle) + (torque - 2 * speed) / J"],
        ["torque"],
        parameters={"J": [1, 5, 10, 15]},
        P=fmjs.robot_arm().P,
        bounds=["abs(angle) <= pi", "abs(speed) <= 13", "abs(torque) <= 40"],
        R=0.01,
        **keys,
    )


def _cart():
    sensors = {"outputs": ["x", "angle"], "y_error": 1e-4, "x0_error": [1e-4, 0.02, 1e-4, 0.02]}
    return fmjs.load_plant("cart_pole").replace(parameters={"M": 1}, P=[[1]], x0=None, **sensors)


def _pendulum(x, u, mode, w):
    return [x[1], (u[0] + 0.73575 * np.sin(x[0]) - 0.1 * x[1]) / 0.0375]


#: Each plant, and its rates in NumPy. One without rates is given by matrices.
PLANTS = {
    "angle_only": (lambda: fmjs.load_plant("angle_only"), _pendulum),
    "encoder": (lambda: _arm(dt=0.1, outputs=["angle"], y_error=0.002, x0_error=[0.002, 0.05]), arm),
    "noise": (lambda: _arm(dt=0.01, outputs=["angle", "speed"], y_error=[0.01, 0.05]), arm),
    "cart": (_cart, cart_pole),
    "rules": (lambda: fmjs.robot_arm(outputs=["x1"], y_error=0.002, x0_error=[0.002, 0.05]), None),
    "linear": (
        lambda: fmjs.Plant(
            [[1, 0.1], [0, 1]], [0.005, 0.1], u_max=1, x_max=[5, 2], outputs=[[1, 0]], x0_error=[0, 0.2]
        ),
        None,
    ),
}


@shared
def design_of(name, method="auto"):
    return fmjs.synthesize(PLANTS[name][0](), method, progress=False)


def period(plant, rates, x, u, mode, rng, w_max=0.0):
    """[state, time]: the true motion until the next sample, under a disturbance that jumps between its extremes."""
    if rates is None:
        return plant.step(x, u, mode)[:, None]
    pushes = w_max * rng.choice([-1, 1], (rng.integers(1, 4) if w_max else 1, 1))
    if plant.exact:
        return path(rates, x, u, mode, plant.dt, pushes, plant.own_sides().sum(axis=0))
    return (x + plant.dt * np.array(rates(x, u, mode, pushes[0])))[:, None]


def faults(design, rates, rng, runs=6, steps=40, w_max=0.0, louder=1.0):
    """From the region's edge, with extreme errors that stay, alternate or jump, and with wild wanted inputs."""
    plant, found = design.plant, []
    for run in range(runs):
        mode = run % plant.modes
        edge = design.boundary(mode, 24)
        first = plant.origin + 0.999 * (edge[rng.integers(len(edge))] - plant.origin)
        while not design.contains(first, mode):
            first = plant.origin + 0.98 * (first - plant.origin)
        control = design.controller(estimate=first)
        x = first + (1 - 1e-9) * plant.x0_error * rng.choice([-1, 1], plant.states)
        side = rng.choice([-1, 1], len(plant.outputs))
        for k in range(steps):
            side = (side, -side, rng.choice([-1, 1], len(side)))[run % 3]
            wanted = (plant.u_max - plant.u_min) * rng.normal(size=plant.inputs) if run % 2 else None
            try:
                u = control(plant.outputs @ x + (1 - 1e-9) * louder * side * plant.y_error, mode, wanted=wanted)
            except fmjs.FmjsError as error:
                found.append(f"{error} at step {k}")
                break
            states = period(plant, rates, x, u, mode, rng, w_max)
            if not (np.abs(x - control.estimate) <= control.error).all():
                found.append(f"the state left the estimate's band at step {k}")
            if any(map(plant.breaks_bounds, states.T)) or not ((plant.u_min <= u) & (u <= plant.u_max)).all():
                found.append(f"a bound broke at step {k}")
            x = states[:, -1]
            mode = mode if run % 4 == 3 and plant.possible[mode, mode] else _any_next(plant, mode, rng)
    return found


def _any_next(plant, mode, rng):
    return int(rng.choice(np.flatnonzero(plant.possible[mode])))


@cache
def random_design(seed):
    """A mass on a nonlinear spring, in any units. Gives the design, the rates and the largest disturbance."""
    rng = np.random.default_rng([29, seed])
    modes, units, u_unit = int(rng.integers(1, 4)), 10 ** rng.uniform(-3, 3, 2), 10 ** rng.uniform(-3, 3)
    weight, (hardening, drag, fading), rest = rng.uniform(-1.5, 1), rng.uniform(0, 0.3, 3), rng.uniform(-5, 5)
    strength, damping = rng.uniform(0.7, 1.1, modes), rng.uniform(0.1, 0.4, modes)
    pushed, noisy, by_euler, mixed, both = rng.random(5) < [0.35, 0.7, 0.25, 0.25, 0.2]

    def rates(x, u, mode, w):
        q, v = x / units - [rest, 0]
        forces = -weight * np.sin(q) - hardening * q**3 - damping[mode] * v - drag * v * abs(v) + w[0]
        return units * [v, forces + strength[mode] * u[0] / u_unit * np.cos(fading * q)]

    forces = f"-({weight:.17g})*sin(q) - {hardening:.17g}*q^3 - damping*v - {drag:.17g}*v*abs(v)" + " + w" * bool(
        pushed
    )
    lines = [f"q = a/{units[0]:.17g} - ({rest:.17g})", f"v = b/{units[1]:.17g}", f"a' = {units[0]:.17g}*v"]
    lines += [f"b' = {units[1]:.17g}*({forces} + strength*u/{u_unit:.17g}*cos({fading:.17g}*q))"]
    low, high = units * ([rest, 0] + rng.uniform(1, 2, (2, 2)) * [[-1], [1]])
    bounds = [f"{low[k]:.17g} <= {name} <= {high[k]:.17g}" for k, name in enumerate("ab")]
    bounds += [f"{-rng.uniform(3, 6) * u_unit:.17g} <= u <= {rng.uniform(3, 6) * u_unit:.17g}"]
    outputs = np.array([[1, 0.3 * mixed], [0, 1]][: 1 + both]) / units
    plant = fmjs.from_dynamics(
        lines,
        ["u"],
        disturbances=["w"] if pushed else None,
        parameters={"strength": strength, "damping": damping},
        bounds=bounds + ["abs(w) <= 0.02"] * bool(pushed),
        target={"a": float(units[0] * rest)},
        dt=float(rng.choice([0.03, 0.1])),
        sampling="euler" if by_euler else "exact",
        P=rng.dirichlet(np.ones(modes), modes),
        outputs=outputs,
        y_error=5e-4 * noisy,
        x0_error=units * [0.002, 0.05],
        S=np.diag(units**-2),
        R=0.1 * u_unit**-2,
    )
    method = "auto" if seed % 10 == 9 else "slopes"
    return fmjs.synthesize(plant, method, progress=False), rates, 0.02 * pushed
