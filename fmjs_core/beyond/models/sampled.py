"""The plant, given by matrices, that encloses a flow within an envelope. It is any blend of its rules."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError

from ..formulas.balls import ROUNDING, UP, Ball, geometric_sum
from ..formulas.tree import states_in
from ..plant.equations.bounds import Bounds
from ..plant.equations.flow import Flow
from ..plant.equations.rules import Terms
from ..plant.fields import LIMITS
from ..plant.plant import Plant
from ..support.solvers import nearest_weights

# Rules whose blends hold every step of the flow, for the LMI methods and the polytope.
#
# Within an envelope, the rates are (N + sum of z_j G_j) d, where each z_j(t) stays between -1 and 1 and d is the
# distance from the target. A period is the exponential of N, plus the first-order effect of each z_j, plus a remainder
# with a bound on each entry. Time is in periods, and matrices are [mode, ...].


FEWEST_SLICES, MOST_SLICES, SLICES_PER_RATE = 64, 2**15, 16  # of a period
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
        self.bounds, self._units = envelope, np.array(envelope.units()[:k])
        self.rates = on * given.centre  # their mean, where a state flows
        self._slices, self._end = _exponentials(np.pad(self.rates, [(0, 0), (0, k - n), (0, 0)]))

        # All bounds are on the largest value over the period. `felt` is what a constant rate can add up to.
        largest, felt = self._slices.size.max(axis=0), UP * self._slices.size[..., :n, :n].mean(axis=0)
        self._varying = UP * on * (np.abs(given.generators).sum(axis=0) + given.doubt)
        feedback = UP * felt @ self._varying
        if (again := geometric_sum(feedback[..., :n])) is None:
            raise SolverError("The rates vary too much within a period.")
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
        n, start = len(row), Ball(np.pad(row, (0, len(self._units) - len(row)))[None])
        path, end, s = (start @ self._slices)[..., 0, :], (start @ self._end)[..., 0, :], SHARES[:, None, None]
        gap = path - Ball(s[..., None]) * end - Ball(1 - s[..., None]) * start  # [share, slice, mode, variable]
        whole = gap * Ball.between(*box)
        by_the_mean_rates = whole.high.sum(axis=-1) + 1e-13 * whole.size.sum(axis=-1)

        # What the other rates add by the slice's end, less the share s of what they add by the period's end.
        rates = self._varying @ np.abs(box).max(axis=0) + self._constant
        so_far = np.cumsum((path.size[..., :n] * rates).sum(axis=2), axis=0) / len(path.middle)
        change = ((path.high.max(axis=0) - path.low.min(axis=0))[:, :n] * rates).sum(axis=1)
        by_the_others = (1 - s) * so_far + s * (so_far[::-1] + np.minimum(change, so_far + so_far[-1]))
        return max(float((by_the_mean_rates + (1 + 1e-9) * by_the_others).min(axis=0).max()), 0)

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


def _exponentials(N: Array) -> tuple[Ball, Ball]:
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


# Few matrices whose blends do to each vector all that a set of matrices can do to it.
#
# The set is a centre, plus each generator times a number between -1 and 1, plus a remainder with a bound on each entry.
# Each matrix is [mode, state, state and input].


MOST = 64  # vertices, as long as the remainder allows


def vertices_of(centre: Array, generators: list[Array], remainder: Array, units: Array) -> Array:
    """[mode, vertex, state, state and input]. The smallest generators join the remainder until the rest fit."""
    scale = units / units[: centre.shape[1], None]
    generators = sorted(generators, key=lambda each: -np.abs(each * scale).sum())
    for kept in range(len(generators), -1, -1):
        rest = remainder + sum(map(np.abs, generators[kept:]))
        if (signs := _sign_patterns(np.asarray(rest.any(axis=0)), MOST >> kept)) is not None:
            corners = _corners(centre, generators[:kept])
            return np.hstack([corners + (pattern * rest)[:, None] for pattern in signs])
    kept = MOST.bit_length() - 1
    return _side_by_side(centre, generators[:kept], remainder + sum(map(np.abs, generators[kept:])), scale)


def _corners(centre: Array, generators: list[Array]) -> Array:
    corners = centre[:, None]
    for each in generators:
        corners = np.hstack([corners + each[:, None], corners - each[:, None]])
    return corners


def _sign_patterns(used: Array, most: int) -> Array | None:
    """A sign for each row times a sign for each column; None if those are too many.

    For any vector, the columns can take its signs. The rows then give every corner of what the remainder can add.
    """
    if 2 ** max(used.any(axis=1).sum(), used.any(axis=0).sum()) > most:
        return None
    rows, columns = (np.array(list(product(*([1, -1][: 1 + each.any()] for each in side)))) for side in (used, used.T))
    patterns = np.unique((rows[:, None, :, None] * columns[:, None] * used).reshape(-1, *used.shape), axis=0)
    return patterns if len(patterns) <= most else None


def _side_by_side(centre: Array, generators: list[Array], rest: Array, scale: Array) -> Array:
    """With many states, a blend gives a small share to vertices that change one entry each, and the most to corners.

    Both kinds reach further to make up for their share. It is chosen so that they reach about equally far.
    """
    size = (rest * scale).sum(axis=(1, 2), keepdims=True)
    of_terms = (sum(map(np.abs, generators), 0 * rest) * scale).sum(axis=2).max()
    share = size.max() / (size.max() + of_terms)
    corners = _corners(centre, [(1 + 1e-12) / (1 - share) * each for each in generators])
    entries = np.eye(scale.size)[rest.any(axis=0).ravel()].reshape(-1, *scale.shape)
    if (count := corners.shape[1] + 2 * len(entries)) > LIMITS["rules"]:
        raise PlantError(
            f"It takes {count} rules to enclose the flow, above the limit of {LIMITS['rules']}. Use fewer states, or "
            "sampling='euler'."
        )
    single = ((1 + 1e-12) * size / share / scale)[:, None] * entries
    return np.hstack([corners, centre[:, None] + single, centre[:, None] - single])


# The envelope, and the plant that these rules make within it.


def whole_envelope(flow: Flow) -> Bounds:
    """The bounds, with a further row for each variable that has none of its own. An envelope narrows their ends."""
    bounds = flow.rules.bounds
    has_a_row = bounds.rows[np.count_nonzero(bounds.rows, axis=1) == 1].any(axis=0)
    rows = np.vstack([bounds.rows, np.eye(len(has_a_row))[~has_a_row]])
    free = np.full((~has_a_row).sum(), np.inf)
    return replace(bounds, rows=rows, low=np.r_[bounds.low, -free], high=np.r_[bounds.high, free])


def with_every_modes_inputs(flow: Flow, symmetric: bool = False) -> Bounds:
    """The `whole_envelope`, with room for each mode's own range of the inputs; or for the `symmetric` part of it."""
    whole, own = whole_envelope(flow), flow.rules.own_inputs
    if own is None:
        return whole
    own = np.minimum(-own[0], own[1]) * [[[-1]], [[1]]] if symmetric else own
    rows, low, high = (
        whole.rows[:, flow.states : flow.states + flow.inputs].argmax(axis=0),
        whole.low.copy(),
        whole.high.copy(),
    )
    low[rows], high[rows] = own[0].min(axis=0), own[1].max(axis=0)
    return replace(whole, low=low, high=high)


