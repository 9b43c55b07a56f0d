"""Relatives of OP2 that the searches and the diagnosis solve, and OP2 for gains that are given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

from fmjs_core.arrays import Array, symmetric
from fmjs_core.lmi.blocks import flat, outer, trace, volume
from fmjs_core.lmi.bounds import NOTHING, Bounds
from fmjs_core.lmi.solver import Program
from fmjs_core.lmi.terminal import (
    STAGE,
    Feedback,
    Goal,
    TerminalData,
    Unknowns,
    at_least,
    contraction,
    invariant_set,
    solve_op2,
)
from fmjs_core.lmi.vertices import by_vertex

from .decrease import UnderDisturbance
from .problem import Posed


def largest_invariant_set(data: TerminalData) -> Program:
    """The largest set that any gains keep within the bounds, whatever the cost."""
    v = data.unknowns()
    size, defining = volume(v.W)
    return Program(cp.Maximize(size), [*invariant_set(v, data, data.held), *defining], v.wanted)


def any_contracting_set(data: TerminalData) -> Program:
    """Whether the others can have a solution at all: a small enough set meets any bounds and any cost level."""
    v = data.unknowns()
    return Program(cp.Minimize(trace(v.W)), [*contraction(v, data), at_least(v.W, 1.0)], v.wanted)


def largest_disturbance(data: TerminalData) -> Program:
    """The square of the largest multiple of the disturbance that any set withstands within the bounds, up to 2."""
    assert isinstance(data.decrease, UnderDisturbance)
    v, square = data.unknowns(), cp.Variable()
    magnified = replace(data, decrease=replace(data.decrease, taken=square * data.decrease.taken))
    return Program(cp.Maximize(square), [*invariant_set(v, magnified, NOTHING), square <= 4], v.wanted)


def solver_for(gains: Array | None) -> Callable[..., Feedback]:
    """`solve_op2`, or the same for these gains, which are in the plant's units."""
    return solve_op2 if gains is None else partial(_solve_for_gains, gains)


@dataclass(frozen=True)
class _Closed(TerminalData):
    """The gains are already inside A, R_root and the bounds."""

    def unknowns(self) -> Unknowns:
        return _OnlyW(self)


class _OnlyW(Unknowns):
    def close_the_loop(self, data: TerminalData) -> None:
        G = self.G_bold = self.W_vertex  # with given gains the slack is not needed
        self.Pi, self.SG, self.RK = data.A @ G, data.S_root @ G, data.R_root @ G


def _solve_for_gains(gains: Array, problem: Posed, goal: Goal, *, sigma: float = 1.0, margin: float) -> Feedback:
    K, free, n = problem.scales.gains_in(gains), TerminalData.of(problem, sigma, NOTHING, margin), problem.states
    rows = np.repeat(outer(problem.limited_rows(K)), problem.share.shape[1], axis=0)
    closed = replace(
        _Closed(**vars(free)),
        bounds=Bounds((), None, rows),
        A=flat(problem.loop.closed(K)),
        B=None,
        R_root=flat(problem.loop.R_root @ by_vertex(K)) / np.sqrt(sigma),
    )
    found = problem.solve(STAGE, goal, closed)
    return Feedback(K, symmetric(found["W"]).reshape(len(K), -1, n, n), float(found["objective"]))
