"""The step of the polytope method. Outside the region it falls back on K x, saturated."""

import numpy as np
from scipy.optimize import nnls

from ...arrays import Array, apply, total
from ...design.base import CONTROLLER_EDGE, Design
from ...design.law import Law, Step
from ...errors import SolverError
from ...model.narrowing import narrowed

#: The gauge may rise to this many times its lowest value so far. Forcing it down at every step is costly.
OVERSHOOT = 10.0


class PolytopeLaw(Law):
    """Each run remembers the multiple of the polytope that its state is promised to be in."""

    numeric_memory = True

    def __init__(
        self, design: Design, facets: Array, targets: list[Array], curvature: Array, contraction: float
    ) -> None:
        super().__init__(design.plant.u_max)
        self.design, self.facets, self.targets, self.contraction = design, facets, targets, contraction
        # The controller knows the blend of the rules, or else allows for each corner of the sector.
        self._plant = narrowed(design.plant, None if design.premises == "matched" else design.sector)
        self._whiten = np.linalg.inv(np.linalg.cholesky(curvature)).mT

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        design, runs = self.design, len(mode)
        weights = design.rule_weights(x, theta)
        u, inside, solved = np.zeros((len(self.u_max), runs)), np.zeros(runs, bool), np.zeros(runs, bool)
        memory = memory.copy()
        for i in np.unique(mode):
            in_mode = np.flatnonzero(mode == i)
            for here in np.array_split(in_mode, 1 + len(in_mode) * self.facets.shape[1] // 100_000):
                state, blend = x[:, here], weights[:, here]
                size = apply(self.facets[i, ..., None], state).max(axis=0)
                # Never below the present size, so the problem is feasible even if the state was disturbed.
                allowed = self.contraction * np.maximum(size, np.minimum(memory[here], OVERSHOOT * size))
                inside[here], memory[here] = size**2 <= CONTROLLER_EDGE, allowed
                nominal = total(blend[:, None] * apply(design.K[i, ..., None], state))
                effect, room = self._constraints(i, state, blend, allowed)
                room -= apply(effect, nominal)
                broken = (room < 0).any(axis=0) | (np.abs(nominal) > self.u_max[:, None]).any(axis=0)
                # Below 1e-100 the products above lose their digits, and nothing is left to protect.
                solved[here] = active = broken & inside[here] & (size > 1e-100)
                effect = np.broadcast_to(effect, (*effect.shape[:2], len(here)))[..., active]
                nominal[:, active] += self._correction(i, effect, room[:, active], nominal[:, active])
                u[:, here] = nominal
        return self.within_bounds(u, inside, solved, memory)

    def _constraints(self, i: int, x: Array, theta: Array, allowed: Array) -> tuple[Array, Array]:
        """effect u <= room keeps the next state in the target: [row, input, run or 1] and [row, run]."""
        plant, rows = self._plant, self.targets[i]
        drift, effect = apply((rows @ plant.A[i])[..., None], x), (rows @ plant.B[i])[..., None]
        if self.design.premises == "matched":
            return total(effect * theta[:, None, None]), allowed - total(drift * theta[:, None])
        return effect.reshape(-1, plant.inputs, 1), allowed - drift.reshape(-1, len(allowed))

    def _correction(self, i: int, effect: Array, room: Array, nominal: Array) -> Array:
        """The least change of each input, in the norm of the curvature, with effect change <= room."""
        if len(nominal) == 1:
            slope = effect[:, 0]
            edge = np.divide(room, slope, out=np.zeros_like(room), where=slope != 0)
            low, high = np.where(slope < 0, edge, -np.inf).max(axis=0), np.where(slope > 0, edge, np.inf).min(axis=0)
            # The promise comes last: if the bounds do not allow it, the clip shows that.
            return np.minimum(np.maximum(self.saturate(nominal) - nominal, low), high)
        bounded, whiten = np.isfinite(self.u_max), self._whiten[i]
        box = np.eye(len(nominal))[bounded]
        change = np.zeros_like(nominal)
        for k, u in enumerate(nominal.T):
            limits = np.concatenate([room[:, k], (self.u_max - u)[bounded], (self.u_max + u)[bounded]])
            try:
                change[:, k] = whiten @ least_distance(np.vstack([effect[..., k], box, -box]) @ whiten, limits)
            except SolverError:
                change[:, k] = whiten @ least_distance(effect[..., k] @ whiten, room[:, k])
        return change


def least_distance(G: Array, h: Array) -> Array:
    """The shortest w with G w <= h, by non-negative least squares (Lawson and Hanson, 1974, chapter 23)."""
    length = np.linalg.norm(G, axis=1)
    felt = length > 1e-12 * length.max()
    G, h = G[felt] / length[felt, None], h[felt] / length[felt]
    scale = -h.min()
    if scale <= 0:
        return np.zeros(G.shape[1])
    near = h < 1e6 * scale
    system, target = -np.vstack([G[near].T, h[near] / scale]), np.eye(G.shape[1] + 1)[-1]
    residual = system @ nnls(system, target, maxiter=1000)[0] - target
    w = -residual[:-1] / min(residual[-1], -1e-300) * scale
    if not (G @ w - h).max() <= 1e-7 * (scale + np.linalg.norm(w)):
        raise SolverError("The polytope's online problem could not be solved accurately.")
    return w
