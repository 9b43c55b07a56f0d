"""What an SDP takes of a search's budget. That follows from the sizes of its blocks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp

from fmjs_core.lmi.solver import before_solving

from ..support.budget import share_of_all, spend

#: For the solve itself, for each entry of a block's triangle, and for each pair of those.
OF_A_SOLVE, OF_AN_ENTRY, OF_A_PAIR = 12.0, 0.035, 0.00085
LARGEST = 0.15  # of all the work. A design takes several solves, so a larger one would not pay


@contextmanager
def counting_each_solve() -> Iterator[None]:
    token = before_solving.set(_spend_on)
    try:
        yield
    finally:
        before_solving.reset(token)


def _spend_on(program: cp.Problem) -> None:
    work = work_of(program)
    spend(work if work < share_of_all(LARGEST) else math.inf)


def work_of(program: cp.Problem) -> float:
    work = OF_A_SOLVE
    for *stack, _, size in (each.args[0].shape for each in program.constraints if isinstance(each, cp.PSD)):
        entries = size * (size + 1) / 2
        work += math.prod(stack) * entries * (OF_AN_ENTRY + OF_A_PAIR * entries)
    return work
