"""The vertices of the loop under matched premises, a detector and a disturbance."""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Protocol

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.lmi.scales import Scales
from fmjs_core.lmi.vertices import Loop, all_pairs
from fmjs_core.model.system import JumpSystem

from ..models.model import Model
from ..plant.equations.terms import side_by_side


@dataclass(frozen=True)
class DisturbedLoop(Loop):
    pushes: Array  # what an extreme disturbance adds to the next state: [mode, vertex, extreme, state]

    def with_cost_rows(self, limit: float | None) -> "DisturbedLoop":
        """The cost in units of a limit, as outputs below the state. A level that pays for them bounds the cost."""
        if limit is None:
            return self
        S, R = self.S_root / np.sqrt(limit), self.R_root / np.sqrt(limit)
        no_state, no_input = np.zeros((*R.shape[:3], S.shape[3])), np.zeros((*S.shape[:3], R.shape[3]))
        return replace(self, A=np.concatenate([self.A, S, no_state], 2), B=np.concatenate([self.B, no_input, R], 2))


class Scaled(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def scales(self) -> Scales: ...


def close(problem: Scaled, controller_rules: int, matched: bool) -> DisturbedLoop:
    """A problem's loop, for a controller with this many rules."""
    return loop_of(problem.model, problem.scales, controller_rules, matched)


def loop_of(model: Model, scales: Scales, controller_rules: int, matched: bool) -> DisturbedLoop:
    """To the paper's code, the candidate modes of a reading are just more rules. Each has its own set of vertices."""
    candidates = model.candidate_modes
    A, B, pushes = map(side_by_side, (candidates.A, candidates.B, candidates.pushes()))
    all_rules = JumpSystem(A, B, model.P, model.S, model.R, model.u_bound, model.Phi, model.x_bound)
    own = vertex_weights(candidates.B.reshape(-1, *candidates.B.shape[2:]), controller_rules, matched)
    weights = np.kron(np.eye(len(candidates))[:, :, None], own)
    loop = replace(Loop.of(all_rules, scales, weights), share=np.tile(own.sum(axis=2), (len(candidates), 1)))
    return DisturbedLoop(**vars(loop), pushes=np.einsum("chv,ihea->icea", weights, pushes @ np.linalg.inv(scales.T).T))


def vertex_weights(B: Array, controller_rules: int, matched: bool) -> Array:
    """Each vertex as weights on the pairs (plant rule, controller rule): [vertex, h, v].

    Unmatched, every pair is a vertex. Matched, the weights are theta_h theta_v. If B is the same for all
    rules, the pairs (h, h) are enough. Otherwise the relaxation of Tuan et al. (2001) adds, for each h != v,
    a mix of (h, h), (h, v) and (v, h); docs/proofs.md shows that these span every theta_h theta_v.
    """
    rules = B.shape[1]
    if not matched:
        return all_pairs(rules, controller_rules)
    pairs = all_pairs(rules, rules).reshape(rules, rules, rules, rules)
    weights = [pairs[h, h] for h in range(rules)]
    if (B[:, :1] != B).any():
        for h, v in permutations(range(rules), 2):
            mix = 2 / (rules - 1) * pairs[h, h] + pairs[h, v] + pairs[v, h]
            weights.append(mix / mix.sum())
    return np.array(weights)
