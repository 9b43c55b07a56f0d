"""A model as its controller sees it: through the errors of its measurements, and through its detector.

The measurement y = x + e moves as the state does, under a further disturbance: the next error, less what a step does to
this one. So a design for y needs nothing new. Its bounds are tighter by the error, which keeps x within the true ones.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError

from ..formulas.balls import UP
from ..formulas.tree import states_in
from .blend import weights_over
from .model import Model
from .readings import by_readings

MAX_BOXES = 2048  # on which the memberships are enclosed
BEYOND_THE_EDGE = 2e-9  # a controller accepts a measurement beyond its region, by far less than this share


def as_seen(model: Model) -> Model:
    """What every method designs for."""
    if model.behind is not None or not (model.noisy or model.hides_mode):
        return model
    return by_readings(_measured(model) if model.noisy else model).changed(behind=model)


def tightened(rows: Array, limits: Array, x_error: Array) -> Array:
    """The limits of rows y that keep rows x within these."""
    kept = 1 - BEYOND_THE_EDGE if x_error.any() else 1
    return limits * kept - UP * np.abs(rows) @ x_error


@lru_cache(maxsize=16)
def _measured(model: Model) -> Model:
    own, error = model.candidate_modes, np.asarray(model.x_error)
    x_min, x_max = -tightened(model.Phi, -model.x_min, error), tightened(model.Phi, model.x_max, error)
    joint = model.joint.tightened(model.joint.moved_by(error))
    if (x_min >= 0).any() or (x_max <= 0).any() or not joint.leaves_room:
        raise PlantError(f"x_error = {show(error)} is as large as the room between the target and a state bound.")
    push = UP * (np.abs(own.A) @ error + error + _by_the_weights(model, error)[:, :, None])
    along_an_axis = np.count_nonzero(own.E.any(axis=(0, 1, 2)), axis=0) == 1  # these need no corners of their own
    push += UP * np.abs(own.E[..., along_an_axis]) @ own.w_max[along_an_axis]
    box = (push[..., None] * np.eye(model.states))[..., push.any(axis=(0, 1, 2))]
    E = np.concatenate([own.E[..., ~along_an_axis], box], axis=4)
    candidates = replace(own, E=E, w_max=np.r_[own.w_max[~along_an_axis], np.ones(box.shape[4])])
    return model.changed(x_min=x_min, x_max=x_max, joint=joint, candidate_modes=candidates)


def _by_the_weights(model: Model, error: Array) -> Array:
    """[mode, candidate, state]: the most that it changes a step to take the memberships at y, and not at x."""
    own, memberships = model.candidate_modes, model.memberships
    if memberships is None or model.rules == 1:
        return np.zeros((*own.A.shape[:2], model.states))
    if memberships.expressions is None:
        raise PlantError("x_error needs the memberships as expressions, to bound what the error does to them.")
    used = sorted(set().union(*(states_in(each.tree) for each in memberships.expressions)))
    if not error[used].any():
        return np.zeros((*own.A.shape[:2], model.states))
    rules, sides = np.concatenate([own.A, own.B, own.E], axis=4), model.own_sides()
    sizes = np.r_[sides.max(axis=0), np.abs(model.input_ranges).max(axis=(0, 1)), own.w_max]
    _check_bounded(model, sizes, used)
    of_each, of_the_sum = _changes(model, sides, error, used)
    # The blend is the sum of the weights times the first rule, plus each weight times how its rule differs from that.
    differences = np.tensordot(of_each, np.abs(rules - rules[:, :, :1]), (0, 2)) + of_the_sum * np.abs(rules[:, :, 0])
    felt = differences.any(axis=(0, 1, 2))
    _check_bounded(model, sizes, np.flatnonzero(felt).tolist())
    return np.asarray(UP * differences[..., felt] @ sizes[felt])


def _changes(model: Model, sides: Array, error: Array, used: list[int]) -> tuple[Array, float]:
    """The most by which each weight, and their sum, differ between two states that are within the error of each other.

    The boxes overlap by the error, so any two such states share one.
    """
    assert model.memberships is not None
    most = max(int(MAX_BOXES ** (1 / len(used))), 1)
    counts = np.ceil(sides.sum(axis=0)[used] / np.maximum(error[used], sides.sum(axis=0)[used] / most)).astype(int)
    edges = [np.linspace(-sides[0, k], sides[1, k], count + 1) for k, count in zip(used, counts)]
    low, high = np.zeros((2, model.states, counts.prod()))
    for k, own, place in zip(used, edges, np.indices(counts).reshape(len(used), -1)):
        low[k], high[k] = own[place], np.minimum(own[place + 1] + 1.001 * error[k], own[-1])
    theta, total = weights_over(model.memberships, low, high)
    of_each, of_the_sum = (theta.high - theta.low).max(axis=1), float((total.high - total.low).max())
    if not np.isfinite([*of_each, of_the_sum]).all():
        raise PlantError("x_error needs memberships that are defined everywhere within the state bounds.")
    return of_each, of_the_sum if of_the_sum > 1e-15 else 0.0  # which is the width of an exact 1


def _check_bounded(model: Model, sizes: Array, needed: list[int]) -> None:
    for k in (k for k in needed if np.isinf(sizes[k])):
        raise PlantError(
            f"With x_error, {model.labels[k]} needs a bound on each side, since the memberships or their effect "
            "depend on it."
        )
