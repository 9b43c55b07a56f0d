"""The prediction over one period, by the exponential midpoint rule, and how far it can be from the exact path.

The rates f are N x plus a rest, where N has the mean slopes. A substep follows N exactly, and holds the rest at its
value halfway (Hochbruck and Ostermann, 2010). So a linear plant has no error, however fast it is. With N = 0 this is
the plain midpoint rule.
"""

from functools import cached_property

import numpy as np

from fmjs_core.arrays import Array, apply, mode_last

from ...formulas.balls import Ball
from ...formulas.operations import derivative, has_a_kink
from ...formulas.tree import ZERO, Tree
from ...models.sampled import exponentials
from .predictor import ROUNDING, SAFE, Prediction


class Midpoint:
    """`whole` and `half` [mode, state, state] are the integrals of exp(N t) over a substep, and over half of one."""

    def __init__(self, model: Prediction, substeps: int, exact_linear: bool) -> None:
        self.model, self.substeps, self.exact_linear = model, substeps, exact_linear
        n, J = model.states, model.slopes[..., : model.states]
        self.N = exact_linear * model.flows[:, None] * J.middle
        # A constant slope differs from N by rounding alone, which `ROUNDING` covers.
        self._rest = model.flows[:, None] * (J - Ball(self.N)).size.max(axis=0)
        self._rest *= model.varies[:, :n] | (not exact_linear)

        block = np.zeros((model.modes, 2 * n, 2 * n))
        block[:, :n, :n], block[:, :n, n:] = self.N / substeps, np.eye(n) / substeps
        (slices, whole), (_, half) = exponentials(block), exponentials(block / 2)
        self.whole, self.half = whole.middle[:, :n, n:], half.middle[:, :n, n:]
        self._doubt = (whole.radius + half.radius)[:, :n, n:].max(axis=0)
        self._largest = slices.size[..., :n, :n].max(axis=(0, 1))

    def __call__(self, x: Array, u: Array, mode: Array) -> Array:
        """The last axis is the run."""
        model, on = self.model, self.model.flows[:, None]
        others, jumped = np.vstack([u, np.repeat(model.w_centre[:, None], len(mode), axis=1)]), np.empty_like(x)
        N, whole, half = (mode_last(M).take(mode, -1) for M in (self.N, self.whole, self.half))

        def rates(x: Array) -> Array:
            return np.where(on, model.field(np.vstack([x, others]), mode), 0)

        with np.errstate(all="ignore"):
            for i in () if model.flows.all() else np.unique(mode).tolist():
                jumped[:, mode == i] = model.formulas[i](np.vstack([x, others])[:, mode == i])
            for _ in range(self.substeps if model.flows.any() else 0):
                halfway = apply(half, rates(x))
                x = x + apply(whole, rates(x + halfway) - apply(N, halfway))
        return np.where(on, x, jumped)

    @cached_property
    def detour(self) -> Array:
        """[state]: how far the halfway points are from the path."""
        return self._largest @ self._change_of_the_rest / (8 * self.substeps**2)

    @cached_property
    def slip(self) -> Array:
        """[state]: how far the computed prediction, and each point that it visits, can be from the exact one."""
        model, h, largest = self.model, 1 / self.substeps, self._largest
        sizes = model.sizes[: model.states]
        if not model.flows.any():
            return ROUNDING * sizes
        change, N = self._change_of_the_rest, np.abs(self.N).max(axis=0)
        of_the_mean = np.fmin(h**2 / 4 * largest @ change, h**3 / 24 * _times(largest, self._bending + 2 * N @ change))
        speed = np.where(np.isfinite(self._speed), self._speed, model.steepest @ sizes)
        each_step = of_the_mean + h * largest @ self._rest @ self.detour + self._doubt @ speed
        return np.asarray(ROUNDING * sizes + SAFE * self.substeps * model.growth @ each_step)

    @cached_property
    def _speed(self) -> Array:
        return np.asarray(self.model.ranges([[tree] for tree in self._rates]).size.max(axis=(0, 2)))

    @cached_property
    def _change_of_the_rest(self) -> Array:
        """A bound on its derivative along a path."""
        return _times(self._rest, self._speed)

    @cached_property
    def _bending(self) -> Array:
        """Likewise on its second derivative. A rest with a kink has none."""
        model, flowing = self.model, np.flatnonzero(self.model.flows).tolist()
        if has_a_kink(*self._rates):
            return np.full(model.states, np.inf)
        pairs = [[derivative(derivative(tree, j), k) for j in flowing for k in flowing] for tree in self._rates]
        speed = self._speed[flowing]
        curvatures = model.ranges(pairs).size.max(axis=0).reshape(model.states, len(flowing), -1)
        return _times(_times(curvatures, speed), speed) + _times(self._rest, _times(model.steepest, self._speed))

    @property
    def _rates(self) -> list[Tree]:
        return [tree if own else ZERO for tree, own in zip(self.model.field.merged, self.model.flows)]


def _times(M: Array, x: Array) -> Array:
    """M x for bounds that may be infinite. Such a one times 0 is 0."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where((M > 0) & (x > 0), M * x, 0).sum(axis=-1))
