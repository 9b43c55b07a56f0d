"""What the search hands to a method: the options of `synthesize`, and a model to design for."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..lmi.problem import Posed, Setting, pose
from ..models.model import Model
from ..models.sector import Sector
from ..models.seen import as_seen
from ..plant.plant import Plant
from ..proof.certificate import Certificate

if TYPE_CHECKING:
    from .method import Method, Strategy

GUARANTEES = ("mean-square", "every-path")
PREMISES = ("unmatched", "matched")
SOLVERS = ("clarabel", "mosek", "scs")
SECTORS = ("auto", "given", "narrow")
LAWS = ("own", "filter")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `synthesize`, once they are checked. One that a single method takes is a field of that method."""

    plant: Plant  # as its user stated it
    method: "Strategy"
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
    progress: bool = True

    # How much work the search may do:
    #: [side, state], if the ranges are found ones: the ends that will be moved out if a region reaches them.
    open_ends: Array | None = None
    finds_tolerable_share: bool = True  # of a disturbance that is too large, for the error

    @property
    def matched(self) -> bool:
        return self.premises == "matched"


@dataclass(frozen=True, kw_only=True)
class Request(Options):
    """The options of `synthesize` as its attributes, with the model that one attempt is for.

    Attributes
    ----------
    model : Model
        It has matrices, in the distances from the target, even if the user typed equations.
    """

    method: "Method"
    model: Model
    share: float = 1.0  # of the bounds that this model of a plant with equations keeps
    sector: Sector | None = None
    contains: Certificate | None = None  # whose region the new one must hold

    @staticmethod
    def on(options: Options, model: Model, **more: Any) -> "Request":
        """The model's rules decide those of the controller."""
        given = {each.name: getattr(options, each.name) for each in fields(options)}
        given.update(more, model=as_seen(model))
        request = Request(**given)
        if premises := request.method.premises_on(model):
            request = replace(request, premises=premises, controller_rules=None)
        request = replace(request, controller_rules=request._count_of_rules())
        if (gains := request.gains) is not None:
            request = replace(request, gains=gains[:, np.arange(request.distinct_rules) % gains.shape[1]])
        return request

    def checked(self) -> "Request":
        """Itself, unless its method objects."""
        if objection := self.method.objection(self.plant) or self.method.objection_to(self):
            raise objection.as_an_error()
        return self

    @property
    def start(self) -> Array | None:
        """The state that the region should hold."""
        return self.model.x0 if self.hold_x0 else None

    @property
    def can_narrow(self) -> bool:
        return self.sectors != "given" and self.model.memberships is not None and self.model.rules > 1

    @property
    def narrows(self) -> bool:
        """Whether to narrow the sector even if the given rules have a design."""
        return self.sectors == "narrow" or (self.sectors == "auto" and self.guarantee == "every-path")

    @property
    def distinct_rules(self) -> int:
        """Unmatched rules face the same LMIs, so one is solved for unless the given gains differ."""
        if self.matched:
            return self.model.rules
        differ = self.gains is not None and (self.gains != self.gains[:, :1]).any()
        return self.gains.shape[1] if differ else 1

    def posed(self, suspects: Array | None = None) -> Posed:
        """The plain problem. The memberships were seen to fail at the states `suspects`."""
        setting = Setting(
            self.model.actual,
            self.guarantee,
            self.solver,
            self.cap,
            self.sector,
            self.matched,
            self.distinct_rules,
            both_sides=self.method.allows.both_sides,
            suspects=suspects,
            floor=None if self.contains is None else self.contains.ellipsoids(),
        )
        return pose(setting)

    def common_fields(self, K: Array | None = None) -> dict[str, Any]:
        """The fields that all certificates have. Any gains are repeated for rules that cannot differ."""
        return {
            "plant": self.model.plant,
            "made_on": self.model.actual,
            "method": self.method.name,
            "guarantee": self.guarantee,
            "premises": self.premises,
            "controller_memberships": self.controller_memberships,
            "sector": None if self.sector is None else self.sector.corners,
            "K": None if K is None else self.per_rule(K, 1),
        }

    def per_rule(self, M: Array, axis: int) -> Array:
        return np.repeat(M, self.controller_rules // self.distinct_rules, axis=axis)

    def _count_of_rules(self) -> int:
        counts = {"the plant (premises='matched')": self.model.rules} if self.matched else {}
        if self.controller_rules is not None:
            counts["controller_rules"] = self.controller_rules
        if self.controller_memberships is not None:
            counts["controller_memberships"] = len(self.controller_memberships)
        if self.gains is not None and self.gains.shape[1] > 1:
            counts["gains"] = self.gains.shape[1]
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{count} from {source}" for source, count in counts.items())
            raise PlantError(f"The numbers of controller rules disagree: {found}.")
        return next(iter(counts.values()), 1)


class Found(NamedTuple):
    certificate: Certificate
    request: Request  # with the sector that it is for
    problem: Posed  # the rung of the ladder that it solves


#: The rest of the search, as a stage of it is given.
Search = Callable[[Options], Certificate]
