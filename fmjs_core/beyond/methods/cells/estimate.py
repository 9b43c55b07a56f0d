"""A quick estimate of the most that any controller can hold. It enters no proof."""

from itertools import product

import numpy as np

from fmjs_core.arrays import Array

from ...models.envelope import Enclosing
from ...plant.plant import Plant
from ...support.progress import report_stage

POINTS, LEVELS, MOST_MODES = {1: 500, 2: 64, 3: 20}, {1: 9, 2: 3}, 8  # along each state, and of each input
MOVES, ARRIVED = (3, 6), 1.5  # in cells: the lengths of the moves, and the distance that counts as the target


def estimated_share(plant: Plant, box: Array) -> float | None:
    """Of the box [2, state], from which the target can be reached on every path. None if there is no quick way to tell.

    On a coarse grid, a step is drawn out to a few cells, and its end is rounded to the nearest cell.
    """
    any_blend = plant.any_blend and plant.rules > 1 and not isinstance(plant, Enclosing)
    is_known = not (plant.disturbed or plant.hides_mode or any_blend or plant.rests_apart)
    is_small = plant.states in POINTS and plant.inputs in LEVELS and plant.modes <= MOST_MODES
    if not (is_known and is_small and np.isfinite([plant.u_min, plant.u_max]).all()):
        return None
    report_stage("estimating the limit")
    shape = (POINTS[plant.states],) * plant.states
    cell, places = (np.ptp(box, axis=0) / shape)[:, None], np.indices(shape).reshape(plant.states, -1) + 0.5
    x = box[0, :, None] + cell * places
    allowed = plant.state_load(x.T @ plant.Phi.T).max(axis=1, initial=0) <= 1
    inputs = [list(product(*np.linspace(low, high, LEVELS[plant.inputs]).T)) for low, high in zip(*plant.input_ranges)]

    def ends(mode: int, u: Array) -> list[Array]:
        """For each of the `MOVES`, the cell that each point comes to, or -1."""
        step, found = (_next(plant, x, u, mode) - x) / cell, []
        for length in MOVES:
            end = places + step * np.maximum(length / np.abs(step).max(axis=0), 1)
            within = allowed & ((end >= 0) & (end < shape[0])).all(axis=0)
            found.append(np.where(within, np.ravel_multi_index(np.where(within, end, 0).astype(int), shape), -1))
        return found

    with np.errstate(all="ignore"):
        moves = [
            np.vstack([ends(mode, np.array(u)) for u in [*inputs[mode], plant.holding_input[mode]]])
            for mode in range(plant.modes)
        ]
    held = np.tile(np.abs((x - plant.origin[:, None]) / cell).max(axis=0) <= ARRIVED, (plant.modes, 1))
    arrived, before = held[0].mean(), 0
    while held.sum() > before:
        before = int(held.sum())
        for mode, own in enumerate(moves):
            held[mode] |= np.r_[held[plant.possible[mode]].all(axis=0), False][own].any(axis=0)
    # What did not get far beyond the cells that were taken for granted is below the grid's resolution.
    return float(held[plant.mode0].mean()) if held[plant.mode0].mean() > 3 * arrived else None


def _next(plant: Plant, x: Array, u: Array, mode: int) -> Array:
    """From the states [state, point], under one input."""
    count = x.shape[1]
    if isinstance(plant, Enclosing):
        rest = plant.flow.points[:, mode]
        variables = rest + np.vstack([x, np.repeat(np.pad(u, (0, len(plant.flow.w_max)))[:, None], count, axis=1)])
        return np.asarray(plant.flow.period(variables, np.full(count, mode), rough=True)[0] - rest[: plant.states])
    return plant.period(x, np.repeat(u[:, None], count, axis=1), np.full(count, mode), None, rough=True).x
