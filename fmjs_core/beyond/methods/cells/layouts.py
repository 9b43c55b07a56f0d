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
STALE = 2.0  # by which the gain of more substeps may have grown since it was last tried
#: How many cells a period moves the slowest state. Below these, single periods stall, are slow to rank, and may give a
#: smaller region than longer moves.
STALLING, SHORT, MIDDLING = 3.0, 4.5, 10.0
MOVE = {1: 16.0, 2: 16.0, 3: 9.0}  # the cells that a longer move is to reach, by the number of states


def chosen_layout(setting: Setting, focus: Array | None = None) -> Layout:
    """Refines whichever of the blocks' sides, the pieces and the substeps lowers the error most, at sampled places.

    Most of those are among the states `focus` [state, point], if there are any. The table may then take more work.
    """
    flow, grid, n = setting.flow, setting.grid, setting.flow.states
    held, centres = setting.periods > 1, _samples(grid, setting.inputs, focus)
    cell = grid.cell_at(centres[:n])
    most_work = MOST_WORK if focus is None else FOCUSED_WORK
    most_work /= 3 if n > 1 and math.prod(grid.shape) < FEW_CELLS else 1
    sides = [max(-(-count // FIRST_BLOCKS), 1) for count in grid.shape]
    layout = Layout(tuple(sides), (1,) * flow.inputs, _fewest_substeps(setting))

    def entries(layout: Layout) -> int:
        return int(np.prod(layout.blocks(grid)) * (len(setting.inputs) if held else np.prod(layout.pieces)))

    def affordable(layout: Layout) -> bool:
        most = 4 * MOST_ENTRIES if held else MOST_ENTRIES  # a table of moves is not exported
        work = entries(layout) * flow.modes * layout.substeps
        return entries(layout) <= min(most, 16 * math.prod(grid.shape)) and work <= most_work

    def scores(layouts: list[Layout]) -> list[float]:
        """Of layouts with the same substeps."""
        pieces = np.repeat(np.ptp(setting.span(), axis=0)[:, None], SAMPLES, axis=1)
        radii = np.hstack([np.vstack([(cell.T * each.sides).T, (pieces.T / each.pieces).T]) for each in layouts]) / 2
        radii[n:] *= not held
        count(setting.work_of(radii.shape[1], layouts[0].substeps))
        radius = setting.enclosed(np.tile(centres, len(layouts)), radii, layouts[0].substeps).radius
        excess = (radius.reshape(n, -1, len(layouts), SAMPLES) - least[:, :, None]) / cell[:, None, None]
        each = np.log1p(np.fmin(np.maximum(excess, 0), HOPELESS)).mean(axis=0).swapaxes(0, 1)
        return list(each[:, can_be_enclosed].sum(axis=1) / max(can_be_enclosed.sum(), 1))

    # No layout removes what the disturbances, the errors and the modes leave open.
    least = setting.enclosed(centres, 0 * centres, min(max(8 * layout.substeps, 64), MOST_SUBSTEPS)).radius
    can_be_enclosed = np.isfinite(least).all(axis=0)
    now, by_substeps = scores([layout])[0], np.inf  # the second is what doubling them gained when it was last tried
    while True:
        finer = [each for each in _refinements(layout, held) if affordable(each)]
        found = dict(zip(finer, scores(finer))) if finer else {}
        longer, gain = layout._replace(substeps=2 * layout.substeps), now - min(found.values(), default=now)
        may_be_best = gain < max(STALE * by_substeps, 3 * WORTHWHILE)
        if flow.flows.any() and may_be_best and longer.substeps <= MOST_SUBSTEPS and affordable(longer):
            found[longer] = scores([longer])[0]
            by_substeps = now - found[longer]
        best = min(found, key=found.__getitem__, default=layout)
        # While most errors are beyond all hope, no one refinement shows a gain.
        if not found or (found[best] > now - WORTHWHILE and now < 0.9 * np.log1p(HOPELESS)):
            return layout
        layout = best if found[best] <= now - WORTHWHILE else min(found, key=lambda each: _coarseness(each, grid))
        now = found[layout]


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
