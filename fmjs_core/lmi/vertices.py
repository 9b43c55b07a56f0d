"""The loop (14) at finitely many vertices, whose convex hull holds it at every membership."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, root
from ..model.system import JumpSystem
from .scales import Scales


@dataclass(frozen=True)
class Loop:
    """At each vertex z+ = A z + B v, at the cost |S_root z|^2 + |R_root v|^2. v stacks the controller rules' inputs."""

    A: Array  # [mode, vertex, state, state]
    B: Array  # [mode, vertex, state, controller rule * input]
    S_root: Array  # [mode, vertex, state, state]
    R_root: Array  # [mode, vertex, input, controller rule * input]
    share: Array  # the weight of each plant rule: [vertex, plant rule]
    rules: int  # of the controller

    @staticmethod
    def of(system: JumpSystem, scales: Scales, weights: Array) -> "Loop":
        """Each vertex is given by its `weights` on the pairs of rules: [vertex, plant rule, controller rule]."""
        T, u_scale, unit = scales.T, scales.u_scale, scales.unit
        A, B = np.linalg.solve(T, system.A @ T), np.linalg.solve(T, system.B * u_scale)
        S_root, R_root = root(T.T @ system.S @ T / unit), root(u_scale[:, None] * system.R * u_scale / unit)
        N, vertices = system.modes, len(weights)
        return Loop(
            A=np.einsum("chv,ihab->icab", weights, A),
            B=np.einsum("chv,ihab->icavb", weights, B).reshape(N, vertices, system.states, -1),
            S_root=np.repeat(S_root[:, None], vertices, axis=1),
            R_root=np.einsum("chv,iab->icavb", weights, R_root).reshape(N, vertices, system.inputs, -1),
            share=weights.sum(axis=2),
            rules=weights.shape[2],
        )

    def closed(self, gains: Array) -> Array:
        """The next state's matrix under v = gains (z, ...), for gains [mode, controller rule, input, column]."""
        return self.A @ np.eye(self.A.shape[3], gains.shape[3]) + self.B @ by_vertex(gains)

    def for_each_rule(self, rows: Array) -> Array:
        """Rows on the state and one input, as rows on the state and the stacked inputs."""
        n = self.A.shape[3]
        return np.hstack([np.tile(rows[:, :n], (self.rules, 1)), np.kron(np.eye(self.rules), rows[:, n:])])

    def stage_cost(self, gains: Array) -> Array:
        """The stage cost's matrix under the same."""
        of_state, of_input = self.S_root @ np.eye(self.A.shape[3], gains.shape[3]), self.R_root @ by_vertex(gains)
        output = np.concatenate([of_state, of_input], axis=2)
        return output.mT @ output


def all_pairs(rules: int, controller_rules: int) -> Array:
    """The weights for unmatched premises, under which any plant rule can meet any controller rule."""
    return np.eye(rules * controller_rules).reshape(-1, rules, controller_rules)


def by_vertex(gains: Array) -> Array:
    """[mode, 1, controller rule * input, column], which multiplies B at every vertex."""
    return gains.reshape(len(gains), 1, -1, gains.shape[3])
