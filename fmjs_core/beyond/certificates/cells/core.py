"""A small set of cells around the target that keeps itself under a disturbance, and the ranks that lead to it."""

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...support.progress import report_stage
from .grid import OUT, Grid, HighestRank, targets
from .growth import Grown, Moves, ranked

SMALLEST, WIDER = 4.0, 1.3  # the radius of the first ball that is searched, in cells, and of each after the one before
ROOMY = 1.3  # a core is taken from a ball this much wider than the least that has one, so that ranks can grow from it
MOST_CELLS = 200_000  # of a ball
#: Ranks can stall in a narrow passage, which a wider core may hold. So unless they fill this share of the grid in some
#: mode, a few far wider ones are tried. Each must enlarge the region by a share that is worth the wider final set.
NEARLY_ALL, ATTEMPTS, FAR_WIDER, WORTHWHILE = 0.5, 3, 2.5, 0.2


def grown_from_a_core(grid: Grid, moves: Moves) -> Grown:
    """The best of a few attempts, each from a wider core."""
    centres = grid.state(grid.indices() + 0.5) / grid.half_width[:, None]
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
