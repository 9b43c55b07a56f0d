"""The certificate for a plant with equations. It wraps one for the derived model, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.verifier import Check

from ...formulas.balls import ROUNDING
from ...plant.equations.plant import EquationPlant
from ...proof.certificate import Certificate, Group, Use
from ...proof.claims import Claims, all_hold
from ...proof.export.code import Code
from ...proof.export.controller import ExportedLaw
from ...proof.law import Law
from ...proof.region import Region, Wrapped
from ...support.checks import positive, real_array
from ..saved import Saved
from ..wrapper import Wrapper
from .apart import ModesApart
from .checks import range_checks
from .export import around_the_target
from .law import TargetLaw, TargetSuccessors
from .recipe import Recipe
from .rounding import Rounding

EQUAL = "The rules equal the equations within the bounds."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EquationCertificate(Wrapper):
    """K, and all else of the inner certificate, acts on the distance from the mode's target."""

    its_own = ("plant", "sector")

    plant: EquationPlant
    recipe: Recipe

    @classmethod
    def of(cls, plant: EquationPlant, parts: Sequence[Certificate], recipe: Recipe, notes: Any = ()) -> Self:
        """Whatever models the `parts` were made on, they get those that follow from this plant's equations."""
        if any(isinstance(part, Wrapper) for part in parts):
            raise PlantError("A method must find a certificate that is no Wrapper. Wrap the design that it gives.")
        models = [part.model for part in recipe.parts(plant, parts[0].guarantee)]
        pairs = zip(parts, models, strict=True)
        parts = [
            part if part.model.actual is model else part.changed(plant=model.plant, made_on=model)
            for part, model in pairs
        ]
        inner = ModesApart.of(plant, parts) if plant.rests_apart else parts[0]
        return cls.around(inner, plant=plant, sector=None, recipe=recipe, notes=notes)

    def changed(self, **arrays: Any) -> Self:
        changed = super().changed(**arrays)
        if arrays.keys() == {"notes"}:
            return changed
        return self.of(changed.plant, changed.parts, changed.recipe, changed.notes)

    def shown(self) -> dict[str, Any]:
        """The inner arrays are in other coordinates, so only `design.parts` shows them."""
        return self.arrays()

    # The region.

    def region(self, mode: int) -> Region:
        return self._placed(self.inner.region(mode), mode)

    def terminal_set(self, mode: int) -> Region | None:
        distances = self.inner.terminal_set(mode)
        return None if distances is None else self._placed(distances, mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        return self.inner.final_levels(x - self.plant.target_at(mode)[:, None], mode)

    def contains(self, x: Array, mode: int) -> bool:
        return self.inner.contains(x - self.plant.target_at(mode), mode) and not self.plant.breaks_bounds(x)

    def cost_bound(self, x: Array, mode: int) -> float:
        if self.plant.breaks_bounds(x):
            return np.inf
        return self.inner.cost_bound(x - self.plant.target_at(mode), mode)

    def _placed(self, distances: Region, mode: int) -> Region:
        box = self.plant.derivation.bounds.box()[:, : self.plant.states]
        return _Shifted(distances, self.plant.target_at(mode), box)

    # The law.

    def wrapped(self, law: Law) -> Law:
        return TargetLaw(self.plant, law)

    def running(self, use: Use) -> Law:
        """A run is watched in the user's coordinates, since a jump of the mode may move the target."""
        law = self.wrapped(self.inner.running(use._replace(watched=False)))
        return self.watched(law) if use.watched and law.remembers else law

    @cached_property
    def successors(self) -> TargetSuccessors:
        return TargetSuccessors(self.plant, self.inner.successors)

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.inner.rule_weights(x - self.plant.target[0, :, None], None)

    @property
    def holds_at_any_scale(self) -> bool:
        return self.inner.holds_at_any_scale

    def exported(self, language: str) -> Code:
        pairs = zip(self.parts, self.inner.successors.of_each_part())
        return around_the_target(self, [ExportedLaw.of(part, successors, language) for part, successors in pairs])

    # The proof.

    def checks(self) -> list[Check]:
        derived = self.recipe.parts(self.plant, self.guarantee)
        if any(part.model.actual is not each.model for part, each in zip(self.parts, derived)):
            return [Check.of_a_fact("the model is that of the equations", False)]
        checks = range_checks(derived)
        if all_hold(checks) and (rounding := self._rounding()) is not None:
            checks.append(Check("rounding and the target's residual fit in the margins", [""], rounding.margins))
        return checks

    def claims(self) -> Claims:
        derivation = self.plant.derivation
        claims = Claims(f"{self._what_is_modelled()} States and costs count from the target.")
        if (rounding := self._rounding()) is None:
            if residual := max(rules.terms.residual.max() for rules in derivation.rules):
                moves = f"A step moves the target itself by up to {residual:.1e}, since it is solved in floating point."
                return claims.followed_by(not_guaranteed=f"{moves} The claims leave that out.")
        elif derivation.points.any() and rounding.further_out.any():
            return claims.followed_by(
                f"Since the target is solved in floating point, each run may end up to {show(rounding.further_out)} "
                "further out."
            )
        return claims

    def _rounding(self) -> Rounding | None:
        """If the design has a margin that can be checked against it."""
        if self.guarantee != "every-path":
            return None
        offset = self.inner.misalignment() if isinstance(self.inner, ModesApart) else 0.0
        return Rounding.of(self.parts, self.recipe.parts(self.plant, self.guarantee), offset)

    def _what_is_modelled(self) -> str:
        plant = self.plant
        if not plant.exact:
            are_equal = self.recipe.uses_rules and not plant.noisy
            said = EQUAL if are_equal else "The model holds every step of the equations."
            return f"{said} Each disturbance counts from the middle of its range." if plant.w_centre.any() else said
        if self.guarantee != "every-path":
            return "The model holds every period of the differential equations that stays within the bounds."
        said = "This holds for the differential equations themselves, and the bounds hold between samples too."
        return f"{said} The disturbances may vary within a period." if plant.pushed else said

    # The file. The model is not in it, so that `verify()` starts from the equations.

    def saved(self, readable: bool = False) -> dict[str, Any]:
        plant, notes = self.plant, self.sentences()
        parts = {f"part{k + 1}": Group(part.saved()) for k, part in enumerate(self.parts)}
        if readable:
            shown = {"target": plant.target, "holding_input": plant.holding_input, "K": self.K}
            return {**shown, "equations": plant.fields()["equations"], **parts, "notes": notes}
        for part in parts.values():
            del part["plant"]
        own = {"share": self.recipe.share, "rooms": self.recipe.envelopes, "notes": notes}
        return {"plant": Group(plant.fields()), **plant.saved_beside_it(), **own, **parts}

    @classmethod
    def wrote(cls, saved: Saved) -> bool:
        return saved.has("plant.equations")

    @classmethod
    def load(cls, saved: Saved) -> Self:
        plant, method = cast(EquationPlant, saved.plant()), saved.reader.method(saved.fields["part1.method"])
        recipe = Recipe.of(method, positive("share", saved.take("share")))
        if plant.needs_enclosing and recipe.uses_rules:
            recipe = replace(recipe, envelopes=real_array("rooms", saved.take("rooms"), infinite=True))
        try:
            derived = recipe.parts(plant, saved.fields["part1.guarantee"])
        except PlantError:
            raise
        except (SolverError, ValueError) as error:
            raise PlantError(f"The design is damaged: the envelopes in rooms have no model. {error}") from None
        parts = [saved.group(f"part{k + 1}").certificate(each.model) for k, each in enumerate(derived)]
        return cls.of(plant, parts, recipe, saved.notes())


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
