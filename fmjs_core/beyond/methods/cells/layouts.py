"""The choice of a table's blocks and substeps, and of the periods in a move. Any choice gives a sound table."""

import math

import numpy as np

from fmjs_core.arrays import Array

from ...plant.equations.flow import Flow
from ...support.budget import count
from .flow_table import Layout, Setting
from .grid import Grid

MOST_ENTRIES, MOST_SUBSTEPS, MOST_PERIODS = 2**15, 2**12, 2**14  # the first is per mode
MOST_WORK = 2.5e6  # entries times modes times substeps, which is a few seconds
FOCUSED_WORK = 6e6
FEW_CELLS = 150_000  # a grid with fewer is meant to be quick, and gets a third of the work
SAMPLES, FIRST_BLOCKS = 96, 8
#: An image is about a cell too large whatever the table does. So a refinement must gain this share of a cell.
WORTHWHILE, HOPELESS = 0.01, 12.0
#: It must gain more, up to the first of these, if the table takes more work than the second, by the number of states.
MOST_ASKED, CHEAP = 0.06, {1: 12.0, 2: 38.0, 3: 660.0}
OF_A_MOVE = 0.01  # an error matters less in a long move: its unit grows by this share of that, up to two cells
ROUGH = 0.1  # with a higher score, a dear table is refined in one way at a time, and for any worthwhile gain
NEARLY = 0.6  # of the best gain
STALE = 2.0  # by which the gain of more substeps may have grown since it was last tried
#: How many cells a period moves the slowest state. Below these, single periods stall, are slow to rank, and may give a
#: smaller region than longer moves.
STALLING, SHORT, MIDDLING = 3.0, 4.5, 10.0
MOVE = {1: 16.0, 2: 16.0, 3: 9.0}  # the cells that a longer move is to reach, by the number of states


