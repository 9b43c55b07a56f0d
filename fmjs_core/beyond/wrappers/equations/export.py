"""The code of a design for equations: the laws for the distances from the target, in the plant's own coordinates."""

from pathlib import Path

import numpy as np

from ...proof.certificate import Certificate
from ...proof.export.code import Code, names_of
from ...proof.export.controller import ExportedLaw, controller_code

HERE = Path(__file__).parent


def around_the_target(certificate: Certificate, laws: list[ExportedLaw]) -> Code:
    """There is one law for each mode, if they rest apart."""
    plant = certificate.plant
    tables = {
        "target_state": plant.by_reading(plant.target),
        "holding_input": plant.by_reading(plant.holding_input),
        "plant_u_min": plant.u_min,
        "plant_u_max": plant.u_max,
    }
    code = controller_code(certificate, laws).extended_by(
        HERE / "target",
        target_tables=tables,
        outermost="_at_the_target",
        names=names_of(plant),
        idle="the holding input",
        idle_in_matlab="the first mode's holding input",
    )
    if len(laws) == 1:
        return code
    first_memory = np.array([law.portable.first_memory for law in laws])
    return code.extended_by(
        HERE / "jumps", target_tables=tables | {"first_memory": first_memory}, beside_the_memory=[1]
    )
