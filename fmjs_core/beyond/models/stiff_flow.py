"""Validated integration for a plant with lags that are far faster than its period.

Each substep takes the Jacobian A in the middle of its paths. The rates are then affine, plus a small rest, and the
affine part is followed exactly by the exponential of A. So a substep need only be short beside what is nonlinear.
The axes are those of `validated_flow`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fmjs_core.arrays import Array

from ..formulas.balls import UP, Ball, exponential_and_its_integral
from ..plant.equations.flow import Flow
from .validated_flow import FASTER, SLIP, Boxes, PeriodMap, Reach, applied, highest_of, motion_within, times

GUESSES = 4  # at the motion within a substep


def enclose_stiff(flow: Flow, centres: Array, radii: Array, substeps: int) -> PeriodMap:
    """As `enclose` does, for one period."""
    return _StiffBoxes(flow, centres, radii, take_turns=False, saturated=False, curved=False).period_map(substeps, 1)


class _Linear(NamedTuple):
    """Of one Jacobian, over one substep."""

    slopes: Array  # [state, state and input, ...]: A and B
    exponential: Ball
    integral: Ball  # of the exponential
    felt: Array  # a bound on the integral of its absolute value
    own: Array  # [state, ...]: the part of that which each state's own decay gives

    @staticmethod
    def of(slopes: Array, h: float) -> "_Linear":
        n = len(slopes)
        A = h * np.moveaxis(np.nan_to_num(slopes[:, :n], posinf=0, neginf=0), (0, 1), (-2, -1))
        above = np.where(np.eye(n, dtype=bool), A, np.abs(A))  # its exponential is no smaller, entry by entry
        E, integral = (_rows_first(each) for each in exponential_and_its_integral(np.array([A, above])))
        own = h * exprel(np.moveaxis(np.diagonal(A, axis1=-2, axis2=-1), -1, 0))
        return _Linear(slopes, E[:, :, 0], Ball(h) * integral[:, :, 0], h * integral[:, :, 1].size, own)

    def motion(self, rates: Ball) -> Ball:
        """At any time of the substep, if these are the first rates plus any value of the rest."""
        through_others = self.felt - (1 - 1e-12) * self.own * np.eye(len(self.own))[..., None, None]
        return motion_within((1 + 1e-12) * self.own, rates) + Ball(0.0, UP * applied(through_others, rates.size))


class _Substep(NamedTuple):
    linear: _Linear
    constant: Array  # the affine rates at the centre of the start
    rest: Array  # the most by which the true ones differ from the affine ones
    first: Ball  # the affine rates at any start, plus that rest
    motion: Ball
    by_state: Ball  # the Jacobian in the states, on the box of all paths
    pushed: Array  # the most that the disturbances add


class _StiffBoxes(Boxes):
    def flowed(self, now: Reach, substeps: int, periods: int) -> PeriodMap:
        flow, guess = self._flow, Ball(0 * now.radius, 0 * now.radius)
        curvature, noise = np.zeros((2, len(flow.rows), *now.radius.shape[1:]))
        may_cross, speed = np.zeros(curvature.shape, bool), 0 * now.radius
        for _ in range(substeps):
            spread = UP * (applied(np.abs(now.slope), self._radii) + now.radius)
            step = self._proved(now, spread, guess, 1 / substeps)
            A = step.linear.slopes[:, : flow.states]
            rates = step.first + times(Ball(A, 0 * A), step.motion)
            speed = np.maximum(speed, rates.size)
            curvature = np.maximum(curvature, highest_of(-flow.rows, times(step.by_state, rates)))
            noise = np.maximum(noise, np.tensordot(np.abs(flow.rows), step.pushed, 1))
            clear = highest_of(flow.rows, Ball(now.centre, spread) + step.motion) < flow.limits[:, None, None]
            may_cross |= ~(clear | (highest_of(flow.rows, rates) < 0))
            now, guess = self._followed(now, step, spread), _widened(step, spread)
        return PeriodMap(now, np.where(may_cross, UP * (curvature / 2 + 2 * noise), 0), speed)

    def _proved(self, now: Reach, spread: Array, guess: Ball, h: float) -> _Substep:
        """The Picard step: if the motion is as guessed, the rest is so small, and then it is within the guess."""
        for _ in range(GUESSES):
            step = self._as_guessed(now, spread, guess, h)
            holds = (np.abs(step.motion.middle - guess.middle) + step.motion.radius < guess.radius / UP).all(axis=0)
            if (holds | np.isnan(step.rest).any(axis=0)).all():
                break
            wider = _widened(step, spread)
            guess = Ball(np.where(holds, guess.middle, wider.middle), np.where(holds, guess.radius, wider.radius))
        return step._replace(rest=np.where(holds, step.rest, np.nan), motion=step.motion.where(holds))

    def _as_guessed(self, now: Reach, spread: Array, guess: Ball, h: float) -> _Substep:
        n, k, paths = self._flow.states, len(self._radii), Ball(now.centre, spread) + guess
        value = self._flow.rates.values(self._variables(Ball(paths.middle), at_centre=True))
        J, pushed = self._as_asked(self._jacobian(self._flow.rates, paths))
        linear, doubt = _Linear.of(J.middle[:, :k], h), J.radius[:, :k] + SLIP * np.abs(J.middle[:, :k])
        A, B = np.split(linear.slopes, [n], axis=1)
        constant = value + times(Ball(A, 0 * A), Ball(now.centre) - Ball(paths.middle))
        rest = constant.radius + pushed + applied(doubt[:, :n], paths.radius) + applied(doubt[:, n:], self._radii[n:])
        slope = applied(A[:, :, None], now.slope)
        slope[:, n:] += B
        first = Ball(
            constant.middle, UP * (applied(np.abs(slope), self._radii) + applied(np.abs(A), now.radius) + rest)
        )
        return _Substep(linear, constant.middle, UP * rest, first, linear.motion(first), J[:, :n], pushed)

    def _followed(self, now: Reach, step: _Substep, spread: Array) -> Reach:
        n, (slopes, E, integral, felt, _) = self._flow.states, step.linear
        slope = applied(E.middle[:, :, None], now.slope)
        slope[:, n:] += applied(integral.middle[:, :, None], slopes[:, n:])
        by_the_inputs = applied(np.abs(slopes[:, n:]), self._radii[n:])
        doubt = applied(E.radius + SLIP * E.size, spread) + applied(
            integral.radius + SLIP * integral.size, by_the_inputs
        )
        end = Ball(now.centre) + times(integral, Ball(step.constant))
        return Reach(
            end.middle, slope, UP * (end.radius + applied(E.size, now.radius) + applied(felt, step.rest) + doubt)
        )


def _widened(step: _Substep, spread: Array) -> Ball:
    """A guess at the motion, with room for the rates to change as they do within a substep."""
    change = applied(step.linear.felt, applied(np.abs(step.by_state.middle), step.motion.size))
    return step.motion + Ball(0.0, FASTER * step.motion.radius + change + 1e-6 * spread)


def _rows_first(M: Ball) -> Ball:
    return Ball(*(np.moveaxis(each, (-2, -1), (0, 1)) for each in (M.middle, M.radius)))
