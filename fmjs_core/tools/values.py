"""Values and lists as people type them on the command line, and as papermill passes them."""

import os
import re
from typing import Any

import numpy as np

from fmjs_core.beyond.support.checks import integer, real_array
from fmjs_core.errors import PlantError

from .plant_files.text import NUMBER, TEXT_FIELDS, parse


def parse_value(name: str, text: str) -> Any:
    """A value typed on the command line or passed by papermill: a number, a word, `none`, or an array."""
    if not text.strip():
        raise PlantError(f"{name} has no value. Give one, or write none.")
    _refuse_decimal_commas(name, text)
    try:
        return None if text.strip().lower() == "none" else parse(_as_list(text), "YAML", name)
    except PlantError as error:
        raise PlantError(f"{name}: {error}") from None


def parse_list(given: Any) -> list[Any] | None:
    """From a list, from one entry, or from a text such as "dpo, empc", "['dpo', 'empc']" or "3 5"."""
    if given is None or (isinstance(given, str) and given.strip().lower() == "none"):
        return None
    if isinstance(given, str) and not os.path.isfile(given):
        given = _entries(given)
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def parse_numbers(name: str, text: str) -> Any:
    """A list such as 1,2,3 or [1, 2, 3], or evenly spaced values as from:to:count."""
    _refuse_decimal_commas(name, text)
    entries = _entries(text.replace(":", ","))
    values = real_array(name, [parse_value(name, entry) for entry in entries], infinite=True)
    if ":" not in text:
        return values
    if len(values) != 3 or not np.isfinite(values).all():
        raise PlantError(f"{name}: a range is from:to:count, found {text!r}.")
    count = integer(f"The count of {name}", float(values[2]), 1, 10**6)
    return [float(f"{value:.12g}") for value in np.linspace(values[0], values[1], count)]


def _entries(text: str) -> list[str]:
    """Commas set entries apart. So do spaces between numbers, but a name may have spaces in it."""
    entries = []
    for entry in text.strip("[]() ").split(","):
        words = entry.split()
        if all(NUMBER.match(word) for word in words):
            entries += words
        else:
            entries.append(entry.strip(" '\""))
    return entries


def _refuse_decimal_commas(name: str, text: str) -> None:
    """In a row whose numbers are apart by spaces, a comma between two digits is no separator."""
    for row in re.split(r"[;\[\]()\n]", text) if name not in TEXT_FIELDS else ():
        if (found := re.search(r"\d+,\d+", row)) and re.search(r"\d\s+[-+.]*\d", row):
            raise PlantError(f"{name}: {found[0]} looks as if it had a decimal comma. The decimal mark is a point.")


def _as_list(text: str) -> str:
    """A tuple, NumPy's print of an array or a MATLAB matrix, as a nested list. Any other text stays as it is."""
    bare = re.sub(r"\b((np|numpy)\.)?(float|int)\d+\(([^()]*)\)", r"\4", text.strip())
    bare = re.sub(r"^(?:np\.|numpy\.)?array\((.*?)(?:,\s*dtype=\w+)?\)$", r"\1", bare, flags=re.DOTALL)
    words = re.findall(r"[^\s,;()\[\]]+", bare)
    if not bare.startswith(("(", "[")) or not all(NUMBER.match(w) or w.lower() in ("none", "null") for w in words):
        return text
    bare = re.sub("(?i)none", "null", bare).replace("(", "[").replace(")", "]")
    if ";" in bare:
        bare = "[" + bare.replace(";", "],[") + "]"
    return re.sub(r"(?<=[^\s,\[])\s+(?=[^\s,\]])", ",", bare)
