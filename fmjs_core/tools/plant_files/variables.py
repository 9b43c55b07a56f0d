"""Which variable of a .mat or .npz file is which field of the plant, and an account of that for the user."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmjs_core.beyond.plant.fields import is_generator
from fmjs_core.beyond.plant.plant import ARGUMENTS
from fmjs_core.beyond.support.checks import SYNONYMS, real_array
from fmjs_core.errors import PlantError

from .matlab import Cells, objects_among

NAMES = {field: (field, *SYNONYMS.get(field, ())) for field in ARGUMENTS}
#: Looked for only if none of the names above is there.
SECOND_NAMES = {"S": ("Wx",), "R": ("Wu",), "u_max": ("Umax", "uMax", "U_max"), "x_max": ("Xmax", "xMax", "X_max")}
SECOND_NAMES |= {"u_min": ("Umin", "uMin", "U_min"), "x_min": ("Xmin", "xMin", "X_min")}
#: A struct beside the plant's may hold these. It is read if it shows itself to be settings, and not a solver's results.
SETTINGS = ("S", "R", "u_max", "Phi", "Phi_u", "x_max", "x0", "mode0", "w_max", "u_min", "x_min", "x_error")
DEFAULTS = {"P": "one mode", "S": "identity", "R": "identity", "u_max": "no bound", "x_max": "no bound", "x0": "none"}
_WORDS = "max|min|lim|bound|bnd|sat|constr|weight|cost"
_BOUND_OR_WEIGHT = re.compile(
    rf"(?i)(.{{0,2}}|.*_)({_WORDS}).*|.*({_WORDS}|limit)s?|[xuy]?_?[ul]b|[xuy]_?(bar|hi|lo)|(w|[qrs]s?)(_?[xuy]|[\d_]*)"
)


@dataclass(frozen=True)
class Reading:
    """`values` and `sources` are by field. Names in a struct are written as model.A."""

    values: dict[str, Any]
    sources: dict[str, str]
    ignored: list[str]

    def account(self, given: dict[str, Any]) -> str:
        read = ", ".join(field if name == field else f"{field} from {name}" for field, name in self.sources.items())
        known = {*self.values, *given}
        known |= {"P"} if known & {"rates", "P_min", "P_max", "P_vertices"} else set()
        defaults = [f"{field} ({value})" for field, value in DEFAULTS.items() if field not in known]
        if "w_max" in known and "E" not in known:
            defaults.append("E (identity)")
        ignored = ", ".join(self.ignored[:30]) + (f" and {len(self.ignored) - 30} more" if self.ignored[30:] else "")
        return f"Read {read}. Defaults: {', '.join(defaults) or 'none'}. Ignored: {ignored or 'nothing'}."

    def suspects(self) -> list[str]:
        """The ignored variables whose names suggest a bound, a weight or an uncertainty."""
        return [name for name in self.ignored if _suspect(name.rpartition(".")[2])]


def _suspect(name: str) -> bool:
    return name in ("P_vertices", "detector", "x_error") or bool(_BOUND_OR_WEIGHT.fullmatch(name))


def read_variables(
    scopes: dict[str, dict[str, Any]], struct: str | None, names: dict[str, str], given: dict[str, Any]
) -> Reading:
    """Fields in `given` come from the caller, and are not looked for. `names` are the caller's names for others."""
    holder, holders = _holder(scopes, struct, names)
    everything = _by_path(scopes)
    near = {name: name for name in scopes[""]} | {name: f"{holder}.{name}".lstrip(".") for name in scopes[holder]}
    named = {field: near.get(name, name) for field, name in names.items()}
    near = {name: path for name, path in near.items() if path not in named.values()}
    beside = [scope for scope in scopes if scope and scope not in holders and _holds_settings(scopes[scope])]
    values: dict[str, Any] = {}
    sources, used = {}, set()
    for field in sorted(ARGUMENTS, key=lambda field: field in ("E", "rates")):  # these depend on others
        if field in named and named[field] not in everything:
            raise PlantError(f"The file has no variable {names[field]!r} to use as {field}.")
        paths = [named[field]] if field in named else _candidates(field, near, everything)
        if field not in named:
            paths = [path for path in paths if _is_meant(field, everything[path], {**values, **given})]
        if not paths and field in SETTINGS:
            far = (f"{scope}.{name}" for scope in beside for name in (*NAMES[field], *SECOND_NAMES.get(field, ())))
            paths = [path for path in far if path in everything and path not in named.values()]
        if field in ("u_min", "x_min") and field not in named:
            paths = [path for path in paths if _is_other_side(everything[path], values.get(f"{field[0]}_max"))]
        if field in given:
            used.update(paths)
        elif len(paths) > 1:
            raise PlantError(
                f"{field} could be any of the variables {', '.join(_short(paths, holder))}. "
                f"Choose one with variables={{'{field}': NAME}} (--variable {field} NAME)."
            )
        elif paths:
            used.update(paths)
            if not _is_empty(everything[paths[0]]):  # MATLAB's [] for "not set"
                values[field], sources[field] = everything[paths[0]], paths[0]
        elif _may_be_numbered(field, sources) and (numbered := _numbered(field, near)):
            grid = np.empty(np.max(list(numbered), axis=0) + 1, object)
            for index, path in numbered.items():
                grid[index] = np.atleast_2d(everything[path])
            values[field], sources[field] = Cells(grid), f"{numbered[min(numbered)]} to {numbered[max(numbered)]}"
            used.update(numbered.values())
    if (values | given).get("dt") is not None and _holds_rates(values.get("P")) and "rates" not in values:
        values["rates"], sources["rates"] = values.pop("P"), sources.pop("P")
    if isinstance(values.get("P"), Cells) and values["P"].items.size > 1 and "P_vertices" not in values:
        values["P_vertices"], sources["P_vertices"] = values.pop("P"), sources.pop("P")
    others = tuple(f"{scope}." for scope in holders if scope != holder and scope)
    ignored = [path for path in everything if path not in used and not path.startswith(others)]
    return Reading(values, sources, ignored + [scope[:-1] for scope in others])


