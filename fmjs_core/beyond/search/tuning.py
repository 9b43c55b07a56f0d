"""The choice among a filter's possible built-in inputs, by trial runs. The guarantee does not depend on it."""

import numpy as np

from fmjs_core.arrays import Array, quadratic
from fmjs_core.model.riccati import radius, reference

from ..design.design import Design
from ..simulation.simulator import simulate
from ..support.progress import report_stage

RUNS, MAX_STEPS, DEPTH = 48, 1500, 0.7
WORTHWHILE = 0.01  # the share of the cost that a later candidate must save


def cheapest(candidates: list[Design], from_start: bool) -> Design:
    """Of designs with one region, from states well out in it and `from_start`, on the same mode sequences."""
    first, plant = candidates[0], candidates[0].model
    if len(candidates) == 1:
        return first
    mode, detector = first.plant.mode0 if from_start else 0, first.plant.detector
    told = None if detector is None else int(detector[mode].argmax())
    starts = DEPTH * first.boundary(
        mode if told is None else told, RUNS if first.plant.modes > 1 and plant.inputs == 1 else RUNS // 4
    )
    if from_start and plant.x0 is not None and plant.x0.any() and first.holds_start():
        starts[::2] = plant.x0
    A, B = plant.blend(plant.at_origin())
    lq = reference(plant, A, B)
    steps = int(np.clip(10 / max(1 - radius(A + B @ lq.K, plant.P), 1e-9), 40, MAX_STEPS))

    def log_cost(design: Design) -> Array:
        report_stage("trial runs")
        runs = simulate(design, starts, mode, steps=steps, readings=told, keep="summary", progress=False)
        return np.log(runs.cost + quadratic(lq.X.mean(axis=0), runs.x_final) + 1e-300).mean()

    costs = np.array([log_cost(design) for design in candidates])
    return candidates[int(np.argmax(costs <= costs.min() + WORTHWHILE))]
