"""Online MPC as `synthesize` sees it. Its offline part is OP2 alone."""

from fmjs_core.errors import SolverError

from ...design.design import Design, verified
from ...lmi.problem import Posed
from ..method import Request
from ..quadratic import QuadraticMethod
from .certificate import OnlineCertificate


class Online(QuadraticMethod):
    certificate = OnlineCertificate
    refuses = ("gains", "cost_limit")

    def largest(self, request: Request, problem: Posed) -> Design:
        from fmjs_core.lmi.terminal import STAGE

        from ..op2 import can_depend_on_rule, terminal_set

        terminal = terminal_set(request, problem, problem.loop, can_depend_on_rule(problem))
        design = verified(
            OnlineCertificate(
                **request.common_fields(terminal.K),
                P_terminal=terminal.P,
                sigma=terminal.sigma,
                solver=request.solver,
                margin=problem.margin,
                cap=request.cap,
                rescaled=problem.rescaled,
                sector_rows=None if request.sector is None else request.sector.rows,
            )
        )
        if design.problem.has_collapsed():
            raise SolverError(f"{STAGE}: the set has collapsed to a point, and the online problem has no solution.")
        return design
