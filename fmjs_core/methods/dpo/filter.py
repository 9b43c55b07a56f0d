"""The filter on ellipsoids. Each possible next mode, under each rule that may act, is one quadratic constraint."""

import numpy as np

from ...arrays import Array, apply, total
from ...design.base import Design
from ...design.filter import Filter, Guide, Terms, by_branch
from ...design.law import CONTROLLER_EDGE, Step
from ...design.nearest import nearest_within
from ...design.portable import Portable
from ...design.promise import Promise
from ...design.pushed import furthest_gauge
from ...design.quadratic import QuadraticDesign
from ...design.verifier import growth
from ...model.narrowing import narrowed
from ..guides import input_room

CUTS, TIGHTER = 40, 1 - 1e-7  # the tangent planes of one search, which aim a hair inside the ellipsoids
#: Of the certified fall of the gauge, the filter asks for three quarters, so that it always has a choice of inputs.
#: The guarantee states half, which leaves a quarter for weights slightly outside the sector.
ASKED, STATED = 0.75, 0.5


class EllipsoidFilter(Filter):
    """The sets are abs(factor x) <= 1 for all of [mode, ellipsoid, state, state]; u = certified x contracts them.

    Under a disturbance, the gain `final` keeps the design's `final_scale` times them.
    """

    def __init__(
        self, design: Design, factors: Array, certified: Array, guide: Guide, final: Array | None = None
    ) -> None:
        plant = design.model
        self.factors, self.certified, self.matched = factors, certified, design.premises == "matched"
        self.final = certified if final is None else final
        self.fall = 1 - contraction_of(design, factors, certified)
        # For want of a smaller final set, the certified gain keeps one that is nearly the whole.
        floor = (design.final_scale or 1 - 0.9 * self.fall) if plant.disturbed and self.fall > 0 else 0.0
        reach = np.linalg.inv(factors[:, :1])
        length = np.linalg.cholesky(guide.curvature).mT[:, None]
        gains = (guide.gain, certified - guide.gain, self.final - guide.gain)
        own, *others = (np.linalg.norm(length @ gain @ reach, 2, axis=(2, 3)) for gain in gains)
        room = input_room(guide.curvature, (own + np.max(others, axis=0)).max(axis=1))
        super().__init__(plant.u_max, design.rule_weights, guide, 1 - ASKED * self.fall, room, floor)
        self.promise = Promise.of(1 - STATED * self.fall, floor)
        self.plant = narrowed(plant, None if self.matched else design.sector)
        self._A, self._B, self._pushes = self.plant.variants.branches()
        self._targets = [factors[row].reshape(-1, plant.states, plant.states) for row in plant.possible]

    def width(self, i: int) -> int:
        return self._targets[i].size * self._A.shape[1] * self.plant.rules

    def gauge(self, i: int, x: Array) -> Array:
        largest = np.maximum(np.abs(x).max(axis=0), 1e-300)  # squares would underflow
        return largest * _length(apply(self.factors[i, ..., None], x / largest)).max(axis=0)

    def terms(self, i: int, x: Array, weights: Array, scale: Array) -> Terms:
        drift, effect = apply(self._A[i, ..., None], x), self._B[i, ..., None]
        if self.floor:
            drift += self._pushes[i, ..., None] / scale
        drift, effect = (by_branch(M, weights if self.matched else None) for M in (drift, effect))
        targets = self._targets[i][..., None]
        return Terms(
            np.concatenate([apply(targets, each) for each in drift]),
            np.concatenate([apply(targets[:, :, None], each) for each in effect]),
        )

    def next_gauge(self, terms: Terms, u: Array) -> Array:
        return _length(terms.drift + apply(terms.effect, u)).max(axis=0)

    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        effect = terms.effect[:, :, 0]
        strength = np.broadcast_to(_length(effect) ** 2, terms.drift[:, 0].shape)
        felt = strength > 0
        centre = -total((terms.drift * effect).swapaxes(0, 1)) / np.where(felt, strength, 1)
        room = level**2 - _length(terms.drift + effect * centre[:, None]) ** 2
        half = np.where(felt, np.sqrt(np.maximum(room, 0) / np.where(felt, strength, 1)), np.inf)
        return np.where((room < 0).any(axis=0), np.inf, (centre - half).max(axis=0)), (centre + half).min(axis=0)

    def nearest(self, terms: Terms, level: float, wanted: Array, box: Array, whiten: Array) -> Array | None:
        """By cutting planes: each broken ellipsoid adds its tangent plane, until none is broken."""
        drift, effect = terms.drift[..., 0], terms.effect[..., 0]
        rows, limits = np.empty((0, len(wanted))), np.empty(0)
        u: Array | None = wanted if (np.abs(wanted) <= box).all() else nearest_within(rows, limits, wanted, box, whiten)
        for _ in range(CUTS):
            if u is None:
                return None
            after = drift + effect @ u
            lengths = np.linalg.norm(after, axis=1)
            if not (broken := lengths > level).any():
                return u
            normals = after[broken] / lengths[broken, None]
            rows = np.vstack([rows, np.einsum("ta,tab->tb", normals, effect[broken])])
            limits = np.r_[limits, TIGHTER * level - np.sum(normals * drift[broken], axis=1)]
            u = nearest_within(rows, limits, wanted, box, whiten)
        return None

    def last_resort(
        self, i: int, x: Array, weights: Array, terms: Terms, level: float, wanted: Array, gauge: float
    ) -> Array:
        """A state is a blend of one on the boundary and one at the floor, and takes that blend of their inputs."""
        outer = (gauge - self.floor) / (1 - self.floor) / gauge if gauge > self.floor else 0
        return weights[:, 0] @ ((self.final[i] + outer * (self.certified[i] - self.final[i])) @ x[:, 0])


