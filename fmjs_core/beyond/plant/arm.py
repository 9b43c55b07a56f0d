"""The paper's example as a `Plant`."""

import math
from typing import Any

from fmjs_core.model.arm import PERIOD, X0, arm

from .plant import Plant


def robot_arm(**changes: Any) -> Plant:
    """The paper's single-link arm of Section 5.1, whose payload jumps.

    Parameters
    ----------
    **changes
        Fields of `Plant` to replace, as in ``u_max=30``.

    Returns
    -------
    Plant
        With 4 modes, 2 rules, the states (angle, rate) and one torque.

    Examples
    --------
    >>> fmjs.robot_arm().B.shape
    (4, 2, 2, 1)
    """
    first = "(sin(x1)/x1 - 0.01/pi)/(1 - 0.01/pi)"  # as text, which can be saved, exported and proved
    printed = arm(angle=math.pi)  # a design finds for itself where the memberships hold
    plant = Plant(
        **{name: getattr(printed, name) for name in ("A", "B", "P", "S", "R", "u_max", "Phi", "x_max")},
        memberships=[first, f"1 - {first}"],
        name="robot arm",
        x0=X0,
        labels=["angle (rad)", "rate (rad/s)", "torque (N m)"],
        discretisation=f"Euler's rule at {PERIOD} s",
    )
    return plant.replace(**changes) if changes else plant
