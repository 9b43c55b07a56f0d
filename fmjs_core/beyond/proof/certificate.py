"""What proves a design's guarantee: a region, its checks, a law and their arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.model.system import convex
from fmjs_core.verifier import Check, require

from ..models.blend import ConvexSet
from ..models.model import Model
from ..models.seen import as_seen
from ..plant.memberships import Memberships
from ..plant.plant import Plant
from ..plant.sensors import Sensors
from ..support.checks import mode_index, positive, vector
from . import own_law
from .claims import Claims, Findings, all_hold, with_scope
from .export.code import Code
from .export.controller import ExportedLaw, controller_code
from .law import Law, Portable
from .leeway import Leeway
from .notes import Note, as_sentences
from .region import Region
from .restarts import Restarting
from .successors import AnyRule, Successors
from .symbols import Symbol, of_gains
from .tube import Tube
from .validity import Validity, validity
from .verifier import Cover

#: The fields that every certificate has.
SHARED = (
    *("plant", "made_on", "method", "guarantee", "premises"),
    *("K", "controller_memberships", "sector", "final_scale", "notes"),
)

Kind = TypeVar("Kind", bound="Certificate")


class Use(NamedTuple):
    """How a law is to run."""

    filters: bool = False  # whether it must take wanted inputs
    converges: bool = True  # or else it only keeps the region
    watched: bool = False  # whether the plant may differ from the model, so that a run may have to restart


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Certificate(ABC):
    """The base of every kind of proof. A `Design` holds one.

    It is plain arrays: its dataclass fields are what is saved. Its methods take arguments that are checked already.
    Give `region`, `checks`, `claims` and `law`. All else is optional.

    Attributes
    ----------
    label : str
        The method's name in tables and figures.
    plant, method, guarantee, premises, K, controller_memberships, sector, final_scale, notes
        As in `Design`.
    """

    label: ClassVar[str]
    certified_part: ClassVar[str] = "region"  # what the inequalities are about, in notes
    uses_both_sides: ClassVar[bool] = False  # of uneven bounds; if not, the region is symmetric
    solves_online: ClassVar[bool] = False  # whether each step, and each point of the boundary, takes an SDP
    has_a_region: ClassVar[bool] = True  # a controller without a proof has none
    positive_fields: ClassVar[tuple[str, ...]] = ("final_scale",)  # which a file must have above 0
    shows: ClassVar[tuple[str, ...]] = ()  # the methods that its design has too

    plant: Plant
    made_on: Model | None = None  # by default the plant's own matrices. It is never saved
    method: str
    guarantee: str
    premises: str
    K: Array | None = None  # terminal gains, u = K x: [mode, controller rule, input, state]
    controller_memberships: Memberships | None = None
    #: Blends of the rules, [corner, rule], whose hull holds the plant's weights on the region; None for the rules.
    sector: Array | None = None
    #: Under a disturbance, some input keeps this multiple of the region; of the cells, of their inner region.
    final_scale: float | None = None
    notes: tuple[Note | str, ...] = ()

    # What each kind gives.

    @abstractmethod
    def region(self, mode: int) -> Region:
        """The states from which the guarantee holds."""

    @abstractmethod
    def checks(self) -> list[Check]:
        """The inequalities of the proof, with their margins."""

    @abstractmethod
    def claims(self) -> Claims:
        """What follows if they hold, and what does not."""

    @abstractmethod
    def law(self) -> Law:
        """The online step."""

    # What a kind may give.

    def terminal_set(self, mode: int) -> Region | None:
        """The states at which the gain K alone keeps the bounds, if it has such a set."""
        return None

    def cost_bound(self, x: Array, mode: int) -> float:
        """From one state; inf outside the region, and if no bound is known."""
        return np.inf

    def shrunk(self, factor: float) -> Self:
        """On its region times a factor below 1. The search asks for this where the memberships fail on the region."""
        raise SolverError(f"The memberships were not proved on the region of {self.label}, and it cannot shrink.")

    def filter(self) -> Law:
        """The law that takes wanted inputs."""
        if not (law := self.law()).filters:
            raise PlantError(f"{self.label} has no filter for wanted inputs.")
        return law

    def portable(self) -> Portable | None:
        """The law for the exporters, or None if it cannot run without Python."""
        return None

    def exported(self, language: str) -> Code:
        """The whole controller around that law. The language is "C" or "MATLAB"."""
        return controller_code(self, [ExportedLaw.of(self, self.successors, language)])

    def symbols(self) -> dict[str, Symbol]:
        """Those of its arrays that the paper has a symbol for."""
        return {} if self.K is None else of_gains(self.K)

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

    def way_in(self, x: Array, mode: int) -> Tube | None:
        """What a run from x follows before it is in the outline of the region, if anything."""
        return None

    def caveat_on_wanted_inputs(self) -> str:
        """A sentence on when its filter does not heed them, if it ever does not."""
        return ""

    def leeway(self) -> Leeway | None:
        """None unless it has one of our filters, whose margin is known."""
        try:
            margin = self.filter().margin()
        except PlantError:
            return None
        return None if margin is None else Leeway(margin)

    @property
    def holds_at_any_scale(self) -> bool:
        """Whether it is a filter on ellipsoids whose proof holds if states, inputs and disturbances shrink alike."""
        return False

    @cached_property
    def successors(self) -> Successors:
        """Where a step can lead, by which a controller tells whether its run goes on."""
        return AnyRule.of(self.model, self.extent)

    # Its arrays, as they are changed, saved and loaded.

    def arrays(self) -> dict[str, Any]:
        """Its fields, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "made_on"}

    def shown(self) -> dict[str, Any]:
        """What its design shows as its own."""
        return self.arrays() | {name: getattr(self, name) for name in self.shows}

    def changed(self, **arrays: Any) -> Self:
        """With some of its `arrays` replaced."""
        return replace(self, **arrays)

    def noting(self, *notes: Note | str) -> Self:
        """With further notes."""
        return self.changed(notes=(*self.notes, *notes)) if notes else self

    def saved(self, readable: bool = False) -> dict[str, Any]:
        """As arrays and plain values. The `readable` ones are for MATLAB, and are never loaded."""
        return self.arrays() | {
            "plant": Group(self.plant.plain_fields()),
            "controller_memberships": self.controller_memberships and self.controller_memberships.texts,
            "notes": self.sentences(),
        }

    @classmethod
    def from_arrays(cls, **arrays: Any) -> Self:
        """From those of a file."""
        for name in arrays.keys() & cls.positive_fields:
            arrays[name] = positive(name, arrays[name])
        return cls(**arrays)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each array must have, which a file is checked against."""
        model, given = self.model, self.controller_memberships
        unmatched = len(given) if given else min(length(self.K, 1), 256)
        rules = model.rules if self.premises == "matched" else unmatched
        return {"K": (model.modes, rules, model.inputs, model.states), "sector": (model.rules, model.rules)}

    def misfit(self) -> str | None:
        """A sentence on the first array that is not as it must be, if any."""
        return wrong_shape(self.arrays(), self.shapes())

    # What follows for every kind: its region.

    @cached_property
    def model(self) -> Model:
        """What its checks are about, as the controller sees it. With a detector, its modes are the readings."""
        is_its_own = self.made_on is not None and self.made_on.plant is self.plant
        return as_seen(cast(Model, self.made_on) if is_its_own else Model.of(self.plant))

    @property
    def parts(self) -> list["Certificate"]:
        """What methods have proved, within any wrappers: one for all modes, or one for each if they rest apart."""
        return [self]

    def layer(self, kind: type[Kind]) -> Kind | None:
        """This one or one that it wraps, if any is of that kind."""
        return self if isinstance(self, kind) else None

    def point(self, x: Any, mode: Any) -> tuple[Array, int]:
        """A user's state and mode, checked."""
        return vector("x", x, self.plant.states), mode_index(self.plant.told, mode, self.plant.readings)

    def holds_start(self) -> bool:
        """Whether the region holds the plant's x0, under each reading that its first mode can give."""
        x0 = self.plant.x0
        return x0 is not None and all(self.contains(x0, i) for i in self.plant.first_readings)

    def size(self) -> float:
        """The logarithm of the region's volume, averaged over the modes."""
        return float(np.mean([self.region(i).log_volume() for i in range(self.plant.readings)]))

    def merit(self) -> float:
        """What the search compares methods by."""
        return self.size()

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over all modes' regions, for each row."""
        return np.max([self.region(i).reach(rows) for i in range(self.plant.readings)], axis=0)

    @cached_property
    def extent(self) -> Array:
        """Its `reach` along each state."""
        return self.reach(np.eye(self.plant.states))

    def ellipsoids(self) -> Array:
        """[mode, state, state]: W of an ellipsoid x' W^-1 x <= 1 that is the region, or is shaped like it."""
        return np.array([self.region(i).shape() for i in range(self.plant.readings)])

    # Its law.

    def running(self, use: Use) -> Law:
        """The law that a controller or a simulation runs."""
        if use.converges and not use.filters:
            law = self.law()
        elif self.guarantee == "every-path":
            law = self.filter()
        else:
            raise PlantError("A wanted input or converge=False needs a design with guarantee='every-path'.")
        law = own_law.judged(law, self)
        if not use.converges:
            law = law.without_convergence()
        return self.watched(law) if use.watched and law.remembers else law

    def sensors_on(self, plant: Plant) -> Sensors:
        """What that law is given of its own plant, or of a rig."""
        return Sensors.of(plant).bypassed()

    def watched(self, law: Law) -> Law:
        """It restarts a run at a state that cannot follow from its last one."""
        return Restarting(law, self.successors, self.extent, self.plant.by_reading(self.plant.target))

    @property
    def controller_rules(self) -> int:
        return 1 if self.K is None else int(self.K.shape[1])

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        """The controller's memberships [rule, point] at states [state, point]; `theta` is the plant's."""
        if self.premises == "unmatched" or self.model.rules == 1:
            given = self.controller_memberships
            return convex(np.ones((self.controller_rules, x.shape[1])) if given is None else given(x))
        if theta is not None:
            return convex(theta)
        if self.model.memberships is None:
            raise PlantError(
                "This design has matched premises and its plant has no memberships, "
                "so the controller needs their values: control(x, mode, theta)."
            )
        return convex(self.model.memberships(x))

    # Its proof.

    @cached_property
    def cover(self) -> Cover:
        """The weights on pairs of rules at which the inequalities are checked."""
        return Cover.of(self.model, self.controller_rules, self.premises, self.sector)

    @property
    def replaces(self) -> list[str]:
        """What a user's class gives in place of the members that a guarantee is about."""
        return list(own_law.replaced_members(type(self)))

    @cached_property
    def unchecked(self) -> list[str]:
        """Those of them for which it adds no check. With any, nothing is guaranteed."""
        return own_law.unchecked_members(self)

    def verified(self) -> Findings:
        """All checks, and the claims."""
        checks = [*self.inequalities(), *own_law.checks_of(self)]
        if self.final_scale is not None and not self.model.disturbed:
            checks.append(Check.of_a_fact("only a disturbed plant has a final_scale", False))
        if not all_hold(checks):
            return Findings(checks)
        claims = with_scope(self.model.actual, *self.claims()).followed_by(not_guaranteed=own_law.caveat_of(self))
        if self.guarantee == "every-path" and not self.solves_online:
            claims = claims.followed_by(not_guaranteed="Convergence, if the controller is made with converge=False.")
        if (found := self.validity(checks)) is None:
            return Findings(checks, claims)
        return Findings([*checks, found.check], claims, "" if found.proved else found.obstacle)

    def inequalities(self) -> list[Check]:
        """The part of `verified` that takes the memberships on trust."""
        with np.errstate(all="ignore"):
            return self.checks()

    def accepted(self) -> Self:
        """Itself, if its inequalities hold. The search sees to its memberships."""
        require(self._inequalities_once)
        return self

    @cached_property
    def _inequalities_once(self) -> list[Check]:
        """For the search alone, in which no array changes. `verified` takes nothing from an earlier call."""
        return self.inequalities()

    def validity(self, inequalities: list[Check]) -> Validity | None:
        """The other part: whether the memberships are within what those inequalities cover."""
        return self.validity_on([self.region(i).convex_sets() for i in range(self.model.modes)], inequalities)

    def validity_on(
        self, region: list[list[ConvexSet]], inequalities: list[Check], proving: bool = True
    ) -> Validity | None:
        """`validity` on other sets, by mode."""
        blind_filter = self.guarantee == "every-path" and self.premises == "unmatched"
        return validity(self.model, self.sector, region, inequalities, proving, blind_filter)

    # What is said of it.

    @property
    def title(self) -> str:
        """The method, its guarantee and its premises."""
        if self.unchecked or not self.has_a_region:
            return f"{self.label} (no guarantee)"
        return f"{self.label} ({self.guarantee}, {self.premises})"

    def sentences(self) -> tuple[str, ...]:
        """Of its notes."""
        return as_sentences(self.notes)


class Group(dict[str, Any]):
    """Fields that are saved under the name of the group and a dot."""


def shared_fields(certificate: Certificate) -> dict[str, Any]:
    return {name: getattr(certificate, name) for name in SHARED}


def wrong_shape(arrays: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> str | None:
    for name, shape in shapes.items():
        if (value := arrays[name]) is not None and np.shape(value) != shape:
            return f"{name} must have shape {shape}, found {np.shape(value)}."
    return None


def length(array: Any, axis: int) -> int:
    """Of an axis whose length a design may choose; 1 if a damaged array lacks it."""
    shape = np.shape(array)
    return max(shape[axis], 1) if len(shape) > axis else 1
