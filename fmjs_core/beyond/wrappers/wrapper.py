"""A certificate around another, to which it forwards whatever it does not change."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ..models.model import Model
from ..plant.plant import Plant
from ..plant.sensors import Sensors
from ..proof import own_law
from ..proof.certificate import SHARED, Certificate, Group, Kind, Use, shared_fields
from ..proof.claims import Claims, Findings, all_hold
from ..proof.export.code import Code
from ..proof.export.controller import check_that_it_is_ours
from ..proof.law import Law
from ..proof.region import Region
from ..proof.successors import Successors
from ..proof.symbols import Symbol
from ..proof.tube import Tube
from .saved import Saved


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Wrapper(Certificate):
    """The base of a wrapper of your own. Make one with `around`.

    Its `checks` and its `claims` are only what it adds to those of the inner certificate. Its further dataclass fields
    are saved with it.

    Attributes
    ----------
    inner : Certificate
    """

    #: Of the fields that all certificates have, those that it does not take from the inner one.
    its_own: ClassVar[tuple[str, ...]] = ()

    inner: Certificate

    @classmethod
    def around(cls, inner: Certificate, **own: Any) -> Self:
        """With these values for its own fields."""
        return cls(**shared_fields(inner) | own, inner=inner)

    # What a wrapper may give.

    def wrapped(self, law: Law) -> Law:
        """Its own law, around that of the inner certificate or around its filter."""
        return law

    def checks(self) -> list[Check]:
        """Further inequalities. They are asked for only if those of the inner certificate hold."""
        return []

    def claims(self) -> Claims:
        """Further sentences."""
        return Claims()

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {}

    # The proof.

    def verified(self) -> Findings:
        found = self.inner.verified()
        if not found.ok:
            return Findings(found.checks)
        checks = [*found.checks, *self.checks(), *own_law.checks_of(self)]
        if not all_hold(checks):
            return Findings(checks)
        claims = found.claims.followed_by(*self.claims()).followed_by(not_guaranteed=own_law.caveat_of(self))
        return Findings(checks, claims, found.obstacle)

    def inequalities(self) -> list[Check]:
        return self.verified().checks

    @property
    def replaces(self) -> list[str]:
        return [*self.inner.replaces, *super().replaces]

    @cached_property
    def unchecked(self) -> list[str]:
        return [*self.inner.unchecked, *own_law.unchecked_members(self)]

    # The law.

    def law(self) -> Law:
        return self.wrapped(self.inner.law())

    def filter(self) -> Law:
        return self.wrapped(self.inner.filter())

    def running(self, use: Use) -> Law:
        if self._gives("law") or self._gives("filter"):
            return super().running(use)
        return own_law.judged(self.wrapped(self.inner.running(use)), self)

    def exported(self, language: str) -> Code:
        check_that_it_is_ours(self, language)
        return self.inner.exported(language)

    def _gives(self, member: str) -> bool:
        return getattr(type(self), member) is not getattr(Wrapper, member)

    # The arrays.

    @classmethod
    def own_fields(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in SHARED or each.name in cls.its_own]

    def own_arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.own_fields() if name != "inner"}

    def shown(self) -> dict[str, Any]:
        return self.inner.shown() | super().shown()

    def changed(self, **arrays: Any) -> Self:
        """Any that it does not have itself are those of the inner certificate."""
        own = {name: arrays.pop(name) for name in (*self.own_fields(), "notes") if name in arrays}
        inner = own.pop("inner", self.inner)
        if arrays:
            inner = inner.changed(**arrays)
        return self.around(inner, **self.own_arrays() | {"notes": self.notes} | own)

    def saved(self, readable: bool = False) -> dict[str, Any]:
        own = {"wrapper": type(self).__name__, "notes": self.sentences(), **self.own_arrays()}
        return own | {"inner": Group(self.inner.saved(readable))}

    @classmethod
    def wrote(cls, saved: Saved) -> bool:
        """Whether these fields are those of a wrapper of this kind."""
        return saved.fields.get("wrapper") == cls.__name__

    @classmethod
    def load(cls, saved: Saved) -> Certificate:
        """The reverse of `saved`."""
        saved.take("wrapper")
        inner = saved.group("inner").certificate()
        return cls.around(inner, notes=saved.notes(), **saved.take_all())

    def misfit(self) -> str | None:
        return self.inner.misfit() or super().misfit()

    # All else is the inner certificate's.

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.inner.label

    @property
    def solves_online(self) -> bool:  # type: ignore[override]
        return self.inner.solves_online

    @property
    def has_a_region(self) -> bool:  # type: ignore[override]
        return self.inner.has_a_region

    @property
    def model(self) -> Model:
        return self.inner.model

    @property
    def parts(self) -> list[Certificate]:
        return self.inner.parts

    @property
    def successors(self) -> Successors:
        return self.inner.successors

    def layer(self, kind: type[Kind]) -> Kind | None:
        return super().layer(kind) or self.inner.layer(kind)

    def region(self, mode: int) -> Region:
        return self.inner.region(mode)

    def contains(self, x: Array, mode: int) -> bool:
        return super().contains(x, mode) if self._gives("region") else self.inner.contains(x, mode)

    def reach(self, rows: Array) -> Array:
        return super().reach(rows) if self._gives("region") else self.inner.reach(rows)

    def sensors_on(self, plant: Plant) -> Sensors:
        return self.inner.sensors_on(plant)

    def terminal_set(self, mode: int) -> Region | None:
        return self.inner.terminal_set(mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        return self.inner.final_levels(x, mode)

    def final_reach(self, rows: Array) -> Array:
        return self.inner.final_reach(rows)

    def way_in(self, x: Array, mode: int) -> Tube | None:
        return self.inner.way_in(x, mode)

    def cost_bound(self, x: Array, mode: int) -> float:
        return self.inner.cost_bound(x, mode)

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.inner.rule_weights(x, theta)

    def caveat_on_wanted_inputs(self) -> str:
        return self.inner.caveat_on_wanted_inputs()

    def symbols(self) -> dict[str, Symbol]:
        return self.inner.symbols()

    def shrunk(self, factor: float) -> Self:
        return self.changed(inner=self.inner.shrunk(factor))
