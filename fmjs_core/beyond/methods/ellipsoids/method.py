"""DPO-MPC and EMPC as `synthesize` sees them."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from fmjs_core.arrays import numerical
from fmjs_core.errors import InfeasibleError, SolverError

from ...design.design import Design, verified
from ...lmi.problem import Posed
from ...proof.certificate import Certificate
from ..method import LAWS, Request, too_large
from ..quadratic import QuadraticMethod
from .certificate import EllipsoidCertificate, EmpcCertificate

if TYPE_CHECKING:
    from .synthesis import Offline

FILTERED = "Under a disturbance, a filter takes the place of Algorithm 2, for which no set is known that runs end in."


class Dpo(QuadraticMethod):
    certificate: ClassVar[type[Certificate]] = EllipsoidCertificate
    laws = LAWS
    allows_uncertainty = True

    def largest(self, request: Request, problem: Posed) -> Design:
        return self._offline(request, problem).largest()

    def holding(self, request: Request, problem: Posed, largest: Design) -> Design:
        return self._offline(request, problem).holding(largest.terminal)

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        if not request.plant.disturbed:
            return design.filtered() if request.law == "filter" else design
        if request.law == "own" and request.method == "dpo":
            design = replace(design, notes=(*design.notes, FILTERED))
        with suppress(InfeasibleError, SolverError):  # the region itself then stands for the final set
            return _with_final_set(request, problem, design.filtered())
        return design.filtered()

    def _offline(self, request: Request, problem: Posed) -> "Offline":
        from .synthesis import Offline

        return Offline(request, problem, self._kind(), self._horizon(request))

    def _kind(self) -> type[EllipsoidCertificate]:
        """Of the certificate that Algorithm 1 makes."""
        return EllipsoidCertificate

    def _horizon(self, request: Request) -> int | None:
        """Of the sequence of perturbations, which in DPO-MPC has no end."""
        return None


class Empc(Dpo):
    certificate = EmpcCertificate
    allows_uncertainty = False

    def objection(self, request: Request) -> str | None:
        plant = request.plant
        return too_large(request, plant.states + request.horizon * plant.inputs, ", or a shorter horizon")

    def _kind(self) -> type[EllipsoidCertificate]:
        return EmpcCertificate

    def _horizon(self, request: Request) -> int:
        return request.horizon


def _with_final_set(request: Request, problem: Posed, design: Design) -> Design:
    """The least multiple of the ellipsoids that some gains keep under the disturbance. The filter leads runs there."""
    from ...lmi.final_set import STAGE, least_final_scale

    with numerical(STAGE):
        scale, K = least_final_scale(problem, design.kernel.level @ problem.scales.T)
    final_gain = request.per_rule(problem.scales.gains_out(K), 1)
    return verified(design.certificate.changed(final_scale=scale, final_gain=final_gain), design.notes)
