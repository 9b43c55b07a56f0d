"""DPO-MPC and EMPC as `synthesize` sees them."""

from dataclasses import dataclass
from typing import cast

from fmjs_core.arrays import numerical
from fmjs_core.errors import InfeasibleError, SolverError

from ...lmi.problem import Posed
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ..detector.method import ByReadings
from ..method import OPTIONAL, Allows, Method, Objection, OneModel, too_large
from ..quadratic import QuadraticMethod
from ..request import LAWS, Found, Request
from .certificate import EllipsoidCertificate, EmpcCertificate

FILTERED = "Under a disturbance, a filter takes the place of Algorithm 2, for which no set is known that runs end in."


@dataclass(frozen=True)
class Dpo(QuadraticMethod):
    name = "dpo"
    certificate = EllipsoidCertificate
    allows = Allows(options=OPTIONAL, laws=LAWS, uncertainty=True, joint_bounds=True, inputs_by_mode=True)

    op3_weight: float | None = None

    def stand_in(self, plant: Plant, guarantee: str) -> Method:
        return ByReadings() if plant.hides_mode and guarantee == "mean-square" else self

    def find(self, request: Request, problem: Posed) -> Certificate:
        from .synthesis import Offline

        return Offline(request, problem, op3_weight=self.op3_weight).largest()

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        from .synthesis import Offline

        return Offline(request, problem, op3_weight=self.op3_weight).holding(largest)

    def design(self, request: Request, search: OneModel) -> Certificate:
        found = search.best(request)
        certificate = with_its_law(found)
        if request.model.disturbed and request.law == "own":
            certificate = certificate.noting(FILTERED)
        return search.finished(found, certificate)


class Empc(QuadraticMethod):
    name = "empc"
    certificate = EmpcCertificate
    allows = Allows(options=OPTIONAL, laws=LAWS, joint_bounds=True, inputs_by_mode=True)

    def objection_to(self, request: Request) -> Objection | None:
        size = request.model.states + request.horizon * request.model.inputs
        return too_large(request, size, "Use fewer states, modes or rules, or a shorter horizon.")

    def find(self, request: Request, problem: Posed) -> Certificate:
        from .synthesis import Offline

        return Offline(request, problem, horizon=request.horizon).largest()

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        from .synthesis import Offline

        return Offline(request, problem, horizon=request.horizon).holding(largest)

    def design(self, request: Request, search: OneModel) -> Certificate:
        found = search.best(request)
        return search.finished(found, with_its_law(found))


def with_its_law(found: Found) -> EllipsoidCertificate:
    """Algorithm 2; or a filter, if that is asked for or there is a disturbance."""
    certificate = cast(EllipsoidCertificate, found.certificate)
    if not found.request.model.disturbed:
        return certificate.filtered() if found.request.law == "filter" else certificate
    try:
        return _with_final_set(found.request, found.problem, certificate.filtered())
    except (InfeasibleError, SolverError):  # the region itself then stands for the final set
        return certificate.filtered()


def _with_final_set(request: Request, problem: Posed, certificate: EllipsoidCertificate) -> EllipsoidCertificate:
    """The least multiple of the ellipsoids that some gains keep under the disturbance. The filter leads runs there."""
    from ...lmi.final_set import STAGE, least_final_scale

    with numerical(STAGE):
        scale, K = least_final_scale(problem, certificate.kernel.level @ problem.scales.T)
    final_gain = request.per_rule(problem.scales.gains_out(K), 1)
    return certificate.changed(final_scale=scale, final_gain=final_gain).accepted()
