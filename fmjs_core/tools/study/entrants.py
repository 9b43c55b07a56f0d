"""Which methods and designs can enter a study's comparison, and what to do about those that cannot."""

from collections import Counter
from inspect import isclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.design.loading import load_design
from fmjs_core.beyond.methods.method import Method, Strategy
from fmjs_core.beyond.plant.arm import robot_arm
from fmjs_core.beyond.plant.bounded import BoundedSystem
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.auto import Auto
from fmjs_core.beyond.search.kinds import first_request
from fmjs_core.beyond.search.options import NAMED, checked_options, method_of
from fmjs_core.beyond.support.checks import unknown
from fmjs_core.errors import PlantError

from ..plant_files.text import to_json
from .settings import RUNS

OF_THE_PAPER = ("dpo", "empc", "online")
FEWEST_RUNS = 10
INSTEAD = (
    "Use `fmjs design --method auto`, or notebook 7. To have the figures and Table 1 for that design, set the "
    "parameter methods to auto, as in `fmjs reproduce -p methods auto`."
)
#: In these, a design's plant may differ from the one that it is compared on.
_INCIDENTAL = {"x0", "mode0", "name", "labels", "units", "discretisation"}


class Entrant(NamedTuple):
    """One entry of the parameter `methods`: a method to design with, or else a finished design."""

    name: str  # as the user gave it
    method: Any = None
    design: Design | None = None
    is_a_file: bool = False

    @property
    def has_a_region(self) -> bool:
        return self.design is None or self.design.certificate.has_a_region

    def is_by(self, kind: type[Strategy]) -> bool:
        """Whether it is to be designed by such a method."""
        return self.design is None and isinstance(method_of(self.method), kind)

    @property
    def solves_online(self) -> bool:
        return (method_of(self.method) if self.design is None else self.design.certificate).solves_online


def entrant(entry: Any, plant: Plant) -> Entrant:
    if isclass(entry) or isinstance(entry, Method) or (isinstance(entry, str) and entry in NAMED):
        return Entrant(method_of(entry).name, entry)
    if isinstance(entry, Design):
        return Entrant(entry.label, design=_checked_against(entry.label, entry, plant))
    if isinstance(entry, str | PathLike) and (Path(entry).suffix or Path(entry).is_file()):
        return Entrant(Path(entry).stem, design=_checked_against(str(entry), load_design(entry), plant), is_a_file=True)
    raise unknown("entry of methods", str(entry)[:60], [*NAMED, "FILE.npz"])


def _checked_against(name: str, design: Design, plant: Plant) -> Design:
    """A guarantee for another plant says nothing of this one, and its costs would not be comparable."""
    own, given = design.plant.plain_fields(), plant.plain_fields()
    differing = [key for key in sorted({*own, *given} - _INCIDENTAL) if not _same(own.get(key), given.get(key))]
    if differing:
        raise PlantError(f"methods: {name} is for another plant, which differs in {', '.join(differing)}.")
    design = Design(design.certificate, plant=plant)
    if design.certificate.has_a_region and not (report := design.verify()).ok:
        raise PlantError(f"methods: {name} is not compared, since it {report.verdict}.")
    return design


def _same(first: Any, second: Any) -> bool:
    return first == second if isinstance(first, dict) else to_json(first) == to_json(second)


def labelled(found: list[tuple[Entrant, Design]]) -> dict[str, Design]:
    """A file goes by its own name. Others go by their method's label, with more where two would be alike."""
    counts, named = Counter(design.label for each, design in found if not each.is_a_file), dict[str, Design]()
    for each, design in found:
        name = each.name if each.is_a_file else design.label
        if each.is_by(Auto) and counts[name] > 1:
            name += " (auto)"
        named[name if name not in named else f"{name} ({len(named) + 1})"] = design
    return named


def against_the_paper(plant: Plant) -> str | None:
    """Why the paper's method, with its own guarantee and its baselines, does not apply to this plant."""
    if fields := plant.uncertainties():
        return f"The paper's comparison cannot allow for the plant's {' and '.join(fields)}."
    if plant.rests_apart:
        return "The paper's method needs one target for all modes, and this plant's modes rest at different states."
    return None


def check_method(plant: Plant, options: dict[str, Any]) -> None:
    """Before any work. Only `auto` and the cells take modes that rest apart, and they choose their own models."""
    if method_of(options["method"]).allows.modes_apart:
        checked_options(plant, **options)
    elif plant.rests_apart:
        raise PlantError(f"{against_the_paper(plant)} {INSTEAD}")
    else:
        first_request(plant, **options)


def affordable_runs(online: Design) -> int:
    """How many runs of online MPC are about as much work as the usual number on the paper's arm, in whole tens.

    The work is counted and not timed, so that the number is the same on every machine.
    """
    model = online.model
    share = _work_per_solve(robot_arm()) / _work_per_solve(model)
    return int(np.clip(RUNS * share // 10 * 10, FEWEST_RUNS, RUNS))


def _work_per_solve(plant: BoundedSystem) -> float:
    """From the sizes of OP2's blocks. With few states, the solver's time grows as the root of their entries."""
    n, sets = plant.states, 1 if plant.memberships is None else plant.rules
    lemma1, means = plant.modes * plant.rules * (3 * n + plant.inputs) ** 4, plant.possible.sum() * sets * (2 * n) ** 4
    return float(np.sqrt(lemma1 + means))
