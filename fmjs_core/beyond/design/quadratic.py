"""Designs with a quadratic terminal set: what DPO-MPC, EMPC and online MPC have in common."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fmjs_core.algorithms import solution
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ..models.convex_sets import ConvexSet, Ellipsoid
from .design import Design, length
from .verifier import terminal_checks


class Terminal(solution.Terminal):
    """With its sets as the proofs take them."""

    def sets(self, mode: int) -> list[ConvexSet]:
        return [Ellipsoid.of(P / self.sigma) for P in self.P[mode]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuadraticDesign(Design):
    """Its fields are those of a `Terminal`."""

    P_terminal: Array  # [mode, 1 or plant rule, state, state]
    sigma: float
    terminal_multipliers: Array | None = None  # see `worst_means`

    @property
    def terminal(self) -> Terminal:
        return Terminal(self.K, self.P_terminal, self.sigma, self.terminal_multipliers)

    def terminal_levels(self, x: Array, mode: int) -> Array:
        return self.terminal.levels(x, mode)

    def checks_of(self, terminal: solution.Terminal) -> list[Check]:
        return terminal_checks(self.model, self.cover, self.guarantee, terminal)

    def shrunk(self, factor: float) -> Self:
        return replace(self, sigma=self.sigma * factor**2)

    def _sets(self, mode: int) -> list[ConvexSet]:
        return self.terminal.sets(mode)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, T, n, _ = self.model.B.shape
        hints = {name: np.shape(value) for name, value in vars(self).items() if name.endswith("_multipliers")}
        return super().shapes() | hints | {"P_terminal": (N, 1 if length(self.P_terminal, 1) == 1 else T, n, n)}

    def _shape(self, mode: int, terminal: bool) -> Array:
        return self.terminal.shape(mode)

    def _claims(self) -> tuple[str, str]:
        matched = self.premises == "matched"
        scope = "With the plant's own memberships" if matched else "For any controller memberships"
        if self.guarantee == "every-path":
            return (
                f"{scope}, from any state in the region and on every sequence of modes that can occur, the state "
                "stays in the region and all bounds hold. The closed loop is mean-square stable, and its expected "
                "cost is at most cost_bound(x, mode).",
                "That a single run costs less than the bound.",
            )
        return (
            f"{scope}, at any state in the region the state and the input are within their bounds. The prediction "
            "made there, if run without bounds, is mean-square stable and has an expected cost of at most "
            "cost_bound(x, mode).",
            "That the next state is in the region. A run may leave it and then break a bound, so neither "
            "stability nor the cost bound is proved for the closed loop; guarantee='every-path' proves both.",
        )
