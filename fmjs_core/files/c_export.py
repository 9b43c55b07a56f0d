"""A controller as C99 that needs only <math.h> and allocates nothing."""

import re
from collections.abc import Iterator
from pathlib import Path
from string import Template

import numpy as np

from .. import disk
from ..arrays import Array
from ..design.base import Design
from ..errors import PlantError
from ..methods import METHODS
from ..model import evaluation
from ..model.evaluation import Formulas

TEMPLATES = Path(__file__).parent / "c"
_C_NAMES = {"abs": "fabs", "min": "least", "max": "greatest"}
_ONE_RULE = """
static void rule_weights(const double *x, double *theta, double *weights) { (void)x, *theta = *weights = 1.0; }
"""
_C_TYPES = {"uint16": "unsigned short", "int64": "int", "int32": "int", "float32": "float"}
_HELPERS = {
    "sign": "static double sign(double a) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }\n",
    "least": "static double least(double a, double b) { return a < b || isnan(a) ? a : b; }\n",
    "greatest": "static double greatest(double a, double b) { return a > b || isnan(a) ? a : b; }\n",
}


def export_c(design: Design, folder: disk.Location, name: str = "fmjs") -> list[Path]:
    """Write NAME.h, NAME.c and NAME_example.c to `folder`, and return their paths."""
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,24}", name):
        raise PlantError(f"name must be a C identifier of up to 25 characters, found {name!r}.")
    if not (report := design.verify()).ok:
        raise PlantError(f"The design is not exported, since it {report.verdict}.")
    plant, law = design.model, design.portable()
    if law is None:
        able = [repr(key) for key, method in METHODS.items() if method.design.portable is not Design.portable]
        raise PlantError(f"Only designs of method {', '.join(able)} can be exported to C.")
    tables = {**law.tables, "u_max": plant.u_max}
    start = design.holds_start()
    values: dict[str, object] = {
        "name": name,
        "NAME": name.upper(),
        "title": design.title,
        # Only these characters can neither end a comment nor form a trigraph or a line splice.
        "plant": re.sub(r"[^A-Za-z0-9 ,.()+-]", "_", plant.name)[:60],
        "modes": plant.modes,
        "told": design.plant.told,
        "states": plant.states,
        "inputs": plant.inputs,
        "rules": law.rules,
        "tables": "\n".join(_table(key, table) for key, table in tables.items()),
        "memberships": _memberships(design) if law.rules > 1 else _ONE_RULE,
        "first_memory": repr(law.first_memory or 0.0),
        "x0": _numbers(plant.x0 if start and plant.x0 is not None else design.boundary(plant.mode0, 1)[0] / 2),
        "mode0": plant.mode0,
    }
    values |= {key: repr(value) for key, value in law.constants.items()}
    values["step"] = "\n".join(_filled(template, values) for template in law.templates)
    for key, source in (("run_declarations", "run.h.in"), ("run_functions", "run.c.in")):
        values[key] = "" if law.first_memory is None else _filled(TEMPLATES / source, values)
    sources = {"controller.h": f"{name}.h", "controller.c": f"{name}.c", "example.c": f"{name}_example.c"}
    paths = [disk.as_path(folder) / target for target in sources.values()]
    for source, path in zip(sources, paths):
        disk.write(path, _filled(TEMPLATES / f"{source}.in", values))
    return paths


def _filled(template: Path, values: dict[str, object]) -> str:
    return Template(template.read_text()).substitute(values)


def _numbers(array: Array) -> str:
    if array.ndim == 1 and array.dtype.kind in "iu":
        lines = (",".join(map(str, array[k : k + 20].tolist())) for k in range(0, len(array), 20))
        return "{" + ",\n    ".join(lines) + "}"
    if array.ndim == 0 and array.dtype == np.float32:
        return f"{float(array)!r}f"
    if array.ndim == 0:
        return repr(float(array)) if np.isfinite(array) else "HUGE_VAL"
    return "{" + (",\n    " if array.ndim > 1 else ", ").join(map(_numbers, array)) + "}"


def _table(name: str, array: Array) -> str:
    kind, sizes = _C_TYPES.get(array.dtype.name, "double"), "".join(f"[{size}]" for size in array.shape)
    return f"static const {kind} {name.upper()}{sizes} =\n    {_numbers(array)};"


def _memberships(design: Design) -> str:
    given = design.model.memberships if design.premises == "matched" else design.controller_memberships
    if given is None and design.premises == "unmatched":
        formulas = Formulas([("number", 1.0)] * design.K.shape[1])
    elif given is None or given.formulas is None:
        raise PlantError("The controller blends its rules, so C export needs the memberships as expressions.")
    else:
        formulas = given.formulas
    n = design.model.states
    stages, evaluate = _stage("memberships", formulas, n), "    memberships(x, theta);"
    if formulas.inner is not None:
        size = n + len(formulas.inner.outputs)
        stages = _stage("inner", formulas.inner, n) + _stage("memberships", formulas, size)
        evaluate = (
            f"    double extended[{size}];\n    for (int k = 0; k < N_X; k++) extended[k] = x[k];\n"
            "    inner(x, extended + N_X);\n    memberships(extended, theta);"
        )
    helpers = "".join(code for key, code in _HELPERS.items() if f"{key}(" in stages)
    return _filled(TEMPLATES / "memberships.c.in", {"helpers": helpers, "stages": stages, "evaluate": evaluate})


def _stage(name: str, formulas: Formulas, inputs: int) -> str:
    constants = ("DOUBTFUL", "RELIABLE", "FIRST_STEP", "GROWTH", "SMOOTH", "CENTRE", "EVEN_REST", "ODD_REST")
    values: dict[str, object] = {
        **{key: _numbers(np.array(getattr(evaluation, key))) for key in constants},
        "STEPS": evaluation.STEPS,
        "stage": name,
        "inputs": inputs,
        "outputs": len(formulas.outputs),
        "steps": "\n".join(f"    {line}" for line in _steps(formulas, inputs)),
        "singular": _numbers(np.isin(np.arange(inputs), np.array(formulas.singular) % inputs)),
    }
    return _filled(TEMPLATES / "formulas.c.in", values)


def _steps(formulas: Formulas, inputs: int) -> Iterator[str]:
    """C from the parsed steps, so that none of the user's own text reaches the compiler."""
    rounded: set[int] = set()  # the steps that carry an error
    for k, (kind, operands) in enumerate(formulas.steps):
        if kind in ("number", "state"):
            yield f"const double v{k} = " + (f"{operands[0]!r};" if kind == "number" else f"x[{operands[0] % inputs}];")
            continue
        names = [f"v{operand}" for operand in operands]
        yield f"const double v{k} = {_call(kind, names)};"
        if formulas.singular:
            error = f"{evaluation.ROUNDING!r} * fabs(v{k}) + {evaluation.UNDERFLOW!r}"
            for place, operand in enumerate(operands):
                if operand in rounded:
                    moved = [*names[:place], f"(v{operand} + e{operand})", *names[place + 1 :]]
                    error += f" + size_of({_call(kind, moved)} - v{k})"
            yield f"const double e{k} = {error};"
            rounded.add(k)
    for rule, k in enumerate(formulas.outputs):
        yield f"value[{rule}] = v{k}, error[{rule}] = {f'e{k}' if k in rounded else '0.0'};"


def _call(kind: str, names: list[str]) -> str:
    return f"({f' {kind} '.join(names)})" if kind in "+-*/" else f"{_C_NAMES.get(kind, kind)}({', '.join(names)})"
