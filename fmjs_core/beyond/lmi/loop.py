"""The closed loop at finitely many vertices, whose convex hull holds it at every membership."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from fmjs_core.arrays import Array

from .problem import Problem


@dataclass(frozen=True)
class Loop:
    """At each vertex, (next state, cost output) = F0 z + F1 v, where v stacks the controller rules' inputs.

    The squared length of the cost output is the stage cost.
    """

    F0: Array  # [mode, vertex, 2 states + inputs, state]
    F1: Array  # [mode, vertex, 2 states + inputs, controller rule * input]
    pushes: Array  # what an extreme disturbance adds to the next state: [mode, vertex, extreme, state]
    share: Array  # [vertex, plant rule]
    rules: int  # of the controller

    def closed(self, K: Array) -> Array:
        """F0 + F1 K for gains [mode, controller rule, input, column]; further columns act through F1 alone."""
        F = self.F1 @ K.reshape(len(K), 1, -1, K.shape[-1])
        F[..., : self.F0.shape[-1]] += self.F0
        return F


def vertex_weights(B: Array, controller_rules: int, matched: bool) -> Array:
    """Each vertex as weights on the pairs (plant rule, controller rule): [vertex, h, v].

    Unmatched, every pair is a vertex. Matched, the weights are theta_h theta_v. If B is the same for all
    rules, the pairs (h, h) are enough. Otherwise the relaxation of Tuan et al. (2001) adds, for each h != v,
    a mix of (h, h), (h, v) and (v, h); docs/guarantees.md shows that these span every theta_h theta_v.
    """
    rules = B.shape[1]
    pairs = np.eye(rules * controller_rules).reshape(rules, controller_rules, rules, controller_rules)
    if not matched:
        return pairs.reshape(-1, rules, controller_rules)
    weights = [pairs[h, h] for h in range(rules)]
    if (B[:, :1] != B).any():
        for h, v in permutations(range(rules), 2):
            mix = 2 / (rules - 1) * pairs[h, h] + pairs[h, v] + pairs[v, h]
            weights.append(mix / mix.sum())
    return np.array(weights)


def close(problem: Problem, controller_rules: int, matched: bool) -> Loop:
    """Each candidate of the plant has its own set of vertices."""
    candidates = problem.plant.candidate_modes
    pairs = vertex_weights(candidates.B.reshape(-1, *candidates.B.shape[2:]), controller_rules, matched)
    weights = np.kron(np.eye(len(candidates))[:, :, None], pairs)
    N, _, n, m = problem.B.shape
    F0 = np.zeros((N, len(weights), 2 * n + m, n))
    F1 = np.zeros((N, len(weights), 2 * n + m, controller_rules, m))
    F0[:, :, :n] = np.einsum("chv,ihab->icab", weights, problem.A)
    F0[:, :, n : 2 * n] = problem.S_root[:, None]
    F1[:, :, :n] = np.einsum("chv,ihab->icavb", weights, problem.B)
    F1[:, :, 2 * n :] = np.einsum("chv,iab->icavb", weights, problem.R_root)
    pushes = np.einsum("chv,ihea->icea", weights, problem.pushes)
    return Loop(
        F0, F1.reshape(*F1.shape[:3], -1), pushes, np.tile(pairs.sum(axis=2), (len(candidates), 1)), controller_rules
    )


def limited_rows(problem: Problem, K: Array | None, size: int) -> Array:
    """All rows with abs(row xi) <= 1, [mode, row, size]: the state bounds, and the input bounds under K."""
    N, n = len(problem.A), len(problem.T)
    rows = np.zeros((N, len(problem.state_rows), size))
    rows[..., :n] = problem.state_rows
    if K is None:
        return rows
    inputs = (problem.input_gain[:, None] * K)[:, :, problem.input_gain > 0]
    return np.concatenate([rows, inputs.reshape(N, -1, size)], axis=1)
