"""Rules whose blends hold every step of a flow, for the LMI methods and the polytope.

Within an envelope, the rates are (N + sum of z_j G_j) d, where each z_j(t) stays between -1 and 1 and d is the
distance from the target. A period is the exponential of N, plus the first-order effect of each z_j, plus a remainder
with a bound on each entry. Time is in periods, and matrices are [mode, ...].
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ..formulas.balls import ROUNDING, UP, Ball, geometric_sum
from ..plant.equations.bounds import Bounds
from ..plant.equations.terms import Terms
from ..plant.joint import JointBounds
from .vertices import vertices_of

FEWEST_SLICES, MOST_SLICES, SLICES_PER_RATE = 64, 2**15, 16  # of a period
REMEMBERED = 50_000  # numbers, for each row whose overshoot is asked for
ORDER = 14  # of the exponential's series on one slice
SHARES = np.linspace(0, 1, 65)  # the points on the line between a period's ends that its path is compared with


@dataclass(frozen=True)
class Rates:
    """The right-hand sides [mode, state, state and input], less the identity where a state flows."""

    centre: Array
    generators: Array  # [term, mode, state, state and input]
    doubt: Array  # the most that rounding leaves out
    push: Array  # [mode, state]: the most that the disturbances add
    residual: Array  # [mode, state]: the most that they are at the target itself

    @staticmethod
    def of(terms: Terms, flows: Array, w_max: Array) -> "Rates":
        z, v = (
            [Ball(1.0), *(Ball.between(term.low, term.high) for term in side)] for side in (terms.known, terms.unknown)
        )
        used = [(a, b) for a, b in product(range(len(z)), range(len(v))) if (a or b) and terms.coefficients[a, b].any()]
        centre = Ball(terms.coefficients[0, 0]) - Ball(flows[:, None] * np.eye(*terms.coefficients.shape[-2:]))
        generators = np.zeros((len(used), *centre.middle.shape))
        for j, (a, b) in enumerate(used):
            factor, C = z[a] * v[b], terms.coefficients[a, b]
            centre, generators[j] = centre + Ball(factor.middle) * Ball(C), factor.radius * C
        spread, k = np.abs(generators).sum(axis=0), centre.middle.shape[2] - len(w_max)
        doubt = UP * (terms.doubt + centre.radius + ROUNDING * spread)
        push = UP * (np.abs(centre.middle) + spread + doubt)[..., k:] @ w_max
        return Rates(centre.middle[..., :k], generators[..., :k], doubt[..., :k], push, terms.residual)


class Sampled:
    """It holds for every path that stays within the `envelope`, on which the rates are as `given`.

    The next state is a blend of `vertices` [mode, rule, state, state and input] times the state and the input, to
    within `push` [mode, state]. Rounding adds `doubt` times their sizes, and the target's own motion adds `residual`.
    """

    def __init__(self, given: Rates, flows: Array, envelope: Bounds) -> None:
        n, on = len(flows), flows[:, None]
        k = given.centre.shape[2]
        self._flows, self.bounds, self._units = flows, envelope, np.array(envelope.units()[:k])
        self._paths: dict[bytes, tuple[Ball, Ball]] = {}
        self.rates = on * given.centre  # their mean, where a state flows
        self._slices, self._end = exponentials(np.pad(self.rates, [(0, 0), (0, k - n), (0, 0)]))

        # All bounds are on the largest value over the period. `felt` is what a constant rate can add up to.
        largest, felt = self._slices.size.max(axis=0), UP * self._slices.size[..., :n, :n].mean(axis=0)
        self._varying = UP * on * (np.abs(given.generators).sum(axis=0) + given.doubt)
        feedback = UP * felt @ self._varying
        if (again := geometric_sum(feedback[..., :n])) is None:
            raise SolverError("The rates vary too much within a period.")
        #: [mode, state, state]: the most that a start becomes within the period, and that a rate of 1 adds up to.
        self.growth, self.felt = UP * again @ largest[..., :n, :n], UP * again @ felt
        second_order = UP * feedback[..., :n] @ again @ feedback @ largest

        first_order = [self._averaged(on * each) for each in given.generators if (on * each).any()]
        at_start = [~on * each for each in given.generators if (~on * each).any()]
        self._generators = [mean for mean, _ in first_order] + at_start
        remainder = UP * (second_order + sum(rest for _, rest in first_order))
        rounding = self._end.radius[:, :n] + UP * felt @ (on * given.doubt) @ largest
        # What only rounding causes is no reason for more rules.
        felt_at_all = (remainder * self._units > 1e-20 * self._units[:n, None]).any(axis=0) & bool(first_order)
        self._remainder, rounding = remainder * felt_at_all, rounding + remainder * ~felt_at_all
        self.centre = np.where(on, self._end.middle[:, :n], given.centre)
        self._rounding = np.where(on, rounding, given.doubt)

        def added_up(rates: Array) -> Array:
            return np.where(flows, UP * (again @ felt @ (flows * rates)[..., None])[..., 0], rates)

        self.push, self.residual = added_up(given.push), added_up(given.residual)
        self._constant = flows * (given.push + given.residual)

    @cached_property
    def vertices(self) -> Array:
        return vertices_of(self.centre, self._generators, self._remainder, self._units)

    @property
    def doubt(self) -> Array:
        return np.asarray(self._rounding + 40 * ROUNDING * np.abs(self.vertices).max(axis=1))

    def overshoot(self, row: Array, box: Array) -> float:
        """How far row x can rise within a period above the higher of its two ends, from a start and an input in `box`.

        At each time it is compared with the point between those ends that gives the least. The box is finite,
        [2, state and input].
        """
        (gap, path), n, s = self._along(row), len(row), SHARES[:, None, None]
        middle, half, size = box.mean(axis=0), np.ptp(box, axis=0) / 2, np.abs(box).max(axis=0)
        by_the_mean_rates = gap.middle @ middle + np.abs(gap.middle) @ half + gap.radius @ size

        # What the other rates add by the slice's end, less the share s of what they add by the period's end.
        rates = self._varying @ np.abs(box).max(axis=0) + self._constant
        so_far = np.cumsum((path.size[..., :n] * rates).sum(axis=2), axis=0) / len(path.middle)
        change = ((path.high.max(axis=0) - path.low.min(axis=0))[:, :n] * rates).sum(axis=1)
        by_the_others = (1 - s) * so_far + s * (so_far[::-1] + np.minimum(change, so_far + so_far[-1]))
        return max(float((by_the_mean_rates + (1 + 1e-9) * by_the_others).min(axis=0).max()), 0)

    def _along(self, row: Array) -> tuple[Ball, Ball]:
        """Of a row's path at the mean rates, by its start: the gap to each point between its ends, and the path.

        They are [share, slice, mode, variable] and [slice, mode, variable]. The gap has room for later rounding.
        """
        if (key := row.tobytes()) in self._paths:
            return self._paths[key]
        start = Ball(row[None] @ np.eye(self.rates.shape[1], len(self._units)))
        path, end, s = (start @ self._slices)[..., 0, :], (start @ self._end)[..., 0, :], SHARES[:, None, None, None]
        gap = path - Ball(s) * end - Ball(1 - s) * start
        found = Ball(gap.middle, gap.radius + 1e-13 * gap.size), path
        if gap.middle.size <= REMEMBERED:
            self._paths[key] = found
        return found

    def kept_for_a_period(self, joint: JointBounds, box: Array) -> JointBounds:
        """What must hold at a sample, so that these do for as long as its input is held. The `box` is as above."""
        n, drifts = self.rates.shape[1], np.zeros((2, len(joint.rows)))
        for k, row in enumerate(joint.rows[:, :n]):
            if row[self._flows].any():
                start = Ball(np.pad(row, (0, len(self._units) - n))[None])
                path = (start @ self._slices)[..., 0, :]
                moved = (path - start) * Ball.between(*box)
                rates = self._varying @ np.abs(box).max(axis=0) + self._constant
                others = (path.size[..., :n] * rates).sum(axis=2).mean(axis=0) + 1e-13 * moved.size.sum(axis=2)
                drifts[:, k] = [(1 + 1e-9) * (side.sum(axis=2) + others).max() for side in (-moved.low, moved.high)]
        if not (kept := joint.tightened(drifts)).leaves_room:
            raise SolverError("Within a period, the state can move further than a joint bound leaves room for.")
        return kept

    def sag(self) -> Array:
        """[mode, state, state]: how far a path at the mean rates is from the line between its ends, by its start."""
        count, n = len(self._slices.middle), self.rates.shape[1]
        s, start = Ball((np.arange(count)[:, None, None, None] + 0.5) / count, 0.5 / count), Ball(np.eye(n))
        return np.asarray((self._slices[..., :n, :n] - start - s * (self._end[..., :n, :n] - start)).size.max(axis=0))

    def _averaged(self, G: Array) -> tuple[Array, Array]:
        """To first order a term adds the integral of z(t) H(t): a mean of z times the integral of H, and a rest.

        The mean weighs each time by the size of H, which in a stiff plant is far from even.
        """
        n = G.shape[1]
        H = self._slices[::-1, :, :n, :n] @ Ball(G) @ self._slices
        size = (np.abs(H.middle) * self._units / self._units[:n, None]).sum(axis=(2, 3), keepdims=True) + 1e-100
        mean = H.middle.mean(axis=0)
        rest = np.abs(H.middle - size / size.mean(axis=0) * mean) + H.radius + 1e-11 * H.size
        return mean, UP * rest.mean(axis=0)


def exponentials(N: Array) -> tuple[Ball, Ball]:
    """The exponential of N t over each slice of the period, [slice, mode, row, column], and at its end."""
    rate = np.abs(np.linalg.eigvals(np.abs(N))).max()
    count = max(2 ** int(np.ceil(np.log2(SLICES_PER_RATE * rate + 1))), FEWEST_SLICES)
    if count > MOST_SLICES or (tail := geometric_sum(np.abs(step := N / count))) is None:
        raise SolverError(f"The plant is too fast for its period: its rates reach {rate:.3g} per period.")
    identity = Ball(np.broadcast_to(np.eye(N.shape[1]), N.shape))
    one = identity + Ball(0 * N, UP * np.abs(step) @ tail)  # by Horner's rule, from a bound on the series' tail
    for power in range(ORDER, 0, -1):
        one = identity + Ball(step) @ one / Ball(np.float64(power))
    within = identity + Ball(step / 2, UP * (np.abs(step) / 2 + np.abs(step) @ np.abs(step) @ tail / 2))
    slices = within[None]
    with np.errstate(all="ignore"):
        while len(slices.middle) < count:
            later = one @ slices
            slices = Ball(*(np.vstack([getattr(slices, end), getattr(later, end)]) for end in ("middle", "radius")))
            one = one @ one
    if not slices.size.max() < 1e100:
        raise SolverError("The plant grows too much within a period.")
    return slices, one
