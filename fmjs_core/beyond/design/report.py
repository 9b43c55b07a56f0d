"""What `verify()` returns."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmjs_core.arrays import show
from fmjs_core.errors import FmjsError
from fmjs_core.verifier import Check, Condition

from ..proof.certificate import Certificate
from ..support.tables import Displayable, Table

DAMAGE = (np.linalg.LinAlgError, ArithmeticError)  # what arrays of the right shapes and the wrong values can raise
#: Conditions are named by the labels in the paper's LaTeX source. These are their numbers in its PDF.
PDF_NUMBERS = {"eq:3-18": 25, "eq:4-3": 33, "eq:4-28": 51}


@dataclass(frozen=True, repr=False)
class Report(Displayable):
    """The checked inequalities, and in words what follows from them and what does not.

    Attributes
    ----------
    guaranteed, not_guaranteed : str
        They apply only if the report is `ok`.
    notes : tuple of str

    Examples
    --------
    >>> report = fmjs.synthesize(fmjs.robot_arm(), "dpo").verify()
    >>> report.ok, min(condition.margin for condition in report.conditions) > 0
    (True, True)
    """

    title: str
    checks: list[Check]
    guaranteed: str
    not_guaranteed: str
    notes: tuple[str, ...] = ()
    told: str = "mode"  # or "reading", if that is what the conditions' modes are

    @property
    def ok(self) -> bool:
        """Whether every condition holds. A report is true exactly then."""
        return all(check.ok for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    @property
    def conditions(self) -> list[Condition]:
        """Each inequality, with its `name`, `mode`, `rule` and relative `margin`, which is positive if it holds."""
        return [condition for check in self.checks for condition in check.conditions()]

    @property
    def failures(self) -> list[Condition]:
        """The conditions that do not hold."""
        return [condition for condition in self.conditions if not condition.ok]

    @property
    def verdict(self) -> str:
        """In a few words."""
        count = len(self.conditions)
        return f"all {count} conditions hold" if self.ok else f"FAILED {len(self.failures)} of {count} conditions"

    def details(self) -> Table:
        """Every condition, by mode and rule."""
        summary = self._summary()
        rows = [_row(check, condition) for check in self.checks for condition in check.conditions()]
        return replace(self._margins(rows, "margin"), title=summary.title, notes=summary.notes)

    def tables(self) -> list[Table]:
        tightest: dict[str, list[Any]] = {}  # the checks that share a name share a row
        for check in sorted(
            self.checks, key=lambda check: np.nan_to_num(check.margins, nan=-np.inf).min(initial=np.inf)
        ):
            if conditions := check.conditions():
                tightest.setdefault(check.name, _row(check, min(conditions, key=lambda each: each.margin)))
        names = dict.fromkeys(check.name for check in self.checks if check.name in tightest)
        return [self._summary(), self._margins([tightest[name] for name in names], "smallest margin")]

    def _summary(self) -> Table:
        """What is promised and what is not, a sentence to a line."""
        sections = {"Guaranteed:": self.guaranteed, "Not guaranteed:": self.not_guaranteed} if self.ok else {}
        lines = [] if self.ok else ["Nothing is guaranteed. Do not use this design."]
        for heading, text in sections.items():
            lines += [heading, *(f"- {each}" for each in re.split(r"(?<=\.) (?=[A-Z])", text))]
        lines += ["Notes:", *(f"- {note}" for note in self.notes)] if self.notes else []
        return Table(f"{self.title}: {self.verdict}", [], [], lines)

    def _margins(self, rows: list[list[Any]], margin: str) -> Table:
        return Table(
            "The conditions that were checked. One holds if its margin is above 0.",
            ["condition", "holds", margin, self.told, "case"],
            rows,
        )


def _row(check: Check, condition: Condition) -> list[Any]:
    name = condition.name
    if check.label in PDF_NUMBERS:
        name = f"{check.name} ({check.label}, PDF {PDF_NUMBERS[check.label]})"
    return [name, condition.ok, condition.margin, condition.mode + 1, condition.rule]


def report_on(certificate: Certificate) -> Report:
    """A damaged certificate gives a report that fails, and no error."""
    plant = certificate.plant
    title, notes = f"{certificate.title} for {plant.name}", (*plant.model_notes(), *certificate.sentences())

    def failed(name: str, reason: str) -> Report:
        return Report(title, [Check.of_a_fact(name, False, reason)], "", "", notes)

    if misfit := certificate.misfit():
        return failed("the arrays fit the plant", misfit)
    memberships = certificate.controller_memberships
    if misread := [*plant.misread, *([] if memberships is None else memberships.misread)]:
        return failed("the text was read as it is meant", f"{misread[0].finding} {misread[0].line}".strip())
    try:
        found = certificate.verified()
        can_tell = found.ok and not certificate.solves_online
        if can_tell and plant.x0 is not None and not certificate.holds_start():
            missed = f"Anything from x0 = {show(plant.x0)}, which the region does not hold."
            found = found._replace(claims=found.claims.followed_by(not_guaranteed=missed))
    except (*DAMAGE, FmjsError) as error:
        return failed("the arrays are well formed", str(error))
    return Report(title, found.checks, found.guaranteed, found.claims.not_guaranteed, notes, plant.told)
