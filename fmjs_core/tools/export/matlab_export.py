"""A controller as one MATLAB function, which needs no toolbox and runs in Octave too."""

from pathlib import Path
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas import evaluation
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.formulas.operations import OPERATIONS
from fmjs_core.beyond.proof.law import Portable
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import suggests_keywords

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

TEMPLATES = Path(__file__).parent / "m"
_ONE_RULE = """function [theta, weights] = rule_weights(~)
theta = 1;
weights = 1;
end
"""
_DEFINED = r"^function .*?(\w+)\("
_PER_LINE = 400  # numbers


@suggests_keywords
def export_matlab(design: Design, folder: disk.Location, name: str = "fmjs") -> Path:
    """Write a controller as a MATLAB function, which needs no toolbox and runs in Octave too.

    It is called as ``[u, status] = NAME_control(x, mode)``, with the mode counted from 1.

    Parameters
    ----------
    design : Design
        Of any method but online MPC. It must pass `verify()`.
    folder : path
        Where to write NAME_control.m.
    name : str

    Returns
    -------
    Path

    Examples
    --------
    >>> fmjs.export_matlab(fmjs.synthesize(fmjs.robot_arm(), "dpo"), "matlab", "arm").name
    'arm_control.m'
    """
    parts, plant = exportable(design, name, "MATLAB"), design.plant
    law, values = parts[0].law, dict(parts[0].values)
    kind = "filter" if law.periods == 1 else "holding"
    with_mode = ("[{}, 1]" if len(parts) > 1 else "{}").format  # if the modes rest apart, a run remembers the last
    values |= {
        "law": _around_the_target(design, parts) if plant.has_equations else _law(parts[0]),
        "modes": plant.readings,
        "names": f"\n%   {names_of(plant)}" * plant.has_equations,
        "idle": "the first mode's holding input" if plant.has_equations else "zero",
        "caution": caution(design, "\n% {}"),
        "idle_input": _table(plant.holding_input[0]),
        "first_memory": with_mode(values["first_memory"]),
        "never_spent": "[]" if law.periods == 1 else with_mode(_never_spent(law)),
        "filters": int(law.first_memory is not None),
        "filter_help": "" if law.first_memory is None else filled(TEMPLATES / f"{kind}_help.m.in", values),
    }
    values["run"] = ""
    if law.first_memory is not None:
        tables, constants = of_a_run(design)
        own = constants | {key: _table(table) for key, table in tables.items()}
        values["run"] = filled(TEMPLATES / "run.m.in", values | own)
    code, plans = filled(TEMPLATES / "controller.m.in", values), kept_plans(design)
    disk.check_that_it_is_free(path := disk.as_path(folder) / f"{name}_control.m", disk.is_signed, "export")
    disk.write(path, code if plans is None else _behind(plans, code, name))
    return path


def _behind(plans: Portable, code: str, name: str) -> str:
    """The controller becomes a function within the one that follows the plans, which takes its name and its help."""
    head, start, body = code.partition("persistent T\n")
    own = {"name": name, "help": head.partition("\n")[2].rstrip() + "\n", "tables": _assigned(plans.tables)}
    return filled(plans.templates[0].with_suffix(".m.in"), own | plans.constants) + start + body


def _law(part: Exported) -> str:
    """The functions of one law, among them `law` and `tables`."""
    design, law, values = part
    code = {
        "tables": _assigned(law.tables),
        "memberships": _memberships(design) if law.rules > 1 else _ONE_RULE,
        "step": "\n".join(filled(template.with_suffix(".m.in"), values) for template in law.templates),
    }
    return filled(TEMPLATES / "law.m.in", values | code)


def _around_the_target(design: Design, parts: list[Exported]) -> str:
    numbers, law, tables = range(1, len(parts) + 1), parts[0].law, _assigned(target_tables(design, parts))
    if len(parts) > 1:
        tables += f"\nT.held = {law.constants['held']!r};\nT.never_spent = {_never_spent(law)};"
    values = {
        "laws": ", ".join(f"@law_{k}" for k in numbers),
        "parts": ", ".join(f"tables_{k}()" for k in numbers),
        "successors": ", ".join(f"@successors_{k}" for k in numbers),
        "tables": tables,
    }
    laws = [numbered(_law(part), k, _DEFINED, "%.*") for k, part in zip(numbers, parts)]
    templates = ["target", *["target_successors"] * (law.first_memory is not None)]
    return "".join(filled(TEMPLATES / f"{each}.m.in", values) for each in templates) + "\n".join(laws)


def _never_spent(law: Portable) -> str:
    """The memory of the cells in a run without convergence."""
    return f"1 + {law.constants['out']} * {law.periods}"


def _assigned(tables: dict[str, Array]) -> str:
    return "\n".join(f"T.{key} = {_table(table)};" for key, table in tables.items())


def _row(values: Any) -> str:
    numbers = [repr(value).replace("inf", "Inf") for value in np.ravel(values).tolist()]
    lines = (" ".join(numbers[k : k + _PER_LINE]) for k in range(0, len(numbers), _PER_LINE))
    return "[" + " ...\n    ".join(lines) + "]"


def _table(array: Array) -> str:
    """A stack [mode, ..., row, column] becomes (row, column, ..., mode), and a vector a column."""
    if array.ndim > 2:
        array = array.transpose(array.ndim - 2, array.ndim - 1, *range(array.ndim - 3, -1, -1))
    shape = _row(array.shape if array.ndim > 1 else (len(array), 1))
    if array.dtype.kind not in "iu" or array.size < _PER_LINE:
        return f"reshape({_row(array.ravel('F'))}, {shape})"
    flat = array.ravel()  # long runs of equal entries, as the cells' ranks have along their last axis
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    runs = f"repelem({_row(flat[starts])}, {_row(np.diff(starts, append=len(flat)))})"
    return f"permute(reshape({runs}, {_row(array.shape[::-1])}), {_row(range(array.ndim, 0, -1))})"


def _memberships(design: Design) -> str:
    formulas, n = formulas_of(design), design.plant.states
    if formulas.inner is None:
        stages, extended = _stage("memberships", formulas, n), "x"
    else:
        stages = _stage("inner", formulas.inner, n) + _stage("memberships", formulas, n + len(formulas.inner.outputs))
        extended = "[x; inner(x)]"
    return filled(TEMPLATES / "memberships.m.in", {"stages": stages, "extended": extended})


def _stage(name: str, formulas: Formulas, inputs: int) -> str:
    steps = steps_of(formulas, lambda k: f"x({k % inputs + 1})", _call)
    values, errors = ("; ".join(column) for column in zip(*steps.outputs))
    return filled(
        TEMPLATES / "formulas.m.in",
        {
            **{key: _row(getattr(evaluation, key)) for key in CONSTANTS},
            "STEPS": evaluation.STEPS,
            "stage": name,
            "steps": "\n".join(f"{variable} = {expression};" for variable, expression in steps.assignments),
            "values": values,
            "errors": errors,
            "units": _row(formulas.units(inputs)),
            "singular": _row(np.isin(np.arange(inputs), np.array(formulas.singular) % inputs).astype(int)),
        },
    )


def _call(kind: str, names: list[str]) -> str:
    return OPERATIONS[kind].in_matlab.format(*names)
