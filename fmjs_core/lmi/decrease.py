"""The decrease condition: a level falls in expectation over the next mode, as in (16), (33) and (50).

The paper's LMIs have one block row per next mode, so their size grows with the number of modes, and is paid again for
every rule. But they see the next modes' matrices W_j only through the harmonic mean (sum_j p_ij W_j^-1)^-1. So each
lemma here has one block row with a matrix below that mean, which takes one small LMI per transition.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..arrays import Array
from .blocks import Constraints, Expr, mix, padded, repeat, schur, symmetric_stack, with_vertices


class Means(NamedTuple):
    """Means over the next mode, as unknowns. Each belongs to the (mode, vertex) that is its `owner`."""

    stack: Expr
    owner: Array
    constraints: Constraints


class Expected(NamedTuple):
    """The same as numbers."""

    means: Array  # [1, mode, ...]
    multipliers: Array | None = None  # for the verifier; known probabilities need none


class Room(NamedTuple):
    """Ellipsoids W[k], inside which the image of the ellipsoid of the mode source[k] must lie."""

    W: Expr
    source: Array
    constraints: Constraints

    def by_vertex(self, vertices: int) -> tuple[Expr, Array]:
        """W repeated for each vertex, and the matching places in a stack over (mode, vertex)."""
        return repeat(self.W, vertices), with_vertices(self.source, vertices)


@dataclass(frozen=True)
class Chain:
    """The transitions that can happen, and the mean over them."""

    edges: tuple[tuple[int, int], ...]
    p: Expr  # [transition, 1, 1]

    @staticmethod
    def of(P: Array, possible: Array) -> "Chain":
        return Chain(tuple((i, j) for i, j in np.argwhere(possible).tolist()), P[possible][:, None, None])

    @property
    def modes(self) -> int:
        return self.edges[-1][0] + 1

    @property
    def ends(self) -> tuple[Array, Array]:
        """The source and the destination of each transition."""
        source, destination = np.array(self.edges).T
        return source, destination

    def mean(self, X: Expr, vertices: int = 1) -> Means:
        """sum_j p_ij X_ij, for a stack over (transition, vertex)."""
        return self.total(cp.multiply(repeat(self.p, vertices), X), vertices)

    def weighted(self, F: Array) -> Array:
        """sqrt(p_ij) F_ij, [transition, vertex, ...]. The `total` of F' X F for these is the mean for those given."""
        return F * np.sqrt(self.p)[..., None]

    def total(self, X: Expr, vertices: int) -> Means:
        owner = with_vertices(self.ends[0], vertices)
        summing = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        return Means(mix(summing, X), np.arange(self.modes * vertices), [])

    def expected(self, X: Array, now: Array, spent: Array | None = None) -> Expected:
        """Of numbers X [mode, next mode, ...], whose mean should leave room for `spent` below `now` [mode, ...]."""
        P = np.zeros((self.modes, self.modes))
        P[self.ends] = self.p.ravel()
        return Expected(np.einsum("ij,ij...->i...", P, X)[None])

    def each_next(self, W: Expr) -> Room:
        source, destination = self.ends
        return Room(W[destination], source, [])

    def harmonic_mean(self, W: Expr) -> Room:
        """For each mode, any matrix Z with sum_j p_ij Z W_j^-1 Z <= Z."""
        source, destination = self.ends
        if len(source) == self.modes:  # each mode has a single next one
            return self.each_next(W)
        Z = symmetric_stack(self.modes, W.shape[1])
        term = cp.Variable((len(source), *W.shape[1:]), symmetric=True)
        terms = self.mean(term)
        constraints = [
            schur(term, Z[source], W[destination]),  # term_ij >= Z_i W_j^-1 Z_i
            cp.PSD(Z[terms.owner] - terms.stack),
            *terms.constraints,
        ]
        return Room(Z, np.arange(self.modes), constraints)


@dataclass(frozen=True)
class Form:
    """How an inequality between one step and the next is handed to the solver. This is the plain way."""

    stretch: int = 1  # the factor by which it magnifies a step

    def step(self, now: Expr, image: Expr, following: Expr) -> cp.Constraint:
        """[[now, *], [image, following]] >= 0."""
        return schur(now, image, following)

    def positive(self, difference: Expr, states: int) -> cp.Constraint:
        """difference >= 0, whose first rows are those of the states."""
        return cp.PSD(difference)


@dataclass(frozen=True)
class MeanSquare:
    """A level falls in expectation, to the share `rho`. Another guarantee replaces this, and no lemma changes."""

    #: The weight of log det M against log det L in OP3. M is where the perturbation can be zero, so it buys
    #: performance, and without a weight it collapses and P grows without bound. Unlike a lower bound on M, a weight
    #: never makes OP3 infeasible or puts a state out of reach.
    core_weight: ClassVar[float] = 1 / 5

    chain: Chain
    rho: Expr
    form: Form = Form()

    def room(self, W: Expr, mean: Room | None = None) -> Room:
        """What the next ellipsoids W allow. `mean` is their harmonic mean, if a lemma has posed that already."""
        return self.chain.harmonic_mean(W) if mean is None else mean

    def target(self, following: Expr, size: int) -> tuple[Expr, Constraints]:
        """What an image with this many rows must fit in, for a room by vertex."""
        return self.rho * padded(following, size), []

    def contraction(self, now: Expr, image: Expr, rooms: list[Room]) -> Constraints:
        """The image fits in each of these rooms."""
        following, defining = self.inside(rooms, self.rho, image.shape[0])
        return [*defining, self.form.step(now, image, following)]

    def inside(self, rooms: list[Room], share: Expr, count: int) -> tuple[Expr, Constraints]:
        """For each of `count` modes and vertices, an ellipsoid inside `share` times every room."""
        constraints = [constraint for room in rooms for constraint in room.constraints]
        vertices, n = count // self.chain.modes, rooms[0].W.shape[1]
        if len(rooms) == 1 and len(rooms[0].source) == self.chain.modes:  # one room each, which can serve itself
            return share * repeat(rooms[0].W, vertices), constraints
        ellipsoid = symmetric_stack(count, n)
        for room in rooms:
            allowed, place = room.by_vertex(vertices)
            constraints.append(self.form.positive(share * allowed - ellipsoid[place], n))
        return ellipsoid, constraints

    def next_form(self, P: Array) -> Array:
        """[transition]: the form by which the next state is judged, from those [mode] of the next modes."""
        mean = self.chain.expected(np.broadcast_to(P, (len(P), *P.shape)), P).means[0]
        return mean[self.chain.ends[0]]
