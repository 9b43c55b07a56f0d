"""What is tried when cells fall short: other moves, a finer table, or a grid that is narrower, wider or finer.

Each remedy looks at the best cells so far, and grows others if it sees its own cause of trouble in them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy.ndimage import binary_dilation

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...support.budget import OutOfWork, can_afford, work_done, work_left
from .by_the_table import ByTheTable
from .certificate import CellCertificate
from .estimate import estimated_share
from .grading import NEARLY, cells_across, graded
from .grid import OUT, Grid
from .layouts import MIDDLING, MOST_PERIODS, SAMPLES, SHORT, chosen_layout, periods_of_a_move
from .sizing import FIRST_REACH, HARDLY, across_the_core

STALLED = 1.5  # cells that grew to less than this many times their rank 0
SPECK, FULL, ALL, WHOLE = 0.1, 0.9, 0.97, 0.99  # shares of the grid
ROUGH = 1.0  # cells of error in the table, at the rim
AROUND, FURTHER = 1.3, 2.0  # a narrower grid in the region so far, and a wider one in the last
SMALLER = 1.4  # a grid is not narrowed by less than this along an average state
LARGER = 1.25  # a grid is not widened for less volume than this
SHORT_OF, FINER = 0.7, 3.0  # below this share of the estimated limit, a grid gets so many times the cells
FAR_SHORT_OF = 0.45  # likewise with three states, where that takes long
FINEST = {1: 1.6e6, 2: 1.6e6, 3: 1.35e6}  # cells per mode, which keeps the memory below 1 GB
FEWER = {1: 1 / 8, 2: 1 / 4, 3: 1 / 4}  # of the cells, on a first grid that may already do
FOR_A_RANGE = 3.0  # the work of a design on another range, in growths
PAST_A_SADDLE = 3  # the fewest periods of a longer move
WORTH_ANOTHER = 0.2  # a remedy that gains less in log volume is not tried again

Remedy = Callable[[CellCertificate], CellCertificate | None]


@dataclass
class Regrowth:
    """Sizes are [2, state]: how far a grid reaches below the origin, and how far above it."""

    grow: Callable[[Grid], CellCertificate]
    core: Array  # [state]: how far the inner region reaches
    limits: Array | None  # of any grid; None if the grid must stay as it is
    may_refine: bool  # whether the number of cells is ours to choose
    growths: int  # after the first
    open_ends: Array | None  # [side, state]: of ranges that will be widened if the cells reach them
    _rims: list[Array] = field(default_factory=list)  # states at which cells have stopped
    _stalled: Array | None = None  # the narrowest grid that was too wide for them
    _limits: dict[bytes, float | None] = field(default_factory=dict)  # the estimates, by their box
    _coarse: CellCertificate | None = None
    _last_work: float = 0.0  # of a growth
    _across: int = 1  # times the usual cells across the inner region

    def coarse_on(self, grid: Grid) -> CellCertificate:
        """With far fewer cells. All calls must be for one grid."""
        self._coarse = self._coarse or self._grown(grid.with_cells_times(FEWER[len(self.core)]))
        return self._coarse

    def good_enough_on(self, grid: Grid, shortfall: float, must_hold_start: bool) -> CellCertificate:
        """With the fewest cells whose region is likely to be within the share `shortfall` of that on this grid."""
        fewer, coarse = FEWER[len(self.core)], self.coarse_on(grid)
        is_cramped = self._wider_sides(coarse) is not None or self._have_stalled(coarse)
        is_rough = coarse.layouts is not None and _is_rough_at_the_rim(coarse)
        if is_cramped or is_rough or (must_hold_start and not coarse.holds_start()):
            factor, like = 1.0, None
        elif (missing := coarse.shortfall() / 2) <= shortfall:  # cells of half the side lose half as much
            return coarse
        else:
            factor, like = 1 / (1 + shortfall / missing) ** 2 if len(self.core) == 2 else 1.0, coarse
        if not can_afford(self._last_work * min(factor / fewer, 2)):
            return coarse
        finer = grid if factor > 0.72 else grid.with_cells_times(factor)
        first = self._grown(finer, like if like and like.periods == _usual_periods(like, finer) else None)
        return max(self._mended(first), coarse, key=CellCertificate.merit)

    def best_on(self, grid: Grid) -> CellCertificate:
        return self._mended(self._grown(grid))

    def _mended(self, cells: CellCertificate) -> CellCertificate:
        has_a_table, may_move = isinstance(cells.images, ByTheTable), self.limits is not None
        in_order: dict[Remedy, bool] = {
            self._finer_near_the_target: may_move,
            self._shorter_moves: has_a_table and may_move and len(self.core) == 3,
            self._longer_moves: has_a_table,
            self._wider_grid: may_move,
            self._finer_table: has_a_table,
            self._narrower_grid: may_move,
            self._finer_grid: may_move and self.may_refine and (len(self.core) <= 2 or not has_a_table),
        }
        remedies = [remedy for remedy, applies in in_order.items() if applies]
        growths = self.growths
        if may_move and not (cells.ranks == 0).any():  # the inner region is thinner than any cell
            remedies, growths = [self._narrower_grid], min(growths, 1)
        while (
            growths and not self._will_get_a_wider_range(cells) and (tried := self._first_that_applies(remedies, cells))
        ):
            remedy, other = tried
            gains_much = other.size() >= cells.size() + WORTH_ANOTHER
            if not gains_much or remedy == self._finer_grid:
                remedies.remove(remedy)
            if remedy == self._narrower_grid and has_a_table and self._finer_table not in remedies:
                remedies.append(self._finer_table)
            if not (gains_much and remedy == self._wider_grid):  # which ends at the limits
                growths -= 1
            cells = max(cells, other, key=CellCertificate.merit)
        return cells

    def _will_get_a_wider_range(self, cells: CellCertificate) -> bool:
        return work_left() > FOR_A_RANGE * self._last_work and cells.reaches(self.open_ends)

    def _first_that_applies(
        self, remedies: list[Remedy], cells: CellCertificate
    ) -> tuple[Remedy, CellCertificate] | None:
        """With what it grew; or with the same cells, if it failed."""
        for remedy in remedies:
            try:
                if other := remedy(cells):
                    return remedy, other
            except SolverError:
                return remedy, cells
        return None

    def _shorter_moves(self, cells: CellCertificate) -> CellCertificate | None:
        """Their table has less error. Single periods need not share their input among the modes either."""
        if cells.periods == 1 or not self._have_stalled(cells):
            return None
        return self._with_periods(cells, cells.periods // 2 if _is_rough_at_the_rim(cells) else 1)

    def _have_stalled(self, cells: CellCertificate) -> bool:
        return bool(cells.gain_in_size() < len(self.core) * np.log(HARDLY) and cells.share_of_grid() < SPECK)

    def _longer_moves(self, cells: CellCertificate) -> CellCertificate | None:
        """Each rank loses about a cell, which adds up where a step is only a few cells long.

        That may be so on most of the grid, or only in a slow passage, such as that past a saddle.
        """
        flow, grid = _images(cells).actual.flow, cells.grid
        if cells.share_of_grid() > ALL or not flow.flows.all():
            return None
        if cells.periods > 1:  # with three states the first moves are on the short side, for the table's sake
            may_gain = (
                len(self.core) == 3 and 2 * cells.periods <= MOST_PERIODS and self._are_too_coarse(cells, SHORT_OF)
            )
            return self._with_periods(cells, 2 * cells.periods) if may_gain else None
        tried, periods = (periods_of_a_move(flow, grid, cells.inputs, short) for short in (SHORT, MIDDLING))
        if periods == tried and not (periods == 1 and self._are_too_coarse(cells, FULL)):
            return None
        return self._with_periods(cells, max(periods, PAST_A_SADDLE))

    def _with_periods(self, cells: CellCertificate, periods: int) -> CellCertificate:
        self._check_the_work()
        return cells.on(cells.grid, periods=periods).grown(cells.grid)

    def _finer_table(self, cells: CellCertificate) -> CellCertificate | None:
        """A table is laid out for the whole grid, but the cells stop at the first ring on which it is too rough."""
        if not _is_rough_at_the_rim(cells):
            return None
        self._check_the_work(1.5)
        self._rims.append(cells.grid.centres(np.random.default_rng(0).choice(_rim(cells), SAMPLES, axis=1)))
        table, focus = _images(cells).table(cells.periods), np.hstack(self._rims)
        for first in (table.layout, None):  # if it can be no larger, its entries may be better spent
            if (layout := chosen_layout(table.setting, focus, first)) != table.layout:
                return replace(cells, layouts=np.array([layout.as_row()] * 2)).grown(cells.grid)
        return cells

    def _narrower_grid(self, cells: CellCertificate) -> CellCertificate | None:
        """The same number of smaller cells may get past what stalls these."""
        sides = cells.grid.sides
        reached = cells.grid.furthest(np.asarray((cells.ranks < OUT).any(axis=0)))
        nearer = np.minimum(sides, np.maximum(AROUND * reached, FIRST_REACH * self.core))
        if nearer.sum(axis=0).prod() > sides.sum(axis=0).prod() / SMALLER ** len(self.core):
            return None
        self._stalled, self._rims = sides, []
        return self._grown(Grid.reaching(nearer, cells.grid.shape))

    def _finer_near_the_target(self, cells: CellCertificate) -> CellCertificate | None:
        """No table helps if the first rings of cells are too wide beside the inner region."""
        across = 2 * across_the_core(cells.grid.shape)
        if not self._have_stalled(cells) or (cells_across(cells.grid, self.core) >= NEARLY * across).all():
            return None
        self._across = 2
        return self._grown(cells.grid)

    def _grown(self, grid: Grid, like: CellCertificate | None = None) -> CellCertificate:
        """With the moves of any cells that they are to be `like`."""
        if self.limits is not None:
            grid = graded(grid, self.core, self._across * across_the_core(grid.shape))
        if self._last_work:  # the first growth is the design, and is done whatever it takes
            self._check_the_work()
        before = work_done()
        cells = like.grown(grid) if like else self.grow(grid)
        self._last_work = work_done() - before
        return cells

    def _check_the_work(self, growths: float = 1.0) -> None:
        if not can_afford(growths * self._last_work):
            raise OutOfWork

    def _finer_grid(self, cells: CellCertificate) -> CellCertificate | None:
        """A move that gains less than a cell earns no rank. That may be the cause if far more seems possible."""
        grid, factor = cells.grid, min(FINER, FINEST[len(self.core)] / cells.ranks[0].size)
        if factor < 2 or not self._are_too_coarse(cells, SHORT_OF if len(self.core) <= 2 else FAR_SHORT_OF):
            return None
        self._check_the_work(factor)
        along_each = factor ** (1 / len(self.core))
        counts, across = along_each * np.array(grid.shape), along_each * cells_across(grid, self.core)
        if len(counts) == 3:  # it is the last try, so no state is favoured, and the inner region gets many
            counts, across = np.full(3, counts.prod() ** (1 / 3)), 2 * across_the_core(grid.shape)
        shape = tuple(2 * round(count / 2) for count in counts.tolist())
        return cells.grown(graded(replace(grid, shape=shape), self.core, across))

    def _are_too_coarse(self, cells: CellCertificate, enough: float) -> bool:
        """Whether they hold less than this share of the estimated limit, although no table is to blame."""
        share, box = cells.share_of_grid(), cells.grid.sides * [[-1], [1]]
        if share > enough or (cells.layouts is not None and _is_rough_at_the_rim(cells)):
            return False
        if (key := box.tobytes()) not in self._limits:
            self._limits[key] = estimated_share(cells.images.model, box)
        return (limit := self._limits[key]) is not None and share < enough * limit

    def _wider_grid(self, cells: CellCertificate) -> CellCertificate | None:
        if (wider := self._wider_sides(cells)) is None:
            return None
        grid = Grid.reaching(wider, cells.grid.shape)
        return self._grown(grid, cells if cells.periods > _usual_periods(cells, grid) else None)

    def _wider_sides(self, cells: CellCertificate) -> Array | None:
        """Where the cells reach the end of their grid. It goes only halfway to one on which they stalled."""
        sides, held = cells.grid.sides, (cells.ranks < OUT).any(axis=0)
        reached = np.array([[held.take(end, axis=k).any() for k in range(held.ndim)] for end in (0, -1)])
        widest = cast(Array, self.limits) if self._stalled is None else np.sqrt(sides * self._stalled)
        wider = np.where(reached, np.minimum(FURTHER * sides, widest), sides)
        return wider if wider.sum(axis=0).prod() > LARGER * sides.sum(axis=0).prod() else None


def _images(cells: CellCertificate) -> ByTheTable:
    return cast(ByTheTable, cells.images)


def _usual_periods(cells: CellCertificate, grid: Grid) -> int:
    return 1 if cells.layouts is None else periods_of_a_move(_images(cells).actual.flow, grid, cells.inputs, SHORT)


def _rim(cells: CellCertificate) -> Array:
    """[state, cell]: the cells just outside those that all modes hold."""
    held = (cells.ranks < OUT).all(axis=0)
    return np.argwhere(binary_dilation(held) & ~held).T


def _is_rough_at_the_rim(cells: CellCertificate) -> bool:
    """Under a disturbance the table cannot be finer than that."""
    if cells.share_of_grid() > WHOLE or cells.plant.disturbed or not (rim := _rim(cells)).size:
        return False
    return bool(np.quantile(_images(cells).table(cells.periods).errors_at(rim), 0.75) >= ROUGH)
