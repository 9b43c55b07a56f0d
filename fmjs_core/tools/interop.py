"""To and from python-control, which is an optional extra."""

import math
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.continuous import by_hold
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.plant.transitions import without_rates
from fmjs_core.beyond.proof.certificate import Use
from fmjs_core.beyond.support.checks import mode_index, positive, real_array, suggests_keywords
from fmjs_core.errors import FmjsError, PlantError


class _Matrices(NamedTuple):
    """Of one system, or as lists that are nested as the systems are."""

    A: Any  # sampled
    B: Any
    given_A: Any


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise FmjsError("python-control is not installed: pip install control.") from None
    return control


def from_statespace(systems: Any, dt: float | None = None, **fields: Any) -> Plant:
    """A plant from `StateSpace` objects: one, a list per mode (per rule with one mode), or [mode][rule].

    Continuous systems are sampled with a zero-order hold at the period `dt`. Several rules are each held
    separately, whereas `Plant` with `dt` samples them by Euler's rule. The controller measures the
    whole state, so C and D are not used. `fields` are the other fields of `Plant`; E is continuous if the systems are.

    Parameters
    ----------
    systems : StateSpace, or a list of them, or a list of such lists
    dt : float, optional
    **fields

    Returns
    -------
    Plant

    Examples
    --------
    >>> import control
    >>> fmjs.from_statespace(control.ss(-1, 1, 1, 0), dt=0.1).A.round(4)
    array([[[[0.9048]]]])
    """
    control, periods, kinds = _control(), set(), set()
    dt = None if dt is None else positive("dt", dt)

    def matrices(system: Any) -> _Matrices:
        if isinstance(system, list | tuple):
            members = [matrices(member) for member in system]
            return _Matrices(*([getattr(each, name) for each in members] for name in _Matrices._fields))
        if not isinstance(system, control.StateSpace):
            raise PlantError(f"systems must hold StateSpace objects, found {type(system).__name__}.")
        if system.dt is None:
            raise PlantError("systems must say whether they are continuous or discrete, but one has dt=None.")
        given = system.A
        kinds.add("continuous" if system.isctime() else "discrete")
        if system.isctime():
            if dt is None:
                raise PlantError("dt, the sampling period, is needed for continuous systems.")
            system = system.sample(dt)
        if system.dt is not True:
            periods.add(system.dt)
        return _Matrices(system.A, system.B, given)

    A, B, given = matrices(systems)
    if (given_periods := [*periods, *filter(None, [dt])]) and not math.isclose(min(given_periods), max(given_periods)):
        raise PlantError(f"systems and dt have different sampling periods: {sorted(periods)} and dt={dt}.")
    plant = Plant(real_array("A", A), real_array("B", B), **without_rates(fields, dt or min(periods, default=None)))
    if "continuous" in kinds and "discretisation" not in fields:
        rule = "a zero-order hold" if plant.rules == 1 else "a separate zero-order hold of each rule"
        plant = plant.replace(discretisation=f"{rule} at {dt:g} s")
    if plant.E is None or dt is None or "continuous" not in kinds:
        return plant
    if "discrete" in kinds:
        raise PlantError("w_max needs systems that are all continuous or all discrete, since E is as they are.")
    return plant.replace(E=by_hold(np.reshape(given, plant.A.shape), plant.E, dt)[1])


@suggests_keywords
def to_iosystem(design: Design, dt: float | bool = True, name: str = "fmjs") -> Any:
    """The controller as a discrete `NonlinearIOSystem`, from x[0], ..., mode to u[0], ...

    For a plant with equations, the signals have that plant's labels, with an underscore for any dot.
    Outside the region it gives what ``controller(strict=False)`` does, since python-control evaluates a loop at trial
    values. What a filter remembers is the system's state, which is 0 at the start of a run.
    Online MPC solves afresh at each call, without the previous step's solution to fall back on.

    Parameters
    ----------
    design : Design
    dt : float or True
        The sampling period, or True for one that is not stated.
    name : str

    Returns
    -------
    control.NonlinearIOSystem
        With states + 1 inputs, and an output for each input of the plant.
    """
    plant, law = design.plant, design.certificate.running(Use(watched=True)).as_a_block()
    design.certificate.rule_weights(np.zeros((plant.states, 1)), None)  # raises if the controller needs more than x
    remembers = law.numeric_memory
    first = law.packed(law.start(1)) if remembers else np.empty(0)
    states, inputs = _signal_names(plant)
    if not isinstance(name, str) or "." in name:
        raise PlantError(f"name must be text without a dot, which python-control forbids, found {name!r}.")

    def step(state: Array, signals: Array) -> Any:
        mode = mode_index(design.plant.told, float(signals[-1]), plant.readings)
        memory = law.unpacked(first - state.reshape(first.shape)) if remembers else law.start(1)
        return law.step(np.array(signals[:-1], float)[:, None], np.array([mode]), None, memory)

    return _control().NonlinearIOSystem(
        (lambda t, state, signals, params: (first - law.packed(step(state, signals).memory)).ravel())
        if remembers
        else None,
        lambda t, state, signals, params: step(state, signals).u[:, 0],
        inputs=[*states, "mode"],
        outputs=list(inputs),
        states=first.size if remembers else None,
        dt=dt if dt is True or dt is None else positive("dt", dt),
        name=name,
    )


def _signal_names(plant: Plant) -> tuple[list[str], list[str]]:
    """Of the states and of the inputs. To python-control, a dot joins a system's name to a signal's."""
    names = [label.replace(".", "_") for label in plant.labels]
    if plant.has_equations and len({*names, "mode", ""}) == len(names) + 2:
        return names[: plant.states], names[plant.states :]
    return [f"x[{k}]" for k in range(plant.states)], [f"u[{k}]" for k in range(plant.inputs)]
