"""Online robust MPC. Its certificate is the offline solution of OP2, which each step replaces with its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fmjs_core.algorithms.solution import Terminal
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...proof.certificate import length
from ...proof.claims import Claims
from ...proof.law import Law, widest_inputs
from ...proof.region import Region
from ...support.checks import choice
from ..nominal_inputs import riccati_input
from ..quadratic import QuadraticCertificate, TerminalSet
from ..request import SOLVERS
from .filter import OnlineFilter

if TYPE_CHECKING:
    from .problem import OnlineProblem


class OnlineRegion(TerminalSet):
    """Where OP2 has a solution. `contains` solves it.

    Each level takes a solve too, and keeps a contraction margin, so the levels describe a slightly smaller set.
    """

    corners = 32

    def __init__(self, certificate: "OnlineCertificate", mode: int) -> None:
        super().__init__(certificate.terminal, mode)
        self._certificate = certificate

    def levels(self, x: Array) -> Array:
        return np.array([self._certificate.problem.level(point, self.mode) for point in x.T])

    def contains(self, x: Array) -> bool:
        return self._certificate.cost_bound(x, self.mode) < np.inf


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OnlineCertificate(QuadraticCertificate):
    label = "Online MPC"
    solves_online = True
    positive_fields = (*QuadraticCertificate.positive_fields, "margin")

    solver: str
    margin: float
    cap: Array | None = None
    sector_rows: Array | None = None  # abs(row x) <= 1 keeps the weights in a narrowed sector
    rescaled: bool = False  # whether the offline solution sets the online problem's scales

    @classmethod
    def from_arrays(cls, **arrays: Any) -> Self:
        return super().from_arrays(**arrays | {"solver": choice("solver", arrays["solver"], SOLVERS)})

    @cached_property
    def problem(self) -> "OnlineProblem":
        from .problem import OnlineProblem

        return OnlineProblem(self, self.solver, self.margin, self.cap, self.sector_rows, self.rescaled)

    def __call__(self, x: Array, mode: int, previous: Terminal | None = None) -> tuple[Terminal | None, bool]:
        """The verified solution of OP2 that holds x at the least bound, and whether a problem was solved."""
        return self.problem.certificate(x, mode, previous)

    def region(self, mode: int) -> Region:
        return OnlineRegion(self, mode)

    def bound(self, terminal: Terminal, x: Array, mode: int) -> float:
        return terminal.cost_bound(self.model, x, mode)

    def law(self) -> Law:
        from .problem import OnlineLaw

        law = OnlineLaw(self.problem, self.rule_weights)
        law.u_max, law.u_min = widest_inputs(self.model)
        return law

    def filter(self) -> Law:
        return OnlineFilter(self, self, riccati_input(self.model, self.K.shape[1], self.premises == "matched"))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return super().shapes() | {"cap": (n := self.model.states,), "sector_rows": (length(self.sector_rows, 0), n)}

    def cost_bound(self, x: Array, mode: int) -> float:
        found, _ = self(x, mode)
        return np.inf if found is None else self.bound(found, x, mode)

    def checks(self) -> list[Check]:
        checks = self.checks_of(self.terminal)
        if all(check.ok for check in checks) and not self._fits_its_problem():
            checks.append(Check.of_a_fact("the offline set is within cap and sector_rows", False))
        return checks

    def _fits_its_problem(self) -> bool:
        """Whether the limits that each step is posed with can be those of the offline solution."""
        rows = np.empty((0, self.model.states)) if self.sector_rows is None else self.sector_rows
        if self.cap is not None:
            if self.cap.min() <= 0:
                return False
            rows = np.vstack([rows, np.diag(1 / self.cap)[~self.model.Phi.any(axis=0)]])
        return bool(rows.any(axis=1).all() and (self.reach(rows) <= 1.01).all())

    def claims(self) -> Claims:
        guaranteed, not_guaranteed = super().claims()
        return Claims(f"{guaranteed} Each step's solution passes these same checks before it is used.", not_guaranteed)
