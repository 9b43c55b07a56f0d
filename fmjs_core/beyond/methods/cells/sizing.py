"""The choice of the grid, and of the inputs to try on it."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...models.model import Model
from ...plant.bounded import BoundedSystem
from ...proof.law import widest_inputs
from ...support.checks import integer, real_array
from ..ellipsoids.certificate import EllipsoidCertificate
from .grading import graded
from .grid import OUT, Grid

MAX_STATES, MAX_INPUTS, MAX_MODES, MAX_CELLS = 3, 2, 64, 12_000_000
USUAL_CELLS = 2**20  # of all modes together
MOST_PER_MODE = {1: 2**12, 2: 2**18, 3: 2**19}  # by default
LEVELS = {1: 17, 2: 5}  # of each input
#: With three states, finer blocks of the flow's table gain more than finer inputs do. Small ones serve near the target.
FEW_LEVELS = np.array([-1, -0.6, -0.3, -0.1, 0, 0.1, 0.3, 0.6, 1])
MAX_ASPECT = {1: 1.0, 2: 2.0, 3: 1.4}  # by which one state may have more cells than the geometric mean
THINNEST = {1: 40, 2: 40, 3: 14}  # equal cells across the inner region
ACROSS = {1: 24, 2: 24, 3: 18}  # likewise, of cells that widen. More would be missed further out
MOST_WITHIN = 0.25  # of the cells along a state, that a coarse grid spends on it
FIRST_REACH, WIDENINGS = 3.0, 3  # of the trial grids, in multiples of the inner region
LOST = 0.7  # of the last trial's region: with less, a wider one has failed
HARDLY, FAR_OUT = 1.5, 16.0  # in inner regions: how far stalled cells get, and a grid that may stall them
MAX_LEAN = 10.0  # by which the first of them reaches further to one side than to the other


def cells_asked(model: BoundedSystem, resolution: Any) -> int | tuple[int, ...]:
    """The number per mode, or along each state. Raises if the grid is too large."""
    if resolution is None:
        return min(USUAL_CELLS // model.modes, MOST_PER_MODE[model.states])
    counts = [integer("resolution", count, 4) for count in real_array("resolution", resolution).ravel().tolist()]
    if len(counts) not in (1, model.states):
        raise PlantError(f"resolution must be one number of cells per mode, or {model.states}: one for each state.")
    if (total := model.modes * np.prod(counts, dtype=float)) > MAX_CELLS:
        raise PlantError(f"resolution asks for {total:,.0f} cells in all modes, and the limit is {MAX_CELLS:,}.")
    return counts[0] if len(counts) == 1 else tuple(counts)


def has_an_even_box(model: Model) -> bool:
    """Whether no bound is slanted, and the two sides of each differ by rounding at most."""
    low, high = np.hstack([[model.x_min, model.x_max], model.input_ranges.reshape(2, -1)])
    return bool((np.count_nonzero(model.Phi, axis=1) == 1).all() and np.allclose(-low, high, rtol=1e-9, atol=0))


def needed_by(inner: EllipsoidCertificate) -> Array:
    """[input]: the most that its certified input takes."""
    law = inner.region_filter
    return np.asarray(np.linalg.norm(law.certified_gain @ np.linalg.inv(law.sets), axis=-1).max(axis=(0, 1)))


def input_table(model: Model, needed: Array) -> Array:
    """[choice, input], smallest first. An input without a bound goes up to a few times what is `needed` further in."""
    above, below = (np.where(np.isfinite(side), side, FIRST_REACH * needed) for side in np.abs(widest_inputs(model)))
    return inputs_reaching(below, above, model.states)


def inputs_reaching(below: Array, above: Array, states: int) -> Array:
    """`input_table`, so far to each side of 0."""
    levels = FEW_LEVELS if (states, len(below)) == (3, 1) else np.linspace(-1, 1, LEVELS[len(below)])
    table = np.array(list(product(levels, repeat=len(below))))
    table = table[np.argsort(np.linalg.norm(table, axis=1), kind="stable")]
    return table * np.where(table < 0, below, above)


def choose_grid(
    model: Model,
    core: Array,
    inputs: Array,
    ranks_on: Callable[[Grid], Array],
    limits: Array,
    cells: int | tuple[int, ...],
    may_grade: bool,
    first_reach: float = FIRST_REACH,
) -> Grid:
    """As wide as the region turns out to be on coarser trial grids, within the `limits`.

    The inner region reaches as far as `core`. The limits, like all sizes here, are [2, state]: how far below
    the origin, and how far above it.
    """
    divided = partial(_divided, model, None if may_grade else core, inputs)
    # The inner region is symmetric, so it says little of the room on the wider side.
    sides = np.minimum(limits, first_reach * core * np.minimum(limits / limits.min(axis=0), MAX_LEAN))
    if may_grade:  # then a wide grid does the first ranks no harm, and only a state without a bound needs trials
        sides = np.where(np.isfinite(model.own_sides()), limits, sides)
    before, volume = sides, 0.0  # of the last trial, and of the cells that it held
    for _ in range(WIDENINGS if (sides < limits).any() else 0):
        trial = divided(sides, min(int(np.prod(cells)), USUAL_CELLS // model.modes) // 4)
        trial = graded(trial, core, across_the_core(trial.shape)) if may_grade else trial
        held = np.asarray((ranks_on(trial) < OUT).any(axis=0))
        found = trial.volumes()[held].sum() * trial.cell.prod()
        if found < LOST * volume:  # wider cells have stalled where narrower ones did not
            sides = before
            break
        before, volume = sides, found
        reached = np.maximum(trial.furthest(held), core)
        reached = reached if model.uneven else reached.max(axis=0)
        if (reached < HARDLY * core).all() and (sides > FAR_OUT * core).any() and not model.disturbed:
            sides = np.minimum(sides, np.sqrt(2 * core * sides))  # it says nothing of the region, so go halfway in
            continue
        cramped = (reached > 0.9 * sides) & (sides < limits)
        # A finer grid gets further, above all where the coarse one has stalled.
        enough = np.minimum(sides, np.maximum(1.15 * reached, 2 * core))
        sides = np.minimum(limits, np.where(cramped, (3 if may_grade else 2) * sides, enough))
        if not cramped.any() or (may_grade and not (cramped & (sides < limits)).any()):
            break
    return Grid.reaching(sides, cells) if isinstance(cells, tuple) else divided(sides, cells)


def across_the_core(shape: tuple[int, ...]) -> Array:
    """[state]: the cells that the inner region usually needs."""
    return np.minimum(ACROSS[len(shape)], MOST_WITHIN * np.array(shape))


def _divided(model: Model, core: Array | None, inputs: Array, sides: Array, cells: int) -> Grid:
    """A rank needs a step of more than a cell, so a state that moves slowly across its range gets more cells.

    But the first ranks need an inner region that is many cells wide along every state. If all cells are equal,
    its `core` is given, and decides where it is thin.
    """
    half = sides.mean(axis=0)
    moves = np.abs(model.A - np.eye(model.states)) @ half / 2 + np.abs(model.B) @ np.abs(inputs).max(axis=0)
    need = half / np.maximum(moves.mean(axis=1).min(axis=0), 1e-9 * half)
    aspect = np.clip(need / np.exp(np.log(need).mean()), 1 / MAX_ASPECT[model.states], MAX_ASPECT[model.states])
    counts = aspect * (cells / aspect.prod()) ** (1 / model.states)
    if core is not None and (counts * core / half).min() < THINNEST[model.states]:
        counts = half / core * (cells / (half / core).prod()) ** (1 / model.states)
    return Grid.reaching(sides, tuple(np.maximum(2 * np.round(counts / 2), 4).astype(int).tolist()))
