"""Keys of a plant that have slipped into one of its tables, as all do that follow a heading in a TOML file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from fmjs_core.errors import PlantError

from ...support.checks import SYNONYMS

TABLES = ("parameters", "target", "units")
_WITH_FORMULAS = ("equations", "inputs", "disturbances", "bounds", "outputs")
_OTHER_SPELLINGS = {other: key for key in ("S", "u_min", "u_max", "x_min", "x_max") for other in SYNONYMS[key][:1]}


def misplaced_keys(given: dict[str, Any], keys: Sequence[str]) -> list[PlantError]:
    """An error for each table that has any. A name that a formula uses is the plant's own, such as a resistance R."""
    tables = {name: given[name] for name in TABLES if isinstance(given.get(name), Mapping)}
    values = [value for name in ("parameters", "target") for value in tables.get(name, {}).values()]
    used = set(re.findall(r"\w+", " ".join(_texts([*map(given.get, _WITH_FORMULAS), values]))))
    errors = []
    for table, entries in tables.items():
        meant = {name: _OTHER_SPELLINGS.get(name, name) for name in entries if name not in used}
        late = [name for name, key in meant.items() if key in keys and given.get(key) is None]
        late += [name for name in ("name", "mode0", "sampling") if name in meant and name not in late]  # have defaults
        if table == "units" and isinstance(entries.get("dt"), str) and "dt" in late:  # the unit of time
            late.remove("dt")
        if late:
            errors.append(
                PlantError(
                    f"{table} has {', '.join(late)}, which no formula uses. As keys of the plant, they belong beside "
                    f"equations: in a TOML file, above the line [{table}]. Or else remove them."
                )
            )
    return errors


def _texts(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [text for entry in value for text in _texts(entry)]
    return [value] if isinstance(value, str) else []