def _by_path(scopes: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {f"{scope}.{name}".lstrip("."): value for scope in scopes for name, value in scopes[scope].items()}


def _holder(scopes: dict[str, dict[str, Any]], struct: str | None, names: dict[str, str]) -> tuple[str, list[str]]:
    """The struct that holds the plant, or "" for the top level; and all that hold one."""
    wanted = {*NAMES["A"], names.get("A", "A")}
    holders = [
        name
        for name, scope in scopes.items()
        if scope.keys() & wanted or f"{name}.{names.get('A', '').rpartition('.')[2]}" == names.get("A")
    ]
    holders = holders or [
        name for name, scope in scopes.items() if scope.keys() & {"A1", "A_1", "A11", "A1_1", "A_1_1", "A_11"}
    ]
    if struct is not None:
        if struct not in holders:
            raise PlantError(f"struct={struct!r} holds no plant. Those that do: {holders}.")
        return struct, holders
    if not holders and "plant.A" in scopes[""]:
        raise PlantError("This is a saved design, not a plant.")
    if not holders:
        found = ", ".join(sorted(filter(None, {*scopes, *scopes[""]})))[:200]
        raise PlantError(
            f"A is missing: no variable or struct field is called A, As or A1. The file has: {found}."
            + objects_among(_by_path(scopes))
        )
    if len(holders) > 1:
        raise PlantError(f"The file has several plants, in {holders}. Choose one with struct=NAME (--struct).")
    return holders[0], holders


def _holds_settings(scope: dict[str, Any]) -> bool:
    telling = {*NAMES["u_max"], *NAMES["x_max"], *(name for names in SECOND_NAMES.values() for name in names)}
    return bool(scope.keys() & telling) or {"Q", "R"} <= scope.keys()


def _candidates(field: str, near: dict[str, str], everything: dict[str, Any]) -> list[str]:
    found = [name for name in NAMES[field] if name in near] or [
        name for name in SECOND_NAMES.get(field, ()) if name in near
    ]
    if field == "P":  # in many files P is a Lyapunov matrix and T a sampling time
        size = {name: np.size(everything[near[name]]) for name in found}
        found = [name for name in found if name != "T" or size[name] > 1]
        likely = [name for name in found if _stochastic(everything[near[name]])]
        rates = [name for name in found if _holds_rates(everything[near[name]])]
        found = [name for name in likely if size[name] > 1] or likely or rates[:1] or found[:1]
    return [near[name] for name in found]


def _is_meant(field: str, value: Any, others: dict[str, Any]) -> bool:
    """Some fields have names that files also use for other things, such as a descriptor system's E."""
    if field in ("E", "rates"):
        return others.get("w_max" if field == "E" else "dt") is not None
    if field in ("P_min", "P_max", "detector"):  # a limit on power, say, or a flag
        return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 1
    if field == "x_error":  # or the errors of a simulation
        return _is_an_error_bound(value, others.get("A"))
    return field != "dt"


def _is_an_error_bound(value: Any, A: Any) -> bool:
    with suppress(PlantError):
        bound, shape = real_array("", value).squeeze(), np.shape(A.value("A") if isinstance(A, Cells) else A)
        return bound.ndim < 2 and bound.size in (1, *shape) and bool((bound >= 0).all())
    return False


def _is_other_side(lower: Any, upper: Any) -> bool:
    """Whether a variable can be the lower bound to the file's upper one. Any other is left unread, with a warning."""
    with suppress(PlantError):
        low, high = real_array("", lower, infinite=True), real_array("", upper, infinite=True)
        return low.size in (1, high.size) and low.squeeze().ndim < 2 and bool((low < 0).all())
    return False


def _holds_rates(value: Any) -> bool:
    square = isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == value.shape[1]
    return square and value.dtype.kind in "fi" and is_generator(value)


def _may_be_numbered(field: str, sources: dict[str, str]) -> bool:
    """Beside any other A, names such as Q1 and Q2 are more often a solver's results than weights."""
    return (
        field in ("A", "B")
        or (field == "E" and "w_max" in sources)
        or (field in ("S", "R") and " to " in sources.get("A", ""))
    )


def _numbered(field: str, near: dict[str, str]) -> dict[tuple[int, ...], str]:
    """Variables such as A1, A2, or A11, A12, or A1_1, A1_2, by their place in a cell array."""
    for letter in NAMES[field][:2] if field == "S" else field:
        digits = {match[1]: near[name] for name in near if (match := re.fullmatch(rf"{letter}_?(\d+(?:_\d+)?)", name))}
        single = "1" in digits
        places = {}
        for text, path in digits.items():
            parts = text.split("_") if "_" in text or single else list(text)
            places[tuple(int(part) - 1 for part in (parts if len(parts) > 1 else [*parts, "1"]))] = path
        if not places or (field in "SR" and len(places) < 2):
            continue
        regular = all(len(place) == 2 and min(place) >= 0 for place in places) and len(places) == len(digits)
        if regular and len(places) == np.prod(np.max(list(places), axis=0) + 1):
            return places
        if field in "AB":
            raise PlantError(f"The variables {', '.join(digits.values())} are not numbered from 1 without gaps.")
    return {}


def _short(paths: list[str], holder: str) -> list[str]:
    return [path.removeprefix(f"{holder}.") for path in paths]


def _is_empty(value: Any) -> bool:
    return np.size(value.items if isinstance(value, Cells) else value) == 0


def _stochastic(value: Any) -> bool:
    with suppress(PlantError):
        P = np.atleast_2d(real_array("P", value))
        if P.ndim == 2 and P.shape[0] == P.shape[1] > 0 and P.min() >= 0:
            return bool(min(np.abs(P.sum(axis=k) - 1).max() for k in (0, 1)) < 0.05)
    return False
