"""Means over the next mode when the probabilities are uncertain. Each is linear in them, so corners suffice."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from fmjs_core.arrays import Array, symmetric
from fmjs_core.lmi.blocks import Constraints, Expr, flat, mix, with_vertices
from fmjs_core.lmi.decrease import Chain, Expected, Means
from fmjs_core.lmi.solver import run

from ..plant.transitions import Transitions
from ..support.progress import report_stage

STAGE = "The worst mean over the intervals"


Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class UncertainChain(Chain):
    """Every mean of one (mode, vertex) is below a convex blend of the matrices that are given for it.

    The fields are a plant's `Transitions` as plain numbers, which can name a compiled problem.
    """

    low: Rows
    high: Rows
    corners: tuple[Rows, ...] | None
    solver: str

    @staticmethod
    def around(transitions: Transitions, solver: str) -> "UncertainChain":
        low, high = _rows(transitions.low), _rows(transitions.high)
        corners = None if transitions.corners is None else tuple(map(_rows, transitions.corners))
        return UncertainChain(Chain.of(transitions.high, transitions.possible).edges, None, low, high, corners, solver)

    def mean(self, X: Expr, vertices: int = 1) -> Means:
        return self.total(X, vertices)

    def weighted(self, F: Array) -> Array:
        return F

    def total(self, X: Expr, vertices: int) -> Means:
        source, destination = self.ends
        if self.corners is None:
            low, high = (np.array(bound)[source, destination] for bound in (self.low, self.high))
            bound = by_duality(X, source, low, high, vertices)
            return Means(bound.mean, np.arange(self.modes * vertices), bound.constraints)
        distinct = dict.fromkeys((i, row) for i, own in enumerate(self.corners) for row in own)
        modes, rows = map(np.array, zip(*distinct))
        weights = rows[:, destination] * (modes[:, None] == source)
        return Means(_mixed(weights, X, vertices), with_vertices(modes, vertices), [])

    def expected(self, X: Array, now: Array, spent: Array | None = None) -> Expected:
        """For intervals with too many corners to list, the multipliers prove the bound; see `worst_means`."""
        if self.corners is not None:
            return Expected(np.einsum("icj,ij...->ci...", np.array(self.corners), X))
        # Where `now` is the identity. The problem's coordinates are triangular, so these are the verifier's too.
        low, high, identity = np.array(self.low), np.array(self.high), np.eye(X.shape[-1])
        factor = np.linalg.cholesky(symmetric(np.broadcast_to(now, X[:, 0].shape)))
        whiten = np.linalg.inv(factor)
        X = symmetric(whiten[:, None] @ X @ whiten[:, None].mT)
        spent = identity if spent is None else symmetric(whiten @ spent @ whiten.mT)
        spent = spent / (np.linalg.norm(spent, axis=(-2, -1), keepdims=True) + 1e-300) + 1e-5 * identity
        spent = np.broadcast_to(spent, whiten.shape)
        by_mode = [
            best_multipliers(own.reshape(len(own), -1, *identity.shape), flat(spent[i]), low[i], high[i], self.solver)
            for i, own in enumerate(X)
        ]
        found = np.reshape(by_mode, (len(X), -1, *X.shape[2:]))
        pivot, excess = found[:, :1], found[:, 1:]
        shortfall = -np.minimum(np.linalg.eigvalsh(excess), np.linalg.eigvalsh(excess - X + pivot))[..., :1, None]
        excess += np.maximum(shortfall, 0) * identity
        mean = pivot[:, 0] + np.einsum("ij,ij...->i...", low, X - pivot)
        mean += np.einsum("ij,ij...->i...", high - low, excess)
        return Expected((factor @ mean @ factor.mT)[None], found)


def _rows(M: Array) -> Rows:
    return tuple(map(tuple, M.tolist()))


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
    report_stage(STAGE)
    run(STAGE, solver, cp.Problem(cp.Maximize(cp.sum(multiple)), [*bound.constraints, fits]), canon_backend="COO")
    excess = np.zeros_like(X)
    excess[possible] = bound.excess.value.reshape(-1, cases, size, size)
    return np.concatenate([bound.pivot.value[None], excess])


def _mixed(weights: Array, X: Any, vertices: int) -> Any:
    """Linear combinations of a stack over (column of the weights, vertex), one for each (row, vertex)."""
    each_vertex = sparse.csr_array(sparse.kron(sparse.csr_array(weights.astype(float)), sparse.eye(vertices)))
    return mix(each_vertex, X)
