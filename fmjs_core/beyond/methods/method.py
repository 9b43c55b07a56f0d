"""What the search hands to a method, and what it asks of one.

A method imports its LMIs only when it is called, since they need cvxpy and loading a design must not.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import InfeasibleError, PlantError

from ..design.design import Design, verified
from ..lmi.problem import Posed, Setting, pose
from ..models.sector import Sector
from ..models.seen import as_seen
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..support.budget import Budget

SOLVERS = ("clarabel", "mosek", "scs")
SECTORS = ("auto", "given", "narrow")
LAWS = ("own", "filter")
MAX_ENTRIES = 1.5e8  # of the solver's dense blocks: past this a design takes hours and tens of gigabytes


@dataclass(frozen=True)
class Request:
    """The options of `synthesize`, once they are checked. A method gets them for a plant that is given by matrices."""

    plant: Plant
    how: "Method"
    method: str = "dpo"
    guarantee: str = "mean-square"
    premises: str = "unmatched"
    gains: Any = None
    controller_rules: Any = None
    controller_memberships: Any = None
    sigma: float | None = None
    cost_limit: float | None = None
    horizon: int = 5
    hold_x0: bool = True
    cap: Any = None
    solver: str = "clarabel"
    sectors: str = "auto"
    law: str = "own"
    resolution: Any = None
    progress: bool = True
    op3_weight: float | None = None
    # No options, but what the search asks of one attempt:
    share: float = 1.0  # of the bounds that this model of a plant with equations keeps
    sector: Sector | None = None
    contains: Design | None = None
    budget: Budget | None = None  # of a method that could take any time
    is_final: bool = True  # or else its region is to be grown again, beside those of other modes
    one_of_several: bool = False  # whether the search goes on to other ranges, so that this one gets less work

    @property
    def model(self) -> Plant:
        """The plant as the controller sees it."""
        return as_seen(self.plant)

    @property
    def matched(self) -> bool:
        return self.premises == "matched"

    @property
    def can_narrow(self) -> bool:
        return self.sectors != "given" and self.plant.memberships is not None and self.plant.rules > 1

    @property
    def narrows(self) -> bool:
        """Whether to narrow the sector even if the given rules have a design."""
        return self.sectors == "narrow" or (self.sectors == "auto" and self.guarantee == "every-path")

    @property
    def distinct_rules(self) -> int:
        """Unmatched rules face the same LMIs, so one is solved for unless the given gains differ."""
        differ = self.gains is not None and (self.gains != self.gains[:, :1]).any()
        return self.plant.rules if self.matched else self.gains.shape[1] if differ else 1

    @property
    def start(self) -> Array | None:
        """The state that the region should hold."""
        return self.plant.x0 if self.hold_x0 else None

    def posed(self, suspects: Array | None = None) -> Posed:
        """The plain problem. The memberships were seen to fail at the states `suspects`."""
        floor = None if self.contains is None else self.contains.ellipsoids()
        setting = Setting(
            self.plant, self.guarantee, self.solver, self.cap, self.sector, self.matched, self.distinct_rules
        )
        return pose(replace(setting, both_sides=self.how.both_sides, suspects=suspects, floor=floor))

    def common_fields(self, K: Array) -> dict[str, Any]:
        """The fields that all certificates have, with the gains repeated for rules that cannot differ."""
        names = ("plant", "method", "guarantee", "premises", "controller_memberships")
        sector = None if self.sector is None else self.sector.corners
        return {**{name: getattr(self, name) for name in names}, "sector": sector, "K": self.per_rule(K, 1)}

    def per_rule(self, M: Array, axis: int) -> Array:
        return np.repeat(M, self.controller_rules // self.distinct_rules, axis=axis)


class Merit(NamedTuple):
    """How one model or sector compares with others."""

    holds_start: bool
    size: float  # the logarithm of a volume


class Method(ABC):
    """Each call makes one attempt on the problem that it is given. The search decides what to try next."""

    certificate: ClassVar[type[Certificate]]
    refuses: ClassVar[tuple[str, ...]] = ()  # the options that do not apply
    only_guarantee: ClassVar[str | None] = None  # if it gives one whatever is asked
    laws: ClassVar[tuple[str, ...]] = ("own",)  # the values of `law` that it takes
    allows_uncertainty: ClassVar[bool] = False  # of the plant, see `Plant.uncertainties`
    both_sides: ClassVar[bool] = False  # whether its own problem is posed on the whole of uneven bounds
    uses_op2: ClassVar[bool] = False  # whether its gains come with a quadratic terminal set
    needs_equations: ClassVar[bool] = False  # of the plant that the user gave
    needs_rules: ClassVar[bool] = True  # or else its model is the linearisation, which holds the equations
    has_a_grid: ClassVar[bool] = False  # whether `resolution` applies
    takes_memberships: ClassVar[bool] = False  # whether its premises are matched wherever the plant has memberships

    # The steps of a design, in their order. Only `largest` must be given.

    def objection(self, request: Request) -> str | None:
        """Why it does not apply, or would not finish. The plant may still be one with equations."""
        return too_large(request, request.plant.states)

    def outright(self, request: Request) -> Design | None:
        """A design that needs none of the following steps, if it has one for this plant."""
        return None

    @abstractmethod
    def largest(self, request: Request, problem: Posed) -> Design:
        """The verified design with the largest region."""

    def holding(self, request: Request, problem: Posed, largest: Design) -> Design:
        """A verified design that holds the start, which the `largest` one misses."""
        raise InfeasibleError("This method cannot shape its region.")

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        """What is built on the design once its sector is chosen. The search verifies the result."""
        return design

    # What spares the search time, and what explains a failure.

    def merit(self, request: Request, problem: Posed) -> Merit:
        """A quick estimate of the design on the request's sector. This default makes the design itself."""
        design = self.largest(request, problem)
        return Merit(request.start is not None and design.holds_start(), design.size())

    def tries(self, problem: Posed, holding: bool) -> bool:
        """Whether this rung of the ladder is worth an attempt."""
        return True

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        """Whether a quick test shows that there is no design, or none that holds the start."""
        return False

    def obstacle(self, request: Request) -> str:
        """The first sentence of the error when there is no design."""
        return f"The conditions of {self.certificate.label} have no solution."


