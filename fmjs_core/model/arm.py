"""The paper's example, Section 5.1: a single-link robot arm whose payload jumps."""

import numpy as np

from ..arrays import Array
from .system import JumpSystem

PERIOD, GRAVITY, LENGTH, FRICTION = 0.1, 9.81, 0.5, 2.0
INERTIAS = (1.0, 5.0, 10.0, 15.0)  # each mode's mass equals its inertia, so the two cancel in A
BETA = 0.01 / np.pi  # the second rule's value of sin(x1) / x1
X0 = (1.5, -1.5)
#: The paper bounds the angle by pi. But a little beyond this, sin(x1) / x1 is below BETA, and a weight is negative.
VALID_ANGLE = 3.1316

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


def memberships(x: Array) -> Array:
    first = (np.sinc(x[0] / np.pi) - BETA) / (1 - BETA)
    return np.array([first, 1 - first])


def arm(angle: float = VALID_ANGLE) -> JumpSystem:
    """By Euler's rule, with the states (angle, rate) and this bound on the angle."""
    T = PERIOD
    return JumpSystem(
        A=np.array(
            [[[[1, T], [-z * T * GRAVITY * LENGTH, 1 - T * FRICTION / J]] for z in (1, BETA)] for J in INERTIAS]
        ),
        B=np.array([[[[0], [T / J]]] * 2 for J in INERTIAS]),
        P=np.array([[0.2, 0.25, 0.4, 0.15], [0.1, 0.2, 0.3, 0.4], [0.3, 0.2, 0.4, 0.1], [0.4, 0.2, 0.2, 0.2]]),
        S=np.tile(np.eye(2), (4, 1, 1)),
        R=np.full((4, 1, 1), 0.01),
        u_max=np.array([40.0]),
        Phi=np.array([[1.0, 0.0]]),
        x_max=np.array([angle]),
        memberships=memberships,
    )
