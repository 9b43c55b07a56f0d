"""The least input that takes one state into a polytope, and the final set that such inputs keep."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...design.design import Design, verified
from ...design.nearest import nearest_within
from ...lmi.problem import Posed
from ...support.bisection import bisected, geometric_mean
from ..method import Request


@dataclass(frozen=True)
class OneStep:
    """The next state's gauge is the highest entry of drift x + effect u + taken, by vertex of the loop and facet."""

    drift: Array
    effect: Array
    taken: Array  # by the disturbance
    box: Array  # [2, input], of the controller rules' stacked inputs

    @staticmethod
    def into(target: Array, problem: Posed, mode: int) -> "OneStep":
        drift, effect = (np.concatenate(target @ M[mode]) for M in (problem.loop.A, problem.loop.B))
        taken = np.abs(problem.loop.pushes[mode] @ target.T).max(axis=1).ravel()
        with np.errstate(divide="ignore"):
            below, above = (1 - 1e-6) / np.tile(problem.input_gains, problem.loop.rules)
        return OneStep(drift, effect, taken, np.array([-below, above]))

    def least_input(self, x: Array, level: float, tolerance: float, scale: float = 1.0) -> Array | None:
        """That reaches `level`, or misses it by the tolerance at most. All three are in units of `scale`."""
        room, size = level - self.drift @ x - self.taken / scale, self.box.shape[1]
        strength = np.linalg.norm(self.effect, axis=1)
        felt = strength > 1e-12 * strength.max()
        u = nearest_within(self.effect[felt], room[felt], np.zeros(size), self.box / scale, np.eye(size))
        return u if u is not None and (self.effect @ u - room).max() <= tolerance else None


SMALLEST, BISECTIONS = 1e-4, 12


def with_final_set(request: Request, problem: Posed, design: Design) -> Design:
    """The least multiple of the polytopes that some inputs keep under the disturbance. The filter leads runs there.

    A vertex that can stay at one scale can at all larger ones, so each in turn raises the scale as it must.
    """
    vertices, kept = design.vertices @ np.linalg.inv(problem.scales.T).T, 1 - (1 - design.contraction) / 2
    steps = [OneStep.into(rows @ problem.scales.T, problem, i) for i, rows in enumerate(design.targets)]

    def staying(i: int, k: int, scale: float) -> Array | None:
        """The least input that keeps vertex k of mode i at this scale, in units of the scale."""
        return steps[i].least_input(vertices[i, k], kept, (1 - kept) / 2, scale)

    def stays(i: int, k: int, scale: float) -> bool:
        return staying(i, k, scale) is not None

    scale, places = SMALLEST, list(np.ndindex(vertices.shape[:2]))
    for place in np.random.default_rng(0).permutation(places).tolist():  # in no order, few of them raise it
        if not stays(place[0], place[1], scale):
            scale = float(bisected(partial(stays, *place), design.contraction, scale, BISECTIONS, geometric_mean))
    inputs = [staying(i, k, scale) for i, k in places]
    if any(u is None for u in inputs):
        raise SolverError("No smaller multiple of the polytope was found that withstands the disturbance.")
    by_vertex = np.array(inputs).reshape(*vertices.shape[:2], problem.loop.rules, -1)
    by_vertex = np.moveaxis(problem.scales.inputs_out(np.moveaxis(by_vertex, 1, -1)), -1, 1)
    return verified(
        design.certificate.changed(final_scale=scale, final_inputs=request.per_rule(by_vertex, 2)), design.notes
    )
