"""What the methods that begin with OP2 have in common."""

from abc import abstractmethod

from ..design.base import Design
from ..design.request import Request
from ..errors import InfeasibleError, SolverError
from ..lmi.problem import Problem
from .method import Method


class QuadraticMethod(Method):
    uses_op2 = True

    @abstractmethod
    def solve(self, request: Request, problem: Problem) -> Design:
        """Solve the LMIs of the largest design."""

    def largest(self, request: Request, problem: Problem) -> Design:
        try:
            return self.solve(request, problem)
        except InfeasibleError as error:  # bounds and costs can mislead a solver, so only `rules_out` gives a verdict
            raise SolverError(str(error)) from error

    def rules_out(self, request: Request, problem: Problem, holding: bool) -> bool:
        from .terminal_set import contracts, reaches_start

        return (reaches_start if holding else contracts)(request, problem) is False

    def obstacle(self, request: Request) -> str:
        subject = "no gains contract any" if request.gains is None else "the given gains contract no"
        where = "on every path" if request.guarantee == "every-path" else "in mean square"
        return f"OP2 (the terminal set) is infeasible: {subject} ellipsoids {where}."
