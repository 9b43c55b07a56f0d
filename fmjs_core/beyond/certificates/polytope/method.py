"""The polytope method as `synthesize` sees it."""

from contextlib import suppress
from dataclasses import replace

from fmjs_core.errors import PlantError, SolverError

from ...design.design import Design
from ...lmi.problem import Posed
from ..method import LAWS, Merit, Method, Request
from .certificate import PolytopeCertificate

MAX_STATES = 4
#: How many margins of contraction the iteration asks for. Asking for more than is needed in the end makes
#: it stop after finitely many sweeps, and pays for dropping vertices, which matters more with more states.
#: The careful rungs of the ladder ask for the least.
FINE, COARSE = 2, {3: 20, 4: 60}
ROUGH = 10  # for comparing sectors


class Polytope(Method):
    certificate = PolytopeCertificate
    refuses = ("sigma", "cost_limit")
    laws = LAWS  # its own law is a filter
    allows_uncertainty = both_sides = True
    only_guarantee = "every-path"

    def objection(self, request: Request) -> str | None:
        if (n := request.plant.states) > MAX_STATES:
            return f"method='polytope' has a limit of {MAX_STATES} states, and the plant has {n}."
        return super().objection(request)

    def largest(self, request: Request, problem: Posed) -> Design:
        from .synthesis import design_polytope

        n = request.plant.states
        return design_polytope(request, problem, FINE if problem.careful else COARSE.get(n, FINE), None)

    def holding(self, request: Request, problem: Posed, largest: Design) -> Design:
        from .synthesis import design_polytope

        try:
            return design_polytope(request, problem, FINE, request.start)
        except PlantError as error:  # too many facets; the largest design is still good
            raise SolverError(str(error)) from error

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        from .synthesis import with_final_set

        with suppress(SolverError):  # the region itself then stands for the final set
            return with_final_set(request, problem, design) if request.plant.disturbed else design
        return design

    def tries(self, problem: Posed, holding: bool) -> bool:
        return problem.careful or (not holding and problem.plant.states in COARSE)

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        from .synthesis import vanishes

        return not holding and vanishes(request, problem)

    def merit(self, request: Request, problem: Posed) -> Merit:
        from .synthesis import design_polytope

        design = design_polytope(
            replace(request, contains=None), problem, COARSE.get(request.plant.states, ROUGH), None
        )
        return Merit(request.start is not None and design.holds_start(), design.size())

    def obstacle(self, request: Request) -> str:
        return "No polytope contracts on every path, at any rate."
