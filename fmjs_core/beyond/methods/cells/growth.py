"""The ranks. Rank 0 is the cells inside the inner design. A cell has rank r if one input takes the box around its
whole image into cells of lower rank, in every possible next mode."""

from collections.abc import Callable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...support.budget import count as count_work
from ...support.progress import report_stage
from .grid import OUT, OVERHANG, PAD, Grid, HighestRank, Moves, targets

MAX_RANK = 1500
CHUNK = 8192  # cells at a time, which the processor's cache holds
STRIP = 16  # cells
MOSTLY = 0.8  # where more of the tries fail, it pays to move their anchors
#: The work: of each rank, and of each cell in it; of each state in a rough image, and of an exact image.
OF_A_RANK, OF_A_COUNT, OF_A_ROUGH_IMAGE, OF_A_TRY = 0.4, 3e-6, 4e-6, 2e-4
MARGIN = 3 * PAD  # more than the verifier takes


class Grown(NamedTuple):
    ranks: Array  # [mode, *grid]
    choice: Array  # [mode, *grid]: which input earns the rank


#: Takes some of the moves away.
Restriction = Callable[[Moves], Moves]


def in_bounds(grid: Grid, rows: Array, among: Array | None) -> Array:
    """[cell]."""
    allowed = np.ones(grid.shape, bool) if among is None else among.reshape(grid.shape).copy()
    ends = [grid.edges_along(k) for k in range(len(grid.shape))]
    for row in rows:  # each state adds its own part, from the end of the cell at which that is higher
        parts = [
            factor * (lowest + cell * (own[1:] - OVERHANG / 2 if factor > 0 else own[:-1] + OVERHANG / 2))
            for factor, lowest, (cell,), own in zip(row, grid.lowest, grid.cell, ends)
        ]
        allowed &= sum(part for factor, part in zip(row, np.ix_(*parts)) if factor) < 1
    return allowed.ravel()


