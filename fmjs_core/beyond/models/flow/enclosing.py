"""The plant, given by matrices, that encloses a flow within some room. It is any blend of its rules."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...formulas.tree import states_in
from ...plant.bounds import Bounds
from ...plant.plant import Plant
from ...support.fits import nearest_weights
from .flow import Flow
from .sampled import Sampled


def whole_room(flow: Flow) -> Bounds:
    """The bounds, with a further row for each variable that has none of its own. A room narrows their ends."""
    bounds = flow.rules.bounds
    has_a_row = bounds.rows[np.count_nonzero(bounds.rows, axis=1) == 1].any(axis=0)
    rows = np.vstack([bounds.rows, np.eye(len(has_a_row))[~has_a_row]])
    free = np.full((~has_a_row).sum(), np.inf)
    return replace(bounds, rows=rows, low=np.r_[bounds.low, -free], high=np.r_[bounds.high, free])


def in_the_terms(flow: Flow, room: Bounds) -> Array:
    """[row]: whether it bounds a state or an input on which a nonlinear term depends."""
    terms = flow.rules.terms
    used = {k for term in (*terms.known, *terms.unknown) for k in states_in(term.tree) if k < flow.states + flow.inputs}
    return np.asarray(room.rows[:, sorted(used)].any(axis=1))


def sampled_in(flow: Flow, room: Bounds) -> Sampled:
    whole, narrows = whole_room(flow), in_the_terms(flow, room)
    sectors = replace(whole, low=np.where(narrows, room.low, whole.low), high=np.where(narrows, room.high, whole.high))
    if (key := ("sampled", sectors.low.tobytes(), sectors.high.tobytes())) not in flow.proved:
        same = np.array_equal(sectors.box(), flow.box)
        terms = (flow.rules if same else replace(flow.rules, bounds=sectors)).terms
        flow.proved[key] = Sampled(terms, flow.flows, sectors, flow.w_max)
    found: Sampled = flow.proved[key]
    return found


def overshoots(flow: Flow, sampled: Sampled, room: Bounds) -> Array:
    """[2, row]: how far a path can pass below and above the ends of its period. The room must be finite."""
    n, box, found = flow.states, room.box()[:, : flow.states + flow.inputs], np.zeros((2, len(room.rows)))
    for side, (sign, ends) in enumerate([(-1, room.low), (1, room.high)]):
        for k in np.flatnonzero(room.rows[:, :n][:, flow.flows].any(axis=1) & np.isfinite(ends)):
            found[side, k] = sampled.overshoot(sign * room.rows[k, :n], box) + 2e-9 * abs(ends[k])
    return found


def needs_overshoots(flow: Flow) -> bool:
    return bool(flow.rows[:, flow.flows].any())


class Enclosing(Plant):
    """Each step of the flow that stays within the room is a step of this plant. Its disturbance is a box of states.

    With `between`, its state bounds are so much tighter than the room that a step within them does stay in the room.
    """

    flow: Flow
    sampled: Sampled
    room: Bounds
    _linearising: Array

    @staticmethod
    def of(flow: Flow, ends: Array, between: bool, linearised: Array, **fields: Any) -> "Enclosing":
        """`ends` [2, row] narrows the `whole_room`, and `linearised` is [A B] of each mode at its target."""
        n, k, whole = flow.states, flow.states + flow.inputs, whole_room(flow)
        of_disturbances = whole.rows[:, k:].any(axis=1)
        room = whole.within(Bounds(whole.rows, *np.where(of_disturbances, [whole.low, whole.high], ends)))
        sampled, kept = sampled_in(flow, room), room
        if between and needs_overshoots(flow):
            with np.errstate(all="ignore"):
                below, above = overshoots(flow, sampled, room)
            kept = Bounds(room.rows, room.low + below, room.high - above)
        if not ((kept.low < 0) & (kept.high > 0)).all():
            raise SolverError("Between two samples, the state can swing further than the bounds leave room for.")
        bounded = np.isfinite([kept.low, kept.high]).any(axis=0)
        kept = Bounds(kept.rows[bounded], kept.low[bounded], kept.high[bounded])
        fields |= zip(("Phi", "x_min", "x_max"), kept.on_states(n))
        fields |= zip(("u_min", "u_max"), kept.box()[:, n:k])
        if (pushed := sampled.push.any(axis=0)).any():
            E = (sampled.push[..., None] * np.eye(n))[:, None, :, pushed]
            fields |= {"E": np.repeat(E, sampled.vertices.shape[1], axis=1), "w_max": np.ones(pushed.sum())}
        plant = object.__new__(Enclosing)
        vars(plant).update(vars(Plant(sampled.vertices[..., :n], sampled.vertices[..., n:], **fields)))
        plant.flow, plant.sampled, plant.room = flow, sampled, room
        plant._linearising = _nearest_blend(sampled.vertices, linearised, np.array(room.units()[:k]))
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
