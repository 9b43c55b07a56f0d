"""What a search tried, what each attempt gave, and why it skipped a method; and the notes on its result."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fmjs_core.errors import FmjsError

from ..design.design import Design
from ..methods.method import Request

WITHOUT_A_DESIGN = "It got no design from method={!r}"


class Attempt(NamedTuple):
    """One method on one model."""

    request: Request
    result: Design | FmjsError


class Success(NamedTuple):
    request: Request
    design: Design


@dataclass
class Record:
    attempts: list[Attempt] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason, by the method's name

    def add(self, request: Request, result: Design | FmjsError) -> None:
        self.attempts.append(Attempt(request, result))

    @property
    def successes(self) -> list[Success]:
        return [Success(request, result) for request, result in self.attempts if isinstance(result, Design)]

    @property
    def failures(self) -> list[tuple[Request, FmjsError]]:
        return [(request, result) for request, result in self.attempts if isinstance(result, FmjsError)]

    def result_of(self, method: str) -> Design | FmjsError | None:
        """Of its last attempt, if it had any."""
        return next((result for request, result in reversed(self.attempts) if request.method == method), None)

    def note_on_the_choice(self, best: Design) -> str:
        word = "Volumes" if best.plant.states > 2 else "Areas"
        sizes = ", ".join(f"{design.label} {design.volume(design.model.mode0):.4g}" for _, design in self.successes)
        premises = " with premises='matched'" if best.premises == "matched" else ""
        sentences = [f"method='auto' chose method={best.method!r}{premises}. {word}: {sizes}."]
        for method in dict.fromkeys(request.method for request, _ in self.attempts):
            if isinstance(error := self.result_of(method), FmjsError):
                sentences.append(f"{WITHOUT_A_DESIGN.format(method)}: {error.finding}")
        return " ".join([*sentences, *self.skipped.values()])
