"""What a design says beside its guarantee. A note has fields, and its sentence is made from those."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from fmjs_core.arrays import Array, show


@dataclass(frozen=True)
class Note(ABC):
    """Code may ask for its type and its fields, but never reads its sentence. A saved one is that sentence alone."""

    in_distances: ClassVar[bool] = False  # whether its states are those of the model, which count from the target
    leads_on: ClassVar[bool] = False  # whether the next note is shown together with it

    @abstractmethod
    def __str__(self) -> str: ...


class MissedStart(Note):
    """It says that the region misses the plant's x0."""


@dataclass(frozen=True)
class OutsideTheRegion(MissedStart):
    x0: Array

    def __str__(self) -> str:
        return f"The region does not hold x0 = {show(self.x0)}, so nothing is guaranteed from there."


@dataclass(frozen=True)
class BeyondTheBounds(MissedStart):
    broken: str  # see `broken_bounds`

    def __str__(self) -> str:
        return f"No design can hold x0.{self.broken}"


@dataclass(frozen=True)
class WhereTheStartIs(Note):
    leads_on = True

    x0: Array
    place: str

    def __str__(self) -> str:
        return f"The start {show(self.x0)} is {self.place}."


@dataclass(frozen=True)
class Choice(Note):
    """What `auto` chose, and what became of the other methods."""

    method: str
    matched: bool
    states: int
    sizes: tuple[tuple[str, float], ...]  # of each design that was found, with its label
    failures: dict[str, str]  # the finding, by the method's name
    skipped: tuple[str, ...]  # the reasons

    def __str__(self) -> str:
        premises = " with premises='matched'" if self.matched else ""
        sizes = ", ".join(f"{label} {size:.4g}" for label, size in self.sizes)
        measure = "Volumes" if self.states > 2 else "Areas"
        chose = f"method='auto' chose method={self.method!r}{premises}. {measure}: {sizes}."
        failed = [f"It got no design from method={name!r}: {finding}" for name, finding in self.failures.items()]
        return " ".join([chose, *failed, *self.skipped])


def as_sentences(notes: Sequence[Note | str]) -> tuple[str, ...]:
    """One text for each note, or for each run of notes that lead on."""
    texts: list[str] = []
    for before, note in zip([None, *notes], notes):
        if _leads_on(before):
            texts[-1] += f" {note}"
        else:
            texts.append(str(note))
    return tuple(texts)


def with_a_second(notes: Sequence[Note | str], second: Note) -> tuple[Note | str, ...]:
    """It is shown right after the first text."""
    place = next((k + 1 for k, note in enumerate(notes) if not _leads_on(note)), len(notes))
    return (*notes[:place], second, *notes[place:])


def _leads_on(note: Note | str | None) -> bool:
    return isinstance(note, Note) and note.leads_on
