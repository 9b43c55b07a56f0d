"""What is tried when cells fall short: longer moves, a finer table, or a grid that is narrower, wider or finer.

Each remedy looks at the best cells so far, and grows others if it sees its own cause of trouble in them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy.ndimage import binary_dilation

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...design.certificate import Certificate
from .by_the_table import ByTheTable
from .certificate import CellCertificate
from .estimate import estimated_share
from .flow_table import MIDDLING, SAMPLES, SHORT, chosen_layout, periods_of_a_move
from .grid import OUT, Grid
from .sizing import FIRST_REACH, THINNEST

STALLED = 1.5  # cells that grew to less than this many times their rank 0
SPECK, FULL, ALL = 0.02, 0.9, 0.97  # shares of the grid
ROUGH = 1.0  # cells of error in the table, at the rim
NEARER, FURTHER = 3.0, 2.0  # the factors by which a grid narrows and widens
LARGER = 1.25  # a grid is not widened for less volume than this
LOST = 9.0  # cells across the inner region
SHORT_OF, FINER = 0.7, 3.0  # below this share of the estimated limit, a grid gets so many times the cells
FINEST = 1.6e6  # cells per mode, which keeps the memory below 1 GB
WORTH_ANOTHER = 0.2  # a remedy that gains less in log volume is not tried again


def merit_of(design: Certificate) -> float:
    """A region that runs may step out of must be the larger by a few percent."""
    return design.size() - 0.03 * (isinstance(design, CellCertificate) and design.periods > 1)


@dataclass
class Regrowth:
    """Sizes are [2, state]: how far a grid reaches below the origin, and how far above it."""

    grow: Callable[[Grid], CellCertificate]
    core: Array  # [state]: how far the inner region reaches
    limits: Array | None  # of any grid; None if the grid must stay as it is
    may_refine: bool  # whether the number of cells is ours to choose
    growths: int  # after the first
    _rims: list[Array] = field(default_factory=list)  # states at which cells have stopped
    _stalled: Array | None = None  # the narrowest grid on which they were a mere speck

    def best_on(self, grid: Grid) -> CellCertificate:
        """With three states a growth takes long, so none is spent on a grid that the inner region is lost in."""
        if self.limits is not None and len(self.core) == 3 and _cells_across(grid, self.core) < LOST:
            self._stalled, grid = _sides(grid), self._around_the_core(grid)
        cells = self.grow(grid)
        has_a_table, may_move = isinstance(cells.images, ByTheTable), self.limits is not None
        in_order = {
            self._narrower_for_a_thin_core: may_move,
            self._longer_moves: has_a_table,
            self._wider_grid: may_move,
            self._finer_table: has_a_table,
            self._narrower_grid: may_move,
            self._finer_grid: may_move and self.may_refine and len(self.core) <= 2,
        }
        remedies = [remedy for remedy, applies in in_order.items() if applies]
        for _ in range(self.growths):
            for remedy in remedies:
                other: CellCertificate | None = cells
                with suppress(SolverError):
                    other = remedy(cells)
                if other is not None:
                    if other.size() < cells.size() + WORTH_ANOTHER or remedy == self._finer_grid:
                        remedies.remove(remedy)
                    cells = max(cells, other, key=merit_of)
                    break
        return cells

    def _longer_moves(self, cells: CellCertificate) -> CellCertificate | None:
        """Each rank loses about a cell, which adds up where a step is only a few cells long."""
        flow, grid = _images(cells).model.flow, cells.grid
        tried, periods = (periods_of_a_move(flow, grid, cells.inputs, short) for short in (SHORT, MIDDLING))
        if cells.periods > 1 or periods == tried or cells.share_of_grid() > ALL:
            return None
        return cells.on(grid, periods=periods).grown(grid)

    def _finer_table(self, cells: CellCertificate) -> CellCertificate | None:
        """A table is laid out for the whole grid, but the cells stop at the first ring on which it is too rough."""
        if not _is_rough_at_the_rim(cells):
            return None
        self._rims.append(cells.grid.state(np.random.default_rng(0).choice(_rim(cells), SAMPLES, axis=1) + 0.5))
        layout = chosen_layout(_images(cells).setting(cells.periods), np.hstack(self._rims)).as_row()
        if layout == _images(cells).layouts[1].tolist():
            return cells
        return replace(cells, layouts=np.array([layout] * 2)).grown(cells.grid)

    def _narrower_grid(self, cells: CellCertificate) -> CellCertificate | None:
        """The same number of smaller cells may get past what stalls these."""
        sides = _sides(cells.grid)
        nearer = np.minimum(sides, np.maximum(sides / NEARER, FIRST_REACH * self.core))
        if cells.share_of_grid() >= SPECK or (nearer > 0.9 * sides).all():
            return None
        self._stalled, self._rims = sides, []
        return self.grow(Grid.reaching(nearer, cells.grid.shape))

    def _narrower_for_a_thin_core(self, cells: CellCertificate) -> CellCertificate | None:
        """No table helps if the first ring of cells is large beside the inner region."""
        if cells.share_of_grid() >= SPECK or _cells_across(cells.grid, self.core) >= 0.7 * THINNEST[len(self.core)]:
            return None
        self._stalled = _sides(cells.grid)
        return self.grow(self._around_the_core(cells.grid))

    def _around_the_core(self, grid: Grid) -> Grid:
        """Just so narrow that the inner region is many cells wide."""
        sides, width = _sides(grid), 2 * self.core * grid.shape / THINNEST[len(self.core)]
        nearer = np.minimum(sides.min(axis=0), width / 2)
        return Grid.reaching(np.minimum(sides, np.maximum(width - nearer, self.core)), grid.shape)

    def _finer_grid(self, cells: CellCertificate) -> CellCertificate | None:
        """A move that gains less than a cell earns no rank. That may be the cause if far more seems possible."""
        grid, plant, share = cells.grid, cells.images.plant, cells.share_of_grid()
        factor = min(FINER, FINEST / cells.ranks[0].size)
        if factor < 2 or share > SHORT_OF or (cells.layouts is not None and _is_rough_at_the_rim(cells)):
            return None
        if (limit := estimated_share(plant, _sides(grid) * [[-1], [1]])) is None or share > SHORT_OF * limit:
            return None
        shape = tuple(2 * round(count * factor ** (1 / plant.states) / 2) for count in grid.shape)
        return cells.grown(replace(grid, shape=shape))

    def _wider_grid(self, cells: CellCertificate) -> CellCertificate | None:
        """Where the cells reach the end of their grid. It goes only halfway to one on which they stalled."""
        sides, held = _sides(cells.grid), (cells.ranks < OUT).any(axis=0)
        reached = np.array([[held.take(end, axis=k).any() for k in range(held.ndim)] for end in (0, -1)])
        widest = cast(Array, self.limits) if self._stalled is None else np.sqrt(sides * self._stalled)
        wider = np.where(reached, np.minimum(FURTHER * sides, widest), sides)
        return (
            self.grow(Grid.reaching(wider, cells.grid.shape))
            if wider.sum(axis=0).prod() > LARGER * sides.sum(axis=0).prod()
            else None
        )


def _images(cells: CellCertificate) -> ByTheTable:
    return cast(ByTheTable, cells.images)


def _sides(grid: Grid) -> Array:
    return np.asarray(grid.half_width + grid.centre * [[-1], [1]])


def _cells_across(grid: Grid, core: Array) -> float:
    """Of the inner region, along the state that has the fewest."""
    return float((2 * core / grid.cell[:, 0]).min())


def _rim(cells: CellCertificate) -> Array:
    """[state, cell]: the cells just outside those that all modes hold."""
    held = (cells.ranks < OUT).all(axis=0)
    return np.argwhere(binary_dilation(held) & ~held).T


def _is_rough_at_the_rim(cells: CellCertificate) -> bool:
    """Under a disturbance the table cannot be finer than that."""
    if cells.share_of_grid() > FULL or cells.plant.disturbed or not (rim := _rim(cells)).size:
        return False
    return bool(np.quantile(_images(cells).table(cells.periods).errors_at(rim), 0.75) >= ROUGH)
