"""The inputs that a filter follows by default. They need no proof, since the filter carries the guarantee."""

import numpy as np

from fmjs_core.algorithms.restore_feasibility import SLACK
from fmjs_core.arrays import Array, symmetric
from fmjs_core.checked import shape_of
from fmjs_core.model.riccati import Riccati, radius, reference

from ..models.model import Model
from ..proof.filter.filter import NominalInput

#: The schedule falls at this share of the rate of the optimal linear loop. That leaves an input that is good on average
#: its freedom, and catches one that is lazy on some path.
URGENCY = 0.1
SWEEPS = 2000  # of value iteration, where the mode is hidden


def optimum(model: Model, theta: Array) -> Riccati:
    """The Riccati solution for one blend of the rules. Several candidates are taken to be drawn afresh at each step."""
    lq = reference(model, *model.blend(theta))
    if len(model.candidate_modes) == 1:
        return lq
    A, B = (np.tensordot(theta, M, (0, 2))[:, :, None] for M in (model.candidate_modes.A, model.candidate_modes.B))
    X = lq.X
    for _ in range(SWEEPS):
        Y = np.tensordot(model.P, X, 1)
        K = _lookahead(model, Y, A, B)
        loop = A + B @ K[:, None]
        X = model.S + (K.mT @ model.R[:, None] @ K + _mean(model, loop.mT @ Y[:, None, None] @ loop))[:, 0]
        if not np.abs(X).max() < 1e9 * np.abs(lq.X).max():
            return lq
    return Riccati(symmetric(X), K[:, 0])


def riccati_input(model: Model, rules: int, matched: bool) -> NominalInput:
    """Optimal for the plant near the origin. If the rule is known, its gain looks one step ahead under that rule."""
    origin, candidates = model.at_origin(), model.candidate_modes
    lq, (A, B) = optimum(model, origin), model.blend(origin)
    Y = np.tensordot(model.P, lq.X, 1)
    curvature = symmetric((1 + SLACK) * model.R + B.mT @ Y @ B)
    rate = min(np.sqrt(radius(A + B @ lq.K, model.P)), 1)
    candidates = candidates if matched else candidates.each(lambda M: np.tensordot(origin, M, (0, 2))[:, :, None])
    gain = _lookahead(model, Y, candidates.A, candidates.B)
    return NominalInput(np.repeat(gain, rules // gain.shape[1], axis=1), curvature, float(1 - URGENCY * (1 - rate)))


def good_loop(model: Model, sizes: Array) -> Riccati:
    """The optimal linear loop at the origin, if each state and input costs alike at these sizes."""
    S, R = (np.tile(np.diag(each**-2.0), (model.modes, 1, 1)) for each in np.split(sizes, [model.states]))
    return reference(model.changed(S=S, R=R), *model.blend(model.at_origin()))


def pace_of_a_good_loop(model: Model, sizes: Array) -> float:
    """The share by which it brings a state nearer in a step."""
    A, B = model.blend(model.at_origin())
    return max(1 - float(np.sqrt(radius(A + B @ good_loop(model, sizes).K, model.P))), 1e-5)


def other_gains(model: Model, rules: int) -> list[Array]:
    """The Riccati gains of blends further out, which do better where the input's effect changes."""
    origin, mean = model.at_origin(), np.full(model.rules, 1 / model.rules)
    blends = [] if np.allclose(origin, mean) else [(origin + mean) / 2, mean]
    return [np.repeat(optimum(model, theta).K[:, None], rules, axis=1) for theta in blends]


def _lookahead(model: Model, Y: Array, A: Array, B: Array) -> Array:
    """[mode, rule]: the gain that is best for the next cost x'Yx, for A and B [mode, candidate, rule]."""
    BY = B.mT @ Y[:, None, None]
    return -np.linalg.solve(model.R[:, None] + _mean(model, BY @ B), _mean(model, BY @ A))


def _mean(model: Model, M: Array) -> Array:
    return np.einsum("ik,ik...->i...", model.candidate_modes.share, M)


def input_box(curvature: Array, effort: Array) -> Array:
    """[mode, input]: the box around the inputs whose length in the norm of the curvature is at most effort [mode]."""
    return (1 + SLACK) * effort[:, None] * np.linalg.norm(shape_of(curvature), axis=2)


def input_cost(model: Model, box: Array) -> Array:
    """[mode]: the most that an input in that box can cost."""
    return np.einsum("ia,iab,ib->i", box, np.abs(model.R), box)
