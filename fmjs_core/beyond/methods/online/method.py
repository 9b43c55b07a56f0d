"""Online MPC as `synthesize` sees it. Its offline part is OP2 alone."""

from fmjs_core.errors import SolverError

from ...lmi.problem import Posed
from ...proof.certificate import Certificate
from ..method import Allows
from ..quadratic import QuadraticMethod
from ..request import Request
from .certificate import OnlineCertificate


class Online(QuadraticMethod):
    name = "online"
    certificate = OnlineCertificate
    allows = Allows(joint_bounds=True, inputs_by_mode=True)

    def find(self, request: Request, problem: Posed) -> Certificate:
        from fmjs_core.lmi.terminal import STAGE

        from ..op2 import can_depend_on_rule, terminal_set

        terminal = terminal_set(request, problem, problem.loop, can_depend_on_rule(problem))
        design = (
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
        ).accepted()
        if design.problem.has_collapsed():
            raise SolverError(f"{STAGE}: the set has collapsed to a point, and the online problem has no solution.")
        return design
