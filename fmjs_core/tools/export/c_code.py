"""The text of a controller in C."""

from pathlib import Path

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas import evaluation
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.formulas.operations import OPERATIONS

from .exporting import (
    CONSTANTS,
    Exported,
    caution,
    exportable,
    filled,
    formulas_of,
    kept_plans,
    names_of,
    numbered,
    of_a_run,
    steps_of,
    target_tables,
)

TEMPLATES = Path(__file__).parent / "c"
_ONE_RULE = """
static void rule_weights(const double *x, double *theta, double *weights) { (void)x, *theta = *weights = 1.0; }
"""
_ON_A_PLAN = """
    /* Only {name}_step follows plans. On one it ignores `wanted`. A run that has left the tube counts as outside
     * the region, and follows the plan on.
     */
    int plan, period, left_the_tube;"""
DEFINED = r"^static [^=(\[]*?(\w+)[\[(]|^#define (\w+)|^} (\w+);"
COMMENT = r"/\*[\s\S]*?\*/"
_C_TYPES = {"uint8": "unsigned char", "uint16": "unsigned short", "int64": "int", "int32": "int", "float32": "float"}
_SEGMENT = 256  # of a packed table, so that a place in one fits a byte
HELPERS = {
    "sign": "static double sign(double a) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }\n",
    "least": "static double least(double a, double b) { return a < b || isnan(a) ? a : b; }\n",
    "greatest": "static double greatest(double a, double b) { return a > b || isnan(a) ? a : b; }\n",
}


def sources_of(design: Design, name: str) -> list[str]:
    """The header, the code and the example."""
    parts, plant = exportable(design, name, "C"), design.plant
    law, values, halfway = (
        parts[0].law,
        dict(parts[0].values),
        (design.boundary(plant.first_reading, 1)[0] + plant.origin) / 2,
    )
    values |= {
        "law": _around_the_target(design, parts) if plant.has_equations else _law(parts[0]),
        "modes": plant.readings,
        "names": f"\n/* {names_of(plant)} */" * plant.has_equations,
        "idle": "the holding input" if plant.has_equations else "zero",
        "x0": numbers(np.asarray(plant.x0) if design.holds_start() and not getattr(design, "plans", ()) else halfway),
        "mode0": plant.first_reading,
        "caution": caution(design, "\n/* {} */"),
    }
    if len(parts) > 1:  # the modes rest apart
        values["law"] += filled(TEMPLATES / "jump.c.in", values)
        values |= {"last_mode": "\n    int mode;", "no_mode": ", run->mode = -1", "no_next_mode": ", next.mode = -1"}
        values["restart"] = (
            f"\n    if (mode != next.mode && mode >= 0 && mode < {name.upper()}_MODES)"
            "\n        next.memory = after_a_jump(next.memory, mode), next.mode = mode;"
        )
    values = dict.fromkeys(("last_mode", "no_mode", "no_next_mode", "no_plan", "restart"), "") | values
    values["step_function"], plans = f"{name}_status {name}_step", kept_plans(design)
    if plans is not None:
        values["step_function"] = f"static {name}_status inner_step"
        values["last_mode"] += _ON_A_PLAN.format(name=name)
        values["no_plan"] = ", run->plan = run->period = run->left_the_tube = 0"
    if law.first_memory is not None:
        tables, constants = of_a_run(design)
        values |= constants | {"run_tables": "\n".join(table_of(key, table) for key, table in tables.items())}
    pieces = () if law.first_memory is None else ("run", "keep_safe" if law.periods == 1 else "holding")
    for key, ending in (("run_declarations", "h"), ("run_functions", "c")):
        values[key] = "".join(filled(TEMPLATES / f"{piece}.{ending}.in", values) for piece in pieces)
    if plans is not None:
        own = {"tables": "\n".join(table_of(key, table) for key, table in plans.tables.items()), **plans.constants}
        values["run_functions"] += filled(plans.templates[0].with_suffix(".c.in"), values | own)
    return [filled(TEMPLATES / f"{source}.in", values) for source in ("controller.h", "controller.c", "example.c")]


def _law(part: Exported) -> str:
    """The code of one law, which ends in the function `checked`."""
    design, law, values = part
    code = {
        "tables": "\n".join(
            (_packed if key in law.packed else table_of)(key, table) for key, table in law.tables.items()
        ),
        "memberships": _memberships(design) if law.rules > 1 else _ONE_RULE,
        "step": "\n".join(filled(template.with_suffix(".c.in"), values) for template in law.templates),
    }
    return filled(TEMPLATES / "law.c.in", values | code)


