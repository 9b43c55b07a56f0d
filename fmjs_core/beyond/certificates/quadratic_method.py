"""What the methods that begin with OP2 have in common."""

from contextlib import suppress

from fmjs_core.errors import SolverError

from ..lmi.problem import Posed
from .method import Merit, Method, Request


class QuadraticMethod(Method):
    uses_op2 = True

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        from .decay import contracts
        from .multiplier import tolerable_share
        from .op2 import can_depend_on_rule, reaches_start

        if holding:
            return reaches_start(request, problem) is False
        if problem.plant.disturbed:
            with suppress(SolverError):
                if tolerable_share(problem).value < 1:
                    return True
        return contracts(request, problem, per_rule=self.kind.solves_online and can_depend_on_rule(problem)) is False

    def merit(self, request: Request, problem: Posed) -> Merit:
        from .op2 import largest_ellipsoids

        return largest_ellipsoids(request, problem)

    def obstacle(self, request: Request) -> str:
        subject = "no gains contract" if request.gains is None else "the given gains do not contract"
        where = "on every path" if request.guarantee == "every-path" else "in mean square"
        sets = "ellipsoids" if self.kind.solves_online else "one ellipsoid per mode"
        return f"OP2 (the terminal set) is infeasible for {self.kind.label}: {subject} {sets} {where}, at any rate."
