"""The base on which the manuals of releases 0.2.0 and 0.2.1 built a new method. New code subclasses a certificate."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

from fmjs_core.algorithms import solution
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ..design.certificate import Claims
from ..design.design import Design
from ..models.blend import ConvexSet
from .quadratic import QuadraticCertificate, Terminal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuadraticDesign(Design):
    """A subclass gives `levels`, `law`, `_cost_bound` and `_checks`."""

    P_terminal: Array
    sigma: float
    terminal_multipliers: Array | None = None

    @property
    def terminal(self) -> Terminal:
        return self._quadratic.terminal

    def terminal_levels(self, x: Array, mode: int) -> Array:
        return self.terminal.levels(x, mode)

    def checks_of(self, terminal: solution.Terminal) -> list[Check]:
        return self._quadratic.checks_of(terminal)

    def shrunk(self, factor: float) -> Self:
        return replace(self, sigma=self.sigma * factor**2)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self._quadratic.shapes()

    def _sets(self, mode: int) -> list[ConvexSet]:
        return self.terminal.sets(mode)

    def _shape(self, mode: int, terminal: bool) -> Array:
        return self.terminal.shape(mode)

    def _claims(self) -> Claims:
        return self._quadratic.claims()

    @cached_property
    def _quadratic(self) -> QuadraticCertificate:
        return QuadraticCertificate(**{field.name: getattr(self, field.name) for field in fields(QuadraticCertificate)})
