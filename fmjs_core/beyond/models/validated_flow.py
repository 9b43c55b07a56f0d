"""Validated integration: where whole boxes of starts and held inputs can go, and how far their paths can bend.

The state is kept as a first-order Taylor model in the start and the input. Each substep first shows by a Picard step
that a box holds all its paths (Nedialkov, Jackson and Corliss, 1999). It then takes a Taylor step of the second order
in the mean-value form, with the Jacobian enclosed on that box. docs/proofs.md has the formulas.

States and inputs count from each mode's target, and time is in periods. The last two axes are the mode and the box.
"""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ..formulas.balls import ROUNDING, UP, Ball
from ..plant.equations.field import Field
from ..plant.equations.flow import Flow

#: The guess at a substep's rates is the last one's, widened by this share; and at its motion, by this of the box.
FASTER, FURTHER = 0.3, 0.05
#: Times the sizes that a substep adds up, this covers all its rounding.
SLIP = 200 * ROUNDING


class Reach(NamedTuple):
    """From the box's centre plus d, the state comes to within `radius` of centre + slope d. NaN if nothing is known."""

    centre: Array  # [state, ...]
    slope: Array  # [state, state and input, ...]
    radius: Array


class PeriodMap(NamedTuple):
    end: Reach
    #: [half-space, ...]: at the share s of the time, row x is at most bend s (1 - s) above the line between its ends.
    #: It is 0 too where no path can cross the bound.
    bend: Array
    speed: Array  # [state, ...]: the most that each can change in one period of the move


def enclose(
    flow: Flow,
    centres: Array,
    radii: Array,
    substeps: int,
    periods: int = 1,
    saturated: bool = False,
    curved: bool = False,
) -> PeriodMap:
    """Of boxes [state and input, box], or of each mode's own, [state and input, mode, box].

    Over several periods, the modes may take turns in any way, and give one answer.
    The disturbances may vary in any way within their bounds. If `saturated`, each mode's input is clipped to the
    plant's bounds before it acts, so that the boxes may reach beyond the range that all modes have.
    If `curved`, second derivatives are used too. On a wide box that gives up to four times less error, for more work.
    """
    return Boxes(flow, centres, radii, periods > 1, saturated, curved).period_map(substeps, periods)


class _Rates(NamedTuple):
    """In one substep, from the box's centre plus d, in each mode."""

    slope: Array  # of the first rate in d, which the modes share if they take turns
    first: Ball  # the first rate less slope d, and less what the radius of the Taylor model adds
    rest: Ball  # all rates of the substep, in any mode that may act, less slope d
    whole: Ball  # those rates themselves
    guess: Ball  # at those of the next substep
    by_state: Ball  # the Jacobian in the states, on the box of all paths
    noise: Array  # what the disturbance and the mode can add to the first mode's undisturbed rate
    paths: Ball  # that box


class _Clipped(NamedTuple):
    """The input that acts, where centre + d is asked for: `acting`.middle + factor d, to within `gap`."""

    acting: Ball  # [input, mode, box], as are the others
    factor: Array
    gap: Array

    @staticmethod
    def of(flow: Flow, centres: Array, radii: Array) -> "_Clipped":
        """The line is the chord over the box, which is furthest from the clipped input at one of its kinks."""
        limits = flow.rules.whole_inputs().mT[..., None]
        low, high = np.clip(centres - radii, *limits), np.clip(centres + radii, *limits)
        middle, factor = (low + high) / 2, np.where(radii > 0, (high - low) / 2 / np.where(radii > 0, radii, 1), 0)
        kinks = np.clip(limits, centres - radii, centres + radii)
        off = np.abs(np.clip(kinks, *limits) - middle - factor * (kinks - centres)).max(axis=0)
        holding = np.abs(flow.points[flow.states : flow.states + flow.inputs]).max(axis=1, keepdims=True)
        rounding = SLIP * (holding + np.abs(centres) + np.abs(middle) + radii)
        return _Clipped(Ball(middle, (high - low) / 2 + rounding), factor, off + rounding)


