"""The grid of cells, the ranks on it, and where on it an input leads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...models.model import Model

OUT = 2**16 - 1  # the rank of a cell outside the region
#: In cells. The certificate is for cells and images that are larger by PAD. The controller asks for a clearance of
#: ROUNDING around each next state. That is far more than its rounding, and the stored input always has it.
PAD = 1e-6
ROUNDING = PAD / 10
#: So no next state comes within this of the region's outline, and a cell may reach that far beyond a state bound.
#: That puts the bound itself in the region.
OVERHANG = ROUNDING / 2
#: A state is looked up at this multiple of itself, which is far less than PAD away. The grid's rim then has a cell.
INWARD = 1 - 1e-14
#: The edges of unequal cells are at whole multiples of 1 / TICKS places. So a table finds a place's cell, exactly.
TICKS = 256
SLAB = 2**15  # cells, whose rough images the processor's cache holds


@dataclass(frozen=True)
class Grid:
    """Cells that fill abs(x - centre) <= half_width. A place is in average cells, from the lowest corner."""

    half_width: Array
    shape: tuple[int, ...]
    centre: Array
    #: [state, edge]: in ticks, if the cells differ in size. A state with fewer cells than another repeats its last.
    edges: Array | None = None

    @staticmethod
    def reaching(sides: Array, shape: tuple[int, ...]) -> "Grid":
        """So far below and above the origin, [2, state]."""
        return Grid(sides.mean(axis=0), shape, (sides[1] - sides[0]) / 2)

    def with_cells_times(self, factor: float) -> "Grid":
        """With equal cells, and an even number along each state."""
        counts = np.maximum(2 * np.round(np.array(self.shape) * factor ** (1 / len(self.shape)) / 2), 4)
        return replace(self, shape=tuple(counts.astype(int).tolist()), edges=None)

    @property
    def sides(self) -> Array:
        """[2, state]: how far it reaches below the origin, and how far above it."""
        return np.asarray(self.half_width + self.centre * [[-1], [1]])

    @property
    def lowest(self) -> Array:
        return self.centre - self.half_width

    @property
    def cell(self) -> Array:
        """[state, 1]: an average cell's sides."""
        return (2 * self.half_width / self.shape)[:, None]

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for equal grids."""
        edges = None if self.edges is None else self.edges.tobytes()
        return self.shape, self.half_width.tobytes(), (self.centre + 0.0).tobytes(), edges

    def edge(self, index: Array) -> Array:
        """The places at which the cells [state, cell] begin."""
        return index if self.edges is None else np.take_along_axis(self.edges, index, axis=1) / TICKS

    def ticks(self) -> Array:
        """The `edges`, even if all cells are equal."""
        even = TICKS * np.minimum(np.arange(max(self.shape) + 1), np.array(self.shape)[:, None])
        return even if self.edges is None else self.edges

    def edges_along(self, k: int) -> Array:
        """As places."""
        return self.ticks()[k, : self.shape[k] + 1] / TICKS

    def is_well_formed(self) -> bool:
        """Whether the edges are whole numbers that rise from one end of the grid to the other."""
        ticks, even = self.ticks(), replace(self, edges=None).ticks()
        has_the_ends = (ticks[:, 0] == 0).all() and (ticks[:, -1] == even[:, -1]).all()
        return bool(
            ticks.dtype.kind == "i" and has_the_ends and (np.sign(np.diff(ticks)) == np.sign(np.diff(even))).all()
        )

    def edge_lists(self) -> list[list[float]]:
        """For one run, in plain floats: `bisect` gives a place's cell in a `bordered` array."""
        return [self.edges_along(k).tolist() for k in range(len(self.shape))]

    def boxes(self, index: Array) -> tuple[Array, Array]:
        """The middles of the cells [state, cell] and their radii, both in places, and both exact."""
        if self.edges is None:
            return index + 0.5, np.full(index.shape, 0.5)
        low, high = self.edge(index), self.edge(index + 1)
        return (low + high) / 2, (high - low) / 2

    def centres(self, index: Array) -> Array:
        """As states."""
        return self.state(self.boxes(index)[0])

    def furthest(self, held: Array) -> Array:
        """[2, state]: how far the centres of the cells `held` [*grid] reach below the origin, and how far above it."""
        centres = self.centres(outermost_along_each_state(held))
        return np.array([(sign * centres).max(axis=1, initial=0) for sign in (-1, 1)])

    def cells_within(self, extent: Array) -> Array:
        """[state, cell]: those that reach into the box abs(x) <= extent."""
        ends = self.index(self.place(np.outer(extent, [-1, 1]))) - 1
        first, last = np.clip(ends, 0, np.array(self.shape)[:, None] - 1).T
        return np.asarray(np.indices(last - first + 1).reshape(len(first), -1) + first[:, None])

    def cell_at(self, x: Array) -> Array:
        """[state, point]: the sides of the cells that hold these states, or are nearest to them."""
        index = np.clip(self.index(self.place(x)), 1, np.array(self.shape)[:, None]) - 1
        return 2 * self.boxes(index)[1] * self.cell

    def volumes(self) -> Array:
        """[*grid]: in average cells."""
        return reduce(np.multiply.outer, (np.diff(self.edges_along(k)) for k in range(len(self.shape))))

    def place(self, x: Array) -> Array:
        return (x - self.lowest[:, None]) / self.cell

    def state(self, place: Array) -> Array:
        return place * self.cell + self.lowest[:, None]

    def node_axes(self, count: int) -> Array:
        """[state, node]: a coarser grid for smooth functions, finest near the origin, where runs mostly are."""
        even = np.linspace(-1, 1, count)
        return (self.half_width[:, None] + np.sign(even) * self.centre[:, None]) * even * np.abs(even)

    def indices(self) -> Array:
        """[state, cell] of all cells."""
        return np.indices(self.shape).reshape(len(self.shape), -1)

    def index(self, place: Array) -> Array:
        """The cell of each place in a `bordered` array."""
        within = np.minimum(np.fmax(place, -1), np.array(self.shape, float)[:, None])
        if self.edges is None:
            return np.floor(within).astype(int) + 1
        cells, origins = self._cell_of_a_tick
        return cells.take(np.floor(TICKS * within).astype(int) + origins)

    def flat_index(self, place: Array) -> Array:
        """The same as one number, in single precision."""
        flat = np.zeros(place.shape[1], np.int32)
        for k, count in enumerate(self.shape):
            within = np.fmin(np.fmax(place[k], np.float32(-1)), np.float32(count))
            within += 1
            flat *= count + 2
            if self.edges is None:
                flat += within.astype(np.int32)
            else:
                cells, origins = self._cell_of_a_tick
                within *= TICKS
                flat += cells[origins[k, 0] - TICKS :].take(within.astype(np.int32))
        return flat

    @cached_property
    def _cell_of_a_tick(self) -> tuple[Array, Array]:
        """The tables of all states in one row, and where in that each has its place 0."""
        tables = [
            np.searchsorted(TICKS * self.edges_along(k), np.arange(-TICKS, TICKS * count + 1), "right")
            for k, count in enumerate(self.shape)
        ]
        return np.concatenate(tables).astype(np.int32), TICKS + np.cumsum([0, *map(len, tables[:-1])])[:, None]


