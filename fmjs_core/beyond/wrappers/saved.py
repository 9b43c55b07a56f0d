"""The fields of a saved design, as the certificates that wrote them read them back."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..methods.method import Method
from ..models.model import Model
from ..plant.equations import plant as equations
from ..plant.plant import Plant
from ..proof.certificate import Certificate


class Reader(Protocol):
    """What the whole file is read with."""

    @property
    def read_as(self) -> int | None:
        """The earlier version of the format by whose rules its text is read, if any."""

    def method(self, name: Any) -> Method: ...

    def plant_by_matrices(self, fields: dict[str, Any]) -> Plant: ...

    def certificate(self, saved: "Saved", model: Model | None) -> Certificate: ...


@dataclass
class Saved:
    """Each field is taken out as it is read, so that any that nothing reads is noticed."""

    fields: dict[str, Any]
    reader: Reader

    def has(self, name: str) -> bool:
        """A field or a group."""
        return any(key == name or key.startswith(f"{name}.") for key in self.fields)

    def take(self, name: str) -> Any:
        return self.fields.pop(name)

    def take_all(self) -> dict[str, Any]:
        return {name: self.take(name) for name in list(self.fields)}

    def group(self, name: str) -> "Saved":
        keys = [key for key in self.fields if key.startswith(f"{name}.")]
        return Saved({key.removeprefix(f"{name}."): self.take(key) for key in keys}, self.reader)

    def notes(self) -> tuple[str, ...]:
        return tuple(map(str, self.take("notes")))

    def plant(self) -> Plant:
        """One with equations has its equilibria beside it, so that it opens with the same target everywhere."""
        source = self.group("plant").fields
        if "equations" not in source:
            return self.reader.plant_by_matrices(source)
        for key in source.keys() - set(equations.ARGUMENTS):
            raise KeyError(f"plant.{key}")
        return equations.EquationPlant(source, points=self.take("equilibria"), read_as=self.reader.read_as)

    def certificate(self, model: Model | None = None) -> Certificate:
        """From all fields that are left, of whatever kind. Its plant is among them, unless its model is given."""
        return self.reader.certificate(self, model)
