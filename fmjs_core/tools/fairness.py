"""What a reader must be told for a comparison of designs to be fair."""

from collections.abc import Callable, Sequence

import numpy as np

from fmjs_core.arrays import quadratic
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.methods.ellipsoids.certificate import EllipsoidCertificate
from fmjs_core.beyond.plant.arm import robot_arm
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.runs import Runs

NOTICEABLE = 1e-3  # a difference in log volume


def is_the_arm(plant: Plant) -> bool:
    """Whether it has the dynamics of the paper's example, whatever its start, its chain or its bounds."""
    stated, arm = plant.fields(), robot_arm()
    if np.shape(stated.get("B", ())) != arm.B.shape:
        return False
    return bool(np.allclose(stated["A"], arm.A) and np.allclose(stated["B"], arm.B))


def measure_for(plant: Plant) -> tuple[str, Callable[..., float]]:
    """The word for the size of its regions, and the method that gives it. A projection's area would mislead."""
    return ("volume", Design.volume) if plant.states > 2 else ("area" if plant.states == 2 else "length", Design.area)


def named(designs: Sequence[Design] | dict[str, Design]) -> tuple[list[str], list[Design]]:
    """Their names, which default to their labels, and the designs."""
    if isinstance(designs, dict):
        return list(designs), list(designs.values())
    return [design.label for design in designs], list(designs)


def perturbed(design: Design) -> EllipsoidCertificate | None:
    """The certificate of DPO-MPC or EMPC that this design runs on the state itself, if it runs one."""
    if not design.certificate.sensors_on(design.plant).gives_the_state or design.certificate.replaces:
        return None
    return design.certificate.layer(EllipsoidCertificate)


def share_their_gains(first: Design, second: Design) -> bool:
    """To within rounding, with each state in multiples of the region's extent."""
    if first.K is None or np.shape(first.K) != np.shape(second.K):
        return False
    own, other = (design.K * first.certificate.reach(np.eye(first.plant.states)) for design in (first, second))
    return bool((np.abs(own - other) <= 1e-6 * np.abs(own).max(axis=(0, 1, 3), keepdims=True)).all())


def on_projections(designs: dict[str, Design]) -> list[str]:
    """For a figure of their regions. A thin set can cast a large shadow, so the volumes stand beside it."""
    proved = {name: design for name, design in designs.items() if design.certificate.has_a_region}
    if not proved or (first := next(iter(proved.values()))).plant.states <= 2:
        return []
    plant, mode = first.plant, first.plant.first_reading
    volumes = "; ".join(f"{name} {design.volume(mode):.3g}" for name, design in proved.items())
    return [f"The sets are projections from {plant.states} states. Volumes in {plant.told} {mode + 1}: {volumes}."]


def caveats(designs: Sequence[Design], names: Sequence[str] | None = None) -> list[str]:
    """The paper compares DPO-MPC and EMPC on the same gains, and under the same guarantee."""
    names = names or [design.label for design in designs]
    with_gains = [(name, design) for name, design in zip(names, designs) if perturbed(design)]
    sentences = [
        f"{name} has other terminal gains than {with_gains[0][0]}, so they differ by more than their methods."
        for name, design in with_gains[1:]
        if design.method != with_gains[0][1].method and not share_their_gains(with_gains[0][1], design)
    ]
    by_method = {design.method: (name, design) for name, design in reversed(with_gains)}
    if {"dpo", "empc"} <= by_method.keys() and by_method["empc"][1].size() > by_method["dpo"][1].size() + NOTICEABLE:
        sentences.append(
            f"{by_method['empc'][0]} seeks the largest region alone, while {by_method['dpo'][0]} gives some of it up "
            "for a lower cost. A smaller op3_weight changes that."
        )
    if len({design.guarantee for design in designs if design.certificate.has_a_region}) > 1:
        sentences.append("The regions carry different guarantees, so a larger one need not be a better one.")
    return sentences


def cost_left(runs: Runs) -> float:
    """The mean cost of the last state. It is 0 for runs that cannot come to rest, since more steps would not help."""
    plant = runs.plant
    if plant.disturbed or plant.rests_apart or runs.diverged.any():
        return 0.0
    return float(quadratic(plant.S.mean(axis=0), runs.x_final - plant.origin).mean())
