"""What `synthesize` asks of a method. A method imports its synthesis only when called, since that needs cvxpy."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fmjs_core.errors import InfeasibleError, PlantError

from ..design.certificate import Certificate
from ..design.design import Design
from ..design.request import Request
from ..lmi.problem import Posed
from ..plant.plant import Plant

MAX_ENTRIES = 1.5e8  # of the solver's dense blocks: past this a design takes hours and tens of gigabytes


class Merit(NamedTuple):
    """How a sector compares with others."""

    holds_start: bool
    size: float  # the logarithm of a volume


class Method(ABC):
    """Each call makes one attempt on the problem that it is given. `synthesis.ladder` decides what to try next."""

    certificate: ClassVar[type[Certificate]]
    refuses: ClassVar[tuple[str, ...]] = ()  # the options that do not apply
    only_guarantee: ClassVar[str | None] = None  # if it gives one whatever is asked
    laws: ClassVar[tuple[str, ...]] = ("own",)  # the values of `law` that it takes
    allows_uncertainty: ClassVar[bool] = False  # of the plant, see `Plant.uncertainties`
    both_sides: ClassVar[bool] = False  # whether its own problem is posed on the whole of uneven bounds
    uses_op2: ClassVar[bool] = False  # whether its gains come with a quadratic terminal set

    @property
    def kind(self) -> Any:
        """The class that has its label and its arrays. A method of an earlier release names a `design` instead."""
        return getattr(self, "design", None) or self.certificate

    @abstractmethod
    def largest(self, request: Request, problem: Posed) -> Design:
        """The verified design with the largest region."""

    def holding(self, request: Request, problem: Posed, largest: Design) -> Design:
        """A verified design that holds the start, which the `largest` one misses."""
        raise InfeasibleError("This method cannot shape its region.")

    @abstractmethod
    def obstacle(self, request: Request) -> str:
        """The first sentence of the error when there is no design."""

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        """Whether a quick test shows that there is no design, or none that holds the start."""
        return False

    def badly_scaled(self, design: Design, problem: Posed) -> bool:
        """Whether this design is so small in the problem's coordinates that it may be mere solver noise."""
        return False

    def rescaled(self, request: Request, problem: Posed) -> Posed | None:
        """The problem posed again for the ladder's upper rungs, if this method has a way to."""
        return None

    def tries(self, problem: Posed, holding: bool) -> bool:
        """Whether this rung of the ladder is worth an attempt."""
        return True

    def merit(self, request: Request, problem: Posed) -> Merit:
        """A quick estimate of the design on the request's sector. This default makes the design itself."""
        design = self.largest(request, problem)
        return Merit(request.start is not None and design.holds_start(), design.size())

    def own_premises(self, plant: Plant) -> str | None:
        """Those that it takes on this plant, whatever is asked."""
        return None

    def adapted(self, request: Request) -> Request:
        """The request with the choices that this method makes for itself."""
        if request.resolution is not None:
            raise PlantError(f"resolution does not apply to method={request.method!r}.")
        return request

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        """What is built on the design once its sector is chosen. `synthesize` verifies the result."""
        return design

    def candidates(self, request: Request, designs: list[Design]) -> Iterator[Request]:
        """The requests to choose the best of. `designs` grows by those that succeed."""
        yield request

    def search_effort(self, request: Request) -> int:
        """How many sectors to estimate."""
        return 6

    def may_reach_further(self, request: Request) -> bool:
        """Whether to suggest this method where the request's own misses the start."""
        return False

    def check_size(self, request: Request) -> None:
        """Refuse what would not finish."""
        check_lmi_size(request, request.plant.states)


def check_lmi_size(request: Request, ellipsoid_size: int, remedy: str = "") -> None:
    plant, n, size = request.model, request.plant.states, 2 * ellipsoid_size
    crossed = not request.matched or np.ptp(plant.B, axis=1).any()
    vertices, edges = plant.rules * (request.distinct_rules if crossed else 1), np.count_nonzero(plant.possible)
    vertices *= len(plant.candidate_modes)
    per_transition = vertices if request.guarantee == "every-path" else 1
    entries = (
        edges * (per_transition * size**4 / 4 + vertices * (size**2 * n**2 + 500))
        + plant.modes * vertices * (3 * n + plant.inputs) ** 4 / 4
        + (plant.modes * size**2 / 4) ** 2
    )
    if entries > MAX_ENTRIES:
        raise PlantError(
            f"The problem is too large: {plant.modes} modes, {plant.rules} rules, {n} states and {edges} "
            f"transitions give LMIs with about {entries:.1e} entries, and the limit is {MAX_ENTRIES:.1e}. "
            f"Use fewer states, modes or rules{remedy}."
        )
