"""A bound on the next gauge that is one norm, of a vector that is affine in the state and the input.

Let the error in the next state a be sum_b d[a, b] z[b], with z = (x, u, 1) and abs(d) <= spread. For any multipliers
above 0 whose row sums leave W - diag(sums) positive definite, Cauchy and Schwarz give

    next gauge^2 <= y' (W - diag(sums))^-1 y + sum_ab spread[a, b]^2 / multipliers[a, b] z[b]^2,    y = centre (x, u).
"""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from .varying import Varying


class NextGauge(NamedTuple):
    """In each case it is at most the length of a x + b u + push. The arrays are [reading, case, entry, ...]."""

    a: Array
    b: Array
    push: Array
    conditioning: float  # of the matrices that were inverted, which bounds the effect of rounding

    @staticmethod
    def of(varying: Varying, W: Array, multipliers: Array) -> "NextGauge":
        """The `multipliers` are [reading, case, state, state and input and push]."""
        n, modes = len(W), varying.model.true_modes()
        spread = np.concatenate([varying.spread, varying.push[..., None]], axis=2)[modes]
        weights = np.sqrt(((spread / np.sqrt(multipliers)) ** 2).sum(axis=2))
        room, sizes = W - multipliers.sum(axis=3)[..., None] * np.eye(n), np.sqrt(np.diag(W))
        scaled = room / sizes / sizes[:, None]
        certain = np.linalg.solve(np.linalg.cholesky(scaled), varying.centre[modes] / sizes[:, None])
        whole = np.concatenate(
            [np.pad(certain, [(0, 0)] * 3 + [(0, 1)]), weights[..., None] * np.eye(weights.shape[2])], axis=2
        )
        conditioning = n / np.linalg.eigvalsh(scaled).min()
        return NextGauge(whole[..., :n], whole[..., n:-1], whole[..., -1], float(conditioning))

    def under(self, K: Array, factor: Array) -> tuple[Array, Array]:
        """[reading, case]: with u = K x, the gauge g of x = factor w leads to hypot(first g, second) at most."""
        loop = (self.a + self.b @ K) @ factor
        return np.linalg.norm(loop, 2, axis=(2, 3)), np.linalg.norm(self.push, axis=2)
