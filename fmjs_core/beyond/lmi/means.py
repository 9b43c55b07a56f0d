"""Means over the next mode when the probabilities are uncertain. Each is linear in them, so corners suffice."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from fmjs_core.arrays import Array
from fmjs_core.lmi.solver import Constraints, run
from fmjs_core.lmi.stacks import mix, with_vertices

from ..model.transitions import Transitions

STAGE = "The worst mean over the intervals"


class Means(NamedTuple):
    """Every mean of one (mode, vertex) is below a convex blend of the matrices whose `owner` is that one's."""

    stack: Any
    owner: Array
    constraints: Constraints


@dataclass(frozen=True)
class Spread:
    """A plant's `Transitions` as plain numbers, which can name a compiled problem."""

    low: tuple[tuple[float, ...], ...]
    high: tuple[tuple[float, ...], ...]
    corners: tuple[tuple[int, tuple[float, ...]], ...] | None  # (mode, row of P)

    @staticmethod
    def of(transitions: Transitions) -> "Spread":
        low, high = (tuple(map(tuple, bound.tolist())) for bound in (transitions.low, transitions.high))
        if transitions.corners is None:
            return Spread(low, high, None)
        rows = ((i, tuple(row)) for i, own in enumerate(transitions.corners.tolist()) for row in own)
        return Spread(low, high, tuple(dict.fromkeys(rows)))

    def means(self, X: Any, vertices: int) -> Means:
        """Of a stack X over (possible transition, vertex)."""
        low, high = np.array(self.low), np.array(self.high)
        source, destination = np.nonzero(high)
        if self.corners is None:
            bound = by_duality(X, source, low[high > 0], high[high > 0], vertices)
            return Means(bound.mean, np.arange(len(low) * vertices), bound.constraints)
        modes, rows = map(np.array, zip(*self.corners))
        weights = rows[:, destination] * (modes[:, None] == source)
        return Means(_mixed(weights, X, vertices), with_vertices(modes, vertices), [])


class Dual(NamedTuple):
    mean: Any
    pivot: Any
    excess: Any
    constraints: Constraints


def by_duality(X: Any, source: Array, low: Array, high: Array, vertices: int) -> Dual:
    """A bound on sum_j p_j X_j for all p within its intervals, with two small LMIs per transition.

    As p sums to 1, that mean is pivot + sum_j p_j (X_j - pivot) for any pivot. And each p_j (X_j - pivot) is at most
    low_j (X_j - pivot) + (high_j - low_j) excess_j, if excess_j is above both X_j - pivot and 0.
    """
    leaving = np.arange(source.max() + 1)[:, None] == source
    pivot = cp.Variable((len(leaving) * vertices, *X.shape[1:]), symmetric=True)
    excess = cp.Variable(X.shape, symmetric=True)
    above_pivot = X - _mixed(leaving.T, pivot, vertices)
    mean = pivot + _mixed(leaving * low, above_pivot, vertices) + _mixed(leaving * (high - low), excess, vertices)
    return Dual(mean, pivot, excess, [cp.PSD(excess), cp.PSD(excess - above_pivot)])


def best_multipliers(X: Array, spent: Array, low: Array, high: Array, solver: str) -> Array:
    """The pivot and then the excesses, [1 + next mode, case], for one mode's X [next mode, case].

    They leave room below the identity for the largest multiple of `spent` [case].
    """
    possible, (cases, size, _) = high > 0, spent.shape
    given = cp.Constant(X[possible].reshape(-1, size, size))
    bound, multiple = (
        by_duality(given, np.zeros(possible.sum(), int), low[possible], high[possible], cases),
        cp.Variable((cases, 1, 1)),
    )
    fits = cp.PSD(np.eye(size) - bound.mean - cp.multiply(multiple, spent))
    run(STAGE, solver, cp.Problem(cp.Maximize(cp.sum(multiple)), [*bound.constraints, fits]), canon_backend="COO")
    excess = np.zeros_like(X)
    excess[possible] = bound.excess.value.reshape(-1, cases, size, size)
    return np.concatenate([bound.pivot.value[None], excess])


def _mixed(weights: Array, X: Any, vertices: int) -> Any:
    """Linear combinations of a stack over (column of the weights, vertex), one for each (row, vertex)."""
    each_vertex = sparse.csr_array(sparse.kron(sparse.csr_array(weights.astype(float)), sparse.eye(vertices)))
    return mix(each_vertex, X)
