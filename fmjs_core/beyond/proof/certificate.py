"""What proves a design's guarantee: a region, its checks, a law and their arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError
from fmjs_core.model.system import convex
from fmjs_core.verifier import Check

from ..design.report import with_scope
from ..models.blend import ConvexSet
from ..models.seen import as_seen
from ..plant.memberships import Memberships
from ..plant.plant import Plant
from ..support.checks import mode_index, vector
from .law import Law, Portable
from .own_law import replaced_members, unchecked_members
from .region import Region
from .restarts import Restarting
from .successors import AnyRule, Successors
from .symbols import Symbol, of_gains
from .validity import Validity, validity
from .verifier import Cover

#: The fields that every certificate has. Its design shows them as its own.
SHARED = ("plant", "method", "guarantee", "premises", "K", "controller_memberships", "sector", "final_scale")
#: What a kind of certificate says of itself. Its design shows these too.
TRAITS = ("label", "certified_part", "uses_both_sides", "solves_online")


class Claims(NamedTuple):
    """In sentences."""

    guaranteed: str = ""
    not_guaranteed: str = ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Certificate(ABC):
    """The base of every kind of proof, and of a method of your own. A `Design` holds one.

    It is plain arrays: its dataclass fields are what is saved. Its methods take arguments that are checked already.

    Attributes
    ----------
    label : str
        The method's name in tables and figures.
    plant, method, guarantee, premises, K, controller_memberships, sector, final_scale
        As in `Design`.
    """

    label: ClassVar[str]
    certified_part: ClassVar[str] = "region"  # what the inequalities are about, in notes
    uses_both_sides: ClassVar[bool] = False  # of uneven bounds; if not, the region is symmetric
    solves_online: ClassVar[bool] = False  # whether each step, and each point of the boundary, takes an SDP
    has_a_region: ClassVar[bool] = True  # a controller without a proof has none

    plant: Plant
    method: str
    guarantee: str
    premises: str
    K: Array  # terminal gains, u = K x: [mode, controller rule, input, state]
    controller_memberships: Memberships | None = None
    #: Blends of the rules, [corner, rule], whose hull holds the plant's weights on the region; None for the rules.
    sector: Array | None = None
    #: Under a disturbance, some input keeps this multiple of the region; of the cells, of their inner region.
    final_scale: float | None = None

    # What each kind gives.

    @abstractmethod
    def region(self, mode: int) -> Region:
        """The states from which the guarantee holds."""

    @abstractmethod
    def terminal_set(self, mode: int) -> Region:
        """The states at which the gain K alone keeps the bounds."""

    @abstractmethod
    def checks(self) -> list[Check]:
        """The inequalities of the proof, with their margins."""

    @abstractmethod
    def claims(self) -> Claims:
        """What follows if they hold, and what does not."""

    @abstractmethod
    def law(self) -> Law:
        """The online step."""

    @abstractmethod
    def cost_bound(self, x: Array, mode: int) -> float:
        """From one state; inf outside the region."""

    @abstractmethod
    def shrunk(self, factor: float) -> Self:
        """On its region times a factor below 1. Only a disturbance can spoil it."""

    # What a kind may give.

    def filter(self) -> Law:
        """The law that takes wanted inputs."""
        if not (law := self.law()).filters:
            raise PlantError(f"{self.label} has no filter for wanted inputs.")
        return law

    def portable(self) -> Portable | None:
        """The law for the exporters, or None if it cannot run without Python."""
        return None

    def symbols(self) -> dict[str, Symbol]:
        """Those of its arrays that the paper has a symbol for."""
        return of_gains(self.K) if self.has_a_region else {}

    def with_plan(self, x: Array, within: Array) -> "Certificate":
        """With a plan from that box of starts into its region."""
        raise PlantError("A plan needs a plant that is given by its equations. Make one with from_dynamics.")

    def alternatives(self) -> list[Self]:
        """The same proof with other built-in inputs, for the search to try."""
        return []

    def final_levels(self, x: Array, mode: int) -> Array:
        """Of the set that runs end in. Without a disturbance that is the origin."""
        return np.where(x.any(axis=0), np.inf, 0.0)

    def final_reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over the set that runs end in, from the target. That is a multiple of the region."""
        rim = self.region(0).boundary(1).T
        return np.asarray(np.sqrt(self.region(0).levels(rim) / self.final_levels(rim, 0)) * self.reach(rows))

    def contains(self, x: Array, mode: int) -> bool:
        """The region may touch a state bound, but ends there exactly."""
        return self.region(mode).contains(x) and not self.plant.broken_bounds(x)

    @cached_property
    def successors(self) -> Successors:
        """Where a step can lead, by which a controller tells whether its run goes on."""
        return AnyRule(self.model, self._extent)

    def watched(self, law: Law) -> Law:
        """One of its laws, for runs on a plant that may differ from the model."""
        if not law.remembers:
            return law
        targets = np.array([self.plant.target_at(told) for told in range(self.plant.readings)])
        return Restarting(law, self.successors, self._extent, targets)

    @cached_property
    def _extent(self) -> Array:
        return self.reach(np.eye(self.plant.states))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each array must have, which a file is checked against."""
        plant, given = self.model, self.controller_memberships
        rules = plant.rules if self.premises == "matched" else len(given) if given else min(length(self.K, 1), 256)
        return {"K": (plant.modes, rules, plant.inputs, plant.states), "sector": (plant.rules, plant.rules)}

    def misfit(self) -> str | None:
        """A sentence on the first array that is not as it must be, if any."""
        return wrong_shape(self.arrays(), self.shapes())

    def arrays(self) -> dict[str, Any]:
        """Its fields, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, **arrays: Any) -> Self:
        """The reverse of `arrays`."""
        return cls(**arrays)

    def changed(self, **arrays: Any) -> Self:
        """With some of its `arrays` replaced."""
        return replace(self, **arrays)

    def stored_fields(self, readable: bool) -> dict[str, Any]:
        """As plain values. The `readable` ones are for MATLAB, and are never loaded."""
        texts = self.controller_memberships and self.controller_memberships.texts
        return self.arrays() | {"plant": self.plant.plain_fields(), "controller_memberships": texts}

    # What follows for every kind.

    @cached_property
    def model(self) -> Plant:
        """The plant as the controller sees it. With a detector, the readings are its modes, and this design's."""
        return as_seen(self.plant)

    @cached_property
    def cover(self) -> Cover:
        """The weights on pairs of rules at which the inequalities are checked."""
        return Cover.of(self.model, self.K.shape[1], self.premises, self.sector)

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        """The controller's memberships [rule, point] at states [state, point]; `theta` is the plant's."""
        if self.premises == "unmatched" or self.model.rules == 1:
            given = self.controller_memberships
            return convex(np.ones((self.K.shape[1], x.shape[1])) if given is None else given(x))
        if theta is not None:
            return convex(theta)
        if self.model.memberships is None:
            raise PlantError(
                "This design has matched premises and its plant has no memberships, "
                "so the controller needs their values: control(x, mode, theta)."
            )
        return convex(self.model.memberships(x))

    def point(self, x: Any, mode: Any) -> tuple[Array, int]:
        """A user's state and mode, checked."""
        return vector("x", x, self.model.states), mode_index(self.plant.told, mode, self.model.modes)

    def size(self) -> float:
        """The logarithm of the region's volume, averaged over the modes."""
        return float(np.mean([self.region(i).log_volume() for i in range(self.model.modes)]))

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over all modes' regions, for each row."""
        return np.max([self.region(i).reach(rows) for i in range(self.model.modes)], axis=0)

    @property
    def replaces(self) -> list[str]:
        """What a user's class gives in place of the members that a guarantee is about."""
        return list(replaced_members(type(self)))

    @cached_property
    def unchecked(self) -> list[str]:
        """Those of them for which it adds no check. With any, nothing is guaranteed."""
        return unchecked_members(self)

    def verified(self) -> tuple[list[Check], Claims]:
        """All checks, and the claims. A certificate whose inequalities fail claims nothing."""
        checks = self.inequalities()
        if self.final_scale is not None and not self.model.disturbed:
            checks = [*checks, Check.of_a_fact("only a disturbed plant has a final_scale", False)]
        if unchecked := self.unchecked:
            case = f"it gives its own {' and '.join(unchecked)}, but no check of that"
            checks = [*checks, Check.of_a_fact("the checks are of the law that runs", False, case)]
        if not all(check.ok for check in checks):
            return checks, Claims()
        guaranteed, not_guaranteed = with_scope(self.plant, *self.claims())
        if self.replaces:
            not_guaranteed += f" That the checks of {self.label} prove this of its own {' and '.join(self.replaces)}."
        if self.guarantee == "every-path" and not self.solves_online:
            not_guaranteed += " Convergence, if the controller is made with converge=False."
        if (found := self.validity(checks)) is None:
            return checks, Claims(guaranteed, not_guaranteed)
        return [*checks, found.check], Claims(found.qualified(guaranteed), not_guaranteed)

    def inequalities(self) -> list[Check]:
        """The part of `verify()` that takes the memberships on trust."""
        with np.errstate(all="ignore"):
            return self.checks()

    def validity(self, inequalities: list[Check]) -> Validity | None:
        """The other part: whether the memberships are within what those inequalities cover."""
        return self.validity_on([self.region(i).convex_sets() for i in range(self.model.modes)], inequalities)

    def validity_on(
        self, region: list[list[ConvexSet]], inequalities: list[Check], proving: bool = True
    ) -> Validity | None:
        """`validity` on other sets, by mode."""
        blind_filter = self.guarantee == "every-path" and self.premises == "unmatched"
        return validity(self.model, self.sector, region, inequalities, proving, blind_filter)


def shared_fields(holder: Any) -> dict[str, Any]:
    """Of a certificate or a design."""
    return {name: getattr(holder, name) for name in SHARED}


def wrong_shape(arrays: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> str | None:
    for name, shape in shapes.items():
        if (value := arrays[name]) is not None and np.shape(value) != shape:
            return f"{name} must have shape {shape}, found {np.shape(value)}."
    return None


def length(array: Any, axis: int) -> int:
    """Of an axis whose length a design may choose; 1 if a damaged array lacks it."""
    shape = np.shape(array)
    return max(shape[axis], 1) if len(shape) > axis else 1
