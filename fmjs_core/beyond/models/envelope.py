"""An envelope of the states and inputs, and the model that holds every step of a flow within it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ..formulas.tree import states_in
from ..plant.equations.bounds import Bounds
from ..plant.equations.flow import Flow
from ..plant.plant import Plant
from ..support.solvers import nearest_weights
from .model import Model
from .sampled import Rates, Sampled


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
        terms = (flow.rules if same else flow.rules.within(sectors)).terms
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
    return bool(flow.rows[:, flow.flows].any() or flow.joint.rows[:, : flow.states][:, flow.flows].any())


@dataclass(kw_only=True, eq=False, repr=False)
class EnvelopeModel(Model):
    """Each step of the flow that stays within the envelope is one of its steps. Its disturbance is a box of states."""

    flow: Flow = field()
    sampled: Sampled
    envelope: Bounds
    linearising: Array  # the blend of its rules that is nearest to the linearisation

    @property
    def has_known_steps(self) -> bool:
        return not self.disturbed

    def rough_step(self, x: Array, u: Array, mode: Array) -> Array:
        """By the flow itself."""
        rest, at_rest = self.flow.points[:, mode, 0], np.zeros((len(self.flow.w_max), len(mode)))
        following, _ = self.flow.period(rest + np.vstack([x, u, at_rest]), mode, rough=True)
        return np.asarray(following - rest[: self.states])

    def disturbance_bounds(self) -> str:
        return "within its bounds"

    def at_origin(self) -> Array:
        return self.linearising


def within_an_envelope(flow: Flow, ends: Array, between: bool, linearised: Array, **fields: Any) -> EnvelopeModel:
    """`ends` [2, row] narrows `with_every_modes_inputs`, and `linearised` is [A B] of each mode at its target.

    With `between`, its state bounds are so much tighter than the envelope that a step within them stays in it.
    """
    n, k, whole = flow.states, flow.states + flow.inputs, with_every_modes_inputs(flow)
    of_disturbances = whole.rows[:, k:].any(axis=1)
    envelope = whole.within(Bounds(whole.rows, *np.where(of_disturbances, [whole.low, whole.high], ends)))
    sampled = sampled_in(flow, envelope)
    kept = _kept_at_the_samples(flow, sampled, envelope, between)
    joint = sampled.kept_for_a_period(flow.joint, envelope.box()[:, :k]) if between else flow.joint
    fields |= joint.beside(*kept.on_states(n))
    fields |= zip(("u_min", "u_max"), np.clip(kept.box()[:, n:k], *flow.box[:, n:k]))
    if (pushed := sampled.push.any(axis=0)).any():
        E = (sampled.push[..., None] * np.eye(n))[:, None, :, pushed]
        fields |= {"E": np.repeat(E, sampled.vertices.shape[1], axis=1), "w_max": np.ones(pushed.sum())}
    own_inputs = flow.rules.own_inputs
    return EnvelopeModel.of(
        Plant(sampled.vertices[..., :n], sampled.vertices[..., n:], **fields),
        own_inputs=None if own_inputs is None else np.clip(own_inputs, *kept.box()[:, n:k]),
        flow=flow,
        sampled=sampled,
        envelope=envelope,
        linearising=_nearest_blend(sampled.vertices, linearised, np.array(envelope.units()[:k])),
    )


def _kept_at_the_samples(flow: Flow, sampled: Sampled, envelope: Bounds, between: bool) -> Bounds:
    low, high = envelope.low, envelope.high
    if between and needs_overshoots(flow):
        with np.errstate(all="ignore"):
            below, above = overshoots(flow, sampled, envelope)
        low, high = low + below, high - above
    if not ((low < 0) & (high > 0)).all():
        raise SolverError("Between two samples, the state can swing further than the bounds leave room for.")
    bounded = np.isfinite([low, high]).any(axis=0)
    return Bounds(envelope.rows[bounded], low[bounded], high[bounded])


def _nearest_blend(vertices: Array, wanted: Array, units: Array) -> Array:
    """It sets only the scales and the built-in input, so it need not be exact."""
    misses = ((vertices - wanted[:, None]) * units / units[: wanted.shape[1], None]).swapaxes(0, 1)
    misses = misses.reshape(len(misses), -1).T / max(np.abs(misses).max(), 1e-100)
    weights = nearest_weights(np.vstack([misses, np.ones(misses.shape[1])]), np.eye(len(misses) + 1)[-1])
    return np.asarray(weights / weights.sum())
