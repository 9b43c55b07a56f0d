"""An observer in C, around the code of the designs for its estimate."""

from typing import Any, cast

import numpy as np

from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.wrappers.observer.certificate import ObserverCertificate
from fmjs_core.beyond.wrappers.observer.law import GATE
from fmjs_core.errors import PlantError

from .c_code import COMMENT, DEFINED, HELPERS, TEMPLATES, numbers, sources_of, stage_of, table_of
from .exporting import check_for_export, filled, names_of, numbered, plain_name

LONGEST = 19  # of the name, to which those of the inner designs add
_LAST_OF_THE_CHECKS = "typedef char the_safety_margins_need_constants"


def sources_with_an_observer(design: Design, name: str) -> list[str]:
    """The header, the code and the example."""
    check_for_export(design, name, "C", LONGEST)
    own, plant = cast(ObserverCertificate, design.certificate), design.plant
    if not own.inner.law().filters:
        raise PlantError("An observer is exported only around a filter.")
    designs = {"early": own.inner} | ({} if own.late is None else {"late": own.late})
    headers, sources, _ = zip(*(sources_of(Design(each), f"{name}_{key}") for key, each in designs.items()))
    start = np.asarray(plant.x0) if design.holds_start() else (design.boundary(plant.mode0, 1)[0] + plant.origin) / 2
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "title": design.certificate.title,
        "plant": plain_name(plant),
    }
    values |= {key: getattr(plant, key) for key in ("modes", "states", "inputs", "mode0")} | _of_the_observer(own)
    values |= {"names": f"\n/* {names_of(plant)} */", "inner_headers": "\n".join(headers), "x0": numbers(start)}
    values |= {"y0": numbers(np.asarray(plant.outputs) @ start), "late": "", "taking_over": ""}
    if own.late is not None:
        values["late"] = filled(TEMPLATES / "late.c.in", values)
        values["taking_over"] = "if (!takes_over(run, mode, wanted, &status))\n        "

    # Each inner source begins with the same checks of the compiler, which may stand only once.
    ends = [source.index("\n", source.index(_LAST_OF_THE_CHECKS)) for source in sources]
    bodies = [_apart(source[end:], k) for k, (source, end) in enumerate(zip(sources, ends), 1)]
    checks = sources[0][: ends[0]].replace(f'"{name}_early.h"', f'"{name}.h"')
    code = checks + "".join(bodies) + filled(TEMPLATES / "observer.c.in", values)
    return [filled(TEMPLATES / "observer.h.in", values), code, filled(TEMPLATES / "observer_example.c.in", values)]


def _apart(code: str, number: int) -> str:
    """With names of its own. They differ from those that it has numbered itself, by the further 0."""
    return numbered(code, 10 * number, DEFINED, COMMENT)


def _of_the_observer(own: ObserverCertificate) -> dict[str, Any]:
    plant, model, estimator = own.plant, own.prediction, own.estimator
    tables = {
        "outputs": np.asarray(plant.outputs),
        "gains": own.L,
        "flows": model.flows.astype(np.uint8),
        "at_rest": np.r_[np.zeros(plant.states + plant.inputs), model.w_centre],
        "usual_outputs": estimator.usual_outputs,
        "first_error": estimator.first_error,
        "first_surprise": estimator.first_surprise,
        "error_bound": np.array(estimator.bound.error),
        "surprise": np.array(estimator.bound.surprise),
    }
    if (late := own.settling) is not None:
        tables |= {"targets": plant.target, "to_ball": late.to_ball, "late_shares": np.array(late.pushes)}
        tables["holding"] = plant.holding_input
        tables["input_range"] = np.array([plant.u_min, plant.u_max])
    count = model.box.shape[1]
    stages, calls, sizes = zip(*(_equations(i, formulas, count) for i, formulas in enumerate(model.formulas)))
    return {
        "tables": "\n".join(table_of(key, table) for key, table in tables.items()),
        "helpers": "".join(code for key, code in HELPERS.items() if f"{key}(" in "".join(stages)),
        "stages": "".join(stages),
        "by_mode": "\n".join(f"    if (mode == {i}) {call};" for i, call in enumerate(calls)),
        "variables": count,
        "extended": max(sizes),
        "outputs": len(tables["outputs"]),
        "rate": repr(float(own.rate)),
        "gate": repr(GATE),
        "substeps": own.substeps,
        "steps": own.substeps * int(model.flows.any()),
    }


def _equations(mode: int, formulas: Formulas, count: int) -> tuple[str, str, int]:
    """The functions for one mode, the call of them, and the variables that they need room for."""
    if formulas.inner is None:
        return stage_of(f"mode{mode}", formulas, count), f"mode{mode}(z, value)", count
    size = count + len(formulas.inner.outputs)
    stages = stage_of(f"inner{mode}", formulas.inner, count) + stage_of(f"mode{mode}", formulas, size)
    return stages, f"inner{mode}(z, z + {count}), mode{mode}(z, value)", size
