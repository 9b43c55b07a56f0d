"""The fuzzy Markov jump system of Section 2.1, as plain arrays. `Plant` is one, with checks and further fields."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, total


class JumpSystem:
    """x+ = sum_h theta_h(x) (A[i, h] x + B[i, h] u), which is (3), with the stage cost x'S[i]x + u'R[i]u.

    The weights theta must be non-negative and sum to 1 wherever the state bounds hold. Without `memberships` they may
    be any such weights, and may change at every step.
    """

    def __init__(
        self,
        A: Array,  # [mode, rule, state, state]
        B: Array,  # [mode, rule, state, input]
        P: Array,  # (2): [mode, next mode]
        S: Array,  # [mode, state, state]
        R: Array,  # [mode, input, input]
        u_max: Array,  # (4): abs(u) <= u_max, which is infinite for an input without a bound
        Phi: Array,  # (5): abs(Phi x) <= x_max
        x_max: Array,
        memberships: Callable[[Array], Array] | None = None,  # theta [rule, point] at states [state, point]
    ) -> None:
        self.A, self.B, self.P, self.S, self.R = A, B, P, S, R
        self.u_max, self.Phi, self.x_max = u_max, Phi, x_max
        self.memberships = memberships
        self.modes, self.rules, self.states, self.inputs = map(int, B.shape)

    @property
    def u_bound(self) -> Array:
        """The bound of (4), which holds on both sides. A plant whose sides differ gives the tighter one."""
        return self.u_max

    @property
    def u_bounds(self) -> Array:
        """[mode, input]: the same for each mode."""
        return np.tile(self.u_bound, (self.modes, 1))

    @property
    def x_bound(self) -> Array:
        """The bound of (5), likewise."""
        return self.x_max

    @property
    def joint_rows(self) -> Array:
        """[row, state and input]: any further bounds abs(row (x, u)) <= 1, which generalise (4). The paper has none."""
        return np.zeros((0, self.states + self.inputs))

    def blend(self, theta: Array) -> tuple[Array, Array]:
        """A and B per mode, at the rule weights `theta`."""
        return np.tensordot(theta, self.A, (0, 1)), np.tensordot(theta, self.B, (0, 1))


def under_gains(rows: Array, gains: Array) -> Array:
    """Rows on (x, u) as rows on xi, whose first entries are x, under u = gains xi: [..., row, xi]."""
    m, size = gains.shape[-2:]
    return rows[:, :-m] @ np.eye(rows.shape[1] - m, size) + rows[:, -m:] @ gains


def convex(weights: Array) -> Array:
    """[rule, point] clipped at 0 and rescaled to sum 1; equal weights where that is impossible."""
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    weights = np.where(weights.any(axis=0), weights, 1.0)
    return weights / total(weights)
