"""The polytope's filter. Each facet of the target, under each rule that may act, is one linear constraint."""

import numpy as np

from ...arrays import Array, apply
from ...design.base import Design
from ...design.filter import Filter, Guide, Terms, by_branch
from ...design.nearest import nearest_within
from ...errors import SolverError
from ...model.narrowing import narrowed


class PolytopeLaw(Filter):
    def __init__(
        self,
        design: Design,
        facets: Array,
        targets: list[Array],
        guide: Guide,
        contraction: float,
        effort: Array,
        floor: float,
    ) -> None:
        super().__init__(design.model.u_max, design.rule_weights, guide, contraction, effort, floor)
        self.facets, self.matched = facets, design.premises == "matched"
        # The controller knows the blend of the rules, or else allows for each corner of the sector.
        self.plant = plant = narrowed(design.model, None if self.matched else design.sector)
        A, B, pushes = plant.variants.branches()
        self._drift = [rows @ own for rows, own in zip(targets, A)]  # [branch, rule, row, state]
        self._effect = [rows @ own for rows, own in zip(targets, B)]
        self._pushes = [own @ rows.T for rows, own in zip(targets, pushes)]

    def width(self, i: int) -> int:
        return self.facets.shape[1] * len(self._drift[i])

    def gauge(self, i: int, x: Array) -> Array:
        return apply(self.facets[i, ..., None], x).max(axis=0)

    def terms(self, i: int, x: Array, weights: Array, scale: Array) -> Terms:
        drift, effect = apply(self._drift[i][..., None], x), self._effect[i][..., None]
        if self.floor:
            drift += self._pushes[i][..., None] / scale
        drift, effect = (by_branch(M, weights if self.matched else None) for M in (drift, effect))
        count = len(drift) * drift.shape[1]
        return Terms(drift.reshape(count, 1, x.shape[1]), effect.reshape(count, 1, *effect.shape[2:]))

    def next_gauge(self, terms: Terms, u: Array) -> Array:
        return (terms.drift + apply(terms.effect, u))[:, 0].max(axis=0)

    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        slope, room = terms.effect[:, 0, 0], level - terms.drift[:, 0]
        edge = np.divide(room, slope, out=np.zeros_like(room), where=slope != 0)
        low, high = np.where(slope < 0, edge, -np.inf).max(axis=0), np.where(slope > 0, edge, np.inf).min(axis=0)
        return np.where(((slope == 0) & (room < 0)).any(axis=0), np.inf, low), high

    def nearest(self, terms: Terms, level: float, wanted: Array, box: Array, whiten: Array) -> Array | None:
        found = nearest_within(terms.effect[:, 0, :, 0], level - terms.drift[:, 0, 0], wanted, box, whiten)
        # The program leaves out the facets that no input moves.
        spare = (1 - self.contraction) * (self.floor * (1 - self.floor) if self.floor else 1)
        allowed = level + max(5e-4 * spare, 1e-12)  # within what the guarantee sets aside
        return found if found is not None and self.next_gauge(terms, found[:, None])[0] <= allowed else None

    def last_resort(
        self, i: int, x: Array, weights: Array, terms: Terms, level: float, wanted: Array, gauge: float
    ) -> Array:
        for start in (np.clip(wanted, -self.effort[i], self.effort[i]), 0 * wanted):  # a far one costs digits
            for box in (self.effort[i], np.full(len(wanted), np.inf)):
                if (found := self.nearest(terms, level, start, box, np.eye(len(wanted)))) is not None:
                    return found
        raise SolverError("The polytope's online problem could not be solved accurately.")
