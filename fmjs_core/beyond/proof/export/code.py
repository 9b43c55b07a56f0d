"""What a certificate gives to the exporters: Jinja2 templates, and their values. `tools/export` writes them out."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...formulas.writing import ascii_name
from ...plant.plant import Plant


@dataclass(frozen=True)
class Code:
    """Each of the `templates` extends the one before it. A value may be further code, which a template places.

    Their paths have no ending. That is .c.j2, .h.j2, .example.c.j2 or .m.j2, and a template need not have them all.
    """

    templates: tuple[Path, ...]
    values: dict[str, Any]

    @staticmethod
    def of(template: Path, **values: Any) -> "Code":
        return Code((template,), values)

    def extended_by(self, template: Path, **values: Any) -> "Code":
        """This is how a wrapper adds to the code of what it holds."""
        return Code((*self.templates, template), self.values | values)


def as_a_comment(text: str) -> str:
    """Only these characters can neither end a comment nor form a trigraph or a line splice."""
    return re.sub(r"[^A-Za-z0-9 ,.()+-]", "_", text)[:60]


def names_of(plant: Plant) -> str:
    """For a comment, so with only letters, digits and underscores in each name."""
    names = [re.sub(r"[^A-Za-z0-9_]", "_", ascii_name(label).replace("'", "_dot"))[:30] for label in plant.labels]
    return f"The states are {', '.join(names[: plant.states])}. The inputs are {', '.join(names[plant.states :])}."