class Boxes:
    """See `enclose`."""

    def __init__(
        self, flow: Flow, centres: Array, radii: Array, take_turns: bool, saturated: bool, curved: bool
    ) -> None:
        n, by_mode = flow.states, (len(centres), -1, centres.shape[-1])
        centres, radii = centres.reshape(by_mode), np.broadcast_to(radii, centres.shape).reshape(by_mode)
        self._flow, self._centres, self._radii = flow, centres, radii
        self._take_turns, self._curved = take_turns, curved
        self._clipped = _Clipped.of(flow, centres[n:], radii[n:]) if saturated else None
        inputs = Ball(centres[n:], radii[n:]) if self._clipped is None else self._clipped.acting
        self._others = [*(inputs[e] for e in range(flow.inputs)), *(Ball(0.0, w) for w in flow.w_max)]

    @np.errstate(all="ignore")
    def period_map(self, substeps: int, periods: int) -> PeriodMap:
        flow, n, (k, _, count) = self._flow, self._flow.states, self._centres.shape
        shape = (1 if self._take_turns else flow.modes, count)
        start = Reach(
            np.broadcast_to(self._centres[:n], (n, *shape)),
            np.broadcast_to(np.eye(n, k)[..., None, None], (n, k, *shape)),
            np.zeros((n, *shape)),
        )
        end, bend, speed = start, np.zeros((len(flow.rows), *shape)), start.radius
        if flow.flows.any():
            end, bend, speed = self.flowed(start, substeps, periods)
        if not flow.flows.all():
            jumped = self.jumped(start)
            end = Reach(*(np.where(flow.flows, own.T, other.T).T for own, other in zip(end, jumped)))
        return PeriodMap(end, bend, speed)

    def flowed(self, now: Reach, substeps: int, periods: int) -> PeriodMap:
        flow, h = self._flow, periods / substeps  # exact, since the substeps are a power of two
        guess = self._rates(now, Ball(0 * now.centre, np.inf), h, trial=True).guess
        curvature, noise = np.zeros((2, len(flow.rows), *now.radius.shape[1:]))
        may_cross, speed = np.zeros(curvature.shape, bool), 0 * now.radius
        for _ in range(substeps):
            rates = self._rates(now, guess, h)
            now, guess = self._advanced(now, rates, h), rates.guess
            speed = np.maximum(speed, rates.whole.size)
            acceleration = times(rates.by_state[..., : now.radius.shape[1], :], rates.whole)
            curvature = np.maximum(curvature, highest_of(-flow.rows, acceleration))
            noise = np.maximum(noise, np.tensordot(np.abs(flow.rows), rates.noise, 1))
            clear = highest_of(flow.rows, rates.paths) < flow.limits[:, None, None]
            may_cross |= ~(clear | (highest_of(flow.rows, rates.whole) < 0))
        return PeriodMap(now, np.where(may_cross, UP * (curvature * periods**2 / 2 + 2 * noise * periods), 0), speed)

    def jumped(self, start: Reach) -> Reach:
        """The states that have a next value and no rate, by the mean-value form."""
        flow, k = self._flow, len(self._radii)
        value = flow.jumps.values(self._variables(Ball(start.centre), at_centre=True))
        value = value - Ball(flow.points[: flow.states])
        J, pushed = self._as_asked(self._jacobian(flow.jumps, Ball(start.centre, self._radii[: flow.states])))
        radius = value.radius + applied(J.radius[:, :k], self._radii) + pushed
        return Reach(value.middle, J.middle[:, :k], UP * radius)

    def _rates(self, now: Reach, guess: Ball, h: float, trial: bool = False) -> _Rates:
        """Where the motion does not stay within what the `guess` allows, they are NaN. A `trial` assumes no motion."""
        flow, n, k = self._flow, self._flow.states, len(self._radii)
        spread = UP * (applied(np.abs(now.slope), self._radii) + now.radius)
        motion = Ball(0 * spread, 0 * spread)
        if not trial:
            motion = motion_within(h, guess) + Ball(0.0, FURTHER * spread)
        paths = Ball(now.centre, spread) + motion
        value = flow.rates.values(self._variables(Ball(now.centre), at_centre=True))
        J, pushed = self._as_asked(acting := self._jacobian(flow.rates, paths))
        A = J[:, :n]

        slopes = applied(A.middle[:, :, None], now.slope)
        slopes[:, n:] += J.middle[:, n:k]
        slope = slopes.mean(axis=-2, keepdims=True) if self._take_turns else slopes
        doubt = value.radius + pushed + applied(A.radius + SLIP * np.abs(A.middle), spread)
        doubt += applied(J.radius[:, n:k] + SLIP * np.abs(J.middle[:, n:k]), self._radii[n:])
        middle = value.middle
        if self._curved and not trial:
            rounding = SLIP * (applied(np.abs(A.middle), spread) + applied(np.abs(J.middle[:, n:k]), self._radii[n:]))
            other = value + self._remainder(Ball(now.centre, spread), acting.middle) + Ball(0.0, pushed + rounding)
            is_tighter = other.radius < doubt
            middle, doubt = np.where(is_tighter, other.middle, middle), np.where(is_tighter, other.radius, doubt)
        first = Ball(middle, doubt + applied(np.abs(slopes - slope), self._radii))

        # The Picard step: if the motion is as guessed, the rates are these, and then it is within the guess.
        by_slope, size = applied(np.abs(slope), self._radii), A.size
        start = Ball(first.middle, first.radius + applied(np.abs(A.middle), now.radius))
        rough = self._any_mode(start + times(A, motion) + Ball(0.0, by_slope))
        moved = motion_within(h, rough)
        holds = trial | (np.abs(moved.middle - motion.middle) + moved.radius < motion.radius / UP).all(axis=0)
        later = h * applied(size, rough.size)  # the most that the rates change within the substep
        whole = self._any_mode(start + Ball(0.0, later + by_slope)).where(holds)
        # The weight of that change in the double integral of the Taylor step is a third.
        rest = self._any_mode(start + Ball(0.0, later / 3)).where(holds)

        noise = pushed
        if self._take_turns:
            across = (J - J[..., :1, :]).size
            gap = (value - value[:, :1]).size + applied(across[:, :n], spread + motion.size)
            noise = (pushed + gap + applied(across[:, n:k], self._radii[n:])).max(axis=1, keepdims=True)
        guess = whole + Ball(
            0.0, FASTER * whole.size + 2 * (later.max(axis=1, keepdims=True) if self._take_turns else later)
        )
        return _Rates(slope, first, rest, whole, guess, A, noise, paths)

    def _advanced(self, now: Reach, rates: _Rates, h: float) -> Reach:
        A, identity = rates.by_state, np.eye(len(now.centre))[..., None, None]
        shared = A.middle.mean(axis=-2, keepdims=True) if self._take_turns else A.middle
        # A mode may act for any part of the substep, so what the modes do not share gets the whole motion.
        own = times(A - Ball(shared), motion_within(h if self._take_turns else h / 2, rates.whole))
        if self._curved and self._take_turns:  # but the doubt in the Jacobian acts all the time, whatever the mode
            doubt = applied(A.radius.max(axis=-2, keepdims=True), h / 2 * rates.whole.size)
            own = times(Ball(A.middle) - Ball(shared), motion_within(h, rates.whole)) + Ball(0.0, UP * doubt)
        carried = applied(np.abs(identity + h * A.middle), now.radius)
        move = self._any_mode(Ball(h) * (rates.first + own) + Ball(0.0, carried))
        end = Ball(now.centre) + move + Ball(h * h / 2) * times(Ball(shared, 0 * shared), rates.rest)
        second = h * h / 2 * shared[:, :, None]
        slope = now.slope + h * rates.slope + applied(second, rates.slope)
        sizes = np.abs(now.slope) + h * np.abs(rates.slope) + applied(np.abs(second), np.abs(rates.slope))
        return Reach(end.middle, slope, UP * end.radius + SLIP * (applied(sizes, self._radii) + now.radius))

    def _remainder(self, states: Ball, slope: Array) -> Ball:
        """What the undisturbed rates add to their tangent at the centre. The `slope` is in the input that acts."""
        centre, inputs = self._variables(Ball(states.middle), at_centre=True), self._others[: self._flow.inputs]
        radii = [*states.radius, *(each.radius for each in inputs)]
        return self._flow.rates.remainder(centre, self._variables(states), radii, slope)

    def _jacobian(self, field: Field, states: Ball) -> Ball:
        # Cells of format version 3 were grown on the plain form's table, and must find the same one again.
        return field.jacobian(self._variables(states), centred=not self._flow.rules.bounds.of_format3)

    def _as_asked(self, J: Ball) -> tuple[Ball, Array]:
        """The Jacobian in the variables that are asked for, and the most that the disturbances and the clipping add."""
        n, k = self._flow.states, len(self._radii)
        pushed = applied(J.size[:, k:], self._flow.w_max[:, None, None])
        if self._clipped is None:
            return J, pushed
        factor = np.ones(J.middle.shape[1:])
        factor[n:k] = self._clipped.factor
        return J * Ball(factor), UP * (pushed + applied(J.size[:, n:k], self._clipped.gap))

    def _variables(self, states: Ball, at_centre: bool = False) -> list[Ball]:
        """In the user's coordinates."""
        others = [Ball(each.middle) for each in self._others] if at_centre else self._others
        distances = [*(states[k] for k in range(self._flow.states)), *others]
        return [each + Ball(point) if point.any() else each for each, point in zip(distances, self._flow.points)]

    def _any_mode(self, each: Ball) -> Ball:
        if not self._take_turns:
            return each
        return Ball.between(each.low.min(axis=-2, keepdims=True), each.high.max(axis=-2, keepdims=True))


def applied(M: Array, x: Array) -> Array:
    """M [row, column, ...] times x [column, ...]."""
    return np.einsum("ab...,b...->a...", M, x)


def times(M: Ball, x: Ball) -> Ball:
    own, size = np.abs(M.middle), np.abs(x.middle)
    radius = applied(own + M.radius, x.radius + SLIP * size) + applied(M.radius, size)
    return Ball(applied(M.middle, x.middle), UP * radius)


def motion_within(time: Array | float, rates: Ball) -> Ball:
    """The motion at these rates, after any time up to this one."""
    return Ball.between(time * np.minimum(rates.low, 0), time * np.maximum(rates.high, 0), ROUNDING)


def highest_of(rows: Array, x: Ball) -> Array:
    return np.tensordot(rows, x.middle, 1) + np.tensordot(np.abs(rows), x.radius + SLIP * x.size, 1)
