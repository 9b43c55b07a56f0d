"""EMPC as `synthesize` sees it. Its design, its law and its checks are DPO-MPC's."""

from functools import partial
from typing import TYPE_CHECKING

from ...design.request import Request
from ..dpo.design import EllipsoidDesign
from ..dpo.method import Dpo
from ..method import check_lmi_size

if TYPE_CHECKING:
    from ..dpo.synthesis import Expansion


class EmpcDesign(EllipsoidDesign):
    """eta is the sequence of perturbations."""

    label = "EMPC"


class Empc(Dpo):
    design = EmpcDesign
    allows_uncertainty = False

    def expansion(self, request: Request) -> "Expansion":
        from .sequence import expand_empc

        return partial(expand_empc, horizon=request.horizon)

    def check_size(self, request: Request) -> None:
        plant = request.plant
        check_lmi_size(request, plant.states + request.horizon * plant.inputs, ", or a shorter horizon")
