"""The pieces that the LMIs share. Every expression is a stack of matrices, so one line states one LMI
for all modes and rules."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.fft import dct

from fmjs_core.beyond.lmi.means import Means, Spread
from fmjs_core.beyond.lmi.problem import Problem

from ..arrays import Array
from .stacks import Expr, mix, with_vertices


@dataclass(frozen=True)
class Chain:
    """The transitions that can happen, and how a set must be kept across them."""

    modes: int
    edges: tuple[tuple[int, int], ...]
    guarantee: str
    stretch: int  # see `one_step`
    spread: Spread | None  # of the probabilities, if they are uncertain

    @staticmethod
    def of(problem: Problem) -> "Chain":
        plant, stretch = problem.plant, problem.stretch if problem.rescaled else 1
        edges = tuple((i, j) for i, j in np.argwhere(plant.possible).tolist())
        spread = None if plant.transitions.known else Spread.of(plant.transitions)
        return Chain(plant.modes, edges, problem.guarantee, stretch, spread)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The source and the destination of each transition."""
        source, destination = np.array(self.edges).T
        return source, destination

    def leaving(self, vertices: int = 1) -> sparse.csr_array:
        """The matrix that sums a stack over (transition, vertex) into one over (source mode, vertex)."""
        index = with_vertices(self.ends[0], vertices)
        return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))))


def probabilities(problem: Problem) -> Array:
    """[transition, 1, 1], in the order of `Chain.edges`."""
    return problem.plant.P[problem.plant.possible][:, None, None]


def means(chain: Chain, p: Expr, X: Expr, vertices: int = 1) -> Means:
    """sum_j p_ij X_ij for a stack over (transition, vertex): the one place where uncertain probabilities enter.

    With `p` None, known probabilities are already inside X.
    """
    if chain.spread is not None:
        return chain.spread.means(X, vertices)
    weighted = X if p is None else cp.multiply(repeat(p, vertices), X)
    return Means(mix(chain.leaving(vertices), weighted), np.arange(chain.modes * vertices), [])


@dataclass(frozen=True)
class Room:
    """Ellipsoids W[k] inside which the image of mode source[k]'s ellipsoid must lie."""

    W: Expr
    source: Array
    constraints: list[cp.Constraint]

    def pairs(self, vertices: int) -> tuple[Expr, Array]:
        """W repeated for each vertex, and the matching indices into a stack over (mode, vertex)."""
        return repeat(self.W, vertices), with_vertices(self.source, vertices)


def on_average(chain: Chain, p: Expr, W: Expr) -> Room:
    """The mean-square room: any matrix below the harmonic mean (sum_j p_ij W_j^-1)^-1.

    The paper's LMIs have one block row per next mode, so their size grows with the number of modes and
    is paid again for every rule. They see the next modes only through this mean, which takes one small
    LMI per transition, whatever the number of rules.
    """
    source, destination = chain.ends
    if len(source) == chain.modes:
        return on_every_path(chain, W)
    mean = symmetric_stack(chain.modes, W.shape[1])
    part = cp.Variable((len(source), *W.shape[1:]), symmetric=True)
    parts = means(chain, p, part)
    constraints = [
        schur(part, mean[source], W[destination]),  # part_ij >= mean_i W_j^-1 mean_i
        cp.PSD(mean[parts.owner] - parts.stack),
        *parts.constraints,
    ]
    return Room(mean, np.arange(chain.modes), constraints)


def on_every_path(chain: Chain, W: Expr) -> Room:
    """The every-path room: the ellipsoid of each possible next mode."""
    source, destination = chain.ends
    return Room(W[destination], source, [])


def room(chain: Chain, p: Expr, W: Expr) -> Room:
    """The room that the chain's guarantee asks for: the one place where the two guarantees differ."""
    return on_average(chain, p, W) if chain.guarantee == "mean-square" else on_every_path(chain, W)


def symmetric_stack(count: int, size: int) -> Expr:
    """Symmetric matrices that many LMIs share, as combinations of a dense basis.

    The solver's sparse factorisation eliminates first whatever touches the fewest rows. A plain entry of a
    shared matrix touches few, and eliminating it fuses all the LMIs that use it into one dense block. In a
    dense basis the shared unknowns come last, and each LMI stays a block of its own.
    """
    if size <= 2:  # such blocks are too small for it to matter
        return cp.Variable((count, size, size), symmetric=True)
    row, column = np.tril_indices(size)
    basis = np.zeros((len(row), size, size))
    basis[:, row, column] = basis[:, column, row] = dct(np.eye(len(row)), type=4, norm="ortho")
    return cp.reshape(cp.Variable((count, len(row))) @ basis.reshape(len(row), -1), (count, size, size), "C")


