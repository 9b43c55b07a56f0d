"""DPO-MPC as `synthesize` sees it."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from fmjs_core.errors import InfeasibleError, SolverError

from ...design.base import Design
from ...design.quadratic import QuadraticDesign
from ...design.request import LAWS, Request
from ...lmi.problem import Problem
from ..quadratic import QuadraticMethod
from .design import EllipsoidDesign

if TYPE_CHECKING:
    from .synthesis import Algorithm1, Expansion

FILTERED = "Under a disturbance, a filter takes the place of Algorithm 2, for which no set is known that runs end in."


class Dpo(QuadraticMethod):
    design: ClassVar[type[EllipsoidDesign]] = EllipsoidDesign
    laws = LAWS
    allows_uncertainty = True

    def expansion(self, request: Request) -> "Expansion":
        """Steps 3 to 5 of Algorithm 1."""
        from fmjs_core.lmi.prediction import expand_dpo

        return expand_dpo

    def largest(self, request: Request, problem: Problem) -> Design:
        return self._algorithm(request, problem).largest()

    def holding(self, request: Request, problem: Problem, largest: Design) -> Design:
        assert isinstance(largest, QuadraticDesign)
        return self._algorithm(request, problem).holding(largest.terminal)

    def finished(self, request: Request, problem: Problem, design: Design) -> Design:
        assert isinstance(design, EllipsoidDesign)
        if not request.plant.disturbed:
            return design.filtered() if request.law == "filter" else design
        from .final import with_final_set

        if request.law == "own" and request.method == "dpo":
            design = replace(design, notes=(*design.notes, FILTERED))
        with suppress(InfeasibleError, SolverError):  # the region itself then stands for the final set
            return with_final_set(request, problem, design.filtered())
        return design.filtered()

    def _algorithm(self, request: Request, problem: Problem) -> "Algorithm1":
        from .synthesis import Algorithm1

        return Algorithm1(request, problem, self.expansion(request), self._kind())

    def _kind(self) -> type[EllipsoidDesign]:
        """Of the design that Algorithm 1 makes."""
        return self.design
