"""A model without rules: one step is a fixed matrix, plus a matrix whose entries each vary within a bound.

It holds within an envelope, which here is a box of the states and inputs around the target. Its size grows with the
number of entries, where that of rules doubles with each nonlinear term.
"""

from functools import cached_property, lru_cache

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...formulas.balls import UP, Ball
from ...models.linear import LinearModel, derivatives_in
from ...models.sampled import Rates, Sampled
from ...plant.equations.bounds import Bounds
from ...plant.equations.flow import Flow
from ...plant.joint import JointBounds
from ...support.grids import pieces_of

# A saved design is verified on the model that these give, so a change must not make that model any wider.
MOST_BOXES = 8192  # on which one column of slopes is enclosed
PARTS = 32  # of the way along a variable, over which its slope is averaged
CLEAR = 2e-9  # the share of each bound that is left for rounding, and for a controller's own tolerance


class Varying:
    """From a measurement and an input z, the next measurement is `centre` z, to within `spread` abs(z) + `push`.

    The arrays are [mode, state, ...]. That holds while the true state and the input are no larger than `sizes`. The
    target's own motion adds the `residual` of `sampled`.
    """

    def __init__(self, model: LinearModel, sizes: Array) -> None:
        flow, n = model.flow, model.states
        self.model, self.sizes = model, sizes
        self.error = model.measurement_error
        #: [2, mode, input]: each mode's own range, within the envelope.
        self.input_ranges = np.clip(model.input_ranges, -sizes[n:], sizes[n:])
        inputs = [self.input_ranges[0].min(axis=0), self.input_ranges[1].max(axis=0)]
        self.box = np.hstack([np.clip(flow.box[:, :n], -sizes[:n], sizes[:n]), inputs])
        with np.errstate(all="ignore"):
            rates = _rates_within(flow, np.hstack([self.box, [-flow.w_max, flow.w_max]]))
            self.sampled = Sampled(rates, flow.flows, Bounds(np.eye(len(sizes)), *self.box))
        self.centre, self.spread = self.sampled.centre, self.sampled.doubt
        by_the_error = (np.abs(self.centre) + self.spread)[..., :n] @ self.error + self.error
        self.push = UP * (self.sampled.push + by_the_error)

    @staticmethod
    def of(model: LinearModel, sizes: Array) -> "Varying":
        """The search makes one for each envelope, and the certificate for that envelope then asks for it again."""
        return _remembered(model, sizes.astype(float).tobytes())

    @cached_property
    def joint(self) -> JointBounds:
        """What a measurement and its input must keep to, so that the true state keeps the joint bounds for a period."""
        joint = self.model.flow.joint
        return self.sampled.kept_for_a_period(joint.tightened(joint.moved_by(self.error)), self.box)

    def limits(self) -> tuple[Array, Array]:
        """Rows, and how far each may go at a sample so that the true state keeps to it between the samples too.

        They are the sides of the envelope, and the slanted bounds. A limit that is not positive leaves no room.
        """
        flow, n = self.model.flow, self.model.states
        slanted = np.count_nonzero(flow.rows, axis=1) > 1
        rows = np.vstack([-np.eye(n), np.eye(n), flow.rows[slanted]])
        ends = np.r_[-self.box[0, :n], self.box[1, :n], flow.limits[slanted]]
        swings = [self.sampled.overshoot(row, self.box) if row[flow.flows].any() else 0.0 for row in rows]
        return rows, (1 - CLEAR) * ends - UP * (swings + np.abs(rows) @ self.error)


@lru_cache(maxsize=2)
def _remembered(model: LinearModel, sizes: bytes) -> Varying:
    return Varying(model, np.frombuffer(sizes))


def variables_in_the_slopes(flow: Flow) -> set[int]:
    """Those whose size in the envelope decides how much the slopes vary."""
    return {k for j in range(len(flow.points)) for k in _dependence(flow, j) if k <= j}


def _dependence(flow: Flow, j: int) -> set[int]:
    return flow.rates.columns[j].dependence | flow.jumps.columns[j].dependence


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
        J = derivatives_in(flow, [boxes[k] + Ball(point) for k, point in enumerate(flow.points)], j)
        least, greatest = (each.reshape(*each.shape[:2], parts, -1).mean(axis=2) for each in (J.low, J.high))
        hull = Ball.between(least.min(axis=2), greatest.max(axis=2))
        flow.proved[key] = Ball(hull.middle, hull.radius + 1e-14 * J.size.max(axis=2))
    found: Ball = flow.proved[key]
    return found
