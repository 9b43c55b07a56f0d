"""The shape of one envelope of a flow: narrowed, capped, and with little overshoot between the samples."""

from dataclasses import replace
from itertools import product

import numpy as np

from fmjs_core.arrays import Array

from ..lmi.problem import Setting, pose
from ..models.derived import in_an_envelope
from ..models.envelope import overshoots, sampled_in
from ..models.sampled import Sampled
from ..plant.equations.bounds import Bounds
from ..plant.equations.flow import Flow
from ..plant.equations.plant import EquationPlant

INPUT_HALVINGS = 8  # and more in a narrow envelope
CAP = 10.0  # a variable without a bound gets one at this many times its size on the Riccati gains' set
SLIGHT = 0.1  # of a bound: less overshoot than this is no reason to give up any of the other bounds


def ends_of(envelope: Bounds) -> Array:
    return np.array([envelope.low, envelope.high])


def _scaled(envelope: Bounds, factor: Array) -> Bounds:
    return replace(envelope, low=factor * envelope.low, high=factor * envelope.high)


def narrowed(envelope: Bounds, rows: Array, share: float, symmetric: bool) -> Bounds:
    nearer = np.minimum(-envelope.low, envelope.high)
    return _scaled(Bounds(envelope.rows, -nearer, nearer) if symmetric else envelope, np.where(rows, share, 1))


def capped(plant: EquationPlant, flow: Flow, envelope: Bounds, cap: Array | None) -> Bounds:
    """How far a path swings between samples depends on every state and input, so each needs a bound."""
    k, free = flow.states + flow.inputs, np.isinf(envelope.box())
    if not free.any():
        return envelope
    scales = pose(Setting(in_an_envelope(plant, flow, ends_of(envelope), False), "every-path", "clarabel")).scales
    usual = np.maximum(CAP * np.linalg.norm(scales.T, axis=1), plant.sizes[: flow.states])
    start = 0 if plant.x0 is None else 3 * np.abs(plant.x0 - flow.points[: flow.states, 0, 0])
    of_states = np.maximum(usual, start) if cap is None else cap
    caps, ends = np.r_[of_states, CAP * scales.u_scale], ends_of(envelope)
    for row in np.flatnonzero((np.count_nonzero(envelope.rows, axis=1) == 1) & envelope.rows[:, :k].any(axis=1)):
        variable = envelope.rows[row].argmax()
        ends[:, row] = np.where(free[:, variable], [-caps[variable], caps[variable]], ends[:, row])
    return Bounds(envelope.rows, *ends)


def with_little_overshoot(flow: Flow, envelope: Bounds, share: float, narrows: Array) -> Bounds:
    """Strong inputs, or the wide bounds of other states, can swing a state further than its own bounds are apart."""
    sampled, n, merits = sampled_in(flow, envelope), flow.states, list[tuple[float, Bounds]]()
    of_inputs, of_states = envelope.rows[:, n : n + flow.inputs].any(axis=1), envelope.rows[:, :n].any(axis=1)
    input_shares = 0.5 ** np.arange(INPUT_HALVINGS + max(round(-np.log2(10 * share)), 0))
    for of_others, input_share in product(sorted({1, share}, reverse=True), input_shares):
        trial = _scaled(envelope, np.where(of_inputs, input_share, np.where(of_states & ~narrows, of_others, 1)))
        taken = _loads(flow, sampled, trial).max()
        if taken <= SLIGHT and not merits:
            return trial
        merits.append((max(1 - taken, 0) * (of_others * input_share) ** (1 / 4), trial))
    merit, best = max(merits, key=lambda each: each[0])
    return best if merit > 0 else _one_row_at_a_time(flow, sampled, envelope, np.asarray(of_inputs | of_states))


def _one_row_at_a_time(flow: Flow, sampled: Sampled, envelope: Bounds, rows: Array) -> Bounds:
    """A fast state can swing another one, so the two need other proportions than their bounds have."""

    def excess(trial: Bounds) -> float:
        return float(np.maximum(_loads(flow, sampled, trial) - 2 * SLIGHT, 0).sum())

    now = excess(envelope)
    while now > 0:
        trials = [_scaled(envelope, 1 - row / 2) for row in np.eye(len(rows))[rows]]
        left, best = min(zip(map(excess, trials), trials), key=lambda each: each[0])
        if not left < 0.98 * now:
            break
        now, envelope = left, best
    return envelope


def _loads(flow: Flow, sampled: Sampled, envelope: Bounds) -> Array:
    """[2, row]: the share of each side that the overshoot takes."""
    return np.asarray(overshoots(flow, sampled, envelope) / np.abs(ends_of(envelope)))
