"""The pieces that the LMIs share. Every expression is a stack of matrices, so one line serves all modes and rules."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.fft import dct

from ..arrays import Array

Expr = Any  # a cvxpy expression or a NumPy array
Constraints = list[cp.Constraint]


def with_vertices(modes: Array, vertices: int) -> Array:
    """The places of these modes' matrices in a stack over (mode, vertex)."""
    return (modes[:, None] * vertices + np.arange(vertices)).ravel()


def mix(weights: Expr, M: Expr) -> Expr:
    """Constant linear combinations of the matrices of a stack."""
    return cp.reshape(weights @ cp.reshape(M, (M.shape[0], -1), "C"), (-1, *M.shape[1:]), "C")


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


def flat(M: Array) -> Array:
    """[mode, vertex, row, column] as a stack."""
    return M.reshape(-1, *M.shape[-2:])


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


def padded(W: Expr, size: int, value: Expr = 1.0) -> Expr:
    """diag(W, value I), of the given size."""
    count, n, _ = W.shape
    if size == n:
        return W
    return block(W, np.zeros((count, size - n, n)), value * np.tile(np.eye(size - n), (count, 1, 1)))


def outer(rows: Array) -> Array:
    """[..., row, size] as the flattened outer products that `peaks` takes."""
    return (rows[..., :, None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)


def peaks(outers: Expr, W: Expr) -> Expr:
    """row W row', the squared peak of each row over each ellipsoid: [matrix, row, 1]."""
    return outers @ cp.reshape(W, (W.shape[0], -1, 1), "C")


def volume(W: Expr) -> tuple[Expr, Constraints]:
    """The geometric mean of the eigenvalues of a stack, and the constraints that define it.

    It has the maximiser of the sum of log det, but needs only second-order cones: Clarabel can fail when
    exponential cones meet semidefinite ones.
    """
    count, n, _ = W.shape
    row, column = np.tril_indices(n)
    entries = cp.Variable((count, len(row)))
    place = np.eye(n * n)[row * n + column]
    triangle = cp.reshape(entries @ place, W.shape, "C")
    diagonal = cp.reshape(entries @ (place * (row == column)[:, None]), W.shape, "C")
    constraints = [schur(diagonal, triangle, W)]  # so det W is at least the product of that diagonal
    mean = cp.Variable(1)
    leaves = cp.vec(entries[:, row == column], "C")
    spare = max(2, 1 << (leaves.size - 1).bit_length()) - leaves.size
    level = cp.hstack([leaves, mean[np.zeros(spare, int)]]) if spare else leaves
    while level.size > 1:  # parent^2 <= left * right
        left, right = level[0::2], level[1::2]
        level = mean if level.size == 2 else cp.Variable(level.size // 2)
        constraints.append(cp.SOC(left + right, cp.vstack([2 * level, left - right])))
    return mean[0], constraints
