"""The polytope method as `synthesize` sees it."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.errors import FmjsError, PlantError, SolverError

from ...lmi.problem import Posed
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...support.budget import limited_to, share_of_all
from ..method import Allows, Envelopes, Merit, Method, Objection, OneModel
from ..request import LAWS, Request
from .certificate import PolytopeCertificate

MAX_STATES = 4
#: How many margins of contraction the iteration asks for. Asking for more than is needed in the end makes
#: it stop after finitely many sweeps, and pays for dropping vertices, which matters more with more states.
#: The careful rungs of the ladder ask for the least.
FINE, COARSE = 2, {3: 20, 4: 60}
#: Less is then asked for, as long as that gains so much in log volume and takes no more than this work.
WORTHWHILE, FINER_WORK, NEARLY_FULL = 0.03, 10_000, 0.85
ROUGH = 10  # for comparing sectors


class Polytope(Method):
    name = "polytope"
    certificate = PolytopeCertificate
    allows = Allows(
        guarantees=("every-path",),
        options=("gains", "controller_memberships"),
        laws=LAWS,  # its own law is a filter
        uncertainty=True,
        both_sides=True,
        joint_bounds=True,
        inputs_by_mode=True,
    )

    def objection(self, plant: Plant) -> Objection | None:
        if plant.states <= MAX_STATES:
            return None
        reason = f"method='polytope' has a limit of {MAX_STATES} states, and the plant has {plant.states}."
        return Objection(reason, "Use method='auto'.")

    def find(self, request: Request, problem: Posed) -> Certificate:
        from .synthesis import design_polytope

        ahead: float = FINE if problem.careful else COARSE.get(request.model.states, FINE)
        design = design_polytope(request, problem, ahead, None)
        with suppress(FmjsError), limited_to(share_of_all(1, without_a_budget=FINER_WORK)):
            while ahead > FINE and _may_gain(design, problem):
                finer = design_polytope(request, problem, ahead := max(ahead / 3.2, FINE), None)
                if finer.size() < design.size() + WORTHWHILE:
                    break
                design = finer
        return design

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        from .synthesis import design_polytope

        try:
            return design_polytope(request, problem, FINE, request.start)
        except PlantError as error:  # too many facets; the largest design is still good
            raise SolverError(error.finding) from error

    def design(self, request: Request, search: OneModel) -> Certificate:
        from .final_set import with_final_set

        found = search.best(request)
        certificate = cast(PolytopeCertificate, found.certificate)
        if request.model.disturbed:
            with suppress(SolverError):  # the region itself then stands for the final set
                certificate = with_final_set(found.request, found.problem, certificate)
        return search.finished(found, certificate)

    def envelopes(self, plant: Plant) -> Envelopes:
        """Its many sweeps make each failure dear."""
        return Envelopes.BEST_FEW

    def tries(self, problem: Posed, holding: bool) -> bool:
        return problem.careful or (not holding and problem.model.states in COARSE)

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        from .synthesis import vanishes

        return not holding and vanishes(problem)

    def merit(self, request: Request, problem: Posed) -> Merit:
        from .synthesis import design_polytope

        design = design_polytope(
            replace(request, contains=None), problem, COARSE.get(request.model.states, ROUGH), None
        )
        return Merit(request.start is not None and design.holds_start(), design.size())

    def obstacle(self, request: Request) -> str:
        return "No polytope contracts on every path, at any rate."


def _may_gain(design: Certificate, problem: Posed) -> bool:
    """A quick contraction cuts off far states, unless the polytope nearly fills the box of the bounds all the same."""
    box = problem.reach_by_side(np.eye(problem.states)).sum(axis=0).prod()
    return bool(design.size() < np.log(NEARLY_FULL * box))
