"""Formulas and names as users list them."""

from collections.abc import Mapping
from typing import Any

from fmjs_core.errors import PlantError

from . import syntax

MAX_LINES, MAX_OPERATIONS = 500, 50_000


def lines(field: str, given: Any) -> list[str]:
    """A list of texts; or one text, with an entry on each line."""
    if isinstance(given, str):
        given = [line.strip() for line in given.splitlines() if line.strip()]
    given = [] if given is None else given
    if not isinstance(given, list | tuple) or not all(isinstance(line, str) for line in given):
        raise PlantError(f"{field} must be a list of texts, found {repr(given)[:60]}.")
    if len(given) > MAX_LINES:
        raise PlantError(f"{field} has {len(given)} entries, above the limit of {MAX_LINES}.")
    if (count := sum(line.count(sign) for line in given for sign in "+-*/^(")) > MAX_OPERATIONS:
        raise PlantError(f"{field} has {count} operators and brackets in all, above the limit of {MAX_OPERATIONS}.")
    return list(given)


def named(field: str, given: Any) -> dict[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise PlantError(f"{field} must map names to values, found {repr(given)[:60]}.")
    values = {syntax.variable_name(f"A key of {field}", name): value for name, value in given.items()}
    if len(values) < len(given):
        raise PlantError(f"{field} has two names that look alike.")
    return values