class RegionFilter(EllipsoidFilter):
    """On OP3's ellipsoids. A state that only the terminal set holds takes the terminal gain until it is in them."""

    def __init__(
        self,
        design: QuadraticDesign,
        factors: Array,
        certified: Array,
        guide: Guide,
        final: Array | None,
        terminal: bool,
    ) -> None:
        super().__init__(design, factors, certified, guide, final)
        self._design, self._terminal = design, terminal

    def holds(self, i: int, x: Array) -> Array:
        """Whether each state [state, run] is in the region."""
        level = self.gauge(i, x) ** 2
        return (np.minimum(level, self._design.terminal_levels(x, i)) if self._terminal else level) <= CONTROLLER_EDGE

    def portable(self) -> Portable:
        design = self._design
        whole_space = np.zeros_like(self.factors), self.certified[:, None], self.final[:, None]
        found = self.portable_with(self.plant, self.matched, self.factors, self._targets, whole_space)
        if self._terminal:
            found.tables.update(terminal=np.linalg.cholesky(design.P_terminal / design.sigma).mT, gain=design.K)
            found.constants.update(terminal_sets=design.P_terminal.shape[1])
        return found

    def guard(
        self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None, own: bool = False
    ) -> Step:
        step = super().guard(x, mode, theta, memory, wanted, own)
        for i in np.unique(mode[~step.inside]).tolist() if self._terminal else ():
            here = np.flatnonzero(~step.inside & (mode == i))
            here = here[self._design.terminal_levels(x[:, here], i) <= CONTROLLER_EDGE]
            weights = self.weights(x[:, here], None if theta is None else theta[:, here])
            step.u[:, here] = total(weights[:, None] * apply(self._design.K[i, ..., None], x[:, here]))
            step.inside[here], step.clipped[here] = True, False
        return step


def contraction_of(design: Design, factors: Array, gain: Array) -> float:
    """The largest gauge that the gain can lead to from the gauge 1."""
    if design.model.disturbed:
        return float(
            furthest_gauge(design.model, design.cover, gain, np.linalg.inv(factors[:, 0]), factors[:, 0]).max()
        )
    P, cover = factors.mT @ factors, design.cover
    Pi, _ = cover.step(design.model, gain)
    now = P if P.shape[1] == 1 else np.einsum("ch,ihab->icab", cover.share, P)
    worst = max(
        growth(Pi[i].mT @ P[row][:, :, None] @ Pi[i], now[i]).max() for i, row in enumerate(design.model.possible)
    )
    return float(np.sqrt(worst))


def _length(vectors: Array) -> Array:
    """Over the second axis."""
    return np.sqrt(total(vectors.swapaxes(0, 1) ** 2))
