"""The plants, and the forms in which a stranger might bring each of them."""

import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

import fmjs_core as fmjs

CHAIN = [[0.9, 0.1], [0.2, 0.8]]  # of a plant with two modes
WIDER = 3
FACTORS = (1e3, 1e-2, 1e-4, 50.0)  # of the other units, in the order of the variables


@dataclass(frozen=True)
class Case:
    model: str
    equations: list[str]  # one for each state, in the order of `box`
    box: dict[str, list[float]]  # the input is the last
    target: dict[str, float]
    moved: dict[str, float]
    parameters: dict[str, list[float]] = field(default_factory=dict)
    dt: float | None = None
    sampling: str = "exact"
    states_are_free: bool = False  # their box is then only where the region is measured

    def plant(self) -> fmjs.Plant:
        bounded = list(self.box.items())[-1:] if self.states_are_free else self.box.items()
        return fmjs.from_dynamics(
            self.equations,
            ["u"],
            parameters=self.parameters,
            bounds=[f"{low!r} <= {name} <= {high!r}" for name, (low, high) in bounded],
            target=self.target,
            dt=self.dt,
            sampling=self.sampling,
            P=CHAIN if self.parameters else None,
        )

    def rest(self) -> np.ndarray:
        """[mode, variable]."""
        plant = self.plant()
        return np.hstack([plant.target, plant.holding_input])


def cases(held_out: bool) -> dict[str, Case]:
    listed = tomllib.loads(Path(__file__).with_name("plants.toml").read_text(encoding="utf-8"))
    return {name: Case(**keys) for name, keys in listed.items() if keys.pop("held_out", False) == held_out}


def in_other_units(case: Case) -> Case:
    factors = dict(zip(case.box, FACTORS))

    def rewritten(equation: str) -> str:
        left, right = equation.split(" = ")
        right = re.sub(r"(?<![\w.])[A-Za-z]\w*", lambda name: _over(name[0], factors), right)
        return f"{left} = {factors[left[:-1]]!r}*({right})"

    return replace(
        case,
        equations=list(map(rewritten, case.equations)),
        box={name: [factors[name] * end for end in ends] for name, ends in case.box.items()},
        target={name: factors[name] * value for name, value in case.target.items()},
    )


def _over(name: str, factors: dict[str, float]) -> str:
    return f"({name}/{factors[name]!r})" if name in factors else name


def with_wider_bounds(case: Case) -> Case:
    """A quantity that cannot be negative keeps its lower bound. The target is given whole, to stay the same one."""
    rest, box = case.rest()[0].tolist(), dict(case.box)
    states = list(box)[:-1]
    for name, middle in zip(states, rest):
        low, high = box[name]
        box[name] = [low if low >= 0 else middle + WIDER * (low - middle), middle + WIDER * (high - middle)]
    return replace(case, box=box, target=dict(zip(states, rest)))


def with_other_holding_inputs(case: Case) -> Case:
    """A load moves one mode's holding input most of the way to the lower bound, and the other's to the upper one."""
    holding = np.resize(case.rest()[:, -1], 2)
    load = 0.6 * (holding - case.box["u"])
    equations = [re.sub(r"\bu\b", "(u + load)", equation) for equation in case.equations]
    target = dict(zip(list(case.box)[:-1], case.rest()[0].tolist()))
    return replace(case, equations=equations, parameters=case.parameters | {"load": load.tolist()}, target=target)


#: Each gives None where it does not apply.
DISGUISES = {
    "plain": lambda case: case,
    "units": in_other_units,
    "wide": with_wider_bounds,
    "free": lambda case: replace(with_wider_bounds(case), states_are_free=True),
    "quick": lambda case: case.dt and replace(case, dt=case.dt / 5),
    "Euler": lambda case: case.dt and replace(case, sampling="euler"),
    "moved": lambda case: replace(case, target=case.moved),
    "loads": with_other_holding_inputs,
}
