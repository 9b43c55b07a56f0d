"""Cells that widen away from the target.

A move earns a rank only if it gains more than a cell. Near the target moves are short, so cells must be small there.
On a wide grid, equal cells of that size would be far too many.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fmjs_core.arrays import Array

from .grid import TICKS, Grid

NEARLY = 0.8  # of the cells that are wanted across the inner region: with as many, equal cells will do
SHARPEST = 0.5  # of the inner region: the least distance at which the cells begin to widen
SMALLEST = 2  # ticks of a cell


def graded(grid: Grid, core: Array, across: Array) -> Grid:
    """With about so many cells `across` [state] an inner region that reaches as far as `core` [state]."""
    even = replace(grid, edges=None)
    (thin,) = np.nonzero(cells_across(even, core) < NEARLY * across)
    edges = even.ticks().astype(np.int32)
    for k in thin:
        edges[k, : grid.shape[k] + 1] = _widening(grid.sides[:, k] / core[k], grid.shape[k], across[k])
    return replace(grid, edges=edges) if len(thin) else even


def cells_across(grid: Grid, core: Array) -> Array:
    """[state]: of the inner region."""
    places = grid.place(np.outer(core, [-1, 1]))
    return np.array([np.ptp(np.interp(own, edges, range(len(edges)))) for own, edges in zip(places, grid.edge_lists())])


def _widening(sides: Array, count: int, across: float) -> Array:
    """The edges along one state, in ticks. The `sides` are in inner regions.

    They are evenly spaced in arcsinh(x / knee). So the cells are equal up to the knee, and then grow with the distance.
    """

    def surplus(knee: float) -> float:
        return float(2 * count * np.arcsinh(1 / knee) / np.arcsinh(sides / knee).sum() - across)

    knee = (
        brentq(surplus, SHARPEST, 100 * sides.max()) if surplus(SHARPEST) > 0 > surplus(100 * sides.max()) else SHARPEST
    )
    below, above = np.arcsinh(sides / knee)
    shares = (knee * np.sinh(np.linspace(-below, above, count + 1)) + sides[0]) / sides.sum()
    return np.asarray(np.round((TICKS - SMALLEST) * count * shares) + SMALLEST * np.arange(count + 1))
