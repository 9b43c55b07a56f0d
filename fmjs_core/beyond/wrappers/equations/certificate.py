"""The certificate for a plant with equations. It wraps designs for the derived model, in the user's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...design.design import Design
from ...design.report import with_scope
from ...formulas.balls import ROUNDING
from ...methods import METHODS
from ...methods.cells.law import CellLaw
from ...models.envelope import whole_envelope
from ...plant.equations.plant import EquationPlant, Part
from ...proof.certificate import Certificate, Claims
from ...proof.law import Law
from ...proof.region import Region, Wrapped
from ...proof.symbols import Symbol
from ..plans.certificate import PlanCertificate
from . import apart
from .apart import cells_of
from .checks import range_checks
from .law import LawByMode, TargetLaw, TargetSuccessors
from .rounding import has_a_margin, load, share_of_margin, step_error

EQUAL = "The rules equal the equations within the bounds."


def parts_for(plant: EquationPlant, method: str, guarantee: str, share: float, envelopes: Array | None) -> list[Part]:
    """A method that cannot allow for uncertainty gets any blend of the rules in place of terms in the inputs."""
    if method in METHODS and not METHODS[method].needs_rules:
        return [Part(plant.derivation.rules[0], plant.without_rules)]
    if not plant.needs_enclosing:
        is_ours = method in METHODS
        return plant.parts(not (is_ours and METHODS[method].allows_uncertainty), share, own_inputs=is_ours)
    flows = plant.flows()
    if envelopes is None or envelopes.shape != (len(flows), 2, len(whole_envelope(flows[0]).rows)):
        raise PlantError("rooms must hold an envelope for each part, which exact sampling and x_error need.")
    between = guarantee == "every-path"
    return [Part(flow.rules, plant.enclosing(flow, ends, between)) for flow, ends in zip(flows, envelopes)]


class _Shifted(Wrapped):
    """A set of distances from a target, as states. Its shape, its extent and its reach stay those of the distances."""

    def __init__(self, distances: Region, target: Array, box: Array) -> None:
        super().__init__(distances)
        self._target, self._box = target, box

    def levels(self, x: Array) -> Array:
        return self._own.levels(x - self._target[:, None])

    def holds(self, centre: Array, generators: Array) -> bool:
        rounding = np.diag(4 * ROUNDING * (np.abs(centre) + np.abs(self._target)))
        return self._own.holds(centre - self._target, np.hstack([generators, rounding]))

    def boundary(self, points: int) -> Array:
        """Rounding must not put a state that is on a bound beyond it."""
        return np.clip(self._own.boundary(points) + self._target, *self._box)

    def edge(self) -> Array:
        return np.clip(self._own.edge() + self._target, *self._box)

    def outline(self, plane: list[int]) -> Array:
        return self._own.outline(plane) + self._target[plane]

    def interval(self) -> Array:
        return self._own.interval() + self._target


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TargetCertificate(Certificate):
    """K acts on the distance from the mode's target."""

    plant: EquationPlant
    stored: tuple[Design, ...]  # one for all modes; or one for each, if they rest apart
    share: float = 1.0  # of the bounds that the model keeps, on the variables of terms that the controller cannot know
    envelopes: Array | None = None  # in its place, if the plant `needs_enclosing`: their ends, [part, 2, row]

    def __post_init__(self) -> None:
        for name in ("label", "solves_online", "uses_both_sides"):
            object.__setattr__(self, name, getattr(self.stored[0], name))

    @staticmethod
    def of(
        plant: EquationPlant, designs: list[Design], share: float, rooms: Array | None, notes: tuple[str, ...] = ()
    ) -> Design:
        first, rules = designs[0], max(design.K.shape[1] for design in designs)
        common = {name: getattr(first, name) for name in ("method", "guarantee", "premises", "final_scale")}
        K = np.vstack([design.K[:, np.arange(rules) % design.K.shape[1]] for design in designs])
        whole = TargetCertificate(plant=plant, stored=tuple(designs), share=share, envelopes=rooms, K=K, **common)
        return Design.holding(whole, notes)

    @cached_property
    def parts(self) -> list[Design]:
        """The stored designs, on the model that follows from this plant's equations."""
        pairs = zip(self.stored, self._models(), strict=True)
        return [design if design.plant is part.plant else replace(design, plant=part.plant) for design, part in pairs]

    @property
    def apart(self) -> bool:
        return self.plant.derivation.apart

    @property
    def replaces(self) -> list[str]:
        return self.stored[0].certificate.replaces

    @cached_property
    def unchecked(self) -> list[str]:
        return self.parts[0].certificate.unchecked

    def region(self, mode: int) -> Region:
        part, own = self._part(mode)
        return self._placed(part.certificate.region(own), mode)

    def terminal_set(self, mode: int) -> Region:
        part, own = self._part(mode)
        return self._placed(part.certificate.terminal_set(own), mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        part, own = self._part(mode)
        return part.final_levels(x - self.plant.target_at(mode)[:, None], own)

    def final_reach(self, rows: Array) -> Array:
        return np.asarray(np.max([part.certificate.final_reach(rows) for part in self.parts], axis=0))

    def contains(self, x: Array, mode: int) -> bool:
        part, own = self._part(mode)
        return part.contains(x - self.plant.target_at(mode), own) and not self.plant.breaks_bounds(x)

    def cost_bound(self, x: Array, mode: int) -> float:
        part, own = self._part(mode)
        return np.inf if self.plant.breaks_bounds(x) else part.cost_bound(x - self.plant.target_at(mode), own)

    def law(self) -> Law:
        return self._around([design.law() for design in self.parts])

    @cached_property
    def successors(self) -> TargetSuccessors:
        parts = apart.successors(self.plant, cells_of(self.parts)) if self.apart else [self.parts[0].successors]
        return TargetSuccessors(self.plant, parts, self.apart)

    def with_plan(self, x: Array, within: Array) -> Certificate:
        return PlanCertificate.around(self).with_plan(x, within)

    def shrunk(self, factor: float) -> Self:
        return replace(self, stored=tuple(design.shrunk(factor) for design in self.parts))

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.parts[0].rule_weights(x - self.plant.target[0, :, None], None)

    def symbols(self) -> dict[str, Symbol]:
        """Modes that rest apart each have a solution of their own, which their `parts` show."""
        return super().symbols() if self.apart else self.parts[0].symbols

    def stored_fields(self, readable: bool) -> dict[str, Any]:
        """The model is not stored. It is derived again on loading, so that `verify()` starts from the equations."""
        plant, parts = self.plant, {f"part{k + 1}": design.stored_fields() for k, design in enumerate(self.parts)}
        if readable:
            shown = {"target": plant.target, "holding_input": plant.holding_input, "K": self.K}
            return shown | {"equations": plant.fields()["equations"]} | parts
        for fields in parts.values():
            del fields["plant"]
        own = {"equilibria": plant.derivation.points, "share": self.share, "envelopes": self.envelopes}
        return {"plant": plant.fields(), **own, **parts}

    def misfit(self) -> str | None:
        if len(self.stored) != len(self.plant.derivation.groups):
            return f"It must have {len(self.plant.derivation.groups)} part(s), found {len(self.stored)}."
        if misfit := next(filter(None, (design.misfit() for design in self.parts)), None):
            return misfit
        return apart.misfit(self.parts) if self.apart else None

    def _models(self) -> list[Part]:
        return parts_for(self.plant, self.method, self.guarantee, self.share, self.envelopes)

    def _part(self, mode: int) -> tuple[Design, int]:
        """The design that serves a mode, and the mode's number in it."""
        return (self.parts[mode], 0) if self.apart else (self.parts[0], mode)

    def _placed(self, distances: Region, mode: int) -> Region:
        box = self.plant.derivation.bounds.box()[:, : self.plant.states]
        return _Shifted(distances, self.plant.target_at(mode), box)

    def filter(self) -> Law:
        return self._around([design.filter() for design in self.parts])

    def _around(self, laws: list[Law]) -> Law:
        return TargetLaw(self.plant, LawByMode(cast(list[CellLaw], laws)) if self.apart else laws[0])

    def checks(self) -> list[Check]:
        return self.verified()[0]

    def claims(self) -> Claims:
        return self.verified()[1]

    def verified(self) -> tuple[list[Check], Claims]:
        of_ranges = range_checks(self._models())
        if not all(check.ok for check in of_ranges):
            return of_ranges, Claims()
        verified = [design.certificate.verified() for design in self.parts]
        checks = apart.by_mode([own for own, _ in verified]) if self.apart else list(verified[0][0])
        checks += of_ranges
        if self.apart and all(check.ok for check in checks):
            checks += apart.common_checks(self.plant, cells_of(self.parts))
        if not all(check.ok for check in checks):
            return checks, Claims()
        guaranteed, not_guaranteed = self._claims_apart([own for _, own in verified]) if self.apart else verified[0][1]
        guaranteed += f" {self._what_is_modelled()} States and costs count from the target."
        if self.guarantee != "every-path" or not has_a_margin(self.parts[0].certificate):
            residual = max(rules.terms.residual.max() for rules in self.plant.derivation.rules)
            moves = f" A step moves the target itself by up to {residual:.1e}, since it is solved in floating point."
            return checks, Claims(guaranteed, not_guaranteed + f"{moves} The claims leave that out." * bool(residual))
        margins, ending = self._margins_for_rounding()
        checks.append(Check("rounding and the target's residual fit in the margins", [""], margins))
        ending_text = (
            f" Since the target is solved in floating point, each run may end up to {show(ending)} further out."
        )
        return checks, Claims(
            guaranteed + ending_text * bool(self.plant.derivation.points.any() and ending.any()), not_guaranteed
        )

    def _what_is_modelled(self) -> str:
        plant = self.plant
        if not plant.exact:
            modelled = (
                "The model holds every step of the equations." if plant.noisy or self.method == "slopes" else EQUAL
            )
            return modelled + " Each disturbance counts from the middle of its range." * bool(plant.w_centre.any())
        if self.guarantee != "every-path":
            return "The model holds every period of the differential equations that stays within the bounds."
        varying = " The disturbances may vary within a period." * plant.pushed
        return (
            f"This holds for the differential equations themselves, and the bounds hold between samples too.{varying}"
        )

    def _margins_for_rounding(self) -> tuple[Array, Array]:
        """The margin of each part, and [state] how far from their stated end runs can stay."""
        offset = apart.misalignment(cells_of(self.parts), self.plant.target) if self.apart else 0
        margins, endings = [], []
        for design, part in zip((each.certificate for each in self.parts), self._models()):
            error = step_error(design, part.rules)
            margins.append(1 - load(design, error, offset))
            endings.append(1.001 * share_of_margin(design, error) * design.reach(np.eye(self.plant.states)))
        return np.array(margins), np.max(endings, axis=0)

    def _claims_apart(self, claims: list[Claims]) -> tuple[str, str]:
        kept = cells_of(self.parts)[0].kept()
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
