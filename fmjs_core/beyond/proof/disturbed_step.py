"""The verifier's bound on how far a disturbed step can take an ellipsoid."""

import numpy as np

from fmjs_core.arrays import Array

from ..models.model import Model
from ..support.bisection import bisected, geometric_mean
from .verifier import Cover

BISECTIONS = 60


def furthest_gauge(model: Model, vertices: Cover, law: Array, shape: Array, following: Array) -> Array:
    """[mode, next mode, vertex]: a bound on |following[next mode] x+|, from xi = shape[mode] v for all |v| <= 1.

    It holds under u = law xi, for every disturbance. A transition that cannot happen gets 0.
    """
    source, destination = np.nonzero(model.possible)
    image = following[destination, None] @ vertices.step(model, law)[0][source] @ shape[source, None]
    pushes = vertices.pushes(model)[source] @ following[destination, None].mT
    gauge = np.zeros((*model.possible.shape, len(vertices.labels)))
    gauge[source, destination] = longest(image[:, :, None], pushes).max(axis=2)
    return gauge


def longest(M: Array, b: Array) -> Array:
    """A bound on |M v + b| over |v| <= 1, which is tight by the S-lemma.

    With the singular values s of M, and b along its left singular vectors, the square is at most
    mu (1 + sum_k b_k^2 / (mu - s_k^2)) for every mu above all s_k^2. Bisection looks for the best, and any is sound.
    """
    if not (np.isfinite(M).all() and np.isfinite(b).all()):
        return np.full(b.shape[:-1], np.inf)
    left, s, right = np.linalg.svd(M, full_matrices=False)
    along = left.mT @ b[..., None]
    squares, top = along[..., 0] ** 2, s[..., :1] ** 2
    below_top = top - s**2
    low = 1e-14 * top + 1e-150 + np.zeros_like(squares[..., :1])  # of mu - top
    high = low + np.sqrt(np.sum(squares * s**2, axis=-1, keepdims=True))

    def past_the_best(mu: Array) -> Array:
        return ~(np.sum(squares * s**2 / (mu + below_top) ** 2, axis=-1, keepdims=True) > 1)

    high = bisected(past_the_best, high, low, BISECTIONS, geometric_mean)
    bound = np.sqrt((top + high)[..., 0] * (1 + np.sum(squares / (high + below_top), axis=-1)))
    # The factors are not trusted: the bound grows by how far they are from orthogonal, and by what they leave out.
    skew = [_size(each @ each.mT - np.eye(s.shape[-1])) for each in (left.mT, right)]
    missed = _size(M - left * s[..., None, :] @ right) + _size(b[..., None] - left @ along)
    return np.where((below_top >= 0).all(axis=-1), bound * (1 + skew[0]) * (1 + skew[1]) + missed, np.inf)


def _size(M: Array) -> Array:
    return np.asarray(np.linalg.norm(M, axis=(-2, -1)))
