"""The paper's example: a single-link robot arm whose payload jumps."""

import math
from typing import Any

import numpy as np

from .plant import Plant

#: The gains printed in the paper's Section 5.2, [mode, controller rule, input, state].
PUBLISHED_GAINS = np.array(
    [
        [[[-8.1860, -8.7263]], [[-8.2532, -9.0878]]],
        [[[-21.7988, -25.6431]], [[-23.8203, -31.5950]]],
        [[[-20.7920, -17.1278]], [[-16.2692, -21.2610]]],
        [[[-17.1860, -12.2843]], [[-10.9302, -13.9034]]],
    ]
)
PUBLISHED_GAINS.flags.writeable = False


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
    T, g, length, friction, beta = 0.1, 9.81, 0.5, 2.0, 0.01 / math.pi
    inertias = [1.0, 5.0, 10.0, 15.0]  # each mode's mass equals its inertia, so the two cancel in A
    first = "(sin(x1)/x1 - 0.01/pi)/(1 - 0.01/pi)"
    arm = Plant(
        A=[[[[1, T], [-z * T * g * length, 1 - T * friction / J]] for z in (1, beta)] for J in inertias],
        B=[[[[0], [T / J]]] * 2 for J in inertias],
        P=[[0.2, 0.25, 0.4, 0.15], [0.1, 0.2, 0.3, 0.4], [0.3, 0.2, 0.4, 0.1], [0.4, 0.2, 0.2, 0.2]],
        S=np.eye(2),
        R=0.01,
        u_max=40,
        Phi=[[1, 0]],
        x_max=math.pi,
        memberships=[first, f"1 - {first}"],
        name="robot arm",
        x0=[1.5, -1.5],
        labels=["angle (rad)", "rate (rad/s)", "torque (N m)"],
        discretisation=f"Euler's rule at {T} s",
    )
    return arm.replace(**changes) if changes else arm