def in_ellipsoids(grid: Grid, level: Array) -> Array:
    """[mode, cell]: a little inside, so that the verifier's outward rounding agrees."""
    around = grid.cells_within(np.linalg.norm(np.linalg.pinv(level), axis=2).max(axis=0))
    inside = np.zeros((len(level), np.prod(grid.shape)), bool)
    for index in np.array_split(around, 1 + around.shape[1] // CHUNK, axis=1):
        middle, radius = grid.boxes(index)
        sides = np.array(list(product((-1, 1), repeat=len(grid.shape))))[..., None]
        corners = grid.state(middle + sides * (radius + MARGIN))  # [corner, state, cell]
        is_inside = (((level[:, None] @ corners) ** 2).sum(axis=2) < 1 - 1e-9).all(axis=1)
        inside[:, np.ravel_multi_index(tuple(index), grid.shape)] = is_inside
    return inside


def ranked(grid: Grid, core: Array, moves: Moves) -> Grown:
    """The `core` [mode, cell] has the rank 0."""
    ranks, choice = np.where(core, 0, OUT).astype(np.uint16), np.zeros(core.shape, np.uint8)
    waiting = [_Waiting(grid, moves, i, moves.allowed & ~own) for i, own in enumerate(core)]
    follows, held = [row.tobytes() for row in moves.possible], core.copy()
    sizes = dict.fromkeys(follows, 0)  # of the cells that all of those next modes hold
    for rank in range(1, MAX_RANK + 1):
        report_stage(f"cells of rank {rank}")
        good = {key: held[np.frombuffer(key, bool)].all(axis=0) for key in sizes}
        counts = {key: _Count(own, grid) for key, own in good.items() if np.count_nonzero(own) > sizes[key]}
        if not counts:
            break
        count_work(OF_A_RANK + OF_A_COUNT * len(counts) * core.shape[1])
        for i, key in enumerate(follows):
            if key in counts:
                cells, chosen = waiting[i].take(counts[key])
                ranks[i, cells], choice[i, cells], held[i, cells] = rank, chosen, True
                sizes[key] = counts[key].total
    return Grown(ranks.reshape(-1, *grid.shape), choice.reshape(-1, *grid.shape))


def shortfall(grid: Grid, ranks: Array, moves: Moves) -> float:
    """About the share by which far finer cells would enlarge the region. It enters no proof.

    The ranks go on from the region, as if each image were only the cell in its middle.
    """

    def no_cells(which: Array, choice: Array) -> tuple[Array, Array]:
        low = np.ones((len(grid.shape), len(which)), int)
        return low, low - 1

    held, volumes = (ranks[: len(moves.possible)] < OUT).reshape(len(moves.possible), -1), grid.volumes().ravel()
    further = ranked(grid, held, moves._replace(boxes_of=lambda *_: no_cells)).ranks.reshape(held.shape) < OUT
    return float(((further @ volumes) / np.maximum(held @ volumes, 1e-9)).max() - 1)


class _Count:
    """How many marked cells a box holds, from a summed-area table. Boxes are in the indices of a bordered grid."""

    def __init__(self, marked: Array, grid: Grid) -> None:
        n = len(grid.shape)
        self.marked = np.zeros(np.add(grid.shape, 2), bool)
        self.marked[(slice(1, -1),) * n] = marked.reshape(grid.shape)
        self._table = np.zeros(np.add(grid.shape, 3), np.int32)
        np.cumsum(self.marked, axis=-1, dtype=np.int32, out=self._table[(slice(1, None),) * n])
        for axis in range(n - 1):  # NumPy's own sums are far slower along these axes
            for before, row in pairwise(np.moveaxis(self._table, axis, 0)):
                row += before
        self.total = int(self._table.flat[-1])

    def corners(self, low: Array, high: Array) -> Array:
        """[corner, box]: the places in the table whose signed sum is that number."""
        places = np.zeros((1, low.shape[1]), np.intp)
        for lowest, highest, stride in zip(low, high, np.array(self._table.strides) // 4):
            places = np.vstack([places + lowest * stride, places + (highest + 1) * stride])
        return places

    def unmarked_corner(self, low: Array, high: Array) -> Array:
        """[box]: as a flat index. A box that has none gives a marked one."""
        places = np.zeros((1, low.shape[1]), np.intp)
        for lowest, highest, stride in zip(low, high, self.marked.strides):
            places = np.vstack([places + lowest * stride, places + highest * stride])
        return np.asarray(places[self.marked.take(places).argmin(axis=0), np.arange(places.shape[1])])

    def __call__(self, corners: Array) -> Array:
        sums = self._table.take(corners)
        while len(sums) > 1:
            sums = sums[len(sums) // 2 :] - sums[: len(sums) // 2]
        return np.asarray(sums[0])


class _Waiting:
    """One mode's cells that have no rank yet. They lie in strips of neighbours, which are woken together.

    A strip is woken when the hull of its rough images holds more good cells than before. An input is then tried on a
    cell only if its anchor is good. That is the middle of its rough image, or a corner at which it failed.
    """

    def __init__(self, grid: Grid, moves: Moves, mode: int, is_open: Array) -> None:
        count, padding = len(is_open), -len(is_open) % STRIP
        self._boxes, self._is_open = moves.boxes_of(mode, np.arange(count)), np.pad(is_open, (0, padding))
        count_work(OF_A_ROUGH_IMAGE * moves.choices * count * len(grid.shape))
        anchors = np.zeros((moves.choices, count + padding), np.int32)
        low, high = np.full((2, len(grid.shape), count), np.nan, np.float32)
        for cells, choice, middle, radius in moves.roughly(mode):
            anchors[choice, cells] = grid.flat_index(middle)
            np.fmin(low[:, cells], middle - radius, out=low[:, cells])
            np.fmax(high[:, cells], middle + radius, out=high[:, cells])
        self._anchors, firsts = anchors.reshape(len(anchors), -1, STRIP), np.arange(0, count, STRIP)
        self._hulls = (
            grid.index(np.fmin.reduceat(low, firsts, axis=1)),
            grid.index(np.fmax.reduceat(high, firsts, axis=1)),
        )
        self._strips, self._seen = np.arange(len(firsts)), np.zeros(len(firsts), np.int32)
        self._corners: Array | None = None

    def take(self, good: _Count) -> tuple[Array, Array]:
        """The cells that now have an input into the good cells, and that input."""
        if self._corners is None:
            self._corners = good.corners(*self._hulls)
        before, self._seen = self._seen, good(self._corners)
        woken, by_strip = self._strips[self._seen > before], self._is_open.reshape(-1, STRIP)
        woken = woken[by_strip[woken].any(axis=1)]
        parts = [
            self._first_inputs(good, part) for part in np.array_split(woken, 1 + len(woken) * STRIP // (4 * CHUNK))
        ]
        cells, choice = np.hstack(parts)
        self._is_open[cells] = False
        return cells, choice

    def _first_inputs(self, good: _Count, strips: Array) -> Array:
        """The cells of these that have such an input, above the first one of each.

        Where many inputs have a good anchor, the first usually serves. So that is tried before the others.
        """
        cells = (strips[:, None] * STRIP + np.arange(STRIP)).ravel()
        hopeful = good.marked.take(self._anchors.take(strips, axis=1)).reshape(len(self._anchors), -1)
        (place,) = np.nonzero(hopeful.any(axis=0) & self._is_open[cells])
        cells, hopeful = cells[place], hopeful.take(place, axis=1)

        def fitting(choice: Array, place: Array) -> Array:
            count_work(OF_A_TRY * len(place))
            low, high = self._boxes(cells[place], choice)
            fits = good(good.corners(low, high)) == (high - low + 1).prod(axis=0)
            if len(failed := np.flatnonzero(~fits)) > max(CHUNK // 2, MOSTLY * len(fits)):
                count_work(OF_A_TRY * len(failed))
                anchors = good.unmarked_corner(low.take(failed, axis=1), high.take(failed, axis=1))
                self._anchors.reshape(len(self._anchors), -1)[choice[failed], cells[place[failed]]] = anchors
            return np.array([place, choice])[:, fits]

        found = np.empty((2, 0), int)
        if np.count_nonzero(hopeful) > max(CHUNK // 4, 2 * len(cells)):
            found = fitting(first := hopeful.argmax(axis=0), place := np.arange(len(cells)))
            hopeful[first, place], hopeful[:, found[0]] = False, False
        place, choice = np.hstack([found, fitting(*np.nonzero(hopeful))])
        done, first = np.unique(place, return_index=True)
        return np.array([cells[done], choice[first]])


# A small set of cells around the target that keeps itself under a disturbance, and the ranks that lead to it.


SMALLEST, WIDER = 4.0, 1.3  # the radius of the first ball that is searched, in cells, and of each after the one before
ROOMY = 1.3  # a core is taken from a ball this much wider than the least that has one, so that ranks can grow from it
MOST_CELLS = 200_000  # of a ball
#: Ranks can stall in a narrow passage, which a wider core may hold. So unless they fill this share of the grid in some
#: mode, a few far wider ones are tried. Each must enlarge the region by a share that is worth the wider final set.
NEARLY_ALL, ATTEMPTS, FAR_WIDER, WORTHWHILE = 0.5, 3, 2.5, 0.2


def grown_from_a_core(grid: Grid, moves: Moves) -> Grown:
    """The best of a few attempts, each from a wider core."""
    centres = grid.centres(grid.indices()) / grid.half_width[:, None]
    distance = np.linalg.norm(centres, axis=0) * np.exp(np.log(grid.shape).mean()) / 2
    radius, found = ROOMY * _least_radius(grid, moves, distance), list[tuple[float, Grown]]()
    for attempt in range(ATTEMPTS):
        if np.count_nonzero(ball := distance <= radius * FAR_WIDER**attempt) > MOST_CELLS and found:
            break
        core, choice = kept(grid, moves, ball)
        ranks, outside = ranked(grid, core, moves)
        shares = (ranks < OUT).reshape(len(ranks), -1).mean(axis=1)
        grown = Grown(ranks, np.where(ranks == 0, choice.reshape(ranks.shape), outside))
        found.append((shares.mean() / (1 + WORTHWHILE) ** attempt, grown))
        if shares.max() > NEARLY_ALL:
            break
    return max(found, key=lambda each: each[0])[1]


def _least_radius(grid: Grid, moves: Moves, distance: Array) -> float:
    radius, at_the_target = SMALLEST, distance.argmin()
    while np.count_nonzero(ball := distance <= radius) <= MOST_CELLS:
        report_stage(f"a final set of {np.count_nonzero(ball)} cells")
        if kept(grid, moves, ball)[0][:, at_the_target].all():
            return radius
        if ball.all():
            break
        radius *= WIDER
    raise SolverError("No set of cells around the target withstands the disturbance.")


def kept(grid: Grid, moves: Moves, ball: Array) -> tuple[Array, Array]:
    """[mode, cell]: the most cells of the ball in which some input keeps the state, and that input.

    Cells without one are removed until none is left to remove. That is done on a window around the ball.
    """
    cells, modes = np.flatnonzero(ball & moves.allowed), range(len(moves.possible))
    core, choice = np.zeros((len(modes), len(ball)), bool), np.zeros((len(modes), len(ball)), np.uint8)
    if not len(cells):
        return core, choice
    index = np.array(np.unravel_index(cells, grid.shape))
    corner, size = index.min(axis=1, keepdims=True), np.ptp(index, axis=1, keepdims=True) + 1
    place, everything = tuple(index - corner), np.arange(len(cells))
    boxes = []  # [mode][end, choice, state, cell], in the bordered window
    for own in (moves.boxes_of(i, cells) for i in modes):
        boxes.append(ends := np.empty((2, moves.choices, *index.shape), np.int32))
        for k in range(moves.choices):
            ends[:, k] = np.clip(own(everything, np.array([k])) - corner, 0, size + 1)

    ranks, chosen = np.full((len(modes), *size[:, 0]), OUT, np.uint16), np.zeros((len(modes), len(cells)), int)
    ranks[(slice(None), *place)] = 0
    while True:
        before = np.count_nonzero(ranks)
        for i, highest in enumerate(map(HighestRank, targets(ranks, moves.possible))):
            # An input that has failed once fails for good, since the set only shrinks.
            (waiting,) = np.nonzero(ranks[i][place] == 0)
            while len(waiting := waiting[highest(*boxes[i][:, chosen[i, waiting], :, waiting].transpose(1, 2, 0)) > 0]):
                lost = chosen[i, waiting] == moves.choices - 1
                ranks[i][tuple(each[waiting[lost]] for each in place)] = OUT
                waiting = waiting[~lost]
                chosen[i, waiting] += 1
        if np.count_nonzero(ranks) == before:
            core[:, cells], choice[:, cells] = ranks[(slice(None), *place)] == 0, chosen
            return core, choice
