"""How large the region of `auto` is, beside the bounds and beside a quick estimate of the limit.

Nothing here enters a proof. It only decides what the user is told.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from fmjs_core.arrays import Array, show

from ..certificates.cells.certificate import CellCertificate
from ..certificates.cells.regrowth import STALLED
from ..design.design import Design
from ..plant.plant import Plant
from ..support.progress import report_stage
from ..support.solvers import ranges_within
from .record import inputs_with_a_shared_range

SMALL = 1 / 3  # of the estimate, which is rough
POINTS, LEVELS, MOST_MODES = {1: 500, 2: 64, 3: 20}, {1: 9, 2: 3}, 8  # along each state, and of each input
MOVES, ARRIVED = (3, 6), 1.5  # in cells: the lengths of the moves, and the distance that counts as the target
NARROW = 0.7  # of an input's range


def appraised(design: Design) -> Design:
    """Its first note begins with the size of its region. If that is small, a second note says why it may be."""
    plant, mode = design.plant, design.model.mode0
    box = plant.origin + ranges_within(plant.half_spaces())
    share = design.volume(mode) / np.ptp(box, axis=0).prod()
    said = [f"The region is {_percent(share)} of the box of the bounds."] * bool(np.isfinite(box).all())
    if plant.x0 is not None:
        said.append(f"The start {show(plant.x0)} is {'in' if design.holds_start() else 'outside'} the region.")
    small = []
    if 0 < share < SMALL and (limit := estimated_share(plant, box)) is not None and share < SMALL * limit:
        small.append(
            f"The region is small: a rough estimate is that a controller could hold {_percent(limit)} of the box. "
            + _likeliest_cause(design)
        )
    first = " ".join([*said, *design.notes[:1]])
    return replace(design, notes=(*[first] * bool(first), *small, *design.notes[1:]))


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _likeliest_cause(design: Design) -> str:
    plant = design.plant
    inner = design.parts[0].certificate if plant.has_equations else design.certificate
    differ = np.ptp(plant.holding_input, axis=0) > (1 - NARROW) * (plant.u_max - plant.u_min)
    if differ[inputs_with_a_shared_range(design)].any():
        return (
            "The likeliest cause is that the modes need very different holding inputs, and each keeps to the range "
            "that all have around theirs. Try a target at which they differ less."
        )
    if not isinstance(inner, CellCertificate):
        return (
            "The likeliest cause is that it is convex, since the cells gave none or a smaller one. Try bounds that "
            "are nearer to the target, or method='cells' with a higher resolution."
        )
    cause = "hardly grew beyond their inner design" if inner.growth() < STALLED else "are too coarse for this plant"
    return f"The likeliest cause is that the cells {cause}. Try bounds nearer to the target, or a higher resolution."


def estimated_share(plant: Plant, box: Array) -> float | None:
    """Of the box [2, state], from which the target can be reached on every path. None if there is no quick way to tell.

    On a coarse grid, a step is drawn out to a few cells, and its end is rounded to the nearest cell.
    """
    is_known = not (
        plant.uncertainties() or (plant.any_blend and plant.rules > 1) or np.ptp(plant.target, axis=0).any()
    )
    is_small = plant.states in POINTS and plant.inputs in LEVELS and plant.modes <= MOST_MODES
    if not (is_known and is_small and np.isfinite([plant.u_min, plant.u_max]).all()):
        return None
    report_stage("estimating the limit")
    shape = (POINTS[plant.states],) * plant.states
    cell, places = (np.ptp(box, axis=0) / shape)[:, None], np.indices(shape).reshape(plant.states, -1) + 0.5
    x = box[0, :, None] + cell * places
    allowed = plant.state_load(x.T @ plant.Phi.T).max(axis=1) <= 1
    inputs = list(product(*np.linspace(plant.u_min, plant.u_max, LEVELS[plant.inputs]).T))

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
            np.vstack([ends(mode, np.array(u)) for u in [*inputs, plant.holding_input[mode]]])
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
    if plant.has_equations:
        return plant.period(x, np.repeat(u[:, None], count, axis=1), np.full(count, mode), None, rough=True)[0]
    theta = np.ones((1, count)) if plant.memberships is None else plant.memberships(x)
    return np.einsum("hk,hak->ak", theta, plant.A[mode] @ x + (plant.B[mode] @ u)[..., None])
