"""A quick estimate of the most that any controller can hold. It enters no proof."""

from itertools import product

import numpy as np

from fmjs_core.arrays import Array

from ...plant.bounded import BoundedSystem
from ...support.budget import count
from ...support.progress import report_stage

POINTS, LEVELS, MOST_MODES = {1: 500, 2: 64, 3: 20}, {1: 9, 2: 3}, 8  # along each state, and of each input
MOVES, ARRIVED = (3, 6), 1.5  # in cells: the lengths of the moves, and the distance that counts as the target
OF_A_STEP = 0.002  # its work


def estimated_share(system: BoundedSystem, box: Array) -> float | None:
    """Of the box [2, state], from which the target can be reached on every path. None if there is no quick way to tell.

    On a coarse grid, a step is drawn out to a few cells, and its end is rounded to the nearest cell.
    """
    is_known = system.has_known_steps and not system.hides_mode
    is_small = system.states in POINTS and system.inputs in LEVELS and system.modes <= MOST_MODES
    if not (is_known and is_small and np.isfinite([system.u_min, system.u_max]).all()):
        return None
    report_stage("estimating the limit")
    shape = (POINTS[system.states],) * system.states
    cell, places = (np.ptp(box, axis=0) / shape)[:, None], np.indices(shape).reshape(system.states, -1) + 0.5
    x = box[0, :, None] + cell * places
    allowed = system.state_load(x.T @ system.Phi.T).max(axis=1, initial=0) <= 1
    inputs = [
        list(product(*np.linspace(low, high, LEVELS[system.inputs]).T)) for low, high in zip(*system.input_ranges)
    ]

    def ends(mode: int) -> Array:
        """[input and move, point]: the cell that each comes to, or -1."""
        u = np.array([*inputs[mode], system.holding_input[mode]]).T
        count(OF_A_STEP * (runs := u.shape[1] * x.shape[1]))
        following = system.rough_step(np.tile(x, u.shape[1]), u.repeat(x.shape[1], axis=1), np.full(runs, mode))
        step, found = (following.reshape(len(x), u.shape[1], -1) - x[:, None]) / cell[:, None], []
        for length in MOVES:
            end = places[:, None] + step * np.maximum(length / np.abs(step).max(axis=0), 1)
            within = allowed & ((end >= 0) & (end < shape[0])).all(axis=0)
            found.append(np.where(within, np.ravel_multi_index(np.where(within, end, 0).astype(int), shape), -1))
        return np.vstack(found)

    with np.errstate(all="ignore"):
        moves = [ends(mode) for mode in range(system.modes)]
    held = np.tile(np.abs((x - system.origin[:, None]) / cell).max(axis=0) <= ARRIVED, (system.modes, 1))
    arrived, before = held[0].mean(), 0
    while held.sum() > before:
        before = int(held.sum())
        for mode, own in enumerate(moves):
            held[mode] |= np.r_[held[system.possible[mode]].all(axis=0), False][own].any(axis=0)
    # What did not get far beyond the cells that were taken for granted is below the grid's resolution.
    return float(held[system.mode0].mean()) if held[system.mode0].mean() > 3 * arrived else None
