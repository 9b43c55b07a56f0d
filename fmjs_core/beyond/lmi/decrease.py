"""What replaces the paper's decrease condition: one on every path, one under a disturbance, and the delta form."""

from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np
from scipy.special import expit

from fmjs_core.arrays import Array
from fmjs_core.lmi.blocks import Constraints, Expr, block, symmetric_stack, with_vertices
from fmjs_core.lmi.decrease import Form, MeanSquare, Room

MANY = 25  # transitions. With more, a shared room is worth the little that it takes from the region


@dataclass(frozen=True)
class EveryPath(MeanSquare):
    """The level falls on each transition that can happen."""

    core_weight: ClassVar[float] = 1 / 64  # these regions are small to begin with, and spare less

    def room(self, W: Expr, mean: Room | None = None) -> Room:
        """Modes with many next modes in common share one ellipsoid inside all of those, which saves most LMIs."""
        if not self.shares_rooms:
            return self.chain.each_next(W)
        sets, set_of_mode = self._sets_of_next_modes()
        shared, (which, member) = symmetric_stack(len(sets), W.shape[1]), np.nonzero(sets)
        inside = self.form.positive(W[member] - shared[which], W.shape[1])
        return Room(shared[set_of_mode], self.sources, [inside])

    @property
    def shares_rooms(self) -> bool:
        transitions = len(self.chain.edges)
        return transitions > MANY and self._sets_of_next_modes()[0].sum() + self.chain.modes < transitions / 2

    @property
    def sources(self) -> Array:
        """The mode of each ellipsoid in a room."""
        return np.arange(self.chain.modes) if self.shares_rooms else self.chain.ends[0]

    def _sets_of_next_modes(self) -> tuple[Array, Array]:
        """[set, next mode], and the set of each mode."""
        possible = np.zeros((self.chain.modes, self.chain.modes), bool)
        possible[self.chain.ends] = True
        return np.unique(possible, axis=0, return_inverse=True)

    def next_form(self, P: Array) -> Array:
        return P[self.chain.ends[1]]


@dataclass(frozen=True, kw_only=True)
class UnderDisturbance(EveryPath):
    """The same under a bounded disturbance, by the S-procedure.

    For any share 0 < a < 1, the sum of the ellipsoids with the matrices X and N lies in that of X / (1 - a) + N / a. So
    an image X that fits in (1 - a) (W - N / a) leaves room in W for every push in N. The best a is about the push's
    size beside the set's, and so differs between the modes and the vertices. In Lemma 3 the next eta may answer the
    disturbance, so only L must leave it room.
    """

    kept: Expr  # (1 - a) rho: [transition * vertex, 1, 1]
    taken: Expr  # (1 - a) / a times the outer product of each push: [extreme * mode * vertex, state, state]

    @staticmethod
    def of(decrease: EveryPath, pushes: Array, multiplier: float) -> "UnderDisturbance":
        """`multiplier` is log(a / (1 - a)) for the largest of the `pushes` [mode, vertex, extreme, state]."""
        _, vertices, _, n = pushes.shape
        size = np.linalg.norm(pushes, axis=3).max(axis=2)
        log_odds = multiplier + np.log(np.maximum(size / size.max(), 1e-6))
        scaled = np.moveaxis(pushes * np.exp(-log_odds / 2)[..., None, None], 2, 0).reshape(-1, n)
        kept = (decrease.rho or 1) * expit(-log_odds).ravel()[with_vertices(decrease.sources, vertices)]
        return UnderDisturbance(**vars(decrease), kept=kept[:, None, None], taken=scaled[:, :, None] * scaled[:, None])

    def target(self, following: Expr, size: int) -> tuple[Expr, Constraints]:
        vertices = following.shape[0] // len(self.sources)
        cases, case = self.chain.modes * vertices, with_vertices(self.sources, vertices)
        if self.taken.shape[0] == cases:
            return cp.multiply(self.kept, following) - self.taken[case], []
        around_all = cp.Variable((cases, *self.taken.shape[1:]), symmetric=True)
        holding = cp.PSD(around_all[np.arange(self.taken.shape[0]) % cases] - self.taken)
        return cp.multiply(self.kept, following) - around_all[case], [holding]

    def contraction(self, now: Expr, image: Expr, rooms: list[Room]) -> Constraints:
        (room,) = rooms  # there is one W per mode
        following, case = room.by_vertex(image.shape[0] // self.chain.modes)
        target, defining = self.target(following, image.shape[1])
        return [*defining, self.form.step(now[case], image[case], target)]


@dataclass(frozen=True)
class DeltaForm(Form):
    """For blocks that a short sampling period makes nearly equal.

    Their differences decide the LMI, and may be as small as the solver's tolerance. So a congruence subtracts the first
    block row from the second and magnifies what is left, as the delta operator does.
    """

    def step(self, now: Expr, image: Expr, following: Expr) -> cp.Constraint:
        n, size = now.shape[1], now.shape[1] + following.shape[1]
        T = np.eye(size)
        T[n : 2 * n, : 2 * n] = self.stretch * np.hstack([-np.eye(n), np.eye(n)])
        return cp.PSD(T @ block(now, image, following) @ T.T)

    def positive(self, difference: Expr, states: int) -> cp.Constraint:
        scale = np.where(np.arange(difference.shape[1]) < states, self.stretch, 1.0)
        # Entry by entry, since cvxpy takes up to a minute to compile the same product of matrices with parameters.
        return cp.PSD(cp.multiply(np.outer(scale, scale), difference))
