"""The built-in input of the cells: a correction to the Riccati law, by dynamic programming within the region.

It needs no proof, since the filter carries the guarantee. Only the cost's excess over the Riccati cost x'Xx is
interpolated, because interpolating a convex function overestimates it.
"""

from functools import reduce
from itertools import product
from operator import add

import numpy as np

from fmjs_core.arrays import Array, apply, quadratic

from ...models.model import Model
from ...support.budget import count as count_work
from ...support.grids import interpolation, nearest_inside
from ...support.progress import report_stage
from ..nominal_inputs import optimum
from .grid import OUT, Images

NODES = {1: 257, 2: 97, 3: 21}  # along each state
TRIED = {1: 21, 2: 7}  # values of each input
OF_A_CHOICE = 4e-4  # the work for each state of a node, under each input
ROUNDS, SWEEPS = 25, 20  # improvements of the policy, and sweeps that evaluate it in between


def correction(model: Model, images: Images, gain: Array) -> Array:
    """[mode, *nodes, input]: the best input less gain[mode] x."""
    count = NODES[model.states] if model.modes <= 8 else NODES[model.states] // 4 * 2 + 1
    shape = (count,) * model.states
    nodes = np.array(np.meshgrid(*images.grid.node_axes(count), indexing="ij")).reshape(model.states, -1)
    count_work(OF_A_CHOICE * model.modes * nodes.size * TRIED[model.inputs] ** model.inputs)
    X = optimum(model, model.at_origin()).X
    modes = [_Choices(model, images, X, i, nodes, shape) for i in range(model.modes)]
    excess, scale = np.zeros((model.modes, nodes.shape[1])), quadratic(X[:, None], nodes.T).max()
    for turn in range(ROUNDS):
        report_stage(f"policy round {turn + 1}")
        before, steps = excess.copy(), [mode.improve(row @ excess) for mode, row in zip(modes, model.P)]
        for _ in range(SWEEPS):
            for i, (stage, move) in enumerate(steps):
                excess[i] = np.minimum(stage + move @ (model.P[i] @ excess), 1e3 * scale)[modes[i].nearest]
        if np.abs(excess - before).max() < 1e-5 * scale:
            break
    found = [(mode.best - gain[i] @ mode.x)[:, mode.nearest].T for i, mode in enumerate(modes)]
    return np.array(found, np.float32).reshape(model.modes, *shape, model.inputs)


class _Choices:
    """One mode's nodes that can stay in the region, and the inputs to try there. Other nodes copy the nearest."""

    def __init__(self, model: Model, images: Images, X: Array, i: int, nodes: Array, shape: tuple[int, ...]) -> None:
        theta = (
            np.tile(model.at_origin()[:, None], nodes.shape[1])
            if model.memberships is None
            else model.memberships(nodes)
        )
        theta = np.nan_to_num(theta)
        share = model.candidate_modes.share[i]
        drift, push = images.motion(i, nodes, theta)  # below, v is the candidate
        Y = np.tensordot(model.P[i], X, 1)
        low, high = np.clip(images.input_range, *images.model.input_ranges[:, i])[..., None]
        # The inputs tried crowd around the one that is best for the Riccati cost, and reach the bounds.
        curvature = model.R[i] + np.einsum("v,vabk,ac,vcdk->kbd", share, push, Y, push)
        slope = np.einsum("v,vabk,ac,vck->kb", share, push, Y, drift)
        best = -np.linalg.solve(curvature, slope[..., None])[..., 0].T
        best = np.clip(best, low, high)
        spread = np.array(list(product(np.linspace(-1, 1, TRIED[model.inputs]) ** 3, repeat=model.inputs)))[..., None]
        u = best + spread * np.where(spread > 0, high - best, best - low)  # [choice, input, node]
        steps = images.steps(i, nodes, theta)
        safe = np.array([images.reached(i, steps, each) < OUT for each in u])
        origin = ~nodes.any(axis=0)
        safe[:, origin], u[..., origin] = True, 0
        kept = safe.any(axis=0)
        self.nearest = (np.cumsum(kept) - 1)[nearest_inside(np.reshape(kept, shape))]
        self.x, self.u = nodes[:, kept], u[..., kept]
        after = np.stack([drift[..., kept] + apply(push[..., kept], each) for each in self.u], axis=1)
        cost = quadratic(model.S[i] - X[i], self.x.T) + quadratic(model.R[i], self.u.mT)
        self._stage = np.where(safe[:, kept], cost + np.tensordot(share, quadratic(Y, after.mT), 1), np.inf)
        axes = list(images.grid.node_axes(shape[0]))
        self._moves = reduce(add, (part * interpolation(axes, np.hstack(list(own))) for part, own in zip(share, after)))
        self.best = self.u[0]

    def improve(self, expected: Array) -> tuple[Array, Array]:
        """Take the best inputs for this expected excess. Returns their stage costs and their interpolation matrix."""
        nodes = np.arange(self.x.shape[1])
        chosen = (self._stage + (self._moves @ expected).reshape(self._stage.shape)).argmin(axis=0)
        self.best = self.u[chosen, :, nodes].T
        return self._stage[chosen, nodes], self._moves[chosen * len(nodes) + nodes]
