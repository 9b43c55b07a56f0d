"""The inputs that a filter follows by default. They need no proof, since the filter carries the guarantee."""

import numpy as np

from fmjs_core.algorithms.restore_feasibility import SLACK
from fmjs_core.arrays import Array, symmetric
from fmjs_core.checked import shape_of
from fmjs_core.model.riccati import Riccati, radius, reference

from ..plant.plant import Plant
from ..proof.filter.filter import NominalInput

#: The schedule falls at this share of the rate of the optimal linear loop. That leaves an input that is good on average
#: its freedom, and catches one that is lazy on some path.
URGENCY = 0.1
SWEEPS = 2000  # of value iteration, where the mode is hidden


def optimum(plant: Plant, theta: Array) -> Riccati:
    """The Riccati solution for one blend of the rules. Several candidates are taken to be drawn afresh at each step."""
    lq = reference(plant, *plant.blend(theta))
    if len(plant.candidate_modes) == 1:
        return lq
    A, B = (np.tensordot(theta, M, (0, 2))[:, :, None] for M in (plant.candidate_modes.A, plant.candidate_modes.B))
    X = lq.X
    for _ in range(SWEEPS):
        Y = np.tensordot(plant.P, X, 1)
        K = _lookahead(plant, Y, A, B)
        loop = A + B @ K[:, None]
        X = plant.S + (K.mT @ plant.R[:, None] @ K + _mean(plant, loop.mT @ Y[:, None, None] @ loop))[:, 0]
        if not np.abs(X).max() < 1e9 * np.abs(lq.X).max():
            return lq
    return Riccati(symmetric(X), K[:, 0])


def riccati_input(plant: Plant, rules: int, matched: bool) -> NominalInput:
    """Optimal for the plant near the origin. If the rule is known, its gain looks one step ahead under that rule."""
    origin, candidates = plant.at_origin(), plant.candidate_modes
    lq, (A, B) = optimum(plant, origin), plant.blend(origin)
    Y = np.tensordot(plant.P, lq.X, 1)
    curvature = symmetric((1 + SLACK) * plant.R + B.mT @ Y @ B)
    rate = min(np.sqrt(radius(A + B @ lq.K, plant.P)), 1)
    candidates = candidates if matched else candidates.each(lambda M: np.tensordot(origin, M, (0, 2))[:, :, None])
    gain = _lookahead(plant, Y, candidates.A, candidates.B)
    return NominalInput(np.repeat(gain, rules // gain.shape[1], axis=1), curvature, float(1 - URGENCY * (1 - rate)))


def good_loop(plant: Plant, sizes: Array) -> Riccati:
    """The optimal linear loop at the origin, if each state and input costs alike at these sizes."""
    S, R = (np.tile(np.diag(each**-2.0), (plant.modes, 1, 1)) for each in np.split(sizes, [plant.states]))
    return reference(plant.derived(S=S, R=R), *plant.blend(plant.at_origin()))


def pace_of_a_good_loop(plant: Plant, sizes: Array) -> float:
    """The share by which it brings a state nearer in a step."""
    A, B = plant.blend(plant.at_origin())
    return max(1 - float(np.sqrt(radius(A + B @ good_loop(plant, sizes).K, plant.P))), 1e-5)


def other_gains(plant: Plant, rules: int) -> list[Array]:
    """The Riccati gains of blends further out, which do better where the input's effect changes."""
    origin, mean = plant.at_origin(), np.full(plant.rules, 1 / plant.rules)
    blends = [] if np.allclose(origin, mean) else [(origin + mean) / 2, mean]
    return [np.repeat(optimum(plant, theta).K[:, None], rules, axis=1) for theta in blends]


def _lookahead(plant: Plant, Y: Array, A: Array, B: Array) -> Array:
    """[mode, rule]: the gain that is best for the next cost x'Yx, for A and B [mode, candidate, rule]."""
    BY = B.mT @ Y[:, None, None]
    return -np.linalg.solve(plant.R[:, None] + _mean(plant, BY @ B), _mean(plant, BY @ A))


def _mean(plant: Plant, M: Array) -> Array:
    return np.einsum("ik,ik...->i...", plant.candidate_modes.share, M)


def input_box(curvature: Array, effort: Array) -> Array:
    """[mode, input]: the box around the inputs whose length in the norm of the curvature is at most effort [mode]."""
    return (1 + SLACK) * effort[:, None] * np.linalg.norm(shape_of(curvature), axis=2)


def input_cost(plant: Plant, box: Array) -> Array:
    """[mode]: the most that an input in that box can cost."""
    return np.einsum("ia,iab,ib->i", box, np.abs(plant.R), box)
