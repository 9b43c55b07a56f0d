"""The gate that every candidate design passes."""

from typing import TypeVar

from fmjs_core.errors import SolverError

from .base import Design

D = TypeVar("D", bound=Design)


def accepted(design: D) -> D:
    """`design`, if its inequalities hold. `synthesize` sees to its memberships."""
    broken = [check for check in design.inequalities() if not check.ok]
    if broken:
        worst = min((each for check in broken for each in check.conditions()), key=lambda each: each.margin)
        raise SolverError(f"The solution fails '{worst.name}' in mode {worst.mode + 1} by {-worst.margin:.2g}.")
    return design
