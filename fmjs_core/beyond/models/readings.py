"""A model behind a detector: with the readings for modes, and true modes as their candidates."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array, positive_part, stacked, symmetric
from fmjs_core.checked import largest_eigenvalue

from ..plant.analysis import stationary_distribution
from ..plant.transitions import Transitions
from .candidate_modes import CandidateModes
from .model import Model

MAX_CORNERS = 64  # of the set of the next reading's distributions; with more, its bounds stand for it


def by_readings(model: Model) -> Model:
    """A guarantee for this model holds whichever true mode gave each reading.

    Its A, B and P are mere averages, for scales and nominal inputs. Its `candidate_modes` and `transitions` carry the
    guarantee, and its weights are above those of every mode that can give the reading.
    """
    if model.detector is None or not model.hides_mode:
        return model
    detector = model.detector
    givers = [np.flatnonzero(column) for column in detector.T]
    prior = 0.99 * stationary_distribution(model) + 0.01 / model.modes
    belief = prior * detector.T / (prior @ detector)[:, None]  # [reading, true mode]
    first = detector[model.mode0]
    return model.changed(
        **_rules_by_readings(model, belief, givers),
        P=belief @ model.P @ detector,
        S=np.array([_above(model.S[modes]) for modes in givers]),
        R=np.array([_above(model.R[modes]) for modes in givers]),
        transitions=_next_readings(model.transitions, detector, givers),
        mode0=int(first.argmax()),
        first_modes=tuple(np.flatnonzero(first).tolist()),
        detector=None,
    )


def _rules_by_readings(model: Model, belief: Array, givers: list[Array]) -> dict[str, Any]:
    own = model.candidate_modes
    true_modes = stacked(givers)  # a reading with fewer than others repeats its own, with no share
    is_its_own = [np.arange(true_modes.shape[1]) < len(modes) for modes in givers]
    share = np.take_along_axis(belief, true_modes, 1) * is_its_own
    A, B, E = (M[true_modes, 0] for M in (own.A, own.B, own.E))
    averages = {"A": np.tensordot(belief, model.A, 1), "B": np.tensordot(belief, model.B, 1)}
    return averages | {"candidate_modes": CandidateModes(A, B, E, own.w_max, share)}


def _next_readings(chain: Transitions, detector: Array, givers: list[Array]) -> Transitions:
    """After each reading, every distribution that the next can have."""
    if chain.corners is not None:
        after = chain.corners @ detector
        hull = Transitions.hull([np.vstack(list(after[modes])) for modes in givers])
        few = hull.corners is not None and hull.corners.shape[1] <= MAX_CORNERS
        return hull if few else Transitions(hull.low, hull.high, None)
    columns = [np.tile(column, (len(detector), 1)) for column in detector.T]
    low, high = (sign * np.column_stack([chain.highest_mean(sign * each) for each in columns]) for sign in (-1, 1))
    low, high = (
        np.array([end(bound[modes], axis=0) for modes in givers]) for end, bound in ((np.min, low), (np.max, high))
    )
    return Transitions(low + 0.0, high, None) if len(givers) > 1 else Transitions.hull([np.ones((1, 1))])


def _above(weights: Array) -> Array:
    """A matrix that is at least each of these, and no larger than it must be if one of them is."""
    highest = weights[0]
    for weight in weights[1:]:
        highest = symmetric(highest + positive_part(weight - highest))
    size = np.sqrt(np.diagonal(weights, axis1=1, axis2=2).max(axis=0))
    unit = np.where(size > 0, size, 1)  # in very different units, the eigenvectors can leave something lacking
    return highest + np.diag(size**2) * largest_eigenvalue((weights - highest) / unit / unit[:, None]).max(initial=0)
