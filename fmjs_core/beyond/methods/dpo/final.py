"""The least multiple of the ellipsoids that some gains keep under the disturbance. The filter leads every run there."""

from dataclasses import replace

from fmjs_core.arrays import numerical

from ...design.acceptance import accepted
from ...design.request import Request
from ...lmi.disturbance import STAGE, least_final_scale
from ...lmi.loop import close
from ...lmi.problem import Problem
from .design import EllipsoidDesign


def with_final_set(request: Request, problem: Problem, design: EllipsoidDesign) -> EllipsoidDesign:
    loop = close(problem, request.distinct_rules, request.matched)
    with numerical(STAGE):
        scale, K = least_final_scale(problem, loop, design.kernel.level @ problem.T)
    return accepted(replace(design, final_scale=scale, final_gain=request.per_rule(problem.gains_out(K), 1)))
