"""The plant's weights over the cells, from the proved enclosures of its memberships."""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ...formulas.intervals import Interval
from ...formulas.tree import Steps, states_in
from ...models.blend import weights_over
from ...models.model import Model
from ...plant.memberships import Memberships
from .grid import PAD, Grid

OF_AN_OPERATION = 0.02  # its work
MAX_BLOCKS = 16_384  # memberships of several states are enclosed on blocks of cells, since that is the slow part


class Weights(NamedTuple):
    """Enclosures per block of cells. Without memberships there are none, and each rule is taken in turn."""

    theta: Interval  # [rule, block]
    total: Interval  # of their sum, [block]
    block: Array  # of each cell, flat


def cell_weights(model: Model, grid: Grid) -> Weights | None:
    if model.memberships is None or model.memberships.expressions is None:
        return None
    trees = tuple(expression.tree for expression in model.memberships.expressions)
    key = trees, grid.key
    if (found := _last.get(key)) is None:
        found = _enclosed(model.memberships, set().union(*map(states_in, trees)), grid)
        _last.clear()
        _last[key] = found
    return found


def work_of_the_weights(model: Model, grid: Grid) -> float:
    """Arb encloses each operation once for each range along a state."""
    if model.memberships is None or model.memberships.expressions is None:
        return 0.0
    steps = Steps([expression.tree for expression in model.memberships.expressions]).steps
    return OF_AN_OPERATION * len(steps) * max(grid.shape)


#: The growth and each verification ask for the same weights, and near a removable singularity they take seconds.
_last: dict[object, Weights] = {}


def _enclosed(memberships: Memberships, used: set[int], grid: Grid) -> Weights:
    cells = np.prod([grid.shape[k] for k in used])
    side = int(np.ceil((cells / MAX_BLOCKS) ** (1 / max(len(used), 1)))) or 1
    sides = np.array([side if k in used else count for k, count in enumerate(grid.shape)])[:, None]
    blocks = tuple(-(-np.array(grid.shape) // sides[:, 0]))
    first = np.indices(blocks).reshape(len(blocks), -1) * sides
    last = np.minimum(first + sides, np.array(grid.shape)[:, None])
    low, high = grid.state(grid.edge(first) - 2 * PAD), grid.state(grid.edge(last) + 2 * PAD)
    theta, total = weights_over(memberships, low, high)
    return Weights(theta, total, np.ravel_multi_index(tuple(grid.indices() // sides), blocks))
