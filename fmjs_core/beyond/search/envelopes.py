"""The rooms in which to enclose a flow. A wide one allows a large region, and a narrow one has closer rules."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, SolverError

from ..design.request import Request
from ..dynamics.plant import EquationPlant
from ..models.flow.enclosing import Enclosing, in_the_terms, needs_overshoots, overshoots, sampled_in, whole_room
from ..models.flow.flow import Flow
from ..plant.bounds import Bounds
from ..support.progress import report_stage
from .attempt import posed

#: Of the bounds on the variables of the nonlinear terms.
SHARES = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.02, 0.005)
INPUT_SHARES = 2.0 ** -np.arange(8)
CAP = 10.0  # a variable without a bound gets one at this many times its size on the Riccati gains' set
SLIGHT = 0.1  # of a bound: less overshoot than this is no reason to give up any of the other bounds


def models(
    plant: EquationPlant, flow: Flow, request: Request, symmetric: bool, failures: list[FmjsError]
) -> Iterator[Enclosing]:
    """From the widest room to the narrowest. Why a room has no model is added to the `failures`.

    A `symmetric` region has no use for the wider side of a bound, which would only widen the sectors and the swings.
    """
    whole, between = whole_room(flow), request.guarantee == "every-path"
    narrows = in_the_terms(flow, whole)
    for share in SHARES if narrows.any() and request.sectors != "given" else SHARES[:1]:
        report_stage(f"enclosing the flow on {share:g} of the bounds")
        try:
            room = _narrowed(whole, narrows, share, symmetric)
            if between and needs_overshoots(flow):
                room = _with_little_overshoot(flow, _capped(plant, flow, room, request), share, narrows)
            model = plant.enclosing(flow, _ends(room), between)
        except SolverError as error:
            failures.append(error)
            continue
        yield model


def _ends(room: Bounds) -> Array:
    return np.array([room.low, room.high])


def _scaled(room: Bounds, factor: Array) -> Bounds:
    return replace(room, low=factor * room.low, high=factor * room.high)


def _narrowed(room: Bounds, rows: Array, share: float, symmetric: bool) -> Bounds:
    nearer = np.minimum(-room.low, room.high)
    return _scaled(Bounds(room.rows, -nearer, nearer) if symmetric else room, np.where(rows, share, 1))


def _capped(plant: EquationPlant, flow: Flow, room: Bounds, request: Request) -> Bounds:
    """How far a path swings between samples depends on every state and input, so each needs a bound."""
    k, free = flow.states + flow.inputs, np.isinf(room.box())
    if not free.any():
        return room
    scales = posed(Request(plant.enclosing(flow, _ends(room), False), guarantee="every-path")).scales
    start = 0 if plant.x0 is None else 3 * np.abs(plant.x0 - flow.points[: flow.states, 0, 0])
    of_states = np.maximum(CAP * np.linalg.norm(scales.T, axis=1), start) if request.cap is None else request.cap
    caps, ends = np.r_[of_states, CAP * scales.u_scale], _ends(room)
    for row in np.flatnonzero((np.count_nonzero(room.rows, axis=1) == 1) & room.rows[:, :k].any(axis=1)):
        variable = room.rows[row].argmax()
        ends[:, row] = np.where(free[:, variable], [-caps[variable], caps[variable]], ends[:, row])
    return Bounds(room.rows, *ends)


def _with_little_overshoot(flow: Flow, room: Bounds, share: float, narrows: Array) -> Bounds:
    """Strong inputs, or the wide bounds of other states, can swing a state further than its own bounds are apart."""
    sampled, n, merits = sampled_in(flow, room), flow.states, list[tuple[float, Bounds]]()
    of_inputs, of_states = room.rows[:, n : n + flow.inputs].any(axis=1), room.rows[:, :n].any(axis=1)
    for of_others, input_share in product(sorted({1, share}, reverse=True), INPUT_SHARES):
        trial = _scaled(room, np.where(of_inputs, input_share, np.where(of_states & ~narrows, of_others, 1)))
        taken = (overshoots(flow, sampled, trial) / np.abs(_ends(trial))).max()
        if taken <= SLIGHT and not merits:
            return trial
        merits.append((max(1 - taken, 0) * (of_others * input_share) ** (1 / 4), trial))
    return max(merits, key=lambda each: each[0])[1]
