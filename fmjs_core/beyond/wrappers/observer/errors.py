"""The bound on an observer's error. docs/proofs.md has the steps.

After a period in the mode i, the estimate is prediction + L[i] (y - C prediction). So its error obeys
e+ = (I - L[i] C) (centre[i] e + rest) - L[i] noise. That is one fixed matrix times e, plus what the modes and the
slopes add, and the sums of that matrix's powers bound it.
"""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...formulas.balls import Ball, geometric_sum
from ...plant.outputs import Measured
from .midpoint import Midpoint
from .predictor import ROUNDING

UP = 1 + 1e-10  # covers the rounding of a sum over all powers
MOST_POWERS, NEGLIGIBLE, TIGHTENINGS = 2**14, 0.01, 8


class Shrinking(NamedTuple):
    """At the sample k, it is at most floor + rate^k first. It is never above `most`."""

    floor: Array
    first: Array
    most: Array

    def at(self, decay: Array | float) -> Array:
        """[..., entry], where `decay` [...] is rate^k."""
        return np.minimum(self.floor + np.multiply.outer(decay, self.first), self.most)

    def through(self, M: Array, added: Array) -> "Shrinking":
        """M times it, plus something constant."""
        return Shrinking(UP * (M @ self.floor + added), UP * M @ self.first, UP * (M @ self.most + added))


class ErrorBound(NamedTuple):
    error: Shrinking  # of the estimate, [state]
    surprise: Shrinking  # of the next measurement against the prediction, [mode, output]
    pushes: Shrinking  # [state]: on the plant that the estimate is, per period
    margin: Array  # [state]: how far the true state and the prediction can be from that plant's state, at any time


def error_bound(predict: Midpoint, sensors: Measured, L: Array, rate: float) -> ErrorBound | None:
    """None if it cannot be shown that the error shrinks at this rate."""
    C, noise, x0_error = map(np.asarray, sensors)
    model, slip = predict.model, predict.slip
    M, spread, push = model.drift
    push, first = push + slip, x0_error + ROUNDING * model.sizes[: model.states]
    kept = Ball(np.eye(model.states)) - Ball(L) @ Ball(C)
    loops = kept @ Ball(M)
    shared = loops.middle.mean(axis=0)
    if not 0 < rate < 1 or (found := _powers(Ball(shared) / Ball(np.float64(rate)))) is None:
        return None
    powers, tail = found[0][:, None], found[1]

    # What each earlier step adds now, in whichever mode it was: through the error itself, and from outside.
    passed = (powers @ kept).size
    again = ((powers @ (loops - Ball(shared))).size + passed @ spread).max(axis=1)
    driven = (np.einsum("jiab,ib->jia", passed, push) + (powers @ Ball(L)).size @ noise).max(axis=1)
    fading = rate ** np.arange(len(again))
    lasting = geometric_sum(UP * tail @ np.tensordot(fading, again, 1))
    passing = geometric_sum(UP * tail @ again.sum(axis=0) / rate)
    if lasting is None or passing is None:
        return None
    of_the_first = found[0].size @ first
    floor, fades = UP * lasting @ tail @ (fading @ driven), UP * passing @ tail @ of_the_first.max(axis=0)

    # The noise takes time to add up, and by then the first error has faded. So each such bound gives a lower one.
    most, left = floor + fades, fading[:, None] * of_the_first
    for _ in range(TIGHTENINGS):
        so_far = np.cumsum(fading[:, None] * (again @ most + driven), axis=0)
        early = (left + np.vstack([0 * first, so_far[:-1]])).max(axis=0)
        later = tail @ so_far[-1] + (tail - np.eye(len(tail))) @ left.max(axis=0)
        most = np.minimum(most, UP * np.maximum(early, later))
    error = Shrinking(floor, fades, most)

    def measuring(G: Ball) -> Shrinking:
        """[mode, row]: G times the next measurement less the predicted one."""
        seen = G @ Ball(C)
        added = np.einsum("iab,ib->ia", seen.size, push) + G.size @ noise
        return error.through((seen @ Ball(M)).size + seen.size @ spread, added)

    corrections = measuring(Ball(L))
    jump = Shrinking(*(each.max(axis=0) for each in corrections)).through(np.eye(model.states), slip)
    pushes = jump.through(np.eye(model.states) + model.steepest * model.flows, 0 * slip)
    of_the_prediction = (jump.most + slip + predict.detour) * model.flows
    margin = UP * np.maximum(error.most + model.bend(error.most), of_the_prediction)
    return ErrorBound(error, measuring(Ball(np.tile(np.eye(len(C)), (len(L), 1, 1)))), pushes, margin)


def _powers(step: Ball) -> tuple[Ball, Array] | None:
    """The first powers [power, row, column], and a factor that extends a sum of their sizes to all powers."""
    powers = Ball(np.eye(len(step.middle))[None], np.zeros((1, *step.middle.shape)))
    with np.errstate(all="ignore"):
        while len(powers.middle) <= MOST_POWERS and np.isfinite(step.size).all():
            if np.abs(np.linalg.eigvals(step.size)).max() < NEGLIGIBLE:
                return None if (tail := geometric_sum(step.size)) is None else (powers, tail)
            later, step = step @ powers, step @ step
            powers = Ball(np.vstack([powers.middle, later.middle]), np.vstack([powers.radius, later.radius]))
    return None
