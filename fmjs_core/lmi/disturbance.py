"""A bounded disturbance, by the S-procedure.

For any share 0 < a < 1, the sum of the ellipsoids with the matrices X and N lies in that of X / (1 - a) + N / a. So an
image X that fits in (1 - a) (W - N / a) leaves room in W for every push in N. The best a is about the push's size
beside the set's, and so differs between the modes and the vertices.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit

from ..arrays import Array
from .blocks import Chain, Expr, block, with_vertices
from .loop import Loop
from .solver import Constraints, run

STAGE = "The set that runs end in"
SMALLEST = 1e-4  # of that set beside the region


class Pushes(NamedTuple):
    """The data of `room_left`."""

    kept: Expr  # (1 - a) rho: [transition * vertex, 1, 1]
    pushed: Expr  # (1 - a) / a times the outer product of each push: [extreme * mode * vertex, state, state]

    @staticmethod
    def of(chain: Chain, loop: Loop, multiplier: float | None, rho: float) -> "Pushes":
        """`multiplier` is log(a / (1 - a)) for the largest push. With None, there is no disturbance."""
        if multiplier is None:
            return Pushes(None, None)
        _, vertices, _, n = loop.pushes.shape
        size = np.linalg.norm(loop.pushes, axis=3).max(axis=2)
        log_odds = multiplier + np.log(np.maximum(size / size.max(), 1e-6))
        scaled = np.moveaxis(loop.pushes * np.exp(-log_odds / 2)[..., None, None], 2, 0).reshape(-1, n)
        kept = rho * expit(-log_odds).ravel()[with_vertices(chain.ends[0], vertices)]
        return Pushes(kept[:, None, None], scaled[:, :, None] * scaled[:, None, :])


def room_left(chain: Chain, following: Expr, kept: Expr, pushed: Expr) -> tuple[Expr, Constraints]:
    """What the disturbance leaves of the next ellipsoids, [transition * vertex], and the constraints that define it."""
    vertices = following.shape[0] // len(chain.edges)
    cases, index = chain.modes * vertices, with_vertices(chain.ends[0], vertices)
    if pushed.shape[0] == cases:
        return cp.multiply(kept, following) - pushed[index], []
    around_all = cp.Variable((cases, *pushed.shape[1:]), symmetric=True)
    holding = cp.PSD(around_all[np.arange(pushed.shape[0]) % cases] - pushed)
    return cp.multiply(kept, following) - around_all[index], [holding]


def least_final_scale(
    A: Array, B: Array, pushes: Array, source: Array, input_gain: Array, rho: float, solver: str
) -> tuple[float, Array]:
    """The least c for which gains [mode, input, state] keep c times the unit ball invariant, and those gains.

    In each case the next state is A x + B u + push, from the mode `source`. The ball is fixed, so the S-procedure is
    convex in its multipliers too.
    """
    count, n, inputs = B.shape
    K, inverse, share = cp.Variable((source.max() + 1, inputs, n)), cp.Variable(), cp.Variable((count, 1, 1))
    identity = np.tile(np.eye(n), (count, 1, 1))
    now = block(cp.multiply(1 - share, identity), np.zeros((count, 1, n)), share)
    image = cp.concatenate([A + B @ K[source], inverse * pushes[:, :, None]], 2)
    constraints = [cp.PSD(block(now, image, rho * identity)), inverse <= 1 / SMALLEST]
    if len(bounded := np.flatnonzero(input_gain)):
        rows = cp.reshape(cp.multiply(input_gain[bounded, None], K[:, bounded.tolist()]), (-1, n), "C")
        constraints.append(cp.norm(rows, 2, axis=1) <= (1 - 1e-5) * inverse)
    run(STAGE, solver, cp.Problem(cp.Maximize(inverse), constraints), canon_backend="COO")
    return 1 / float(inverse.value), np.array(K.value)
