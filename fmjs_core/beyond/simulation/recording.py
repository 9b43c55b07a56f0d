"""What is kept of some runs as they go. Here the run is the last axis, and in the `fields` it is the first."""

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.simulator import Move

from ..proof.law import Law
from .scenario import Scenario, Scripted


class Sums:
    """What each run adds up to, and the range of all runs at each step."""

    OVER_ALL_RUNS = ("x_range", "u_range")

    def __init__(self, chance: Scripted, first: Array) -> None:
        plant, steps, runs = chance.system, chance.scenario.steps, len(chance.runs)
        self._dynamics = chance.dynamics
        self._cost, self._started_outside = np.zeros(runs), np.zeros(runs, bool)
        self._outside, self._state_faults, self._input_faults = np.zeros((3, runs), np.int32)
        self._x_range, self._u_range = np.empty((2, steps + 1, plant.states)), np.empty((2, steps, plant.inputs))
        self._add_state(0, first)

    def add(self, k: int, move: Move) -> None:
        step = move.control
        self._add_state(k + 1, move.x)
        self._cost += move.cost
        self._outside += ~step.inside
        self._input_faults += step.clipped
        self._u_range[:, k] = np.fmin.reduce(step.u, 1), np.fmax.reduce(step.u, 1)
        if k == 0:
            self._started_outside = ~step.inside

    def _add_state(self, k: int, x: Array) -> None:
        self._state_faults += ~(np.maximum(self._dynamics.state_load(x), self._dynamics.load_between) <= 1)
        self._x_range[:, k] = np.fmin.reduce(x, 1), np.fmax.reduce(x, 1)

    def fields(self) -> dict[str, Array]:
        return {
            "cost": np.where(np.isnan(self._cost), np.inf, self._cost),
            "steps_outside": self._outside,
            "state_violations": self._state_faults,
            "input_violations": self._input_faults,
            "started_outside": self._started_outside,
            "x_range": self._x_range,
            "u_range": self._u_range,
        }


class Paths:
    """Every step of every run. If they are not `kept`, each has no steps."""

    def __init__(self, chance: Scripted, law: Law, first: Array, mode: Array, kept: bool) -> None:
        scenario, runs = chance.scenario, len(chance.runs)
        steps, samples = (scenario.steps, scenario.steps + 1) if kept else (0, 0)
        widths = self.widths(scenario)
        estimated = 0 if scenario.sensors.gives_the_state else steps
        self._chance, self._law = chance, law
        self._paths: dict[str, Array] = {
            "x": np.empty((samples, widths["x"], runs)),
            "mode": np.empty((samples, runs), int),
            "u": np.empty((steps, widths["u"], runs)),
            "w": np.empty((steps, widths["w"], runs)),
            "error": np.empty((steps, widths["error"], runs)),
            "estimate": np.empty((estimated, widths["x"], runs)),
            "estimate_error": np.empty((estimated, widths["x"], runs)),
            "reading": np.empty((steps if widths["reading"] else 0, runs), int),
            "inside": np.empty((steps, runs), bool),
            "solved": np.empty((steps, runs), bool),
        }
        if kept:
            self._paths["x"][0], self._paths["mode"][0] = first, mode

    @staticmethod
    def widths(scenario: Scenario) -> dict[str, int]:
        """About how many numbers of 8 bytes a step of one run takes."""
        plant = scenario.plant
        return {
            "x": plant.states,
            "u": plant.inputs,
            "mode and flags": 2,
            "w": 0 if scenario.w is None else plant.disturbances,
            "error": 0 if scenario.error is None else scenario.sensors.errors,
            "reading": 0 if plant.detector is None else 1,
        }

    def add(self, k: int, move: Move) -> None:
        paths, step = self._paths, move.control
        paths["x"][k + 1], paths["mode"][k + 1] = move.x, move.mode
        paths["u"][k], paths["inside"][k], paths["solved"][k] = step.u, step.inside, step.solved
        if paths["reading"].size:
            paths["reading"][k] = move.observed
        if paths["w"].size:
            paths["w"][k] = self._chance.disturbance(k)
        if paths["error"].size:
            paths["error"][k] = self._chance.error(k)
        if (estimate := self._law.estimate(step.memory)) is not None:
            paths["estimate"][k], paths["estimate_error"][k] = estimate.x.T, estimate.error.T

    def fields(self) -> dict[str, Array]:
        return {name: np.moveaxis(path, -1, 0) for name, path in self._paths.items()}
