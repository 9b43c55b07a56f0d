"""The polytope method: a contractive controlled-invariant polytope per mode."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fmjs_core.algorithms.solution import EDGE, ROOM
from fmjs_core.arrays import Array, quadratic
from fmjs_core.checked import growth, shape_of
from fmjs_core.errors import SolverError
from fmjs_core.model.system import under_gains
from fmjs_core.verifier import Check, definite, finite, joint_checks, peak_checks

from ...models.blend import ConvexSet
from ...plant.equations.terms import side_by_side
from ...proof.certificate import Certificate, length
from ...proof.claims import Claims
from ...proof.filter.convergence import KEPT, ConvergenceBound
from ...proof.filter.filter import NominalInput
from ...proof.law import Law, Portable
from ...proof.region import WELL_INSIDE, Region
from ...proof.verifier import each_transition
from ..nominal_inputs import input_box, input_cost, other_gains
from .geometry import Hull, gauge, hull, intersection, log_volume
from .law import PolytopeLaw, VertexInputs
from .spill import shared_rows, spill

BEYOND = 1e-4  # the share by which a vertex may lie beyond the facets
SPARE = 1e-3  # the share of the contraction that is set aside for weights slightly outside the sector


class PolytopeRegion(Region):
    """rows x <= 1. Its vertices are found if they are not given."""

    def __init__(self, rows: Array, vertices: Array | None = None) -> None:
        self.rows, self._given = rows, vertices

    @cached_property
    def vertices(self) -> Array:
        return hull(self.rows)[0] if self._given is None else self._given

    @cached_property
    def spill(self) -> float:
        """How far it may reach beyond the hull of the vertices."""
        return spill(self.rows, self.vertices)

    def levels(self, x: Array) -> Array:
        return gauge(self.rows, x.T) ** 2

    def holds(self, centre: Array, generators: Array) -> bool:
        return bool((self.rows @ centre + np.abs(self.rows @ generators).sum(axis=1) < WELL_INSIDE).all())

    def shape(self) -> Array:
        return self.vertices.T @ self.vertices

    def convex_sets(self) -> list[ConvexSet]:
        return [Hull(self.spill * self.vertices)]

    def outline(self, plane: list[int]) -> Array:
        shadow = self.vertices[:, plane]
        corners = shadow[hull(shadow)[1]]
        return corners[np.argsort(np.arctan2(*(corners / np.abs(corners).max(axis=0)).T[::-1]))]

    def extent(self) -> Array:
        return np.abs(self.vertices).max(axis=0)

    def volume(self) -> float:
        return float(np.exp(self.log_volume()))

    def log_volume(self) -> float:
        return log_volume(self.vertices)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolytopeCertificate(Certificate):
    """A filter that keeps the next state in a shrinking multiple of the polytope. Its built-in input is K x.

    The terminal set is where K x itself keeps the bounds and the full-size polytope; it need not be invariant.
    Modes with fewer facets or vertices than others repeat their own.
    """

    label = "Polytope"
    uses_both_sides = True
    positive_fields = (*Certificate.positive_fields, "contraction", "pace")

    K: Array = field()  # here it is required

    facets: Array  # the region is facets x <= 1: [mode, facet, state]
    vertices: Array  # [mode, vertex, state]
    vertex_inputs: Array  # the certificate: [mode, vertex, controller rule, input]
    curvature: Array  # [mode, input, input]
    contraction: float
    pace: float | None = None  # of the filter's schedule; designs of format version 1 have none
    #: Under a disturbance, these times `final_scale` are the certificate of that multiple of the polytopes.
    final_inputs: Array | None = None

    @cached_property
    def targets(self) -> list[Array]:
        """Per mode, the rows of the set that lies in the polytope of every possible next mode."""
        return [shared_rows(list(self.facets[row])) for row in self.model.possible]

    def region(self, mode: int) -> Region:
        return self._polytopes[mode]

    def terminal_set(self, mode: int) -> Region:
        return PolytopeRegion(self._terminal_rows[mode])

    @cached_property
    def _polytopes(self) -> list[PolytopeRegion]:
        return list(map(PolytopeRegion, self.facets, self.vertices))

    def final_levels(self, x: Array, mode: int) -> Array:
        return (
            self.region(mode).levels(x) / self._convergence.final**2 if self._floor else super().final_levels(x, mode)
        )

    def law(self) -> Law:
        return self._law

    def portable(self) -> Portable:
        return self._law.portable()

    def alternatives(self) -> list[Self]:
        return [replace(self, K=gain) for gain in other_gains(self.model, self.K.shape[1])]

    @cached_property
    def _law(self) -> PolytopeLaw:
        nominal = NominalInput(self.K, self.curvature, self.pace)
        effort = input_box(self.curvature, self._effort().max(axis=1))
        at_vertices = VertexInputs(self.vertices, self.vertex_inputs, self._final_inputs)
        return PolytopeLaw(self, self.facets, self.targets, at_vertices, nominal, self.contraction, effort, self._floor)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes, points = super().shapes(), length(self.vertices, 1)
        N, V, m, n = shapes["K"]
        return shapes | {
            "facets": (N, length(self.facets, 1), n),
            "vertices": (N, points, n),
            "vertex_inputs": (N, points, V, m),
            "final_inputs": (N, points, V, m),
            "curvature": (N, m, m),
        }

    def shrunk(self, factor: float) -> Self:
        vertices, inputs = self.vertices * factor, self.vertex_inputs * factor
        return replace(
            self,
            facets=self.facets / factor,
            vertices=vertices,
            vertex_inputs=inputs,
            final_scale=None,
            final_inputs=None,
        )

    @property
    def _floor(self) -> float:
        """For want of a smaller final set, the vertices' inputs keep one that is nearly the whole."""
        return (self.final_scale or self.contraction) if self.model.disturbed else 0.0

    @property
    def _final_inputs(self) -> Array:
        return self.vertex_inputs if self.final_inputs is None else self.final_inputs

    @property
    def _convergence(self) -> ConvergenceBound:
        return ConvergenceBound.of(self.contraction + SPARE * (1 - self.contraction), self._floor)

    @cached_property
    def _terminal_rows(self) -> list[Array]:
        model, n = self.model, self.model.states
        Pi, _ = self.cover.step(model, self.K)
        gains = self.cover.at_corners(self.K)
        below, above = ((gains / side[:, None, :, None]).reshape(model.modes, -1, n) for side in model.input_ranges)
        joint = under_gains(model.joint.half_spaces(), gains).reshape(model.modes, -1, n)
        return [
            intersection([self.facets[i], above[i], below[i], joint[i], *(self.targets[i] @ Pi[i] / self.contraction)])
            for i in range(model.modes)
        ]

    def cost_bound(self, x: Array, mode: int) -> float:
        level = float(self.region(mode).levels(x[:, None])[0])
        return self._convergence.cost(self._dearest_step(), level) if level <= EDGE else np.inf

    def _dearest_step(self) -> float:
        """The most that a step of the built-in input costs, at the gauge 1."""
        of_state = quadratic(self.model.S[:, None], self.vertices).max(axis=1)
        return float(np.max(of_state + input_cost(self.model, self._law.effort)))

    def _effort(self) -> Array:
        """[mode, vertex]: a bound on the input in the norm of the curvature, which is convex in the state."""
        nominal, H = np.einsum("ivab,ikb->ikva", self.K, self.vertices), self.curvature[:, None, None]
        away = np.maximum(quadratic(H, self.vertex_inputs - nominal), quadratic(H, self._final_inputs - nominal))
        return (np.sqrt(quadratic(H, nominal)) + np.sqrt(away)).max(axis=2)

    def _longest_step(self) -> float:
        """A bound on the next state's gauge under any one rule, from the region and under this law."""
        model, whiten = self.model, shape_of(self.curvature)
        drift = [
            gauge(rows, (V @ A.mT).reshape(-1, model.states)).max()
            for rows, V, A in zip(self.targets, self.vertices, side_by_side(model.candidate_modes.A))
        ]
        push = [
            np.linalg.norm(rows @ B @ W, axis=-1).max()
            for rows, B, W in zip(self.targets, model.candidate_modes.B, whiten)
        ]
        taken = [np.abs(pushes @ rows.T).max() for rows, pushes in zip(self.targets, model.candidate_modes.pushes())]
        return float(max(1, np.max(drift + push * self._effort().max(axis=1) + taken)))

    def checks(self) -> list[Check]:
        model, N = self.model, self.model.modes
        checks = [
            finite(self.K, self.facets, self.vertices, self.vertex_inputs, self._final_inputs),
            definite("input weight", self.curvature),
            Check("polytope: contraction below 1", [""], np.full(N, 1 - abs(self.contraction))),
        ]
        if not all(check.ok for check in checks):
            return checks
        try:
            grown = np.array([each.spill for each in self._polytopes])[:, None, None, None]
        except SolverError:
            return [*checks, Check("polytope: bounded, around the origin", [""], np.full(N, -1.0))]
        # Each state of the region is a blend of these points, so what holds for them holds for all.
        x = self.vertices * grown[..., 0]
        contracts, *bounds = self._step_checks(
            "polytope", "contracts on every path", x, self.vertex_inputs * grown, self.contraction
        )
        spare, floor = SPARE * (1 - self.contraction), self._floor
        if floor:
            inside = Check(
                "final set: inside the region", [""], np.full(N, np.inf if floor <= self.contraction else -1.0)
            )
            u = floor * self._final_inputs * grown
            bounds += [inside, *self._step_checks("final set", "invariant under the disturbance", floor * x, u, floor)]
            # An error in the weights at each step raises the floor, by that error over what the gauge falls.
            spare = (self._convergence.final - floor) * (1 - self._convergence.rate) / 2
        return [
            *checks,
            replace(contracts, covers=spare / self._longest_step()),
            *bounds,
            Check("polytope: it holds its vertices", [""], 1 + BEYOND - np.array(self._gauges_of_vertices)),
            Check("input weight: at least R", [""], 1 - growth(model.R, self.curvature)),
        ]

    @property
    def _gauges_of_vertices(self) -> list[float]:
        """The highest in each mode. The areas come from the vertices, and the proof from the facets."""
        return [float(gauge(rows, own).max()) for rows, own in zip(self.facets, self.vertices)]

    def _step_checks(self, name: str, claim: str, x: Array, u: Array, allowed: float) -> list[Check]:
        """That the inputs u take the points x [mode, point] to at most the gauge `allowed`, and the bounds."""
        model, pairs, N = self.model, self.cover, self.model.modes
        after = np.einsum("chv,ihab,ikb->icka", pairs.weights, side_by_side(model.candidate_modes.A), x, optimize=True)
        after += np.einsum(
            "chv,ihab,ikvb->icka", pairs.weights, side_by_side(model.candidate_modes.B), u, optimize=True
        )
        reached, pushes = np.zeros((N, N, len(pairs.labels))), pairs.pushes(model)
        for i, j in np.argwhere(model.possible):
            taken = np.abs(pushes[i] @ self.facets[j].T).max(axis=1)
            reached[i, j] = [gauge(self.facets[j], points, own).max() for points, own in zip(after[i], taken)]
        at_corners = pairs.at_corners(u.swapaxes(1, 2))
        inputs = (at_corners / model.input_ranges[:, :, None, None]).max(axis=(0, 3))
        of_states, of_inputs = np.hsplit(model.joint.rows, [model.states])
        joint = x[:, None] @ of_states.T + at_corners @ of_inputs.T
        states = model.state_load(x @ model.Phi.T).max(axis=1)
        # The polytope may touch a state bound, to within rounding. `contains` tests a start against the bounds
        # themselves, and every later state is in the smaller multiple that a step reaches.
        states *= max(self.contraction + SPARE * (1 - self.contraction), ROOM**-2)
        return [
            each_transition(f"{name}: {claim}", model, pairs, allowed - reached),
            *peak_checks(name, model, inputs, states),
            *joint_checks(name, np.maximum(joint / model.joint.high, joint / model.joint.low).max(axis=(1, 2))),
        ]

    def claims(self) -> Claims:
        ending = self._convergence.ending("polytope", np.abs(self.vertices).max(axis=(0, 1)))
        return Claims(f"{KEPT} {ending}", self._convergence.cost_caveat(self._dearest_step()))
