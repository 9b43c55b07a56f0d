"""The gate that every candidate design passes."""

from typing import TypeVar

from fmjs_core.verifier import require

from .base import Design

D = TypeVar("D", bound=Design)


def accepted(design: D) -> D:
    """`design`, if its inequalities hold. `synthesize` sees to its memberships."""
    require(design.inequalities())
    return design
