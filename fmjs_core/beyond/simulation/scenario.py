"""Everything that a batch of runs meets: its starts, modes, readings, rule weights and disturbances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fmjs_core.arrays import Array, apply, mode_last
from fmjs_core.errors import PlantError
from fmjs_core.simulator import MODES, Chance, Dynamics

from ..plant.fields import transitions
from ..plant.plant import Plant
from ..plant.sensors import Sensors
from ..support.checks import choice, integer, mode_index, real_array, vector

DISTURBANCES, READINGS, ERRORS, FIRST_ERRORS = 2, 3, 4, 5  # further streams of random numbers
DRAWS = ("uniform", "extremes")


@dataclass(frozen=True)
class Scenario:
    sensors: Sensors
    steps: int
    runs: int
    seed: int
    x0: Array  # [run or 1, state]
    modes: Array  # [run or 1, 1 or steps + 1]
    readings: Array  # [run or 1, 0, 1 or steps + 1]
    theta: Array | None  # [steps, rule]
    w: Array | str | None  # [run or 1, steps, disturbance], or how to draw it
    error: Array | str | None  # of the measurements, likewise
    P: Array  # [1 or steps, mode, next mode]
    first_error: Array | str | None = None  # the state less a first estimate, as [run or 1, 1, state]

    @property
    def plant(self) -> Plant:
        return self.sensors.plant

    @staticmethod
    def checked(
        sensors: Sensors,
        *,
        x0: Any,
        mode0: Any,
        steps: Any,
        runs: Any,
        seed: Any,
        modes: Any,
        readings: Any,
        theta: Any,
        w: Any,
        error: Any,
        P: Any,
        first_error: Any = None,
    ) -> "Scenario":
        """From the arguments of `simulate`."""
        plant = sensors.plant
        if x0 is None and plant.x0 is None:
            raise PlantError("x0 is needed: the plant has no start of its own.")
        x0 = real_array("x0", plant.x0 if x0 is None else x0)
        if x0.ndim != 2 or x0.shape[1] != plant.states:
            x0 = vector("x0", x0, plant.states)[None]
        name = "mode0" if modes is None else "modes"
        if modes is None:
            modes = real_array(name, plant.mode0 if mode0 is None else mode0).reshape(-1, 1)
        else:
            if P is not None:
                raise PlantError("P cannot be given with modes, which leave it nothing to decide.")
            modes = np.atleast_2d(real_array(name, modes))
            if modes.ndim > 2 or modes.shape[1] < 2:
                raise PlantError(f"modes must have shape (steps + 1,) or (runs, steps + 1), found {modes.shape}.")
            steps = modes.shape[1] - 1
        modes, steps = _indices(name, modes, plant.modes), integer("steps", steps, 1, 10**7)
        readings = _readings(plant, readings, steps)
        w = _within_a_box("w", w, "w_max", plant.w_max, plant.pushed, (steps, plant.disturbances))
        first_error = _first_error(sensors, error if first_error is None and isinstance(error, str) else first_error)
        error = _within_a_box("error", error, "x_error", sensors.noise, sensors.is_noisy, (steps, sensors.errors))
        met = {"x0": x0, name: modes, "readings": readings, "w": w, "error": error, "first_error": first_error}
        by_run = {field: given for field, given in met.items() if isinstance(given, np.ndarray)}
        several = max(map(len, by_run.values()))
        runs = integer("runs", (several if several > 1 else 100) if runs is None else runs, 1, 10**10)
        for field, given in by_run.items():
            if len(given) not in (1, runs):
                raise PlantError(f"{field} has {len(given)} rows, but there are {runs} runs.")
        theta, P = _rule_weights(plant, theta, steps), _chains(plant, P, steps)
        return Scenario(
            sensors, steps, runs, integer("seed", seed, 0), x0, modes, readings, theta, w, error, P, first_error
        )

    def start(self, span: range) -> tuple[Array, Array]:
        """The states [state, run] and the modes."""
        return _rows_of(self.x0, span).T.copy(), _rows_of(self.modes, span)[:, 0].copy()


class PlantDynamics(Dynamics):
    """With a disturbance, the state bounds, and any equations and target."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._S, self._R = plant, mode_last(plant.S), mode_last(plant.R)
        self._rests_at_zero = not (plant.target.any() or plant.holding_input.any())
        #: [run]: the highest `state_load` on the way to the last `next_state`, if the plant moves between its samples.
        #: That of any joint bound under the last input counts too.
        self.load_between: Array | float = 0.0

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array | None, w: Array | None = None) -> Array:
        following, extremes = self._plant.period(x, u, mode, w, theta)
        load = 0.0 if extremes is None else self._plant.state_load(extremes.mT).max(axis=(0, 2), initial=0)
        if len((joint := self._plant.joint).rows):
            room = -joint.excess(self._plant.target[mode].T, self._plant.holding_input[mode].T)
            for state in (x, self._plant.while_held(x, following)):
                load = np.maximum(load, 1 + (joint.excess(state, u) / room).max(axis=0))
        self.load_between = load
        return following

    def stage_cost(self, x: Array, u: Array, mode: Array) -> Array:
        if not self._rests_at_zero:
            x, u = x - self._plant.target[mode].T, u - self._plant.holding_input[mode].T
        return super().stage_cost(x, u, mode)

    def state_load(self, x: Array) -> Array:
        """The largest ratio of a bounded state to its bound."""
        return self._plant.state_load(apply(self._plant.Phi[..., None], x).T).T.max(axis=0, initial=0)


