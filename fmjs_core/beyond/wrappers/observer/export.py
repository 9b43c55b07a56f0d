"""The observer as code in C, around that of the designs for its estimate."""

from pathlib import Path

import numpy as np

from fmjs_core.arrays import Array

from ...proof.export.code import Code, names_of
from ...proof.export.formulas import operations_of, stages_of
from .law import GATE, Estimator, Late

LONGEST_NAME = 19  # to which the names of the inner designs add


def observing(file: Code, designs: dict[str, Code], estimator: Estimator, late: Late | None) -> Code:
    """The `designs` are the "early" one, and any "late" one."""
    plant, model, observer = estimator.plant, estimator.model, estimator.observer
    outputs, variables = np.asarray(plant.outputs), model.box.shape[1]
    by_mode = [stages_of(formulas, variables, f"inner{i}", f"mode{i}") for i, formulas in enumerate(model.formulas)]
    stages = [stage for of_a_mode in by_mode for stage in of_a_mode]
    return file.extended_by(
        Path(__file__).with_name("observer"),
        longest_name=LONGEST_NAME,
        designs=designs,
        names=names_of(plant),
        y0=outputs @ file.values["x0"],
        outputs=len(outputs),
        observer_tables=_tables(estimator, late),
        stages=stages,
        operations=operations_of(stages),
        by_mode=[len(of_a_mode) > 1 for of_a_mode in by_mode],
        variables=variables,
        extended=max(stage.values["inputs"] for stage in stages),
        rate=float(observer.rate),
        gate=GATE,
        flow_steps=observer.predict.substeps if model.flows.any() else 0,
    )


def _tables(estimator: Estimator, late: Late | None) -> dict[str, Array]:
    plant, model, predict = estimator.plant, estimator.model, estimator.observer.predict
    tables = {
        "outputs": np.asarray(plant.outputs),
        "gains": estimator.observer.gains,
        "flows": model.flows.astype(np.uint8),
        "mean_slopes": predict.N,
        "over_a_substep": predict.whole,
        "over_half_of_one": predict.half,
        "at_rest": np.r_[np.zeros(plant.states + plant.inputs), model.w_centre],
        "usual_outputs": estimator.usual_outputs,
        "first_error": estimator.first_error,
        "first_surprise": estimator.first_surprise,
        "error_bound": np.array(estimator.bound.error),
        "surprise": np.array(estimator.bound.surprise),
    }
    if late is None:
        return tables
    return tables | {
        "targets": plant.target,
        "to_ball": late.to_ball,
        "late_shares": np.array(late.pushes),
        "holding": plant.holding_input,
        "input_range": np.array([plant.u_min, plant.u_max]),
    }
