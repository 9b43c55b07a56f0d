"""What a builder takes: vertices, rows and probabilities. This module imports cvxpy only when one is solved."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import PlantError
from ..model.riccati import radius, reference
from ..model.system import JumpSystem, under_gains
from .scales import Scales, admissible_level
from .vertices import Loop, all_pairs

if TYPE_CHECKING:
    from .decrease import MeanSquare
    from .solver import Program

Data = TypeVar("Data")
MARGIN = 1e-3  # of contraction per step, unless the plant is slower than that


@dataclass(frozen=True)
class Problem:
    """Every array is in the coordinates of `scales`."""

    scales: Scales
    loop: Loop
    P: Array  # (2)
    input_gain: Array  # (4) as abs(input_gain * v) <= 1; zero for an input without a bound
    state_rows: Array  # (5) as abs(row z) <= 1
    joint_rows: Array  # abs(row (z, v)) <= 1
    margin: float  # stands for the strict inequalities, and absorbs solver error
    per_rule: bool  # whether each plant rule has its own W, as in the paper
    solver: str
    op3_weight: float | None = field(default=None, kw_only=True)  # in place of the decrease's `core_weight`

    @property
    def states(self) -> int:
        return len(self.scales.T)

    @property
    def gain_by_mode(self) -> Array:
        """[mode, input]: `input_gain`, for each mode."""
        return np.tile(self.input_gain, (len(self.P), 1))

    @property
    def possible(self) -> Array:
        """[mode, next mode]: whether the transition can happen."""
        return self.P > 0

    @property
    def share(self) -> Array:
        """[vertex, W]: the weight of each W of a mode."""
        return self.loop.share if self.per_rule else np.ones((len(self.loop.share), 1))

    def decrease(self, margin: float | None = None) -> "MeanSquare":
        """The condition that a level falls by this margin per step."""
        from .decrease import Chain, MeanSquare

        return MeanSquare(Chain.of(self.P, self.possible), None if margin is None else 1 - margin)

    def solve(self, stage: str, build: Callable[[Data], "Program"], data: Data, **options: Any) -> dict[str, Array]:
        from .solver import solve

        blocks = max(int(self.possible.sum()), self.loop.A[..., 0, 0].size)  # transitions, or modes and vertices
        return solve(stage, self.solver, build, data, blocks * self.states**2, **options)

    def limited_rows(self, gains: Array) -> Array:
        """(4) and (5) under v = gains xi, as rows with abs(row xi) <= 1: [mode, row, xi]."""
        N, size = len(gains), gains.shape[3]
        states = np.tile(self.state_rows @ np.eye(self.states, size), (N, 1, 1))
        inputs = (self.gain_by_mode[:, None, :, None] * gains)[:, :, self.input_gain > 0]
        joint = under_gains(self.joint_rows, gains)
        return np.concatenate([states, inputs.reshape(N, -1, size), joint.reshape(N, -1, size)], axis=1)


def pose(system: JumpSystem, solver: str = "clarabel") -> Problem:
    """Step 1 of Algorithm 1. Unmatched controller rules all face the same LMIs, so one stands for any number."""
    A, B = system.A.mean(axis=1), system.B.mean(axis=1)
    lq, rows = reference(system, A, B), system.Phi / system.x_bound[:, None]
    unit = admissible_level(lq, system, rows)
    if np.isinf(unit):
        raise PlantError("No bound limits the optimal unconstrained control, so no region is the largest.")
    scales = Scales.of(system, lq, unit)
    return Problem(
        scales=scales,
        loop=Loop.of(system, scales, all_pairs(system.rules, 1)),
        P=system.P,
        input_gain=scales.u_scale / system.u_bound,
        state_rows=rows @ scales.T,
        joint_rows=scales.rows_in(system.joint_rows),
        margin=margin_for(1 - radius(A + B @ lq.K, system.P)),
        # Lemma 1 takes the next state's weights to be the same in every next mode, as only memberships are.
        per_rule=system.memberships is not None,
        solver=solver,
    )


def margin_for(gap: float) -> float:
    """For a plant whose level can fall by the share `gap` per step."""
    return min(MARGIN, 0.05 * gap) if gap > 0 else MARGIN
