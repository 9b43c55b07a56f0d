"""The tables of notebook 8: nominal and robust designs on an uncertain plant."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.simulation.risk import as_met_by, from_the_edges
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.simulation.worst_case import worst_case
from fmjs_core.beyond.support.tables import Table


def put_to_the_test(designs: dict[str, Design | None], plant: Plant, runs: int, steps: int, seed: int) -> Table:
    """Each design's area, its failures among runs from its edge on this true plant, and what the search finds."""
    rows = []
    for name, design in ((name, design) for name, design in designs.items() if design is not None):
        left = int(from_the_edges(design, plant, runs, steps, seed).left_region.sum())
        case = worst_case(design, plant=as_met_by(design, plant))
        found = f"a failure in {len(case.modes) - 1} step(s)" if case.found else "no failure"
        rows.append([name, design.area(design.plant.first_reading), left, found])
    columns = ["design", f"area in mode {plant.mode0 + 1}", "runs that left the region", "the search finds"]
    return Table(f"{runs * plant.modes} runs from the edges of all modes", columns, rows)


def under_the_dearest_chain(designs: dict[str, Design | None], plant: Plant, runs: int, steps: int, seed: int) -> Table:
    """Each design's cost bound at x0, beside its mean cost under the dearest chain that leans towards one mode."""
    rows = []
    for name, design in ((name, design) for name, design in designs.items() if design is not None):
        bound = design.start_cost_bound()
        trial: list[Any] = [None, None, "x0 is outside"]
        if design.holds_start():
            chains = (_leaning(plant, mode) for mode in range(plant.modes))
            tried = [simulate(design, runs=10 * runs, steps=steps, seed=seed, P=P, keep="summary") for P in chains]
            dearest = max(tried, key=lambda each: each.mean_cost)
            is_above = dearest.mean_cost - dearest.cost_half_width > bound
            trial = [dearest.mean_cost, dearest.cost_half_width, "broken" if is_above else "not broken"]
        rows.append([name, design.area(plant.mode0), bound, *trial])
    columns = ["design", "area", "cost bound", "mean cost", "95% half-width", "the bound is"]
    return Table("From x0, under the dearest chain tried", columns, rows)


def _leaning(plant: Plant, mode: int) -> Array:
    """The P within the plant's bounds that gives the most to this mode, and then to those nearest in number."""
    P, high = plant.transitions.low.copy(), plant.transitions.high
    for j in np.argsort(np.abs(np.arange(plant.modes) - mode), kind="stable"):
        P[:, j] += np.clip(1 - P.sum(axis=1), 0, high[:, j] - P[:, j])
    return P
