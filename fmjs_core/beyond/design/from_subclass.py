"""Releases up to 0.2.1 let a method subclass `Design`. This reads a certificate off such a subclass's own methods."""

from dataclasses import dataclass, fields
from typing import Any, Self, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ..law import Law
from ..models.blend import ConvexSet
from .certificate import TRAITS, Certificate, Claims, shared_fields, wrong_shape
from .region import Region


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FromSubclass(Certificate):
    design: Any

    @staticmethod
    def of(design: Any) -> "FromSubclass":
        certificate = FromSubclass(design=design, **shared_fields(design))
        for name in TRAITS:
            vars(certificate)[name] = getattr(type(design), name)
        return certificate

    def region(self, mode: int) -> Region:
        return _Set(self.design, mode, terminal=False)

    def terminal_set(self, mode: int) -> Region:
        return _Set(self.design, mode, terminal=True)

    def checks(self) -> list[Check]:
        return list(self.design._checks())

    def claims(self) -> Claims:
        return Claims(*self.design._claims())

    def law(self) -> Law:
        return cast(Law, self.design.law())

    def filter(self) -> Law:
        return self.design._filter() if hasattr(self.design, "_filter") else super().filter()

    def cost_bound(self, x: Array, mode: int) -> float:
        return float(self.design._cost_bound(x[:, None], mode))

    def shrunk(self, factor: float) -> Self:
        raise NotImplementedError("A subclass of Design gives shrunk itself.")

    def arrays(self) -> dict[str, Any]:
        return {
            field.name: getattr(self.design, field.name) for field in fields(self.design) if field.name != "certificate"
        }

    def misfit(self) -> str | None:
        return wrong_shape(self.arrays(), self.design.shapes())


class _Set(Region):
    def __init__(self, design: Any, mode: int, terminal: bool) -> None:
        self._design, self._mode, self._terminal = design, mode, terminal

    def levels(self, x: Array) -> Array:
        return np.asarray((self._design.terminal_levels if self._terminal else self._design.levels)(x, self._mode))

    def shape(self) -> Array:
        return np.asarray(self._design._shape(self._mode, self._terminal))

    def convex_sets(self) -> list[ConvexSet]:
        return list(self._design._sets(self._mode))
