"""The filter on an ellipsoid without rules. Each mode that may act is one quadratic constraint."""

import math

import numpy as np

from fmjs_core.arrays import Array, apply

from ...plant.joint import JointBounds
from ...proof.certificate import Certificate
from ...proof.filter.convergence import AT_REST, OVERSHOOT, ConvergenceBound
from ...proof.filter.filter import Certified, Filter, NominalInput, Terms
from ...proof.law import Status, Stepper
from ..ellipsoids.filter import ASKED, STATED, gauge_in, inputs_within, lengths, linear_everywhere
from .bound import NextGauge

ABOVE_THE_LEAST = 0.02  # the floor is this much above the least gauge that the gain keeps, so that there is a choice
DOUBLINGS, MOST_OVERSHOOT = 20, 1024.0
PLAIN = 1e-100  # above this gauge, no square underflows


class SlopeFilter(Filter):
    """The region is x = factor w with abs(w) <= 1. The inputs keep to `joint`, and to the `ranges` of the bound."""

    def __init__(
        self,
        certificate: Certificate,
        K: Array,
        factor: Array,
        bound: NextGauge,
        ranges: Array,
        joint: JointBounds,
        nominal: NominalInput,
    ) -> None:
        self.bound, self._gain = bound, K
        rate, push = bound.under(K, factor)
        fall, least = 1 - float(np.hypot(rate, push).max()), float((push / np.sqrt(1 - rate**2)).max())
        floor = least * (1 + ABOVE_THE_LEAST * (1 - least)) if certificate.model.disturbed else 0.0
        sets = np.tile(np.linalg.inv(factor), (len(K), 1, 1, 1))
        effort = 1.01 * np.linalg.norm(np.concatenate([nominal.gain, K], axis=1) @ factor, axis=3).max(1)
        super().__init__(certificate, sets, list(sets), nominal, 1 - ASKED * fall, effort, floor, ranges, joint)
        A, B = certificate.model.blend(certificate.model.at_origin())
        self.overshoot = _overshoot_for(sets[:, 0] @ (A + B @ nominal.gain[:, 0]) @ factor)
        self.convergence = ConvergenceBound.of(1 - STATED * fall, floor, self.overshoot)

    def gauge(self, i: int, x: Array) -> Array:
        return gauge_in(self.sets[i], x)

    def sizes(self, after: Array) -> Array:
        return lengths(after)

    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        return inputs_within(terms, level)

    def certified(self) -> Certified:
        return linear_everywhere(self.sets, self._gain, self._gain)

    def width(self, i: int) -> int:
        return self.bound.a[i].size

    def terms(self, i: int, x: Array, theta: Array | None, scale: Array) -> Terms:
        drift = apply(self.bound.a[i, ..., None], x)
        return Terms(drift + self._pushes[i, ..., None] / scale, self.bound.b[i, ..., None])

    @property
    def _pushes(self) -> Array:
        """Without a disturbance they are specks of underflow, which are left to the check on rounding."""
        return self.bound.push if self.floor else np.zeros_like(self.bound.push)

    def prediction_tables(self) -> dict[str, Array]:
        readings, _, entries, n = self.bound.a.shape
        own = np.pad(self.sets, [(0, 0), (0, 0), (0, entries - n), (0, entries - n)])
        by_rule = {"a": self.bound.a, "b": self.bound.b, "disturbance": self._pushes}
        whole = np.tile(np.eye(entries), (readings, 1, 1, 1))
        return {"own": own, "target": whole} | {name: table[:, :, None] for name, table in by_rule.items()}

    def stepper(self) -> Stepper:
        """Mostly the built-in input passes as it is, and a few products show that."""
        first, in_full = super().stepper()
        if not self.converges or self.bound.a.shape[1] > 1 or len(self.joint):
            return Stepper(first, in_full)
        n, m, floor, gains = self.sets.shape[3], len(self.u_max), self.floor, self.nominal.gain[:, 0]
        a, b, pushes = self.bound.a[:, 0], self.bound.b[:, 0], self._pushes[:, 0, -1].tolist()
        products = list(np.concatenate([self.sets[:, 0], gains, a + b @ gains], axis=1))
        limits = np.concatenate([self.ranges, self.effort[None]]).transpose(1, 2, 0).tolist()

        def step(
            x: Array, mode: int, theta: Array | None, state: Array, wanted: Array | None
        ) -> tuple[Array, Status, Array]:
            found = products[mode].dot(x)
            listed = found.tolist()
            if wanted is None and PLAIN < (gauge := math.hypot(*listed[:n])) <= 1:
                before = max(min(state.item(), max(self.overshoot * gauge, floor), 1), floor, AT_REST)
                schedule, scale = floor + self.pace * (before - floor), max(before, gauge)
                fits = all(
                    low <= u <= high and abs(u) <= scale * most
                    for u, (low, high, most) in zip(listed[n : n + m], limits[mode])
                )
                if fits and math.hypot(*listed[n + m :], pushes[mode]) <= (1 - 1e-9) * schedule:
                    return found[n : n + m], "ok", np.array([schedule])
            return in_full(x, mode, theta, state, wanted)

        return Stepper(first, step)


@np.errstate(all="ignore")
def _overshoot_for(loops: Array) -> float:
    """The ellipsoid is long along a state without bounds, so the built-in loop may raise its gauge a great deal."""
    highest = 1.0
    for _ in range(DOUBLINGS):
        highest, loops = np.fmax(highest, np.sqrt((loops**2).sum(axis=(1, 2)).max())), loops @ loops
    return float(np.clip(2 ** np.ceil(np.log2(highest)), OVERSHOOT, MOST_OVERSHOOT))
