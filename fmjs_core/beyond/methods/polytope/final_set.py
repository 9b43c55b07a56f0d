"""The final set of a polytope under a disturbance."""

from functools import partial

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...lmi.problem import Posed
from ...support.bisection import bisected, geometric_mean
from ..request import Request
from .certificate import PolytopeCertificate
from .one_step import OneStep

SMALLEST, BISECTIONS = 1e-4, 12


def with_final_set(request: Request, problem: Posed, design: PolytopeCertificate) -> PolytopeCertificate:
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
    return design.changed(final_scale=scale, final_inputs=request.per_rule(by_vertex, 2)).accepted()