class OwnMethod(Method):
    """A user's certificate that finds itself, by its class method `find(request, problem)`."""

    refuses = ("gains", "cost_limit")

    def __init__(self, certificate: Any) -> None:
        vars(self)["certificate"] = certificate

    def largest(self, request: Request, problem: Posed) -> Design:
        if not isinstance(found := cast(Any, self.certificate).find(request, problem), self.certificate):
            raise PlantError(f"{request.method}.find must return a {request.method}, found {type(found).__name__}.")
        return verified(found)


class Auto(Method):
    """It stands for whichever method the search chooses, and has only the options that all of those take."""

    refuses = ("gains", "cost_limit", "controller_memberships")
    only_guarantee = "every-path"
    laws = LAWS
    allows_uncertainty = has_a_grid = takes_memberships = True

    def __init__(self, simplest: type[Certificate]) -> None:
        vars(self)["certificate"] = simplest

    def largest(self, request: Request, problem: Posed) -> Design:
        raise NotImplementedError("The search replaces it by another method.")


class Planned(Auto):
    """`auto`, whose design then plans from any start that its region misses."""

    needs_equations = True


def too_large(request: Request, ellipsoid_size: int, remedy: str = "") -> str | None:
    """Of the LMIs on a model. A plant with equations has none yet."""
    if request.plant.has_equations:
        return None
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
    if entries <= MAX_ENTRIES:
        return None
    return (
        f"The problem is too large: {plant.modes} modes, {plant.rules} rules, {n} states and {edges} "
        f"transitions give LMIs with about {entries:.1e} entries, and the limit is {MAX_ENTRIES:.1e}. "
        f"Use fewer states, modes or rules{remedy}."
    )