def outermost_along_each_state(cells: Array) -> Array:
    """[state, 2]: the first and the last index at which any of the cells [*grid] is; or [state, 0] if there is none."""
    along = [
        np.flatnonzero(np.moveaxis(cells, k, 0).reshape(count, -1).any(axis=1)) for k, count in enumerate(cells.shape)
    ]
    return np.array([np.r_[own[:1], own[-1:]] for own in along])


def bordered(ranks: Array) -> Array:
    """One mode's ranks, inside a border that stands for everything beyond the grid."""
    return np.pad(ranks, 1, constant_values=OUT)


class HighestRank:
    """The highest rank in boxes of cells. Each box is covered by 2^n blocks whose sides are powers of two."""

    def __init__(self, ranks: Array) -> None:
        self._blocks = {(0,) * ranks.ndim: ranks}

    def __call__(self, low: Array, high: Array) -> Array:
        """For the cells from `low` to `high`, both included: [state, box]."""
        powers = np.frexp(high - low + 1)[1] - 1
        kinds, highest = np.ravel_multi_index(tuple(powers), (32,) * len(low)), np.zeros(low.shape[1], np.uint16)
        for kind in np.unique(kinds):
            (boxes,) = np.nonzero(kinds == kind)
            power = powers[:, boxes[0]]
            block, last = self._block(tuple(power.tolist())), high[:, boxes] - 2 ** power[:, None] + 1
            for corner in product(*zip(low[:, boxes], last)):
                highest[boxes] = np.maximum(highest[boxes], block[corner])
        return highest

    def _block(self, power: tuple[int, ...]) -> Array:
        """The highest rank in the block that begins at each cell."""
        if power not in self._blocks:
            axis = int(np.argmax(power))
            half = np.moveaxis(self._block(tuple(k - (a == axis) for a, k in enumerate(power))), axis, 0)
            shift = 2 ** (power[axis] - 1)
            self._blocks[power] = np.moveaxis(np.maximum(half[:-shift], half[shift:]), 0, axis)
        return self._blocks[power]


