"""Online robust MPC as a design."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fmjs_core.algorithms.solution import Terminal
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...design.design import length
from ...design.quadratic import QuadraticDesign
from ...law import Law
from ..nominal_inputs import riccati_input
from .filter import OnlineFilter

if TYPE_CHECKING:
    from .problem import OnlineProblem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnlineDesign(QuadraticDesign):
    """K, P_terminal and sigma are the offline solution of OP2; each step replaces them with its own.

    The region is where OP2 has a solution. `contains` solves it. `level`, `boundary` and `area` take one
    solve per point, and keep a contraction margin, so they describe a slightly smaller set.
    """

    label = "Online MPC"
    solves_online = True

    solver: str
    margin: float
    cap: Array | None = None
    sector_rows: Array | None = None  # abs(row x) <= 1 keeps the weights in a narrowed sector
    rescaled: bool = False  # whether the offline solution sets the online problem's scales

    @cached_property
    def problem(self) -> "OnlineProblem":
        from .problem import OnlineProblem

        return OnlineProblem(self, self.solver, self.margin, self.cap, self.sector_rows, self.rescaled)

    def certificate(self, x: Array, mode: int, previous: Terminal | None = None) -> tuple[Terminal | None, bool]:
        """The verified solution of OP2 that holds x at the least bound, and whether a problem was solved."""
        return self.problem.certificate(x, mode, previous)

    def bound(self, terminal: Terminal, x: Array, mode: int) -> float:
        return terminal.cost_bound(self.plant, x, mode)

    def contains(self, x: Any, mode: int) -> bool:
        return self.cost_bound(x, mode) < np.inf

    def levels(self, x: Array, mode: int) -> Array:
        return np.array([self.problem.level(point, mode) for point in x.T])

    def law(self) -> Law:
        from .problem import OnlineLaw

        law = OnlineLaw(self.problem, self.rule_weights)
        law.u_min, law.u_max = self.plant.u_min, self.plant.u_max
        return law

    def _filter(self) -> Law:
        return OnlineFilter(
            self, self.certificate, riccati_input(self.plant, self.K.shape[1], self.premises == "matched")
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return super().shapes() | {"cap": (n := self.plant.states,), "sector_rows": (length(self.sector_rows, 0), n)}

    def _cost_bound(self, x: Array, mode: int) -> float:
        found, _ = self.certificate(x[:, 0], mode)
        return np.inf if found is None else self.bound(found, x[:, 0], mode)

    def _checks(self) -> list[Check]:
        checks = self.checks_of(self.terminal)
        if all(check.ok for check in checks) and not self._fits_its_problem():
            checks.append(Check("the offline set is within cap and sector_rows", [""], np.array([-1.0])))
        return checks

    def _fits_its_problem(self) -> bool:
        """Whether the limits that each step is posed with can be those of the offline solution."""
        rows = np.empty((0, self.plant.states)) if self.sector_rows is None else self.sector_rows
        if self.cap is not None:
            if self.cap.min() <= 0:
                return False
            rows = np.vstack([rows, np.diag(1 / self.cap)[~self.plant.Phi.any(axis=0)]])
        return bool(rows.any(axis=1).all() and (self.reach(rows) <= 1.01).all())

    def _claims(self) -> tuple[str, str]:
        guaranteed, not_guaranteed = super()._claims()
        return (f"{guaranteed} Each step's solution passes these same checks before it is used.", not_guaranteed)

    def _corners(self, terminal: bool) -> int:
        return super()._corners(terminal) if terminal else 32
