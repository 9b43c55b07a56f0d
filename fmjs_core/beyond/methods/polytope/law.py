"""The polytope's filter. Each facet of the target, under each rule that may act, is one linear constraint."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, apply, stacked

from ...proof.certificate import Certificate
from ...proof.filter.filter import Certified, Filter, NominalInput, Terms, by_branch
from .spill import closed_surface


class VertexInputs(NamedTuple):
    """The certificate of the polytopes."""

    vertices: Array  # [mode, vertex, state]
    on_boundary: Array  # [mode, vertex, controller rule, input]
    at_floor: Array


class PolytopeLaw(Filter):
    of_facets = True

    def __init__(
        self,
        certificate: Certificate,
        facets: Array,
        targets: list[Array],
        at_vertices: VertexInputs,
        nominal: NominalInput,
        contraction: float,
        effort: Array,
        floor: float,
    ) -> None:
        blocks = [rows[:, None] for rows in targets]
        super().__init__(certificate, facets[:, :, None], blocks, nominal, contraction, effort, floor)
        self.facets, self._at_vertices = facets, at_vertices
        A, B, pushes = self.model.candidate_modes.branches()
        self._drift = [rows @ own for rows, own in zip(targets, A)]  # [branch, rule, row, state]
        self._effect = [rows @ own for rows, own in zip(targets, B)]
        self._pushes = [own @ rows.T for rows, own in zip(targets, pushes)]

    def width(self, i: int) -> int:
        return self.facets.shape[1] * len(self._drift[i])

    def gauge(self, i: int, x: Array) -> Array:
        return apply(self.facets[i, ..., None], x).max(axis=0)

    def terms(self, i: int, x: Array, theta: Array | None, scale: Array) -> Terms:
        drift, effect = apply(self._drift[i][..., None], x), self._effect[i][..., None]
        if self.floor:
            drift += self._pushes[i][..., None] / scale
        drift, effect = (by_branch(M, theta) for M in (drift, effect))
        count = len(drift) * drift.shape[1]
        return Terms(drift.reshape(count, 1, x.shape[1]), effect.reshape(count, 1, *effect.shape[2:]))

    def sizes(self, after: Array) -> Array:
        return after[:, 0]

    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        slope, slack = terms.effect[:, 0, 0], level - terms.drift[:, 0]
        edge = np.divide(slack, slope, out=np.zeros_like(slack), where=slope != 0)
        low, high = np.where(slope < 0, edge, -np.inf).max(axis=0), np.where(slope > 0, edge, np.inf).min(axis=0)
        return np.where(((slope == 0) & (slack < 0)).any(axis=0), np.inf, low), high

    def certified(self) -> Certified:
        return self._by_cone

    @cached_property
    def _by_cone(self) -> Certified:
        """On the cone of each face, the blend of its vertices' inputs."""
        by_mode = []
        for vertices, *inputs in zip(*self._at_vertices):
            faces, white = closed_surface(vertices), np.linalg.qr(vertices)[0]
            faces = faces[np.linalg.cond(white[faces]) < 1e9]  # the others are flat, and their neighbours serve
            cones = np.linalg.inv(vertices[faces].mT)
            by_mode.append([cones, *(np.einsum("fkva,fkb->fvab", each[faces], cones) for each in inputs)])
        return Certified(*(stacked(list(each)) for each in zip(*by_mode)))
