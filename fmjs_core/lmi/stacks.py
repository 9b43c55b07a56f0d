"""Indices into stacks of matrices, and their linear combinations."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array

Expr = Any  # a cvxpy expression or a NumPy array


def with_vertices(modes: Array, vertices: int) -> Array:
    return (modes[:, None] * vertices + np.arange(vertices)).ravel()


def mix(weights: Expr, M: Expr) -> Expr:
    """Constant linear combinations of the matrices of a stack."""
    return cp.reshape(weights @ cp.reshape(M, (M.shape[0], -1), "C"), (-1, *M.shape[1:]), "C")
