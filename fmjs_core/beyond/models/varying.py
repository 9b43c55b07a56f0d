"""A model without rules: one step is a fixed matrix, plus a matrix whose entries each vary within a bound.

It holds within an envelope, which here is a box of the states and inputs around the target. Its size grows with the
number of entries, where that of rules doubles with each nonlinear term.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ..formulas.balls import UP, Ball
from ..plant.equations.bounds import Bounds
from ..plant.equations.flow import Flow
from ..plant.plant import Plant
from .sampled import Rates, Sampled

# A saved design is verified on the model that these give, so a change must not make that model any wider.
MOST_BOXES, MOST_CUTS = 8192, 64  # on which one column of slopes is enclosed: in all, and along one variable
PARTS = 32  # of the way along a variable, over which its slope is averaged
CLEAR = 2e-9  # the share of each bound that is left for rounding, and for a controller's own tolerance


class Linearised(Plant):
    """The linearisation at the target, with the plant's bounds. It sets scales and built-in inputs, and proves nothing.

    The proofs ask its `flow`.
    """

    flow: Flow

    @staticmethod
    def of(flow: Flow, **fields: Any) -> "Linearised":
        n, k = flow.states, flow.states + flow.inputs
        with np.errstate(all="ignore"):
            columns = [_slopes(flow, list(map(Ball, flow.points)), j).middle[..., 0].T for j in range(len(flow.points))]
        slopes = np.nan_to_num(np.dstack(columns), posinf=0, neginf=0)
        steps = flow.held(slopes + flow.flows[:, None] * np.eye(*slopes.shape[1:]))
        A, B, E = np.split(steps[:, None], [n, k], axis=3)
        fields |= zip(("Phi", "x_min", "x_max"), flow.rules.bounds.on_states(n))
        fields |= zip(("u_min", "u_max"), flow.box[:, n:k])
        fields |= {"E": E, "w_max": flow.w_max} if E.size else {}
        plant = object.__new__(Linearised)
        vars(plant).update(vars(Plant(A, B, **fields)), flow=flow)
        if np.ptp(own := flow.rules.whole_inputs(), axis=1).any():
            plant._own_inputs = own
        return plant

    @property
    def pushed(self) -> bool:
        """A disturbance may have no effect at the target, and still have one further out."""
        return self.flow.rules.system.is_pushed

    def disturbance_bounds(self) -> str:
        return "within its bounds"


class Varying:
    """From a measurement and an input z, the next measurement is `centre` z, to within `spread` abs(z) + `push`.

    The arrays are [mode, state, ...]. That holds while the true state and the input are no larger than `sizes`. The
    target's own motion adds the `residual` of `sampled`.
    """

    def __init__(self, plant: Linearised, sizes: Array) -> None:
        flow, n = plant.flow, plant.states
        self.plant, self.sizes = plant, sizes
        self.error = np.zeros(n) if plant.x_error is None else plant.x_error
        #: [2, mode, input]: each mode's own range, within the envelope.
        self.input_ranges = np.clip(plant.input_ranges, -sizes[n:], sizes[n:])
        inputs = [self.input_ranges[0].min(axis=0), self.input_ranges[1].max(axis=0)]
        self.box = np.hstack([np.clip(flow.box[:, :n], -sizes[:n], sizes[:n]), inputs])
        with np.errstate(all="ignore"):
            rates = _rates_within(flow, np.hstack([self.box, [-flow.w_max, flow.w_max]]))
            self.sampled = Sampled(rates, flow.flows, Bounds(np.eye(len(sizes)), *self.box))
        self.centre, self.spread = self.sampled.centre, self.sampled.doubt
        by_the_error = (np.abs(self.centre) + self.spread)[..., :n] @ self.error + self.error
        self.push = UP * (self.sampled.push + by_the_error)

    @staticmethod
    def of(plant: Linearised, sizes: Array) -> "Varying":
        """The search makes one for each envelope, and the certificate for that envelope then asks for it again."""
        return _remembered(plant, sizes.astype(float).tobytes())

    def limits(self) -> tuple[Array, Array]:
        """Rows, and how far each may go at a sample so that the true state keeps to it between the samples too.

        They are the sides of the envelope, and the slanted bounds. A limit that is not positive leaves no room.
        """
        flow, n = self.plant.flow, self.plant.states
        slanted = np.count_nonzero(flow.rows, axis=1) > 1
        rows = np.vstack([-np.eye(n), np.eye(n), flow.rows[slanted]])
        ends = np.r_[-self.box[0, :n], self.box[1, :n], flow.limits[slanted]]
        swings = [self.sampled.overshoot(row, self.box) if row[flow.flows].any() else 0.0 for row in rows]
        return rows, (1 - CLEAR) * ends - UP * (swings + np.abs(rows) @ self.error)


@lru_cache(maxsize=2)
def _remembered(plant: Linearised, sizes: bytes) -> Varying:
    return Varying(plant, np.frombuffer(sizes))


def variables_in_the_slopes(flow: Flow) -> set[int]:
    """Those whose size in the envelope decides how much the slopes vary."""
    return {k for j in range(len(flow.points)) for k in _dependence(flow, j) if k <= j}


def _dependence(flow: Flow, j: int) -> set[int]:
    return flow.rates.columns[j].dependence | flow.jumps.columns[j].dependence


def _slopes(flow: Flow, variables: list[Ball], j: int) -> Ball:
    """[state, mode, box], in the variable j: of the rate where a state flows, and otherwise of its next value."""
    fields = [flow.rates] * bool(flow.flows.any()) + [flow.jumps] * (not flow.flows.all())
    first, *other = (each.columns[j].jacobian(variables, centred=True)[:, 0] for each in fields)
    return first + other[0] if other else first


def _rates_within(flow: Flow, box: Array) -> Rates:
    """f(d) - f(0) is a sum of steps along one variable after another. Each is d[j] times a mean of the slopes in it."""
    k, columns = flow.states + flow.inputs, [_column_within(flow, box, j) for j in range(box.shape[1])]
    centre, doubt = (np.dstack([getattr(each, part).T for each in columns]) for part in ("middle", "radius"))
    at_the_target = list(map(Ball, flow.points))
    resting = Ball(np.where(flow.flows[:, None, None], 0, flow.points[: flow.states]))
    residual = (flow.rates.values(at_the_target) + flow.jumps.values(at_the_target) - resting).size[..., 0].T
    if not (np.isfinite(centre + doubt).all() and np.isfinite(residual).all()):
        raise SolverError("The slopes of the equations have no bound there.")
    push = UP * (np.abs(centre) + doubt)[..., k:] @ flow.w_max
    return Rates(centre[..., :k], np.zeros((0, *centre[..., :k].shape)), doubt[..., :k], push, residual)


def _column_within(flow: Flow, box: Array, j: int) -> Ball:
    """[state, mode]: the mean slope on the way from 0 to d[j]. Earlier variables are anywhere, and later ones at 0."""
    used = np.isin(np.arange(box.shape[1]), list(_dependence(flow, j)))
    used[j + 1 :] = False
    if (key := ("column", j, box[:, used].tobytes())) not in flow.proved:
        parts = PARTS if used[j] else 1
        low, high = np.repeat(
            pieces_of(box * used, np.flatnonzero(used), MOST_BOXES // parts)[:, :, None], parts, axis=2
        )
        near, far = (np.arange(first, first + parts)[:, None] / parts for first in (0, 1))
        low[j], high[j] = np.minimum(near * low[j], far * low[j]), np.maximum(near * high[j], far * high[j])
        boxes = Ball.between(low.reshape(len(low), -1), high.reshape(len(low), -1))
        J = _slopes(flow, [boxes[k] + Ball(point) for k, point in enumerate(flow.points)], j)
        least, greatest = (each.reshape(*each.shape[:2], parts, -1).mean(axis=2) for each in (J.low, J.high))
        hull = Ball.between(least.min(axis=2), greatest.max(axis=2))
        flow.proved[key] = Ball(hull.middle, hull.radius + 1e-14 * J.size.max(axis=2))
    found: Ball = flow.proved[key]
    return found


def pieces_of(box: Array, cut: Array, most: int) -> Array:
    """[2, variable, piece]: the box, cut evenly along these variables."""
    count = min(int((most + 0.5) ** (1 / max(len(cut), 1))), MOST_CUTS)
    pieces = np.repeat(box[..., None], count ** len(cut), axis=2)
    for j, place in zip(cut, np.indices((count,) * len(cut)).reshape(len(cut), pieces.shape[2])):
        edges = np.linspace(box[0, j], box[1, j], count + 1)
        pieces[:, j] = edges[place], edges[place + 1]
    return pieces
