"""The files of this folder are models as their authors give them. The others are hard for the search."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fmjs_core as fmjs

from ..alone import HERE, timed

CASES, STEPS, RUNS = HERE / "tests" / "cases", 400, 4
IN_FILES = (
    "quintic",
    "two_rule_cart",
    "vectored_thrust",
    "vectored_thrust_observer",
    "crane",
    "double_pendulum",
    "tyre",
    "three_tanks",
    "fast_motor_observer",
    "constant_state",
)


def unknown_mass() -> fmjs.Plant:
    """The pole on a short track, whose cart is up to 3% heavier or lighter at each step."""
    plant = fmjs.load_plant(CASES / "short_track.toml")
    equations = [line.replace("(M + m)", "(M*(1 + w) + m)") for line in plant.fields()["equations"]]
    return plant.replace(equations=equations, disturbances=["w"], bounds=[*plant.fields()["bounds"], "abs(w) <= 0.03"])


def many_waves() -> fmjs.Plant:
    bounds, chain = ["-300 <= x <= 2000", "-2 <= u <= 3"], [[0.9, 0.1], [0.2, 0.8]]
    return fmjs.from_dynamics(
        ["x' = sin(3*x) + g*u"], ["u"], parameters={"g": [1, 0.7]}, P=chain, bounds=bounds, dt=0.2
    )


def with_modes(modes: int) -> fmjs.Plant:
    """A pendulum whose gravity may jump to any of its values at every step."""
    return fmjs.from_dynamics(
        ["x' = v", "v' = a*sin(x) + u"],
        ["u"],
        parameters={"a": np.linspace(0.2, 0.9, modes).tolist()},
        P=np.full((modes, modes), 1 / modes),
        bounds=["abs(x) <= 1", "abs(v) <= 1", "abs(u) <= 1"],
        dt=0.1,
    )


def with_period(dt: float) -> fmjs.Plant:
    return fmjs.from_dynamics(["x' = sin(x) + u"], ["u"], bounds=["abs(x) <= 1", "abs(u) <= 2"], dt=dt)


def _from_file(path: Path) -> tuple[Any, str]:
    return partial(fmjs.load_plant, path), "auto"


#: Each gives how the plant is made, and the method.
PUBLISHED = {path.stem: _from_file(path) for path in sorted(Path(__file__).parent.glob("*.toml"))}
HARD = (
    {name: _from_file(CASES / f"{name}.toml") for name in IN_FILES}
    | {make.__name__: (make, "auto") for make in (unknown_mass, many_waves)}
    | {f"{modes} modes": (partial(with_modes, modes), "auto") for modes in (4, 40)}
    | {f"slopes at {dt:g} s": (partial(with_period, dt), "slopes") for dt in (1e-3, 1e-4, 1e-5)}
)


def row(name: str, unit: float) -> list[Any]:
    make, method = (PUBLISHED | HARD)[name]
    design, seconds, gigabytes, _ = timed(make, method)
    found = ["Refused", "", ""] if design is None else [design.label, *_from_its_start(design)]
    return [name, make().states, *found, f"{seconds / unit:.1f}", f"{gigabytes:.2f}"]


def _from_its_start(design: fmjs.Design) -> list[Any]:
    if design.plant.x0 is None:
        return ["", ""]
    if not design.holds_start():
        return ["No", ""]
    runs = fmjs.simulate(design, steps=STEPS, runs=RUNS, progress=False)
    return ["Yes", np.count_nonzero(runs.state_violations + runs.input_violations)]
