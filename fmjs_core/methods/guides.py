"""Good inputs for a filter to follow. They need no proof, since the filter carries the guarantee."""

import numpy as np

from ..arrays import Array, symmetric
from ..design.filter import Guide
from ..model.analysis import radius, reference
from ..model.plant import Plant
from .settle import SLACK

#: The schedule falls at this share of the rate of the optimal linear loop. That leaves an input that is good on average
#: its freedom, and catches one that is lazy on some path.
URGENCY = 0.1


def riccati_guide(plant: Plant, rules: int, matched: bool) -> Guide:
    """Optimal for the plant near the origin. If the rule is known, its gain looks one step ahead under that rule."""
    A, B = plant.blend(plant.at_origin())
    lq = reference(plant, A, B)
    Y = np.tensordot(plant.P, lq.X, 1)[:, None]
    curvature = symmetric((1 + SLACK) * plant.R + B.mT @ Y[:, 0] @ B)
    rate = min(np.sqrt(radius(A + B @ lq.K, plant.P)), 1)
    A, B = (plant.A, plant.B) if matched else (A[:, None], B[:, None])
    gain = -np.linalg.solve(plant.R[:, None] + B.mT @ Y @ B, B.mT @ Y @ A)
    return Guide(np.repeat(gain, rules // gain.shape[1], axis=1), curvature, float(1 - URGENCY * (1 - rate)))


def other_gains(plant: Plant, rules: int) -> list[Array]:
    """The Riccati gains of blends further out, which do better where the input's effect changes."""
    origin, mean = plant.at_origin(), np.full(plant.rules, 1 / plant.rules)
    blends = [] if np.allclose(origin, mean) else [(origin + mean) / 2, mean]
    return [np.repeat(reference(plant, *plant.blend(theta)).K[:, None], rules, axis=1) for theta in blends]


def input_room(curvature: Array, effort: Array) -> Array:
    """[mode, input]: the box around the inputs whose length in the norm of the curvature is at most effort [mode]."""
    return (1 + SLACK) * effort[:, None] * np.sqrt(np.diagonal(np.linalg.inv(curvature), axis1=1, axis2=2))


def input_cost(plant: Plant, room: Array) -> Array:
    """[mode]: the most that an input in that box can cost."""
    return np.einsum("ia,iab,ib->i", room, np.abs(plant.R), room)