def _around_the_target(design: Design, parts: list[Exported]) -> str:
    laws = [numbered(_law(part), k + 1, DEFINED, COMMENT) for k, part in enumerate(parts)]
    tables = "\n".join(table_of(key, table) for key, table in target_tables(design, parts).items())
    calls = {"target": "checked_{}(memory, distance, mode{}, wanted ? asked : 0, v)"}
    if parts[0].law.first_memory is not None:
        calls["target_successors"] = "successors_{}(memory, distance, mode{}, v, centre, radius)"
    code = "\n".join(laws)
    for template, call in calls.items():
        later = "".join(f"mode == {k} ? {call.format(k + 1, f' - {k}')}\n        : " for k in range(1, len(parts)))
        values = parts[0].values | {"tables": tables, "call": later + call.format(1, "")}
        code += filled(TEMPLATES / f"{template}.c.in", values)
    return code


def numbers(array: Array) -> str:
    if array.ndim == 1 and array.dtype.kind in "iu":
        lines = (",".join(map(str, array[k : k + 20].tolist())) for k in range(0, len(array), 20))
        return "{" + ",\n    ".join(lines) + "}"
    if array.ndim == 0 and array.dtype == np.float32:
        return f"{array!s}f"
    if array.ndim == 0:
        return repr(float(array)) if np.isfinite(array) else "-HUGE_VAL" if array < 0 else "HUGE_VAL"
    return "{" + (",\n    " if array.ndim > 1 else ", ").join(map(numbers, array)) + "}"


def table_of(name: str, array: Array) -> str:
    kind, sizes = _C_TYPES.get(array.dtype.name, "double"), "".join(f"[{size}]" for size in array.shape)
    return f"static const {kind} {name.upper()}{sizes} =\n    {numbers(array)};"


def _packed(name: str, array: Array) -> str:
    """As runs of equal entries, with the function that reads them. The largest number of 16 bits is stored as 0."""
    flat = array.ravel() + np.uint16(1)
    is_last = np.r_[flat[1:] != flat[:-1], True]
    is_last[_SEGMENT - 1 :: _SEGMENT] = True
    (ends,) = np.nonzero(is_last)
    first_runs = np.searchsorted(ends, np.arange(0, len(flat), _SEGMENT))
    parts: dict[str, Array] = {"first_run": first_runs, "run_end": ends % _SEGMENT, "run_value": flat[ends]}
    tables = [table_of(f"{name}_{key}", _narrowest(part)) for key, part in parts.items()]
    return "\n".join([*tables, filled(TEMPLATES / "packed.c.in", {"table": name, "TABLE": name.upper()})])


def _narrowest(values: Array) -> Array:
    return values.astype(np.uint8 if values.max() < 2**8 else np.uint16 if values.max() < 2**16 else np.int32)


def _memberships(design: Design) -> str:
    formulas, n = formulas_of(design), design.plant.states
    stages, evaluate = stage_of("memberships", formulas, n), "    memberships(x, theta);"
    if formulas.inner is not None:
        size = n + len(formulas.inner.outputs)
        stages = stage_of("inner", formulas.inner, n) + stage_of("memberships", formulas, size)
        evaluate = (
            f"    double extended[{size}];\n    for (int k = 0; k < N_X; k++) extended[k] = x[k];\n"
            "    inner(x, extended + N_X);\n    memberships(extended, theta);"
        )
    helpers = "".join(code for key, code in HELPERS.items() if f"{key}(" in stages)
    return filled(TEMPLATES / "memberships.c.in", {"helpers": helpers, "stages": stages, "evaluate": evaluate})


def stage_of(name: str, formulas: Formulas, inputs: int) -> str:
    steps = steps_of(formulas, lambda k: f"x[{k % inputs}]", _call)
    lines = [f"const double {variable} = {expression};" for variable, expression in steps.assignments]
    lines += [f"value[{k}] = {value}, error[{k}] = {error};" for k, (value, error) in enumerate(steps.outputs)]
    values: dict[str, object] = {
        **{key: numbers(np.array(getattr(evaluation, key))) for key in CONSTANTS},
        "STEPS": evaluation.STEPS,
        "stage": name,
        "inputs": inputs,
        "outputs": len(formulas.outputs),
        "steps": "\n".join(f"    {line}" for line in lines),
        "units": numbers(formulas.units(inputs)),
        "singular": numbers(np.isin(np.arange(inputs), np.array(formulas.singular) % inputs)),
    }
    return filled(TEMPLATES / "formulas.c.in", values)


def _call(kind: str, names: list[str]) -> str:
    return OPERATIONS[kind].in_c.format(*names)