def transpose(M: Expr) -> Expr:
    return cp.swapaxes(M, 1, 2)


def trace(M: Expr) -> Expr:
    """Summed over the stack."""
    return cp.sum(cp.multiply(M, np.eye(M.shape[1])))


def repeat(M: Expr, times: int) -> Expr:
    return M if times == 1 else M[np.repeat(np.arange(M.shape[0]), times)]


def block(corner: Expr, below: Expr, rest: Expr) -> Expr:
    """[[corner, below'], [below, rest]]."""
    return cp.concatenate([cp.concatenate([corner, transpose(below)], 2), cp.concatenate([below, rest], 2)], 1)


def schur(corner: Expr, below: Expr, rest: Expr) -> cp.Constraint:
    """corner >= below' rest^-1 below, by the Schur complement."""
    return cp.PSD(block(corner, below, rest))


def one_step(chain: Chain, now: Expr, image: Expr, following: Expr) -> cp.Constraint:
    """`schur`, for blocks that a short sampling period makes nearly equal.

    Their differences decide the LMI, and may be as small as the solver's tolerance. This congruence subtracts the
    first block row from the second and magnifies what is left, as the delta operator does.
    """
    if chain.stretch == 1:
        return schur(now, image, following)
    n, size = now.shape[1], now.shape[1] + following.shape[1]
    T = np.eye(size)
    T[n : 2 * n, : 2 * n] = chain.stretch * np.hstack([-np.eye(n), np.eye(n)])
    return cp.PSD(T @ block(now, image, following) @ T.T)


def margin_of(chain: Chain, difference: Expr, states: int) -> cp.Constraint:
    """difference >= 0, with its first rows and columns magnified as in `one_step`."""
    scale = np.where(np.arange(difference.shape[1]) < states, chain.stretch, 1.0)
    # Entry by entry, since cvxpy takes up to a minute to compile the same product of matrices with parameters.
    return cp.PSD(difference if chain.stretch == 1 else cp.multiply(np.outer(scale, scale), difference))


def padded(W: Expr, size: int, value: Expr = 1.0) -> Expr:
    """diag(W, value I), of the given size."""
    count, n, _ = W.shape
    if size == n:
        return W
    return block(W, np.zeros((count, size - n, n)), value * np.tile(np.eye(size - n), (count, 1, 1)))


def holds(W: Expr, x: Expr) -> cp.Constraint:
    """x' W^-1 x <= 1 for a stack of one matrix."""
    return schur(np.ones((1, 1, 1)), cp.reshape(x, (1, -1, 1), "C"), W)


def contains(W: Expr, floor: Expr) -> list[cp.Constraint]:
    """Each ellipsoid contains its own of another stack, if there is one."""
    return [] if floor is None else [cp.PSD(W - floor)]


def outer(rows: Array) -> Array:
    """[..., row, size] as the flattened outer products that `peaks` takes."""
    return (rows[..., :, None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)


def peaks(outers: Expr, W: Expr) -> Expr:
    """row W row', the squared peak of each row over each ellipsoid: [matrix, row, 1]."""
    return outers @ cp.reshape(W, (W.shape[0], -1, 1), "C")


def volume(*stacks: Expr) -> tuple[Expr, list[cp.Constraint]]:
    """The geometric mean of the eigenvalues of stacks of matrices, and the constraints that define it.

    It has the maximiser of the sum of log det, but needs only second-order cones: Clarabel can fail when
    exponential cones meet semidefinite ones.
    """
    constraints, diagonals = [], []
    for W in stacks:
        count, n, _ = W.shape
        row, column = np.tril_indices(n)
        entries = cp.Variable((count, len(row)))
        place = np.eye(n * n)[row * n + column]
        triangle = cp.reshape(entries @ place, W.shape, "C")
        diagonal = cp.reshape(entries @ (place * (row == column)[:, None]), W.shape, "C")
        constraints.append(schur(diagonal, triangle, W))
        diagonals.append(cp.vec(entries[:, row == column], "C"))
    mean = cp.Variable(1)
    leaves = cp.hstack(diagonals)
    spare = max(2, 1 << (leaves.size - 1).bit_length()) - leaves.size
    level = cp.hstack([leaves, mean[np.zeros(spare, int)]]) if spare else leaves
    while level.size > 1:  # parent^2 <= left * right
        left, right = level[0::2], level[1::2]
        level = mean if level.size == 2 else cp.Variable(level.size // 2)
        constraints.append(cp.SOC(left + right, cp.vstack([2 * level, left - right])))
    return mean[0], constraints
