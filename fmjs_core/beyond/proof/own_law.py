"""A user's certificate may replace the law or the region that its checks were written for. Its guarantee may not."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from .law import Law, WrappedLaw

#: The members of a certificate that its guarantee is about.
GUARANTEED = ("law", "filter", "wrapped", "rule_weights", "region", "terminal_set", "contains", "cost_bound")


def replaced_members(kind: type) -> dict[str, type]:
    """Those that a class from outside this package gives, each with that class."""
    return {name: _giver(kind, name) for name in GUARANTEED if hasattr(kind, name) and is_its_own(kind, name)}


def is_its_own(kind: type, member: str) -> bool:
    """Whether a class from outside this package gives it."""
    return not _is_ours(_giver(kind, member))


def _giver(kind: type, member: str) -> type:
    return next(base for base in kind.__mro__ if member in vars(base))


def unchecked_members(certificate: Any) -> list[str]:
    """Of those, the ones to which neither that class nor a subclass adds a check."""
    if not (replaced := replaced_members(type(certificate))):
        return []
    checker = _checker(certificate)
    return [name for name, owner in replaced.items() if not issubclass(checker, owner)]


def checks_of(certificate: Any) -> list[Check]:
    """One that fails, if there are any such."""
    if not (unchecked := unchecked_members(certificate)):
        return []
    case = f"it gives its own {_in_words(unchecked)}, but no check of that"
    return [Check.of_a_fact("the checks are of the law that runs", False, case)]


def caveat_of(certificate: Any) -> str:
    """fmjs cannot tell whether a user's checks prove enough."""
    if not (replaced := replaced_members(type(certificate))):
        return ""
    return f"That the checks of {certificate.label} prove this of its own {_in_words(replaced)}."


def judged(law: Law, certificate: Any) -> Law:
    """A law that may hold its run outside the region is the only judge of that."""
    return AskingTheRegion(law, certificate) if certificate.replaces and not law.holds_inputs else law


def _in_words(members: Iterable[str]) -> str:
    return " and ".join("law" if name == "wrapped" else name for name in members)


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


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0]


class AskingTheRegion(WrappedLaw):
    """A user's law need not know where its region ends, so its word on that is not taken."""

    def __init__(self, law: Law, certificate: Any) -> None:
        super().__init__(law)
        self._certificate = certificate

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None) -> Step:
        step = super().guard(x, mode, theta, memory, wanted)
        inside = np.array(step.inside)
        for i in np.unique(mode).tolist():
            inside[mode == i] &= self._certificate.region(i).levels(x[:, mode == i]) <= CONTROLLER_EDGE
        return replace(step, inside=inside)
