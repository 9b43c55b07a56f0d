"""Plants from files and from the gallery, and plants to JSON."""

import hashlib
import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import chardet

from fmjs_core.arrays import directions
from fmjs_core.beyond.plant.arm import robot_arm
from fmjs_core.beyond.plant.equations import plant as equations
from fmjs_core.beyond.plant.equations.changes import NUMERIC_BOUNDS
from fmjs_core.beyond.plant.plant import ARGUMENTS, GOING_WITH, Plant
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import choice, real_array, suggests_keywords, unknown
from fmjs_core.errors import PlantError, warn

from . import text

GALLERY = Path(__file__).parent.parent / "plants"
TEXT_FORMATS = {".json": "JSON", ".toml": "TOML", ".yaml": "YAML", ".yml": "YAML"}
#: All that a text file may hold: the fields of a plant given by matrices, and the keys of one with equations.
KEYS = tuple(dict.fromkeys([*ARGUMENTS, *equations.ARGUMENTS]))
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]")
MAX_BYTES = {"JSON": 20_000_000, "TOML": 5_000_000, "YAML": 2_000_000, None: 100_000_000}


def gallery() -> list[str]:
    """The names of the example plants, each of which `load_plant` accepts.

    Returns
    -------
    list of str

    Examples
    --------
    >>> "truck_trailer" in fmjs.gallery()
    True
    """
    return sorted(["robot_arm", *(path.stem for path in GALLERY.glob("*.toml"))])


def load_plant(
    path: disk.Location,
    *,
    mode_axis: str | None = None,
    transpose_p: bool = False,
    struct: str | None = None,
    variables: dict[str, str] | None = None,
    **fields: Any,
) -> Plant:
    """Read a plant from a .json, .toml, .yaml, .npz or .mat file, or by its name in the `gallery()`.

    For a .npz or .mat file, what was read under which name, what took a default and what was ignored is logged, and
    kept in the plant's `notes`. An ignored variable that looks like a bound or a weight gives a warning.

    Parameters
    ----------
    path
        A file, or a name.
    mode_axis
        "first" or "last": where the mode is in the arrays or cells of a .npz or .mat file, if their shapes
        do not tell.
    transpose_p
        The file's transition matrices, or its rates, are by column.
    struct
        The MATLAB struct to read, if several hold a plant.
    variables
        The file's names for fields, as in ``{"P": "Lambda"}``.
    **fields
        Fields of `Plant`, or keys of `from_dynamics`, that add to the file's or replace them.

    Returns
    -------
    Plant

    Examples
    --------
    >>> fmjs.load_plant("samuelson", u_max=5).B.shape
    (3, 1, 2, 1)
    """
    file = disk.as_path(path)
    if str(path) in gallery() and not file.is_file():
        if str(path) == "robot_arm":
            return robot_arm(**fields)
        file = GALLERY / f"{path}.toml"
    mode_axis = None if mode_axis is None else choice("mode_axis", mode_axis, ("first", "last"))
    suffix = file.suffix.lower()
    known = KEYS if suffix in TEXT_FORMATS else ARGUMENTS
    for name in {*fields, *(variables or {})} - set(known):
        raise unknown("plant field", name, known)
    if not suffix and not file.exists():
        raise unknown("plant file or example", str(path), gallery())
    try:
        if suffix not in (*TEXT_FORMATS, ".npz", ".mat"):
            raise PlantError("The name of a plant file must end in .json, .toml, .yaml, .yml, .npz or .mat.")
        data = disk.read(file, MAX_BYTES[TEXT_FORMATS.get(suffix)])
        if suffix in TEXT_FORMATS:
            return _from_text(data, TEXT_FORMATS[suffix], lambda found: _plant(file, found, transpose_p, fields))
        from .layouts import plant_fields
        from .matlab import read_mat
        from .variables import read_variables

        scopes = read_mat(data) if suffix == ".mat" else {"": disk.read_npz(data)}
        reading = read_variables(scopes, struct, variables or {}, fields)
        plant = _plant(file, plant_fields(reading.values, suffix == ".mat", mode_axis, fields), transpose_p, fields)
    except PlantError as error:
        raise PlantError(f"{file}: {error}") from None
    plant.notes = (*plant.notes, account := reading.account(fields))
    logging.getLogger("fmjs").warning("%s: %s", file.name, account)  # shown unless the user turns it off
    if suspects := reading.suspects():
        message = (
            f"{file.name} has variables that look like bounds or weights, or like uncertainties, and were not read: "
            f"{', '.join(suspects)}. "
            "Name one with variables={'u_max': NAME} (--variable u_max NAME). A lower bound must be negative."
        )
        warn(message)
    return plant


def _plant(file: Path, found: dict[str, Any], transpose_p: bool, fields: dict[str, Any]) -> Plant:
    for name in ("P", "P_min", "P_max", "P_vertices", "rates") if transpose_p else ():
        if found.get(name) is not None and (M := real_array(name, found[name])).ndim > 1:
            found[name] = M.mT
    for given, replaced in (("P", "rates"), ("rates", "P")):
        if fields.get(given) is not None:
            found.pop(replaced, None)
    if "equations" in found | fields:
        return _with_equations({"name": file.stem, **found}, fields)
    for key in sorted((found | fields).keys() - set(ARGUMENTS)):
        raise PlantError(f"{key} belongs to a plant with equations, but equations is missing.")
    for idle in (idle for name in GOING_WITH if fields.get(name, 0) is None for idle in GOING_WITH[name]):
        found.pop(idle, None)
    found = {"name": file.stem, **{k: v for k, v in (found | fields).items() if v is not None}}
    for name in sorted({"A", "B"} - found.keys()):
        raise PlantError(f"{name} is missing.")
    return Plant(**found)


