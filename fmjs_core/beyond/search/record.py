"""What a search tried, what each attempt gave, and why it skipped a method."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fmjs_core.errors import FmjsError

from ..methods.method import Objection
from ..methods.request import Options, Request
from ..proof.certificate import Certificate
from ..proof.notes import Choice


class Attempt(NamedTuple):
    """One method on one model."""

    options: Options  # a `Request`, unless the model could not be made
    result: Certificate | FmjsError


class Success(NamedTuple):
    request: Request
    certificate: Certificate


class Failure(NamedTuple):
    options: Options
    error: FmjsError


@dataclass
class Record:
    attempts: list[Attempt] = field(default_factory=list)
    skipped: dict[str, Objection] = field(default_factory=dict)  # by the method's name

    def add(self, options: Options, result: Certificate | FmjsError) -> None:
        self.attempts.append(Attempt(options, result))

    @property
    def successes(self) -> list[Success]:
        return [
            Success(request, result)
            for request, result in self.attempts
            if isinstance(request, Request) and isinstance(result, Certificate)
        ]

    @property
    def failures(self) -> list[Failure]:
        return [Failure(options, result) for options, result in self.attempts if isinstance(result, FmjsError)]

    def result_of(self, name: str) -> Certificate | FmjsError | None:
        """Of that method's last attempt, if it had any."""
        return next((result for options, result in reversed(self.attempts) if options.method.name == name), None)

    def note_on_the_choice(self, best: Certificate) -> Choice:
        last = {options.method.name: result for options, result in self.attempts}
        return Choice(
            method=best.method,
            matched=best.premises == "matched",
            states=best.plant.states,
            sizes=tuple((each.label, each.region(each.plant.first_reading).volume()) for _, each in self.successes),
            failures={name: result.finding for name, result in last.items() if isinstance(result, FmjsError)},
            skipped=tuple(objection.reason for objection in self.skipped.values()),
        )
