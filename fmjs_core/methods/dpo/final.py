"""The least multiple of the ellipsoids that some gains keep under the disturbance. The filter leads every run there."""

from dataclasses import replace

import numpy as np

from ...design.acceptance import accepted, numerical
from ...design.request import Request
from ...lmi.disturbance import STAGE, least_final_scale
from ...lmi.loop import close
from ...lmi.problem import Problem
from .design import EllipsoidDesign


def with_final_set(request: Request, problem: Problem, design: EllipsoidDesign) -> EllipsoidDesign:
    loop, n = close(problem, request.distinct_rules, request.matched), len(problem.T)
    source, destination = np.nonzero(problem.plant.possible)
    vertices, extremes = loop.pushes.shape[1:3]
    to_ball = design.kernel.level @ problem.T
    into, out_of = to_ball[destination, None], np.linalg.inv(to_ball)[source, None]
    A, B = into @ loop.F0[source, :, :n] @ out_of, into @ loop.F1[source, :, :n]
    A, B = (np.repeat(M.reshape(-1, *M.shape[2:]), extremes, axis=0) for M in (A, B))
    pushes = (loop.pushes[source] @ into.mT).reshape(-1, n)
    source, input_gain = np.repeat(source, vertices * extremes), np.tile(problem.input_gain, loop.rules)
    with numerical(STAGE):
        scale, K = least_final_scale(A, B, pushes, source, input_gain, 1 - problem.margin / 2, problem.solver)
    gain = problem.gains_out((K @ to_ball).reshape(len(K), loop.rules, -1, n))
    return accepted(replace(design, final_scale=scale, final_gain=request.per_rule(gain, 1)))
