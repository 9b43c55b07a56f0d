"""What a method hands to the exporters, which add the argument checks, the blend of rules and the saturation."""

from dataclasses import dataclass
from pathlib import Path

from ..arrays import Array


@dataclass(frozen=True)
class Portable:
    """A law as constant tables, and a C template that defines `by_rule`: each controller rule's input."""

    template: Path
    rules: int  # the controller rules that differ
    tables: dict[str, Array]
    constants: dict[str, int | float]  # for the template's placeholders
