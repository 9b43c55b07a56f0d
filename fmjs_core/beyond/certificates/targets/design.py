"""A design for a plant with equations: designs for its derived model, seen in the user's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...design.design import Design
from ...design.report import with_scope
from ...dynamics import display
from ...dynamics.plant import EquationPlant, Part
from ...law import Law
from ...models.convex_sets import ConvexSet
from ...models.flow.enclosing import whole_room
from ...support.tables import Table
from .. import METHODS
from ..cells.gridded import Gridded
from . import apart, rounding
from .law import TargetLaw, TargetSuccessors
from .range_check import range_checks

EQUAL = "The rules equal the equations within the bounds."


def parts_for(plant: EquationPlant, method: str, guarantee: str, share: float, rooms: Array | None) -> list[Part]:
    """A method that cannot allow for uncertainty gets any blend of the rules in place of terms in the inputs."""
    if not plant.needs_enclosing:
        return plant.parts(not METHODS[method].allows_uncertainty, share)
    flows = plant.flows()
    if rooms is None or rooms.shape != (len(flows), 2, len(whole_room(flows[0]).rows)):
        raise PlantError("rooms must hold an envelope for each part, which exact sampling and x_error need.")
    between = guarantee == "every-path"
    return [Part(flow.rules, plant.enclosing(flow, ends, between)) for flow, ends in zip(flows, rooms)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TargetDesign(Design):
    """Levels, extents and reaches are measured from the mode's target. K acts on the distance from it."""

    plant: EquationPlant
    stored: tuple[Design, ...]  # one for all modes; or one for each, if they rest apart
    share: float = 1.0  # of the bounds that the model keeps, on the variables of terms that the controller cannot know
    rooms: Array | None = None  # in its place, if the plant `needs_enclosing`: the ends of each part's, [part, 2, row]

    def __post_init__(self) -> None:
        for name in ("label", "solves_online", "uses_both_sides"):
            object.__setattr__(self, name, getattr(self.stored[0], name))

    @staticmethod
    def of(
        plant: EquationPlant, designs: list[Design], share: float, rooms: Array | None, notes: tuple[str, ...] = ()
    ) -> "TargetDesign":
        first, rules = designs[0], max(design.K.shape[1] for design in designs)
        common = {name: getattr(first, name) for name in ("method", "guarantee", "premises", "final_scale")}
        K = np.vstack([design.K[:, np.arange(rules) % design.K.shape[1]] for design in designs])
        return TargetDesign(plant=plant, stored=tuple(designs), share=share, rooms=rooms, K=K, notes=notes, **common)

    @cached_property
    def parts(self) -> list[Design]:
        """The stored designs, on the model that follows from this plant's equations."""
        pairs = zip(self.stored, self._models(), strict=True)
        return [design if design.plant is part.plant else replace(design, plant=part.plant) for design, part in pairs]

    @property
    def apart(self) -> bool:
        return self.plant.derivation.apart

    def levels(self, x: Array, mode: int) -> Array:
        design, own = self._part(mode)
        return design.levels(x - self.plant.target_at(mode)[:, None], own)

    def terminal_levels(self, x: Array, mode: int) -> Array:
        design, own = self._part(mode)
        return design.terminal_levels(x - self.plant.target_at(mode)[:, None], own)

    def final_levels(self, x: Array, mode: int) -> Array:
        design, own = self._part(mode)
        return design.final_levels(x - self.plant.target_at(mode)[:, None], own)

    def contains(self, x: Any, mode: int) -> bool:
        (point, mode), (design, own) = self._point(x, mode), self._part(mode)
        return design.contains(point[:, 0] - self.plant.target_at(mode), own) and not self.plant.breaks_bounds(point.T)

    def law(self) -> Law:
        return TargetLaw(self.plant, [design.law() for design in self.parts], self.apart)

    @cached_property
    def successors(self) -> TargetSuccessors:
        parts = apart.successors(self.plant, self.parts) if self.apart else [self.parts[0].successors]
        return TargetSuccessors(self.plant, parts, self.apart)

    def shrunk(self, factor: float) -> Design:
        return replace(self, stored=tuple(design.shrunk(factor) for design in self.parts))

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        design, own = self._part(mode)
        return self._placed(design.boundary(own, points, terminal), mode)

    def edge(self, mode: int) -> Array:
        design, own = self._part(mode)
        return self._placed(design.edge(own), mode)

    def outline(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> Array:
        design, own = self._part(mode)
        return design.outline(own, pair, terminal) + self.plant.target_at(mode)[self._plane(pair)]

    def interval(self, mode: int, terminal: bool = False) -> Array:
        design, own = self._part(mode)
        return design.interval(own, terminal) + self.plant.target_at(mode)

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        design, own = self._part(mode)
        return design.area(own, pair, terminal)

    def extent(self, mode: int) -> Array:
        design, own = self._part(mode)
        return design.extent(own)

    def size(self) -> float:
        return float(np.mean([design.size() for design in self.parts]))

    def reach(self, rows: Array) -> Array:
        return np.max([design.reach(rows) for design in self.parts], axis=0)

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.parts[0].rule_weights(x - self.plant.target[0, :, None], None)

    def overview(self) -> Table:
        table, rest = super().overview(), display.equilibria(self.plant.derivation)
        return replace(table, notes=[f"{rest} The gains act on the distance from there.", *table.notes])

    def stored_fields(self, readable: bool = False) -> dict[str, Any]:
        """The model is not stored. It is derived again on loading, so that `verify()` starts from the equations."""
        plant, parts = self.plant, {f"part{k + 1}": design.stored_fields() for k, design in enumerate(self.parts)}
        if readable:
            shown = {"target": plant.target, "holding_input": plant.holding_input, "K": self.K}
            return shown | {"equations": plant.fields()["equations"]} | parts
        for fields in parts.values():
            del fields["plant"]
        own = {"equilibria": plant.derivation.points, "share": self.share, "rooms": self.rooms, "notes": self.notes}
        return {"plant": plant.fields(), **own, **parts}

    @property
    def format_version(self) -> int:
        derivation = self.plant.derivation
        return 4 if derivation.differs_by_format and not derivation.of_format3 else 3

    def misfit(self) -> str | None:
        if len(self.stored) != len(self.plant.derivation.groups):
            return f"It must have {len(self.plant.derivation.groups)} part(s), found {len(self.stored)}."
        if misfit := next(filter(None, (design.misfit() for design in self.parts)), None):
            return misfit
        return apart.misfit(self.parts) if self.apart else None

    def _models(self) -> list[Part]:
        return parts_for(self.plant, self.method, self.guarantee, self.share, self.rooms)

    def _part(self, mode: int) -> tuple[Design, int]:
        """The design that serves a mode, and the mode's number in it."""
        mode = self._mode(mode)
        return (self.parts[mode], 0) if self.apart else (self.parts[0], mode)

    def _placed(self, distances: Array, mode: int) -> Array:
        """Rounding must not put a state that is on a bound beyond it."""
        return np.clip(
            distances + self.plant.target_at(mode), *self.plant.derivation.bounds.box()[:, : self.plant.states]
        )

    def _filter(self) -> Law:
        return TargetLaw(self.plant, [design.filter() for design in self.parts], self.apart)

    def _sets(self, mode: int) -> list[ConvexSet]:
        design, own = self._part(mode)
        return design._sets(own)

    def _shape(self, mode: int, terminal: bool) -> Array:
        design, own = self._part(mode)
        return design._shape(own, terminal)

    def _cost_bound(self, x: Array, mode: int) -> float:
        design, own = self._part(mode)
        return np.inf if self.plant.breaks_bounds(x.T) else design.cost_bound(x[:, 0] - self.plant.target_at(mode), own)

    def _checks(self) -> list[Check]:
        return self._verified()[0]

    def _claims(self) -> tuple[str, str]:
        return self._verified()[1]

    def _verified(self) -> tuple[list[Check], tuple[str, str]]:
        for error in self.plant.derivation.system.misread[:1]:
            said = " ".join(str(error).rpartition("\n")[0].split())  # without the line that points at the place
            return [Check("the equations were read as they are written", [said], np.array([-1.0]))], ("", "")
        of_ranges = range_checks(self._models())
        if not all(check.ok for check in of_ranges):
            return of_ranges, ("", "")
        verified = [design._verified() for design in self.parts]
        checks = apart.by_mode([own for own, _ in verified]) if self.apart else list(verified[0][0])
        checks += of_ranges
        if self.apart and all(check.ok for check in checks):
            checks += apart.common_checks(self.plant, cast(list[Gridded], self.parts))
        if not all(check.ok for check in checks):
            return checks, ("", "")
        guaranteed, not_guaranteed = self._claims_apart([own for _, own in verified]) if self.apart else verified[0][1]
        guaranteed += f" {self._what_is_modelled()} States and costs count from the target."
        if self.guarantee != "every-path" or self.solves_online:
            residual = max(rules.terms.residual.max() for rules in self.plant.derivation.rules)
            moves = f" A step moves the target itself by up to {residual:.1e}, since it is solved in floating point."
            return checks, (guaranteed, not_guaranteed + f"{moves} The claims leave that out." * bool(residual))
        margins, ending = self._room_for_rounding()
        checks.append(Check("rounding and the target's residual fit in the margins", [""], margins))
        ending_text = (
            f" Since the target is solved in floating point, each run may end up to {show(ending)} further out."
        )
        return checks, (
            guaranteed + ending_text * bool(self.plant.derivation.points.any() and ending.any()),
            not_guaranteed,
        )

    def _what_is_modelled(self) -> str:
        plant = self.plant
        if not plant.exact:
            modelled = "The model holds every step of the equations." if plant.noisy else EQUAL
            return modelled + " Each disturbance counts from the middle of its range." * bool(plant.w_centre.any())
        if self.guarantee != "every-path":
            return "The model holds every period of the differential equations that stays within the bounds."
        varying = " The disturbances may vary within a period." * plant.pushed
        return (
            f"This holds for the differential equations themselves, and the bounds hold between samples too.{varying}"
        )

    def _room_for_rounding(self) -> tuple[Array, Array]:
        """The margin of each part, and [state] how far from their stated end runs can stay."""
        offset = apart.misalignment(cast(list[Gridded], self.parts), self.plant.target) if self.apart else 0
        margins, endings = [], []
        for design, part in zip(self.parts, self._models()):
            error = rounding.step_error(design, part.rules)
            margins.append(1 - rounding.load(design, error, offset))
            endings.append(1.001 * rounding.share_of_margin(design, error) * design.reach(np.eye(self.plant.states)))
        return np.array(margins), np.max(endings, axis=0)

    def _claims_apart(self, claims: list[tuple[str, str]]) -> tuple[str, str]:
        kept = cast(Gridded, self.parts[0]).kept()
        staying = [f"In mode {i + 1}: {own.replace(kept, '').strip()}" for i, (own, _) in enumerate(claims)]
        guaranteed = (
            f"{kept} The modes rest at different states, so what follows holds while a mode stays, and counts from "
            f"the last jump. {' '.join(staying)}"
        )
        not_guaranteed = (
            "Convergence, or any bound on the cost, while the mode keeps jumping, or if the controller is made with "
            "converge=False."
        )
        return with_scope(self.plant, guaranteed, not_guaranteed)
