"""OP5, solved exactly: minimise xi' Psi xi over eta, subject to xi' P xi <= 1.

Put eta = centre x + basis y, where the basis turns P's eta block into I and Psi's into diag(d). Then OP5 is

    minimise sum_k d_k y_k^2 + 2 g_k y_k  subject to  |y| <= r,    g = slope x,  r^2 = 1 - level(x),

with the solution y_k = -g_k / (d_k + mu), for mu = 0 or else the root of 1/|y| = 1/r. That function of mu is
concave, so Newton's method rises to the root from any lower bound without overshooting (More and Sorensen,
1983). A last rescaling makes y feasible whatever the rounding. The same steps appear three times, for one
state, for a batch and in C, since each form is an order of magnitude faster than the others at its job.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from ..arrays import Array, total

ITERATIONS = 50
CONVERGED = 1 + 1e-12  # |y| / r at which Newton's method stops


@dataclass(frozen=True)
class Kernel:
    """All of OP5 that does not depend on the state. The first axis is the mode."""

    level: Array  # level(x) = |level x|^2, the least xi' P xi over eta
    centre: Array  # the eta that attains it
    basis: Array
    slope: Array
    d: Array

    @staticmethod
    def of(P: Array, Psi: Array, states: int) -> "Kernel":
        q = P.shape[-1] - states
        eta_first = np.roll(np.arange(states + q), -states)
        R = np.linalg.cholesky(P[:, eta_first][:, :, eta_first]).mT
        whiten = np.linalg.inv(R[:, :q, :q])
        centre = -whiten @ R[:, :q, q:]
        # Singular values of the factors keep twice the digits that eigenvalues of the products would.
        _, singular, rotation = np.linalg.svd(np.linalg.cholesky(Psi[:, states:, states:]).mT @ whiten)
        basis, d = whiten @ rotation.mT, singular**2
        slope = d[:, :, None] * (rotation @ -R[:, :q, q:]) + basis.mT @ Psi[:, states:, :states]
        return Kernel(R[:, q:, q:], centre, basis, slope / d[:, :1, None], d / d[:, :1])

    def levels(self, x: Array, mode: int) -> Array:
        """At states [state, point]. OP5 has a solution where this is at most 1."""
        return np.sum((self.level[mode] @ x) ** 2, axis=0)

    def eta(self, x: Array, mode: int) -> Array:
        """OP5's solution. Outside the region, the eta of least level."""
        r = np.sqrt(max(1 - np.sum((self.level[mode] @ x) ** 2), 0))
        y = solve_one((self.slope[mode] @ x).tolist(), self.d[mode].tolist(), float(r))
        return self.centre[mode] @ x + self.basis[mode] @ y


def solve_one(g: list[float], d: list[float], r: float) -> list[float]:
    """y for one state, in plain floats: at this size NumPy's overhead would exceed the arithmetic."""
    if r <= 0:
        return [0.0] * len(g)
    terms, mu = list(zip(g, d)), 0.0
    for gk, dk in terms:
        bound = abs(gk) / r - dk
        if bound > mu:
            mu = bound
    for _ in range(ITERATIONS):
        square = curvature = 0.0
        for gk, dk in terms:
            shifted = dk + mu
            yk = gk / shifted
            yk *= yk
            square += yk
            curvature += yk / shifted
        ratio = square**0.5 / r
        if ratio <= CONVERGED:
            break
        mu += (ratio - 1) * square / curvature
    else:
        ratio = hypot(*(gk / (dk + mu) for gk, dk in terms)) / r
    scale = -1 / ratio if ratio > 1 else -1.0
    return [scale * gk / (dk + mu) for gk, dk in terms]


def solve_many(g: Array, d: Array, r: Array) -> Array:
    """y [eta, run] for a batch. Each run stops on its own test, so it does not depend on the others."""
    open_set = r > 0
    g, r = np.where(open_set, g, 0.0), np.where(open_set, r, 1.0)
    mu = np.maximum((np.abs(g) / r - d).max(axis=0), 0)
    for _ in range(ITERATIONS):
        shifted = d + mu
        y = g / shifted
        squares = y * y
        square = total(squares)
        ratio = np.sqrt(square) / r
        moving = ratio > CONVERGED
        if not moving.any():
            break
        mu += np.divide((ratio - 1) * square, total(squares / shifted), out=np.zeros_like(mu), where=moving)
    return y / -np.maximum(ratio, 1)
