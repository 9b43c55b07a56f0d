"""The code of a whole controller: its law, its checks of the arguments and, for a filter, its run."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.evaluation import Formulas
from .. import own_law, restarts
from ..law import Portable, widest_inputs
from ..successors import Successors
from .code import Code, as_a_comment
from .formulas import memberships_code, operations_of

if TYPE_CHECKING:
    from ..certificate import Certificate

HERE = Path(__file__).parent
LONGEST_NAME = 25  # C may ignore all but the first 31 characters of a function's name
#: For the header of an export. Each line becomes one of a comment.
ON_AVERAGE = (
    "CAUTION: the guarantee of this controller holds only on average. A run can leave the region and break a bound.",
    "For a controller that keeps the bounds in every run, design again with method auto.",
)


@dataclass(frozen=True)
class ExportedLaw:
    portable: Portable
    code: Code  # it defines `checked` in C and `law` in MATLAB; and for a filter, `successors`

    @staticmethod
    def of(certificate: "Certificate", successors: Successors, language: str) -> "ExportedLaw":
        """Of what a method has proved."""
        if not own_law.is_its_own(type(certificate), "portable"):
            check_that_it_is_ours(certificate, language)
        if (law := certificate.portable()) is None:
            advice = "Behind a detector, design with guarantee='every-path'." if certificate.plant.hides_mode else ""
            raise PlantError(f"{certificate.title} cannot be exported to {language}.", advice)
        model, (u_max, u_min) = certificate.model, widest_inputs(certificate.model)
        sizes = {"modes": model.modes, "states": model.states, "inputs": model.inputs, "rules": law.rules}
        tables, pieces = {"u_min": u_min, "u_max": u_max}, []
        for part in [law] if law.first_memory is None else [law, successors.portable()]:
            tables |= part.tables
            pieces += [Code((template,), sizes | law.constants | part.constants) for template in part.templates]
        memberships = memberships_code(_weights_of(certificate), model.states) if law.rules > 1 else None
        own = {"law_tables": tables, "packed": law.packed, "pieces": pieces, "memberships": memberships}
        return ExportedLaw(law, Code((HERE / "law",), sizes | own))


def check_that_it_is_ours(certificate: "Certificate", language: str) -> None:
    """Our templates do not do what a user's Python does."""
    if certificate.replaces:
        raise PlantError(f"A design with a law or a region of your own cannot be exported to {language}.")


def file_code(certificate: "Certificate") -> Code:
    """What every export begins with."""
    plant = certificate.plant
    return Code.of(
        HERE / "file",
        title=as_a_comment(certificate.title),
        plant=as_a_comment(plant.name),
        caution=ON_AVERAGE if certificate.guarantee == "mean-square" else (),
        longest_name=LONGEST_NAME,
        modes=plant.readings,
        told=plant.told,
        states=plant.states,
        inputs=plant.inputs,
        x0=_a_start(certificate),
        mode0=plant.first_reading,
    )


def controller_code(certificate: "Certificate", laws: list[ExportedLaw]) -> Code:
    """With the first of the laws. A wrapper that gives several must choose among them in its own template."""
    law, memberships = laws[0].portable, [each.code.values["memberships"] for each in laws]
    stages = [stage for each in memberships if each is not None for stage in each.values["stages"]]
    code = file_code(certificate).extended_by(
        HERE / "controller",
        laws=[each.code for each in laws],
        operations=operations_of(stages) if stages else None,
        outermost="",  # the ending of the names of `checked` and `successors`, as a run calls them
        names="",
        idle="zero",
        idle_in_matlab="zero",
        idle_input=certificate.plant.holding_input[0],
        first_memory=law.first_memory,
        beside_the_memory=[],  # further numbers that a run in MATLAB begins with
        periods=law.periods,
        held=law.held,
        never_spent=law.never_spent,
    )
    return code if law.first_memory is None else code.extended_by(HERE / "run", **_of_a_run(certificate))


def _of_a_run(certificate: "Certificate") -> dict[str, Any]:
    """What it takes to restart as Python does."""
    targets = certificate.plant.by_reading(certificate.plant.target)
    return {
        "run_tables": {"region_size": certificate.extent, "region_target": targets},
        "pull": float(certificate.law().pull),
        "jump": restarts.JUMP,
        "leash": restarts.LEASH,
        "noise": restarts.NOISE,
        "by_a_stray": restarts.Away.BY_A_STRAY.value,
        "by_a_jump": restarts.Away.BY_A_JUMP.value,
    }


def _a_start(certificate: "Certificate") -> Array:
    """For the example: the plant's own, or one halfway to the boundary."""
    plant = certificate.plant
    if certificate.holds_start():
        return np.asarray(plant.x0)
    return np.asarray((certificate.region(plant.first_reading).boundary(1)[0] + plant.origin) / 2)


def _weights_of(certificate: "Certificate") -> Formulas:
    """The memberships that the controller weighs its rules by."""
    is_matched = certificate.premises == "matched"
    given = certificate.plant.memberships if is_matched else certificate.controller_memberships
    if given is None and not is_matched:
        return Formulas([("number", 1.0)] * certificate.controller_rules)
    if given is None or given.formulas is None:
        raise PlantError("The controller blends its rules, so an export needs the memberships as expressions.")
    return given.formulas