@dataclass(frozen=True)
class Scripted(Chance):
    """Some of a scenario's runs. What it gives takes the place of a draw."""

    system: Plant
    scenario: Scenario

    @cached_property
    def dynamics(self) -> PlantDynamics:
        return PlantDynamics(self.system)

    def rule_weights(self, x: Array, step: int) -> Array:
        if self.system.memberships is not None:
            return super().rule_weights(x, step)
        if not self.system.any_blend or self.system.rules == 1:
            return np.ones((1, len(self.runs)))
        if self.scenario.theta is None:
            return super().rule_weights(x, step)
        return np.repeat(self.scenario.theta[step, :, None], len(self.runs), axis=1)

    def observed(self, mode: Array, step: int) -> Array:
        if step < self.scenario.readings.shape[1]:
            return _rows_of(self.scenario.readings, self.runs)[:, step]
        return mode if self.system.detector is None else self.drawn(self.system.detector, mode, READINGS, step)

    def next_state(self, x: Array, u: Array, mode: Array, theta: Array, step: int) -> Array:
        return self.dynamics.next_state(x, u, mode, theta, self.disturbance(step))

    def next_mode(self, mode: Array, step: int) -> Array:
        if self.scenario.modes.shape[1] > 1:
            return _rows_of(self.scenario.modes, self.runs)[:, step + 1]
        return self.drawn(self.scenario.P[step % len(self.scenario.P)], mode, MODES, step)

    def disturbance(self, step: int) -> Array | None:
        """[disturbance, run]."""
        w = self.scenario.w
        if not isinstance(w, str):
            return None if w is None else _rows_of(w, self.runs)[:, step].T
        return self.system.w_centre[:, None] + self._within(np.asarray(self.system.w_max), w, DISTURBANCES, step)

    def error(self, step: int) -> Array | None:
        """[error, run]."""
        error = self.scenario.error
        if not isinstance(error, str):
            return None if error is None else _rows_of(error, self.runs)[:, step].T
        return self._within(self.scenario.sensors.noise_at(step), error, ERRORS, step)

    def first_error(self) -> Array | float:
        """[state, run]: the true start less a first estimate."""
        error = self.scenario.first_error
        if not isinstance(error, str):
            return 0.0 if error is None else _rows_of(error, self.runs)[:, 0].T
        return self._within(np.asarray(self.scenario.sensors.first_error), error, FIRST_ERRORS, 0)

    def _within(self, bound: Array, how: str, stream: int, step: int) -> Array:
        draws = 2 * self.uniform(stream, step, len(bound)) - 1
        return bound[:, None] * (draws if how == "uniform" else np.copysign(1, draws))