def _with_equations(found: dict[str, Any], fields: dict[str, Any]) -> Plant:
    """Numeric bounds and parameters among the caller's `fields` change the file's, as in `replace`."""
    later = {key: value for key, value in fields.items() if key in (*NUMERIC_BOUNDS, "parameters")}
    found |= {key: value for key, value in fields.items() if key not in later}
    for key in sorted(found.keys() - set(equations.ARGUMENTS)):
        hint = " Write it as an inequality in bounds." if key in (*NUMERIC_BOUNDS, "Phi", "Phi_u") else ""
        raise PlantError(f"{key} belongs to a plant given by matrices, and this one has equations.{hint}")
    plant = equations.EquationPlant(found)
    return plant.replace(**later) if later else plant


@suggests_keywords
def save_plant(plant: Plant, path: disk.Location) -> None:
    """Write a JSON file for `load_plant`.

    Parameters
    ----------
    plant : Plant
        Its memberships, if any, must be expressions.
    path : path
        It must end in .json.

    Examples
    --------
    >>> fmjs.save_plant(fmjs.robot_arm(), "arm.json")
    >>> fmjs.load_plant("arm.json").name
    'robot arm'
    """
    if disk.as_path(path).suffix.lower() != ".json":
        raise PlantError(f"A plant is saved as JSON, so the name {str(path)!r} must end in .json.")
    if plant.memberships is not None and plant.memberships.texts is None:
        raise PlantError("memberships that are Python callables cannot be saved. Write them as expressions.")
    disk.check_that_it_is_free(path, _is_a_saved_plant, "plant")
    disk.write(path, _as_saved(plant.plain_fields()))


def _as_saved(fields: dict[str, Any]) -> str:
    return "{\n" + ",\n".join(f'  "{name}": {text.to_json(value)}' for name, value in fields.items()) + "\n}\n"


def _is_a_saved_plant(path: Path) -> bool:
    """JSON has no comments to sign with, so it is known by its layout and by two keys that it always has."""
    fields = json.loads(written := path.read_text(encoding="utf-8"))
    return {"name", "mode0"} <= fields.keys() <= set(KEYS) and written == _as_saved(fields)


def fingerprint(plant: Plant, *more: Any) -> str:
    """A hash of the plant and of further values. Callable memberships enter by their values at a few states."""
    callables = plant.memberships is not None and plant.memberships.texts is None
    samples = plant.memberships(directions(8, plant.states).T) if plant.memberships and callables else None
    fields = {
        name: value for name, value in plant.plain_fields().items() if name not in ("discretisation", "units")
    }  # mere notes
    return hashlib.sha256(text.to_json([fields, samples, *more]).encode(errors="replace")).hexdigest()


def _from_text(data: bytes, kind: str, build: Callable[[dict[str, Any]], Plant]) -> Plant:
    """Each repair of the text is tried only if the file does not load without it, and comes with a warning."""
    encoding = chardet.detect(data, max_bytes=len(data), include_encodings=ENCODINGS, compat_names=False)["encoding"]
    source = _with_plain_line_ends(data.decode(encoding or "utf-8", errors="replace"))
    repairs = []
    if encoding == "cp1252":
        repairs.append("The file is not UTF-8, and was read as Windows-1252. Check the accents in its name and labels.")
    try:
        found = _fields(source, kind)
        quoted = _unquote(found)
        plant = build(found)
    except PlantError:
        if not _ODD_SPACES.search(source):
            raise
        found = _fields(_ODD_SPACES.sub(lambda match: " " if match[0].isspace() else "", source), kind)
        quoted = _unquote(found)
        plant = build(found)
        repairs.append("No-break or invisible spaces were read as plain ones.")
    if quoted:
        repairs.append(f"Numbers in quotes were read as numbers, in {', '.join(quoted)}.")
    for repair in repairs:
        warn(repair)
    return plant


def _with_plain_line_ends(source: str) -> str:
    """Windows can double a carriage return, and old editors mark the start and the end of a file."""
    line_end = "\r+\n?" if "\r\r\n" in source else "\r\n?"
    return re.sub(line_end, "\n", source).lstrip("\ufeff").rstrip("\x1a\0")


def _unquote(found: dict[str, Any]) -> list[str]:
    """Turn texts that are numbers into numbers, in the fields that hold numbers. Returns the fields that changed."""

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(plain, value))
        return text.number(value) if isinstance(value, str) else value

    numbers = {key: plain(value) for key, value in found.items() if key not in text.TEXT_FIELDS}
    changed = [key for key, value in numbers.items() if value != found[key] and repr(value) != repr(found[key])]
    found |= numbers
    return changed


def _fields(source: str, kind: str) -> dict[str, Any]:
    found = text.parse(source, kind)
    if not isinstance(found, dict):
        raise PlantError(f"The {kind} must map keys such as A and B to their values.")
    for key in found:
        if key not in KEYS:
            raise unknown(
                "key", key, equations.ARGUMENTS if "equations" in found else ARGUMENTS if "A" in found else KEYS
            )
    if type(found.get("name")) in (int, float):
        found["name"] = str(found["name"])
    return found