def chosen_layout(setting: Setting, focus: Array | None = None, first: Layout | None = None) -> Layout:
    """Refines whichever of the blocks' sides, the pieces and the substeps lower the error most, at sampled places.

    Most of those are among the states `focus` [state, point], if there are any. The table may then take more work.
    """
    search = _Search(setting, focus)
    sides = tuple(max(-(-count // FIRST_BLOCKS), 1) for count in setting.grid.shape)
    layout = first or Layout(sides, (1,) * setting.flow.inputs, _fewest_substeps(setting))
    while (finer := search.refined(layout)) != layout:
        layout = finer
    return layout


class _Search:
    """A layout's score is the mean logarithm of 1 plus its error, in cells."""

    def __init__(self, setting: Setting, focus: Array | None) -> None:
        grid, n = setting.grid, setting.flow.states
        self._setting, self._held, self._centres = setting, setting.periods > 1, _samples(grid, setting.inputs, focus)
        self._cell = grid.cell_at(self._centres[:n])
        self._most_work = MOST_WORK if focus is None else FOCUSED_WORK
        is_a_trial = n > 1 and math.prod(grid.shape) < FEW_CELLS
        self._most_work /= 3 if is_a_trial else 1
        self._cheap, self._most_in_haste = CHEAP[n], 0 if focus is not None else np.inf if is_a_trial else ROUGH
        # No layout removes what the disturbances, the errors and the modes leave open.
        substeps = min(max(8 * _fewest_substeps(setting), 32), MOST_SUBSTEPS)
        count(setting.work_of(SAMPLES, substeps))
        at_points = setting.enclosed(self._centres, 0 * self._centres, substeps)
        self._least, self._can_be_enclosed = at_points.radius, np.isfinite(at_points.radius).all(axis=0)
        moves = np.abs(at_points.centre - self._centres[:n, None]) / self._cell[:, None]
        self._unit = self._cell[:, None] * (1 + np.fmin(OF_A_MOVE * moves, 1))
        self._by_substeps = np.inf  # what doubling them gained, when that was last tried

    def refined(self, layout: Layout) -> Layout:
        """By each refinement that gains nearly as much as the best. It is the same if none is worthwhile."""
        finer = [each for each in _refinements(layout, self._held) if self._is_affordable(each)]
        now, *scores = self._scores([layout, *finer])
        gains = {each: now - score for each, score in zip(finer, scores)}
        dearness = max(1, self._work_of(layout) / self._cheap)
        needs_care = dearness > 1 and now > self._most_in_haste
        worthwhile = WORTHWHILE if needs_care else min(WORTHWHILE * dearness, MOST_ASKED)
        longer = layout._replace(substeps=2 * layout.substeps)
        may_be_best = needs_care or max(gains.values(), default=0) < max(STALE * self._by_substeps, 3 * worthwhile)
        if self._setting.flow.flows.any() and may_be_best and self._is_affordable(longer):
            gains[longer] = self._by_substeps = now - self._scores([longer])[0]

        if (best := max(gains.values(), default=0)) < worthwhile:
            # While most errors are beyond all hope, no one refinement shows a gain.
            is_hopeless = gains and now >= 0.9 * np.log1p(HOPELESS)
            return min(gains, key=lambda each: _coarseness(each, self._setting.grid)) if is_hopeless else layout
        if needs_care:
            return max(gains, key=gains.__getitem__)
        found = layout
        for each in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[each] >= max(NEARLY * best, 4 * worthwhile) or found == layout:
                found = both if self._is_affordable(both := _finer_of(found, each)) else found
        return found

    def _entries(self, layout: Layout) -> int:
        pieces = len(self._setting.inputs) if self._held else math.prod(layout.pieces)
        return math.prod(layout.blocks(self._setting.grid)) * pieces

    def _work_of(self, layout: Layout) -> float:
        return self._setting.work_of(self._entries(layout), layout.substeps)

    def _is_affordable(self, layout: Layout) -> bool:
        most = 4 * MOST_ENTRIES if self._held else MOST_ENTRIES  # a table of moves is not exported
        entries, cells = self._entries(layout), math.prod(self._setting.grid.shape)
        work = entries * self._setting.flow.modes * layout.substeps
        return entries <= min(most, 16 * cells) and work <= self._most_work and layout.substeps <= MOST_SUBSTEPS

    def _scores(self, layouts: list[Layout]) -> list[float]:
        """Of layouts with the same substeps."""
        setting, n = self._setting, len(self._cell)
        pieces = np.repeat(np.ptp(setting.span(), axis=0)[:, None], SAMPLES, axis=1)
        radii = np.hstack([np.vstack([(self._cell.T * each.sides).T, (pieces.T / each.pieces).T]) for each in layouts])
        radii[n:] *= not self._held
        count(setting.work_of(radii.shape[1], layouts[0].substeps))
        radius = setting.enclosed(np.tile(self._centres, len(layouts)), radii / 2, layouts[0].substeps).radius
        excess = (radius.reshape(n, -1, len(layouts), SAMPLES) - self._least[:, :, None]) / self._unit[:, :, None]
        each = np.log1p(np.fmin(np.maximum(excess, 0), HOPELESS)).mean(axis=0).swapaxes(0, 1)
        return list(each[:, self._can_be_enclosed].sum(axis=1) / max(self._can_be_enclosed.sum(), 1))


def _finer_of(first: Layout, second: Layout) -> Layout:
    sides, pieces = tuple(map(min, first.sides, second.sides)), tuple(map(max, first.pieces, second.pieces))
    return Layout(sides, pieces, max(first.substeps, second.substeps))


def periods_of_a_move(flow: Flow, grid: Grid, inputs: Array, short: float) -> int:
    """A rank needs a move that is several cells long, in the slowest mode. It is 1 unless a period is `short`."""
    if not flow.flows.all():
        return 1
    x, n = _samples(grid, inputs)[: flow.states], flow.states
    ends = np.array([inputs.min(axis=0), inputs.max(axis=0)])
    speeds = []
    for i, point in enumerate(flow.points[..., 0].T):
        variables = [np.vstack([x, np.repeat(np.pad(u, (0, len(flow.w_max)))[:, None], SAMPLES, axis=1)]) for u in ends]
        with np.errstate(all="ignore"):
            rates = [flow.rates(each + point[:, None], np.full(SAMPLES, i)) for each in variables]
        speeds.append(np.median(np.nan_to_num(np.abs(rates)).max(axis=0) / grid.cell_at(x), axis=1))
    slowest = float(np.exp(np.log(np.maximum(speeds, 1e-12)).mean(axis=1)).min())
    return 1 if slowest >= short else int(min(np.ceil(MOVE[n] / slowest), MOST_PERIODS))


def _refinements(layout: Layout, held: bool) -> list[Layout]:
    def changed(values: tuple[int, ...], k: int, value: int) -> tuple[int, ...]:
        return (*values[:k], value, *values[k + 1 :])

    sides, pieces = layout.sides, layout.pieces
    finer = [layout._replace(sides=changed(sides, k, -(-side // 2))) for k, side in enumerate(sides) if side > 1]
    return finer + [layout._replace(pieces=changed(pieces, k, 2 * each)) for k, each in enumerate(pieces) if not held]


def _coarseness(layout: Layout, grid: Grid) -> float:
    """Least where all divisions are alike."""
    return float(sum(1 / np.array([*layout.blocks(grid), *(4 * np.array(layout.pieces)), layout.substeps])))


def _fewest_substeps(setting: Setting) -> int:
    """The Picard step needs a substep that is short beside the plant's fastest motion at its target."""
    needed = 4 * setting.periods * setting.flow.fastest_rate()
    return int(min(2 ** np.ceil(np.log2(max(needed, 2))), MOST_SUBSTEPS))


def _samples(grid: Grid, inputs: Array, focus: Array | None = None) -> Array:
    """[state and input, sample], more of them near the target."""
    rng = np.random.default_rng(0)
    even = rng.random((len(grid.shape), SAMPLES)) * np.array(grid.shape)[:, None]
    x = grid.state(np.array([np.interp(own, range(len(edges)), edges) for own, edges in zip(even, grid.edge_lists())]))
    x, u = x * rng.random(SAMPLES) ** 0.25, inputs[rng.integers(len(inputs), size=SAMPLES)].T
    if focus is not None:
        x[:, SAMPLES // 4 :] = rng.choice(focus, SAMPLES - SAMPLES // 4, axis=1)
    return np.vstack([x, u])
