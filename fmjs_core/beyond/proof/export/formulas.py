"""Parsed formulas as code, which interpolates across removable singularities as Python does."""

from pathlib import Path

import numpy as np

from ...formulas import evaluation
from ...formulas.evaluation import Formulas
from .code import Code

HERE = Path(__file__).parent
#: Of that interpolation.
CONSTANTS = ("DOUBTFUL", "RELIABLE", "FIRST_STEP", "GROWTH", "STEPS", "SMOOTH", "AGREEING")
WEIGHTS = ("CENTRE", "EVEN_REST", "ODD_REST")


def memberships_code(formulas: Formulas, states: int) -> Code:
    """It defines `rule_weights`."""
    stages = stages_of(formulas, states, "inner", "memberships")
    extended = stages[-1].values["inputs"]
    return Code.of(HERE / "memberships", stages=stages, operations=operations_of(stages), extended=extended)


def stages_of(formulas: Formulas, inputs: int, inner_name: str, name: str) -> list[Code]:
    """A function for any inner formulas, and one that takes their values after the inputs."""
    if formulas.inner is None:
        return [_stage(name, formulas, inputs)]
    return [_stage(inner_name, formulas.inner, inputs), _stage(name, formulas, inputs + len(formulas.inner.outputs))]


def operations_of(stages: list[Code]) -> Code:
    """The functions that they call, and that the language lacks."""
    kinds = {kind for stage in stages for kind, _ in stage.values["formulas"].steps}
    return Code.of(HERE / "operations", kinds=kinds)


def _stage(name: str, formulas: Formulas, inputs: int) -> Code:
    return Code.of(
        HERE / "formulas",
        stage=name,
        formulas=formulas,
        inputs=inputs,
        outputs=len(formulas.outputs),
        units=formulas.units(inputs),
        singular=np.isin(np.arange(inputs), np.array(formulas.singular) % inputs).astype(float),
        **{key: getattr(evaluation, key) for key in CONSTANTS},
        **{key: np.array(getattr(evaluation, key)) for key in WEIGHTS},
    )
