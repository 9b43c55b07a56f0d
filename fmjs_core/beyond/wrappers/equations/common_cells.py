"""The search for the cells that modes which rest apart have in common.

They are a fixed point: each mode's ranks are grown within the cells that all modes held in the round before.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...methods.cells.certificate import CellCertificate
from ...methods.cells.grid import OUT, PAD, Grid
from ...plant.equations.plant import EquationPlant
from ...support.progress import report_stage
from .held_inputs import AnyMode, with_the_same_moves

ROUNDS = 60
SHRINK = 0.7  # of an inner region that reaches beyond the common cells
NOTICEABLE = 0.1  # a loss in log volume


def on_common_cells(plant: EquationPlant, alone: list[CellCertificate]) -> list[CellCertificate]:
    """From a design for each mode alone, in the distances from its own target."""
    grids = _common_grid(alone, plant.target)
    if not holds_inputs(alone):
        return _fixed_point(alone, grids)
    designs, found = alone, list[list[CellCertificate]]()
    with suppress(SolverError):
        held = with_the_same_moves(designs, grids, plant.holding_input)
        found.append(_fixed_point(held, grids, AnyMode(plant, held)))
    # A move that suits a slow mode may be too long for a quick one.
    if not found or found[0][0].size() < min(each.size() for each in alone) - NOTICEABLE:
        single = [each.on(grid, periods=1) for each, grid in zip(designs, grids)]
        with suppress(SolverError):
            found.append(_fixed_point(single, grids))
    if not found:
        raise _no_common_region()
    return max(found, key=lambda each: each[0].size())


def holds_inputs(designs: Sequence[CellCertificate]) -> bool:
    return any(each.periods > 1 for each in designs)


def _common_grid(alone: list[CellCertificate], targets: Array) -> list[Grid]:
    """As each mode sees it from its target."""
    ends = np.array([[each.grid.lowest, each.grid.lowest + 2 * each.half_width] for each in alone]) + targets[:, None]
    low, high = ends[:, 0].max(axis=0), ends[:, 1].min(axis=0)
    if not ((low < targets) & (targets < high)).all():
        raise _no_common_region()
    shape = tuple(np.max([each.grid.shape for each in alone], axis=0).tolist())
    return [Grid((high - low) / 2, shape, (high + low) / 2 - target) for target in targets]


def _fixed_point(
    alone: Sequence[CellCertificate], grids: list[Grid], any_mode: "AnyMode | None" = None
) -> list[CellCertificate]:
    """Moves of several periods need `any_mode`."""
    designs, allowed = list(alone), np.ones(grids[0].shape, bool)
    for count in range(ROUNDS):
        report_stage(f"common cells, round {count + 1}")
        if any_mode is not None:
            allowed = any_mode.safe_part(allowed)
        if any(cramped := [not has_its_inner_region_in(design, grid, allowed) for design, grid in zip(designs, grids)]):
            if not all(allowed[tuple(grid.index(grid.place(0 * grid.cell))[:, 0] - 1)] for grid in grids):
                raise _no_common_region()
            for i in np.flatnonzero(cramped):
                designs[i] = _shrunk_into(designs[i], grids[i], allowed)
        try:
            grown = [_grown(each, grid, allowed, any_mode) for each, grid in zip(designs, grids)]
        except SolverError:  # under a disturbance, the common cells may hold no final set
            raise _no_common_region() from None
        held = np.array([each.ranks[0] < OUT for each in grown])
        needed = held[0] if any_mode is None else allowed  # in which a held input may end
        if (held == needed).all() and all(
            has_its_inner_region_in(design, grid, needed) for design, grid in zip(designs, grids)
        ):
            return [each.improved() for each in grown]
        allowed = np.asarray(held.all(axis=0))
    raise _no_common_region()


def _grown(design: CellCertificate, grid: Grid, allowed: Array, any_mode: "AnyMode | None") -> CellCertificate:
    if any_mode is None:
        return design.grown(grid, allowed)
    return design.grown(grid, allowed, partial(any_mode.ending_in, allowed))


def _shrunk_into(design: CellCertificate, grid: Grid, held: Array) -> CellCertificate:
    while (
        design.inner is not None
        and not has_its_inner_region_in(design, grid, held)
        and design.inner.P_region.max() < 1e200
    ):
        design = design.shrunk(SHRINK)
    return design


def has_its_inner_region_in(design: CellCertificate, grid: Grid, held: Array) -> bool:
    """Whether any inner ellipsoid touches only these cells, and nothing beyond the grid."""
    if design.inner is None:
        return True
    bordered, factor = np.pad(held, 1), design.inner.kernel.level[0]
    centres = grid.state(np.argwhere(~bordered).T - 0.5)
    radius = np.linalg.norm(factor, axis=0) @ grid.cell[:, 0] * (0.5 + PAD)
    return bool((np.linalg.norm(factor @ centres, axis=0) > 1 + 1e-6 + radius).all())


def _no_common_region() -> SolverError:
    return SolverError(
        "The modes rest at different states, and no region was found from which each mode can reach its own target. "
        "This does not show that none exists. Try wider bounds, targets that are nearer or a higher resolution. If a "
        "step hardly moves the state, try a longer period."
    )