def in_the_terms(flow: Flow, envelope: Bounds) -> Array:
    """[row]: whether it bounds a state or an input on which a nonlinear term depends."""
    terms = flow.rules.terms
    used = {k for term in (*terms.known, *terms.unknown) for k in states_in(term.tree) if k < flow.states + flow.inputs}
    return np.asarray(envelope.rows[:, sorted(used)].any(axis=1))


def sampled_in(flow: Flow, envelope: Bounds) -> Sampled:
    whole, narrows = whole_envelope(flow), in_the_terms(flow, envelope)
    sectors = replace(
        whole, low=np.where(narrows, envelope.low, whole.low), high=np.where(narrows, envelope.high, whole.high)
    )
    if (key := ("sampled", sectors.low.tobytes(), sectors.high.tobytes())) not in flow.proved:
        same = np.array_equal(sectors.box(), flow.box)
        terms = (flow.rules if same else replace(flow.rules, bounds=sectors)).terms
        flow.proved[key] = Sampled(Rates.of(terms, flow.flows, flow.w_max), flow.flows, sectors)
    found: Sampled = flow.proved[key]
    return found


def overshoots(flow: Flow, sampled: Sampled, envelope: Bounds) -> Array:
    """[2, row]: how far a path can pass below and above the ends of its period. The envelope must be finite."""
    n, box, found = flow.states, envelope.box()[:, : flow.states + flow.inputs], np.zeros((2, len(envelope.rows)))
    for side, (sign, ends) in enumerate([(-1, envelope.low), (1, envelope.high)]):
        for k in np.flatnonzero(envelope.rows[:, :n][:, flow.flows].any(axis=1) & np.isfinite(ends)):
            found[side, k] = sampled.overshoot(sign * envelope.rows[k, :n], box) + 2e-9 * abs(ends[k])
    return found


