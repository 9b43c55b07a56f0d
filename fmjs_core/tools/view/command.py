"""The Python and the command that make the explorer's design again."""

import json
import re
from typing import Any

import numpy as np

from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.options import for_comparison
from fmjs_core.beyond.search.search import designed
from fmjs_core.errors import FmjsError

from ..plant_files.plant_file import fingerprint, gallery, load_plant, save_plant

LONGEST = 6000  # characters; Windows's cmd takes 8,191
PAPER = {"guarantee": "mean-square", "premises": "unmatched"}


def can_be_compared(plant: Plant, options: dict[str, Any]) -> bool:
    """Whether the paper's design and its baselines exist, as `fmjs reproduce` needs."""
    needed = [for_comparison(method, options) for method in ("dpo", "online", "empc")]
    if any(options[name] != value for name, value in PAPER.items()):
        needed.insert(0, needed[0] | PAPER)  # notebook 6 starts from it, whatever is on display
    for each in needed:
        try:
            designed(plant.centred(plant.mode0), finds_tolerable_share=False, **each, progress=False)
        except FmjsError:
            return False
    return True


def reproduce_command(plant: Plant, changes: dict[str, Any], others: dict[str, Any]) -> str:
    """`changes` are to the plant's fields. If they make too long a line, they go into its file."""

    def line(source: Plant, parameters: dict[str, Any]) -> str:
        words = (f"-p {name} {_word(value)}" for name, value in parameters.items())
        return f"fmjs reproduce --out explored -p plant {_source(source)} {' '.join(words)}"

    if len(_word(changes["P"])) + len(_word(changes["R"])) > LONGEST:
        return line(plant.replace(**changes), others)
    return line(plant, changes | others)


def design_command(plant: Plant, options: dict[str, Any]) -> str:
    flags = [f"--{name.replace('_', '-')} {_word(value)}" for name, value in options.items() if name != "hold_x0"]
    if not options["hold_x0"]:
        flags.append("--no-hold-x0")
    return " ".join(["fmjs design", _source(plant), *flags, "--out explored.npz"])


def python_for(first: Plant, plant: Plant, changes: dict[str, Any], options: dict[str, Any]) -> str:
    """`changes` are what the sliders set. If they alone do not make `plant` of the `first` one, it gets a file."""
    text = fingerprint(first)
    changes = {name: value for name, value in changes.items() if fingerprint(first.replace(**{name: value})) != text}
    if len(repr(changes)) > LONGEST or fingerprint(first.replace(**changes)) != fingerprint(plant):
        first, changes = plant, {}

    # In a notebook, a variable named `plant` would be taken for its parameter.
    lines = ["import fmjs_core as fmjs", "", f"explored = fmjs.load_plant({_source(first)!r})"]
    if changes:
        lines.append(f"explored = explored.replace({_keywords(changes)})")
    return "\n".join([*lines, f"design = fmjs.synthesize(explored, {_keywords(options)})"])


def python_to_show(pair: tuple[int, int], batch: dict[str, Any]) -> str:
    """The explorer's table, and its runs if the design holds the start."""
    runs = f"print(fmjs.simulate(design, {_keywords(batch)}))"
    return f"print(design.by_mode({pair}))\nif design.holds_start():\n    {runs}"


def _keywords(values: dict[str, Any]) -> str:
    written = (f"{name}={np.asarray(value).tolist()!r}" for name, value in values.items())
    return re.sub(r"\binf\b", "float('inf')", ", ".join(written))


def _word(value: Any) -> str:
    """Lists hold only numbers, so double quotes serve alike in sh, zsh, PowerShell and cmd."""
    if isinstance(value, str):
        return value
    written = json.dumps(np.asarray(value).tolist()).replace("Infinity", "inf")
    return f'"{written}"' if written.startswith("[") else written


def _source(plant: Plant) -> str:
    """A name from the gallery; or else a file in the working folder, under a name made from its content."""
    text = fingerprint(plant)
    for name in gallery():
        if fingerprint(load_plant(name)) == text:
            return name
    save_plant(plant, path := f"plant-{text[:8]}.json")
    return path