def _first_error(sensors: Sensors, given: Any) -> Array | str | None:
    if sensors.first_error is None:
        if not (given is None or isinstance(given, str)):
            raise PlantError("first_error needs a plant with outputs.")
        return None
    if given is not None and not isinstance(given, str):
        given = np.atleast_2d(real_array("first_error", given))[:, None]
    return _within_a_box("first_error", given, "x0_error", sensors.first_error, True, (1, sensors.plant.states))


def _rows_of(given: Array, span: range) -> Array:
    """The rows of these runs."""
    return given[span.start : span.stop] if len(given) > 1 else np.broadcast_to(given, (len(span), *given.shape[1:]))


def _indices(name: str, values: Array, count: int) -> Array:
    for value in np.unique(values).tolist():
        mode_index(name, value, count)
    return values.astype(int)


def _readings(plant: Plant, given: Any, steps: int) -> Array:
    if given is None:
        return np.empty((1, 0), int)
    if plant.detector is None:
        raise PlantError("readings cannot be given: the plant has no detector.")
    readings = np.atleast_2d(real_array("readings", given))
    if readings.ndim > 2 or readings.shape[1] not in (1, steps + 1):
        raise PlantError(
            f"readings must be one number, or have shape (steps + 1,) or (runs, steps + 1), found {readings.shape}."
        )
    return _indices("readings", readings, plant.readings)


def _rule_weights(plant: Plant, given: Any, steps: int) -> Array | None:
    if given is None:
        return None
    theta = real_array("theta", given)
    if not plant.any_blend:
        raise PlantError("theta cannot be given: the plant's memberships decide it.")
    if theta.shape not in ((plant.rules,), (steps, plant.rules)):
        raise PlantError(f"theta must have shape ({plant.rules},) or (steps, rules), found {theta.shape}.")
    if theta.min() < 0 or np.abs(theta.sum(axis=-1) - 1).max() > 1e-9:
        raise PlantError("theta must be non-negative and sum to 1.")
    return np.broadcast_to(theta, (steps, plant.rules))


def _within_a_box(
    name: str, given: Any, field: str, bound: Array | None, by_default: bool, shape: tuple[int, int]
) -> Array | str | None:
    """Disturbances or errors: their values, or how to draw them within the plant's `field`."""
    if given is None:
        return "uniform" if by_default else None
    if isinstance(given, str):
        if bound is None:
            raise PlantError(f"{name}={given!r} needs a plant with {field}.")
        return choice(name, given, DRAWS)
    values, (steps, count) = real_array(name, given), shape
    found = values.shape
    if count == 1 and values.shape[-1:] == (steps,) and values.ndim < 3:
        values = values[..., None]
    if values.ndim > 3 or values.shape[-1:] not in ((), (count,)) or values.shape[-2:-1] not in ((), (steps,)):
        raise PlantError(
            f"{name} must have shape ({count},), ({steps}, {count}) or (runs, {steps}, {count}), found {found}."
        )
    return np.broadcast_to(values, (len(values) if values.ndim == 3 else 1, steps, count))


def _chains(plant: Plant, given: Any, steps: int) -> Array:
    if given is None:
        return plant.P[None]
    P, size = np.atleast_2d(real_array("P", given)), plant.P.shape
    if P.shape not in (size, (steps, *size)):
        raise PlantError(f"P must have shape {size}, or one such for each of the {steps} steps; found {P.shape}.")
    return transitions(P)[None] if P.ndim == 2 else np.array([transitions(own, f"P[{k}]") for k, own in enumerate(P)])
