"""What Algorithm 1 finds, and the sets that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, directions, quadratic
from ..model.system import JumpSystem, convex
from .kernel import Kernel

#: A level up to EDGE is inside a set, and a controller accepts a hair more, so that the two agree in spite of rounding.
#: That is safe, since the verifier takes each set larger by the factor ROOM.
EDGE, CONTROLLER_EDGE, ROOM = 1 + 1e-10, 1 + 2e-10, 1 + 1e-9
CORNERS = 720  # of the polygon that stands for a set in the plane


@dataclass(frozen=True)
class Terminal:
    """A solution of OP2. The terminal set is x' P[mode, rule] x <= sigma for all rules.

    That is the part of the paper's set (12) that is the same for all memberships, so a controller with unmatched
    premises can test it without knowing the plant's.
    """

    K: Array  # u = K x: [mode, controller rule, input, state]
    P: Array  # [mode, 1 or plant rule, state, state]
    sigma: float
    multipliers: Array | None = None  # what a decrease condition may hand to the verifier; the paper's hands nothing

    def level(self, x: Array, mode: int) -> float:
        return float(quadratic(self.P[mode], x).max() / self.sigma)

    def levels(self, x: Array, mode: int) -> Array:
        """`level` at states [state, point]."""
        return quadratic(self.P[mode, :, None], x.T).max(axis=0) / self.sigma

    def cost_bound(self, system: JumpSystem, x: Array, mode: int) -> float:
        """(26): x' P_theta x."""
        by_rule = quadratic(self.P[mode], x)
        if len(by_rule) == 1 or system.memberships is None:
            return float(by_rule.max())
        return float(by_rule @ convex(system.memberships(x[:, None]))[:, 0])

    def shape(self, mode: int) -> Array:
        """W of an ellipsoid x' W^-1 x <= 1 that is shaped like the set."""
        return np.linalg.inv(self.P[mode].mean(axis=0))


@dataclass(frozen=True)
class Solution:
    """u = K x + C eta, where xi = (x, eta) minimises xi' Psi xi subject to xi' P xi <= 1.

    The region is (48), the projection of that ellipsoid on the state, together with the terminal set.
    """

    terminal: Terminal
    C: Array  # (8): [mode, controller rule, input, eta]
    A_eta: Array  # (9), the prediction dynamics: [mode, next mode, vertex, eta, eta]
    P: Array  # (32): [mode, xi, xi]
    Psi: Array  # (49): [mode, xi, xi]
    region_multipliers: Array | None = None  # as in `Terminal`
    cost_multipliers: Array | None = None

    @property
    def gains(self) -> Array:
        """[K C], which Lemma 5 calls Lambda: u = gains xi."""
        return np.concatenate([self.terminal.K, self.C], axis=3)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel.of(self.P, self.Psi, self.terminal.K.shape[3])

    def levels(self, x: Array, mode: int) -> Array:
        """At states [state, point]: 0 at the origin, and 1 on the boundary of the region."""
        return np.minimum(self.kernel.levels(x, mode), self.terminal.levels(x, mode))

    def shape(self, mode: int) -> Array:
        """L, the matrix of the projection."""
        factor = np.linalg.inv(self.kernel.level[mode])
        return factor @ factor.T

    def area(self, mode: int) -> float:
        """Of the region, in the plane of the first two states."""
        return area(outline(lambda x: self.levels(x, mode), self.shape(mode), [0, 1]))


def outline(levels: Callable[[Array], Array], W: Array, plane: list[int], corners: int = CORNERS) -> Array:
    """A polygon [corner, 2] inscribed in the projection of a set on two states. The set is shaped like W."""
    rays = W[:, plane] @ np.linalg.inv(np.linalg.cholesky(W[np.ix_(plane, plane)])).T @ directions(corners, 2).T
    return (rays / np.sqrt(levels(rays)))[plane].T


def area(polygon: Array) -> float:
    a, b = polygon.T
    return float(abs(a @ np.roll(b, 1) - b @ np.roll(a, 1)) / 2)
