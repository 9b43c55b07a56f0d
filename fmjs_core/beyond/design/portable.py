"""What a method hands to the exporters, which add the argument checks, the memberships and the saturation."""

from dataclasses import dataclass
from pathlib import Path

from fmjs_core.arrays import Array


@dataclass(frozen=True)
class Portable:
    """A law as constant tables, and templates of which the last defines `law`."""

    templates: list[Path]  # without their endings, .c.in for C and .m.in for MATLAB
    rules: int  # the controller rules that it weighs
    tables: dict[str, Array]
    constants: dict[str, int | float]  # for the templates' placeholders
    first_memory: float | None = None  # what a run of a filter remembers at its start
