"""`fmjs.evidence`: evidence, computed afresh, for the places where the paper must be corrected."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fmjs_core.api import synthesize
from fmjs_core.arrays import Array, show
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.models.model import Model
from fmjs_core.beyond.plant.arm import robot_arm
from fmjs_core.beyond.proof.verifier import Cover, growth_of_the_level
from fmjs_core.beyond.simulation.limits import Limit, grid_limit, room_for
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.support.tables import Table
from fmjs_core.checked import growth
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.model.arm import PUBLISHED_GAINS
from fmjs_core.tools.fairness import caveats, measure_for, perturbed
from fmjs_core.tools.study.robustness import put_to_the_test, under_the_dearest_chain

__all__ = [
    "against_the_limit",
    "averaged_dynamics",
    "from_the_boundary",
    "growth_per_transition",
    "lemma1_as_printed",
    "limit_around",
    "put_to_the_test",
    "sizes_by_mode",
    "under_the_dearest_chain",
    "where_is_the_start",
]


def lemma1_as_printed(solver: str = "clarabel") -> Table:
    """OP2 on the paper's arm with the printed block S, and with S G at the same sigma."""
    from fmjs_core.tools.study.transcription import op2

    arm, rows = robot_arm(), []
    model, printed = Model.of(arm), op2(arm, None, 1, solver)
    *_, printed_sigma = printed
    for name, (K, W, sigma) in {"S, as printed": printed, "S G": op2(arm, printed_sigma, 1, solver)}.items():
        P, (Pi, stage) = sigma * np.linalg.inv(W), Cover.of(model, 1, "unmatched").step(model, K)
        left = Pi.mT[:, None] @ np.tensordot(arm.P, P, 1)[:, :, None] @ Pi[:, None] + (stage - P)[:, None]
        rows.append([name, sigma, show(K[0]), np.linalg.eigvalsh(left).max()])
    columns = ["block", "sigma", "gain in mode 1", "largest eigenvalue of eq:3-18"]
    note = "eq:3-18 is (25) in the PDF. The eigenvalue must not exceed 0 by more than rounding."
    return Table("Lemma 1 on the robot arm", columns, rows, [note])


def averaged_dynamics(solver: str = "clarabel") -> Table:
    """OP3 as printed on the paper's arm, with its prediction dynamics kept per transition, and averaged."""
    from fmjs_core.tools.study.transcription import op3

    arm, rows = robot_arm(), []
    for name, K in {
        "ours": synthesize(arm, "dpo", solver=solver).K,
        "published, rule 1": PUBLISHED_GAINS[:, :1],
    }.items():
        found = op3(arm, K, solver=solver)
        P, kept = found.P[:, 0], found.Xi[:, :, :, 0, 0]
        averaged = np.broadcast_to(np.einsum("ij,ijhab->ihab", arm.P, kept)[:, None], kept.shape)  # (43)
        means = (np.einsum("ij,ijhab->ihab", arm.P, Xi.mT @ P[:, None] @ Xi) for Xi in (kept, averaged))
        area = np.pi * np.sqrt(np.linalg.det(found.L[0, 0]))
        rows.append([name, area, *(growth(mean, P[:, None]).max() for mean in means)])
    columns = ["gains", "area in mode 1", "growth, per transition", "growth, averaged"]
    return Table(
        "Lemma 3 on the robot arm", columns, rows, ["Condition (33) needs the expected level to grow by at most 1."]
    )


def growth_per_transition(design: Design) -> Table:
    """The most that the predicted level can grow on each transition."""
    if (found := perturbed(design)) is None:
        raise PlantError(f"growth_per_transition needs a design of DPO-MPC or EMPC, found {design.label}.")
    factors = growth_of_the_level(found.model, found.cover, found.solution).max(axis=2)
    rows = [[i + 1, *row] for i, row in enumerate(np.where(found.model.possible, factors, np.array(None)))]
    return Table("Largest growth of the level in one step", ["from", *(f"to {row[0]}" for row in rows)], rows)


def where_is_the_start(designs: Sequence[Design]) -> Table:
    """Whether each design's terminal set and region hold its plant's start."""
    plant = designs[0].plant
    if plant.x0 is None:
        raise PlantError("The plant has no start x0.")
    rows = [
        [each.certificate.title, each.in_terminal_set(plant.x0, each.plant.first_reading), each.holds_start()]
        for each in designs
        if each.certificate.has_a_region
    ]
    missed = "Runs from a start outside the region use a saturated fallback, for which nothing is guaranteed."
    return Table(
        f"The start {show(plant.x0)} in mode {plant.mode0 + 1}",
        ["design", "in the terminal set", "in the region"],
        rows,
        [] if all(is_in_the_region for *_, is_in_the_region in rows) else [missed],
    )


