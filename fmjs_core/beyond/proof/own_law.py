"""A user's certificate may replace the law or the region that its checks were written for. Its guarantee may not."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from .law import Around, Law

#: The members of a certificate that its guarantee is about.
GUARANTEED = ("law", "filter", "rule_weights", "region", "terminal_set", "contains", "cost_bound")


def replaced_members(kind: type) -> dict[str, type]:
    """Those that a class from outside this package gives, each with that class."""
    owners = {name: _owner(kind.__mro__, name) for name in GUARANTEED}
    return {name: owner for name, owner in owners.items() if not _is_ours(owner)}


def unchecked_members(certificate: Any) -> list[str]:
    """Of those, the ones to which neither that class nor a subclass adds a check."""
    if not (replaced := replaced_members(type(certificate))):
        return []
    checker = _checker(certificate)
    return [name for name, owner in replaced.items() if not issubclass(checker, owner)]


def _checker(certificate: Any) -> type:
    """The last class that adds a check."""
    givers: list[Any] = [each for each in type(certificate).__mro__ if _gives_checks(each)]
    *later, first = givers
    for kind, base in zip(later, [*later[1:], first]):
        if _adds_any(kind.checks(certificate), base.checks(certificate)):
            return kind
    return first


def _adds_any(own: list[Check], inherited: list[Check]) -> bool:
    """A check is known by its margins."""
    if len(own) > len(inherited):
        return True
    return any(not any(np.array_equal(new.margins, old.margins, equal_nan=True) for old in inherited) for new in own)


def _gives_checks(kind: type) -> bool:
    return "checks" in vars(kind) and not getattr(vars(kind)["checks"], "__isabstractmethod__", False)


def _owner(kinds: tuple[type, ...], name: str) -> type:
    return next(kind for kind in kinds if name in vars(kind))


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0]


class AskingTheRegion(Around):
    """A user's law need not know where its region ends, so its word on that is not taken."""

    def __init__(self, law: Law, certificate: Any) -> None:
        super().__init__(law)
        self._certificate = certificate

    def without_convergence(self) -> Law:
        return AskingTheRegion(self.inner.without_convergence(), self._certificate)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        return self._judged(self.inner.step(x, mode, theta, memory), x, mode)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None) -> Step:
        return self._judged(self.inner.guard(x, mode, theta, memory, wanted), x, mode)

    def _judged(self, step: Step, x: Array, mode: Array) -> Step:
        inside = np.array(step.inside)
        for i in np.unique(mode).tolist():
            inside[mode == i] &= self._certificate.region(i).levels(x[:, mode == i]) <= CONTROLLER_EDGE
        return replace(step, inside=inside)
