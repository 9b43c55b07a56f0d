"""What the exporters to C and to MATLAB share. Each fills the same templates, in its own language."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any, NamedTuple, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas import evaluation
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.formulas.writing import ascii_name
from fmjs_core.beyond.methods import METHODS
from fmjs_core.beyond.methods.cells.law import HELD
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.proof import restarts
from fmjs_core.beyond.proof.certificate import Certificate, Use
from fmjs_core.beyond.proof.law import Portable, widest_inputs
from fmjs_core.beyond.proof.successors import Successors
from fmjs_core.beyond.wrappers.equations.certificate import EquationCertificate
from fmjs_core.beyond.wrappers.plans.certificate import PlanCertificate
from fmjs_core.beyond.wrappers.plans.portable import portable_plans
from fmjs_core.errors import PlantError, warn

#: The constants of the interpolation across a removable singularity.
CONSTANTS = ("DOUBTFUL", "RELIABLE", "FIRST_STEP", "GROWTH", "SMOOTH", "AGREEING", "CENTRE", "EVEN_REST", "ODD_REST")


#: For the header of an export. Each line becomes one of a comment.
ON_AVERAGE = (
    "CAUTION: the guarantee of this controller holds only on average. A run can leave the region and break a bound.",
    "For a controller that keeps the bounds in every run, design again with method auto.",
)


class Exported(NamedTuple):
    design: Design  # for a plant given by matrices
    law: Portable
    values: dict[str, Any]  # that every template may use


def check_for_export(design: Design, name: str, language: str, longest: int = 25) -> None:
    if not isinstance(design, Design):
        raise PlantError(f"An export needs a design, found {type(design).__name__}.")
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or len(name) > longest:
        raise PlantError(f"name must be a {language} identifier of up to {longest} characters, found {name!r}.")
    if not (report := design.verify()).ok:
        raise PlantError(f"The design is not exported, since it {report.verdict}.")


def exportable(design: Design, name: str, language: str) -> list[Exported]:
    """The law of a verified design; or one for each mode, if they rest apart."""
    if isinstance(design, Design) and design.plant.outputs is not None:
        raise PlantError(f"A design with an observer cannot be exported to {language}. Export it to C.")
    check_for_export(design, name, language)
    own = _without_plans(design)
    if isinstance(own, EquationCertificate):
        successors = getattr(own.inner.successors, "parts", [own.inner.successors])
        return [_exported(Design(part), each, name, language) for part, each in zip(own.parts, successors)]
    return [_exported(design, design.certificate.successors, name, language)]


def _without_plans(design: Design) -> Certificate:
    return design.certificate.inner if isinstance(design.certificate, PlanCertificate) else design.certificate


def of_a_run(design: Design) -> tuple[dict[str, Array], dict[str, str]]:
    """The tables and the constants by which the run of a filter `restarts`."""
    own = _without_plans(design)
    law = cast(restarts.Restarting, own.running(Use(watched=True)))
    constants = {"pull": law.pull, "jump": restarts.JUMP, "leash": restarts.LEASH, "noise": restarts.NOISE}
    constants |= {"held": float(HELD), **{how.name.lower(): how.value for how in restarts.Away}}
    tables = {"region_size": np.array(law.size), "region_target": np.array(law.targets)}
    return tables, {key: repr(value) for key, value in constants.items()}


def kept_plans(design: Design) -> Portable | None:
    """Their template wraps the rest of an export."""
    if not isinstance(certificate := design.certificate, PlanCertificate):
        return None
    if certificate.on_demand:
        warn(f"An export cannot plan. It has the inner region, and the {len(certificate.plans)} plan(s) that are kept.")
    return portable_plans(certificate) if certificate.plans else None


def _exported(design: Design, successors: Successors, name: str, language: str) -> Exported:
    plant, law = design.model, design.certificate.portable()
    if law is None:
        able = [repr(key) for key, method in METHODS.items() if method.certificate.portable is not Certificate.portable]
        hidden = " Behind a detector, that needs guarantee='every-path'." * design.plant.hides_mode
        raise PlantError(f"Only designs of method {', '.join(able)} can be exported to {language}.{hidden}")
    if law.first_memory is not None:
        more = successors.portable()
        tables, constants = law.tables | more.tables, law.constants | more.constants
        law = replace(law, templates=law.templates + more.templates, tables=tables, constants=constants)
    u_max, u_min = widest_inputs(design.plant)
    law = replace(law, tables={"u_min": u_min, "u_max": u_max} | law.tables)
    values = {
        "name": name,
        "NAME": name.upper(),
        "title": design.certificate.title,
        "plant": plain_name(plant),
        "modes": plant.modes,
        "told": design.plant.told,
        "states": plant.states,
        "inputs": plant.inputs,
        "rules": law.rules,
        "first_memory": repr(law.first_memory or 0.0),
        **{key: repr(value) for key, value in law.constants.items()},
    }
    return Exported(design, law, values)


def caution(design: Design, line: str) -> str:
    """What the reader of a header must know, with each line in the form `line` of a comment."""
    return "".join(line.format(text) for text in ON_AVERAGE) if design.guarantee == "mean-square" else ""


def plain_name(plant: Plant) -> str:
    """Only these characters can neither end a comment nor form a trigraph or a line splice."""
    return re.sub(r"[^A-Za-z0-9 ,.()+-]", "_", plant.name)[:60]


def names_of(plant: Plant) -> str:
    """For a comment, so with only letters, digits and underscores in each name."""
    names = [re.sub(r"[^A-Za-z0-9_]", "_", ascii_name(label).replace("'", "_dot"))[:30] for label in plant.labels]
    return f"The states are {', '.join(names[: plant.states])}. The inputs are {', '.join(names[plant.states :])}."


def target_tables(design: Design, parts: list[Exported]) -> dict[str, Array]:
    """What it takes to run the laws of a plant with equations in its own coordinates."""
    plant, told = design.plant, np.arange(design.plant.readings) % design.plant.modes
    tables = {"target_state": plant.target[told], "holding_input": plant.holding_input[told]}
    tables |= {"u_min": plant.u_min, "u_max": plant.u_max}
    return tables | ({"first_memory": np.array([part.law.first_memory for part in parts])} if len(parts) > 1 else {})


def numbered(code: str, number: int, definition: str, comment: str) -> str:
    """Generated code with a number after each name that it defines, so that several laws can share a file."""
    names = {match[match.lastindex or 0] for match in re.finditer(definition, code, re.MULTILINE)}
    words = re.compile(rf"{comment}|\b[A-Za-z_]\w*")
    return words.sub(lambda word: f"{word[0]}_{number}" if word[0] in names else word[0], code)


def filled(template: Path, values: dict[str, Any]) -> str:
    return Template(template.read_text()).substitute(values)


def formulas_of(design: Design) -> Formulas:
    """The memberships that the controller weighs its rules by."""
    given = design.plant.memberships if design.premises == "matched" else design.controller_memberships
    if given is None and design.premises == "unmatched":
        return Formulas([("number", 1.0)] * design.K.shape[1])
    if given is None or given.formulas is None:
        raise PlantError("The controller blends its rules, so an export needs the memberships as expressions.")
    return given.formulas


class Steps(NamedTuple):
    assignments: list[tuple[str, str]]  # each variable, with its expression
    outputs: list[tuple[str, str]]  # each formula's value, and its rounding error


def steps_of(formulas: Formulas, state: Callable[[int], str], call: Callable[[str, list[str]], str]) -> Steps:
    """Code from the parsed steps, with none of the user's own text. The language writes the states and the calls."""
    lines = []
    rounded: set[int] = set()  # the steps that carry an error
    for k, (kind, operands) in enumerate(formulas.steps):
        if kind in ("number", "state"):
            lines.append((f"v{k}", repr(operands[0]) if kind == "number" else state(operands[0])))
            continue
        names = [f"v{operand}" for operand in operands]
        lines.append((f"v{k}", call(kind, names)))
        if formulas.singular:
            error = f"{evaluation.ROUNDING!r} * {call('abs', [f'v{k}'])} + {evaluation.UNDERFLOW!r}"
            for place, operand in enumerate(operands):
                if operand in rounded:
                    moved = [*names[:place], f"(v{operand} + e{operand})", *names[place + 1 :]]
                    error += f" + size_of({call(kind, moved)} - v{k})"
            lines.append((f"e{k}", error))
            rounded.add(k)
    return Steps(lines, [(f"v{k}", f"e{k}" if k in rounded else "0.0") for k in formulas.outputs])
