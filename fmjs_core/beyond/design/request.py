"""The options of `synthesize`, checked against each other and against the plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..models.narrowing import Sector
from ..models.seen import as_seen
from ..plant.analysis import gain_array
from ..plant.fields import bounds
from ..plant.memberships import TOLERANCE, Memberships
from ..plant.plant import Plant
from ..support.checks import choice, integer, positive
from ..support.progress import Budget
from .design import GUARANTEES, PREMISES, Design

SOLVERS = ("clarabel", "mosek", "scs")
SECTORS = ("auto", "given", "narrow")
LAWS = ("own", "filter")


@dataclass
class Request:
    """See `synthesize` for the meaning of each field. `checked_request` adds the checks that depend on the method."""

    plant: Plant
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
    # No options, but what `synthesize` itself asks of one attempt:
    sector: Sector | None = None
    contains: Design | None = None
    budget: Budget | None = None  # of a method that could take any time

    def __post_init__(self) -> None:
        plant = self.plant
        if not isinstance(plant, Plant):
            raise PlantError(f"plant must be a Plant, found {type(plant).__name__}. For a file, use load_plant.")
        self.guarantee = choice("guarantee", self.guarantee, GUARANTEES)
        self.premises = choice("premises", self.premises, PREMISES)
        self.solver = choice("solver", self.solver, SOLVERS)
        self.sectors = choice("sectors", self.sectors, SECTORS)
        self.law = choice("law", self.law, LAWS)
        self.horizon = integer("horizon", self.horizon, 1, 100)
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma)
        self.cost_limit = None if self.cost_limit is None else positive("cost_limit", self.cost_limit)
        self.gains = None if self.gains is None else gain_array(self.model, self.gains)
        if self.cap is not None:
            self.cap = bounds("cap", self.cap, plant.states)
            if not np.isfinite(self.cap).all():
                raise PlantError("cap must be finite for every state.")
        self._count_rules()

    @property
    def model(self) -> Plant:
        """The plant as the controller sees it."""
        return as_seen(self.plant)

    @property
    def matched(self) -> bool:
        return self.premises == "matched"

    @property
    def narrows(self) -> bool:
        """Whether to narrow the sector even if the given rules have a design."""
        return self.sectors == "narrow" or (self.sectors == "auto" and self.guarantee == "every-path")

    @property
    def distinct_rules(self) -> int:
        """Unmatched rules face the same LMIs, so one is solved for unless the given gains differ."""
        differ = self.gains is not None and (self.gains != self.gains[:, :1]).any()
        return int(self.controller_rules) if self.matched or differ else 1

    @property
    def start(self) -> Array | None:
        """The state that the region should hold."""
        return self.plant.x0 if self.hold_x0 else None

    def common_fields(self, K: Array) -> dict[str, Any]:
        """The fields that all designs have, with the gains repeated for rules that cannot differ."""
        names = ("plant", "method", "guarantee", "premises", "controller_memberships")
        sector = None if self.sector is None else self.sector.corners
        return {**{name: getattr(self, name) for name in names}, "sector": sector, "K": self.per_rule(K, 1)}

    def per_rule(self, M: Array, axis: int) -> Array:
        return np.repeat(M, self.controller_rules // self.distinct_rules, axis=axis)

    def _count_rules(self) -> None:
        counts = {"the plant (premises='matched')": self.plant.rules} if self.matched else {}
        if self.controller_rules is not None:
            counts["controller_rules"] = integer("controller_rules", self.controller_rules, 1, 256)
        if self.controller_memberships is not None:
            if self.matched:
                raise PlantError("controller_memberships cannot be given with premises='matched'.")
            given = Memberships(self.controller_memberships, self.plant.states, "controller_memberships")
            if given.defect(np.zeros((self.plant.states, 1)))[0] > TOLERANCE:
                raise PlantError("controller_memberships must be non-negative and sum to 1, but do not at x = 0.")
            self.controller_memberships, counts["controller_memberships"] = given, len(given)
        if self.gains is not None and self.gains.shape[1] > 1:
            counts["gains"] = self.gains.shape[1]
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{count} from {source}" for source, count in counts.items())
            raise PlantError(f"The numbers of controller rules disagree: {found}.")
        self.controller_rules = next(iter(counts.values()), 1)
        if self.gains is not None:
            self.gains = self.gains[:, np.arange(self.distinct_rules) % self.gains.shape[1]]