def needs_overshoots(flow: Flow) -> bool:
    return bool(flow.rows[:, flow.flows].any())


class Enclosing(Plant):
    """Each step of the flow that stays within the envelope is a step of this plant. Its disturbance is a box of states.

    With `between`, its state bounds are so much tighter than the envelope that a step within them stays in it.
    """

    flow: Flow
    sampled: Sampled
    envelope: Bounds
    _linearising: Array

    @staticmethod
    def of(flow: Flow, ends: Array, between: bool, linearised: Array, **fields: Any) -> "Enclosing":
        """`ends` [2, row] narrows `with_every_modes_inputs`, and `linearised` is [A B] of each mode at its target."""
        n, k, whole = flow.states, flow.states + flow.inputs, with_every_modes_inputs(flow)
        of_disturbances = whole.rows[:, k:].any(axis=1)
        envelope = whole.within(Bounds(whole.rows, *np.where(of_disturbances, [whole.low, whole.high], ends)))
        sampled, kept = sampled_in(flow, envelope), envelope
        if between and needs_overshoots(flow):
            with np.errstate(all="ignore"):
                below, above = overshoots(flow, sampled, envelope)
            kept = Bounds(envelope.rows, envelope.low + below, envelope.high - above)
        if not ((kept.low < 0) & (kept.high > 0)).all():
            raise SolverError("Between two samples, the state can swing further than the bounds leave room for.")
        bounded = np.isfinite([kept.low, kept.high]).any(axis=0)
        kept = Bounds(kept.rows[bounded], kept.low[bounded], kept.high[bounded])
        fields |= zip(("Phi", "x_min", "x_max"), kept.on_states(n))
        fields |= zip(("u_min", "u_max"), np.clip(kept.box()[:, n:k], *flow.box[:, n:k]))
        if (pushed := sampled.push.any(axis=0)).any():
            E = (sampled.push[..., None] * np.eye(n))[:, None, :, pushed]
            fields |= {"E": np.repeat(E, sampled.vertices.shape[1], axis=1), "w_max": np.ones(pushed.sum())}
        plant = object.__new__(Enclosing)
        vars(plant).update(vars(Plant(sampled.vertices[..., :n], sampled.vertices[..., n:], **fields)))
        plant.flow, plant.sampled, plant.envelope = flow, sampled, envelope
        if (own := flow.rules.own_inputs) is not None:
            plant._own_inputs = np.clip(own, *kept.box()[:, n:k])
        plant._linearising = _nearest_blend(sampled.vertices, linearised, np.array(envelope.units()[:k]))
        return plant

    def disturbance_bounds(self) -> str:
        return "within its bounds"

    def at_origin(self) -> Array:
        return self._linearising


def _nearest_blend(vertices: Array, wanted: Array, units: Array) -> Array:
    """It sets only the scales and the built-in input, so it need not be exact."""
    misses = ((vertices - wanted[:, None]) * units / units[: wanted.shape[1], None]).swapaxes(0, 1)
    misses = misses.reshape(len(misses), -1).T / max(np.abs(misses).max(), 1e-100)
    weights = nearest_weights(np.vstack([misses, np.ones(misses.shape[1])]), np.eye(len(misses) + 1)[-1])
    return np.asarray(weights / weights.sum())