def targets(ranks: Array, possible: Array) -> list[Array]:
    """For each mode, the highest rank of each cell over the possible next modes, bordered."""
    shared = {row.tobytes(): row for row in possible}
    highest = {key: bordered(ranks[row].max(axis=0)) for key, row in shared.items()}
    return [highest[row.tobytes()] for row in possible]


#: For some of the cells that it was made for, and a choice of input for each or for all: the first and the last cell of
#: each image, [state, image], in a bordered grid.
Boxes = Callable[[Array, Array], tuple[Array, Array]]


class Moves(NamedTuple):
    """What ranks are grown from."""

    allowed: Array  # [cell]: whether it may earn a rank
    possible: Array  # [mode, next mode]
    boxes_of: Callable[[int, Array], Boxes]  # for a mode and some cells
    choices: int
    roughly: Callable[[int], Iterator["RoughImages"]]  # for a mode: all cells under all inputs, a slab at a time


class RoughImages(NamedTuple):
    """About where one input takes some cells: in places, and as [state, cell]. NaN if it is not known."""

    cells: slice
    choice: int
    middle: Array
    radius: Array


def around_all(boxes: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Each is a middle and a radius."""
    if len(boxes) == 1:
        return boxes[0]
    low = reduce(np.minimum, (middle - radius for middle, radius in boxes))
    high = reduce(np.maximum, (middle + radius for middle, radius in boxes))
    return (low + high) / 2, (high - low) / 2


# Where an input takes a state, and a whole cell. The growth, the checks and the filter of the cells all ask this.


@dataclass(frozen=True)
class Images(ABC):
    template: ClassVar[str]  # that says the same in the exports

    model: Model  # with the bounds of the cells
    grid: Grid
    ranks: Array  # [mode, *grid]
    inputs: Array  # [choice, input]
    periods: int  # of a move. With several, all modes share their ranks

    @abstractmethod
    def moves(self, among: Array | None) -> Moves:
        """What ranks are grown from, within the bounds and the cells `among`."""

    @abstractmethod
    def work(self) -> float:
        """What making the `moves` takes of a budget."""

    @abstractmethod
    def checks(self, choice: Array, level: Array | None) -> list[Check]:
        """That these choices of input prove the ranks. `level` [mode, state, state] gives any inner ellipsoids."""

    @abstractmethod
    def steps(self, i: int, x: Array, theta: Array | None) -> tuple[Array, Array]:
        """What `reached` needs to know of some states, whatever the input."""

    @abstractmethod
    def reached(self, i: int, steps: tuple[Array, Array], u: Array) -> Array:
        """The highest rank that the input can lead to."""

    @property
    def input_range(self) -> Array:
        """[2, input]."""
        return np.array([self.inputs.min(axis=0), self.inputs.max(axis=0)])

    def exported(self) -> tuple[dict[str, Array], dict[str, int]]:
        """The tables and the constants of its template."""
        return {}, {}

    def motion(self, i: int, x: Array, theta: Array) -> tuple[Array, Array]:
        """With no disturbance the next state is about drift + push u: [candidate, state, (input,) run]."""
        own = self.model.candidate_modes
        return np.einsum("hk,vhab,bk->vak", theta, own.A[i], x), np.einsum("hk,vhab->vabk", theta, own.B[i])

    def at(self, i: int, x: Array) -> Array:
        return self.here[i][tuple(self.cell_of(x))]

    def cell_of(self, x: Array) -> Array:
        """[state, run], in a bordered grid."""
        return self.grid.index(self.grid.place(INWARD * x))

    @cached_property
    def here(self) -> list[Array]:
        return [bordered(ranks) for ranks in self.ranks]

    @cached_property
    def following(self) -> list[Array]:
        return targets(self.ranks, self.model.possible)

    @cached_property
    def _highest(self) -> list[HighestRank]:
        return list(map(HighestRank, self.following))