def from_the_boundary(designs: dict[str, Design], runs: int, steps: int, seed: int, depth: float = 0.99) -> Table:
    """`runs` runs in each mode, from `depth` of the way to each design's own boundary."""
    rows, modes = [], range(next(iter(designs.values())).plant.modes)
    for name, design in designs.items():
        found = [
            simulate(design, _towards_the_boundary(design, mode, runs, depth), mode, steps, runs, seed, keep="summary")
            for mode in modes
        ]
        left, broke = (
            [each.left_region.sum() for each in found],
            [np.count_nonzero(each.state_violations) for each in found],
        )
        rows.append([name, sum(left), sum(broke), np.mean([each.mean_cost for each in found]), *left])
    columns = ["design", "runs that left the region", "runs that broke a bound", "mean cost"]
    columns += [f"left from mode {mode + 1}" for mode in modes]
    title = f"{runs} runs in each mode, from {depth:.0%} of the way to the boundary"
    return Table(title, columns, rows, ["The bounds counted are the states'. Outside the region the input is clipped."])


def _towards_the_boundary(design: Design, mode: int, count: int, depth: float) -> Array:
    target = design.plant.target_at(mode)
    return np.asarray(target + depth * (design.boundary(mode, count) - target))


def limit_around(designs: Iterable[Design], points: int = 121) -> Limit:
    """`grid_limit` on a grid that has room for the regions of these designs, which share a plant."""
    designs = list(designs)
    plant = designs[0].plant
    reach = np.max([design.extent(i) for design in designs for i in range(plant.modes)], axis=0)
    return grid_limit(plant, room_for(plant, reach), points)


def against_the_limit(designs: dict[str, Design], limit: Limit | None, runs: int, steps: int, seed: int) -> Table:
    """Each design's sizes and its mean cost from the plant's start, beside the best that any controller can do."""
    plant = next(iter(designs.values())).plant
    word, size = measure_for(plant)
    rows: list[list[Any]] = []
    notes: list[str] = []
    for name, design in designs.items():
        cost: list[Any] = ["outside", None]
        if design.contains(plant.x0, plant.mode0):
            result = simulate(design, steps=steps, runs=runs, seed=seed, keep="summary")
            cost = [result.mean_cost, result.cost_half_width]
            notes += [f"{name}: {caveat}" for caveat in result.caveats()]
        rows.append([name, *(size(design, i) for i in range(plant.modes)), *cost])
    if limit is not None:
        least_cost = None
        try:
            least_cost = limit.cost(plant.x0, plant.mode0)
        except SolverError as error:
            notes.append(f"The limit has no cost. {error}")
        if least_cost is not None and any(row[-1] is not None and row[-2] + row[-1] < least_cost for row in rows):
            notes.append(f"The limit's cost is for all time and on a grid, so that of {steps} steps can be lower.")
        rows.append(["limit, on a grid", *map(limit.area, range(plant.modes)), least_cost, None])
    columns = ["design", *(f"{word} {i + 1}" for i in range(plant.modes)), "cost from x0", "95% half-width"]
    return Table(
        f"{word.capitalize()}s by mode, and the mean cost of {runs} runs of {steps} steps", columns, rows, notes
    )


def sizes_by_mode(designs: dict[str, Design]) -> Table:
    """Of the first design's terminal set, and of each region. With more than two states these are volumes."""
    proved = {name: design for name, design in designs.items() if design.certificate.has_a_region}
    word, size = measure_for(next(iter(designs.values())).plant)
    columns, rows = ["mode", "terminal set", *reversed(proved)], []
    for first in list(proved.values())[:1]:
        for i in range(first.model.modes):
            rows.append([i + 1, size(first, i, terminal=True), *(size(each, i) for each in reversed(proved.values()))])
    notes = caveats(list(designs.values()), list(designs))
    notes += [f"{name} has no region." for name in designs if name not in proved]
    return Table(
        f"{word.capitalize()}s",
        columns,
        rows,
        notes + [f"{name} has no region." for name in designs if name not in proved],
    )
