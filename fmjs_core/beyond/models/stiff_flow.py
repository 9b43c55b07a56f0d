"""Validated integration for a plant with lags that are far faster than its period.

Each substep takes the Jacobian A at the centre of its box. The rates are then affine, plus a small rest, and the affine
part is followed exactly by the exponential of A. So a substep need only be short beside what is nonlinear.
The axes are those of `validated_flow`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fmjs_core.arrays import Array

from ..formulas.balls import UP, Ball, exponential_and_its_integral
from ..plant.equations.flow import Flow
from .validated_flow import FASTER, SLIP, Boxes, PeriodMap, Reach, applied, highest_of, motion_within, times

GUESSES = 3  # at the motion within a substep


def enclose_stiff(flow: Flow, centres: Array, radii: Array, substeps: int) -> PeriodMap:
    """As `enclose` does, for one period."""
    return _StiffBoxes(flow, centres, radii, take_turns=False, saturated=False, curved=False).period_map(substeps, 1)


class _Linear(NamedTuple):
    """Of the Jacobian at a substep's centre, over that substep."""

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


class _StiffBoxes(Boxes):
    def flowed(self, now: Reach, substeps: int, periods: int) -> PeriodMap:
        flow, n, k = self._flow, self._flow.states, len(self._radii)
        curvature, noise = np.zeros((2, len(flow.rows), *now.radius.shape[1:]))
        may_cross, speed = np.zeros(curvature.shape, bool), 0 * now.radius
        for _ in range(substeps):
            spread = UP * (applied(np.abs(now.slope), self._radii) + now.radius)
            value = flow.rates.values(self._variables(Ball(now.centre), at_centre=True))
            J, pushed = self._as_asked(self._jacobian(flow.rates, Ball(now.centre, spread)))
            linear = _Linear.of(J.middle[:, :k], 1 / substeps)
            A, slope = linear.slopes[:, :n], applied(linear.slopes[:, :n, None], now.slope)
            slope[:, n:] += linear.slopes[:, n:]
            first = Ball(value.middle, UP * (applied(np.abs(slope), self._radii) + applied(np.abs(A), now.radius)))

            # The Picard step: if the motion is as guessed, the rest is so small, and then it is within the guess.
            motion = linear.motion(first + Ball(0.0, self._rest(value, J, pushed, linear, spread)))
            for _ in range(GUESSES):
                guess = motion + Ball(0.0, FASTER * motion.radius + 1e-6 * spread)
                J, pushed = self._as_asked(self._jacobian(flow.rates, paths := Ball(now.centre, spread) + guess))
                rest = self._rest(value, J, pushed, linear, spread + guess.size)
                motion = linear.motion(first + Ball(0.0, rest))
                holds = (np.abs(motion.middle - guess.middle) + motion.radius < guess.radius / UP).all(axis=0)
                if holds.all():
                    break
            rest = np.where(holds, rest, np.nan)

            rates = first + times(Ball(A, 0 * A), motion) + Ball(0.0, rest)
            paths = (Ball(now.centre, spread) + motion).where(holds)
            speed = np.maximum(speed, rates.size)
            curvature = np.maximum(curvature, highest_of(-flow.rows, times(J[:, :n], rates)))
            noise = np.maximum(noise, np.tensordot(np.abs(flow.rows), pushed, 1))
            clear = highest_of(flow.rows, paths) < flow.limits[:, None, None]
            may_cross |= ~(clear | (highest_of(flow.rows, rates) < 0))
            now = self._followed(now, linear, value.middle, rest, spread)
        return PeriodMap(now, np.where(may_cross, UP * (curvature / 2 + 2 * noise), 0), speed)

    def _rest(self, value: Ball, J: Ball, pushed: Array, linear: _Linear, distance: Array) -> Array:
        """The most by which the rates differ from the affine ones, within this distance of the centre."""
        n, k = self._flow.states, len(self._radii)
        doubt = (J[:, :k] - Ball(linear.slopes)).size + SLIP * np.abs(linear.slopes)
        return UP * (value.radius + pushed + applied(doubt[:, :n], distance) + applied(doubt[:, n:], self._radii[n:]))

    def _followed(self, now: Reach, linear: _Linear, rates: Array, rest: Array, spread: Array) -> Reach:
        n, (slopes, E, integral, felt, _) = self._flow.states, linear
        slope = applied(E.middle[:, :, None], now.slope)
        slope[:, n:] += applied(integral.middle[:, :, None], slopes[:, n:])
        by_the_inputs = applied(np.abs(slopes[:, n:]), self._radii[n:])
        doubt = applied(E.radius + SLIP * E.size, spread) + applied(
            integral.radius + SLIP * integral.size, by_the_inputs
        )
        end = Ball(now.centre) + times(integral, Ball(rates))
        return Reach(end.middle, slope, UP * (end.radius + applied(E.size, now.radius) + applied(felt, rest) + doubt))


def _rows_first(M: Ball) -> Ball:
    return Ball(*(np.moveaxis(each, (-2, -1), (0, 1)) for each in (M.middle, M.radius)))
