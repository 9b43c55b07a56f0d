"""About where a flow's table takes every cell. It only tells the growth which exact images to look at.

A map is affine on its block, so its terms are spread over the cells along one state after another. That takes a tenth
of the time of looking each cell up.
"""

import math
from collections.abc import Iterator

import numpy as np

from fmjs_core.arrays import Array

from .flow_table import FlowTable
from .grid import SLAB, RoughImages, around_all


def rough_images(table: FlowTable, modes: Array) -> Iterator[RoughImages]:
    """Around those in any of the table's `modes`."""
    grid, (pieces, places), n = table.setting.grid, table.stored, len(table.blocks)
    firsts = [np.arange(0, count, side) for count, side in zip(grid.shape, table.layout.sides)]  # of each block
    edges = [grid.edges_along(k).astype(np.float32) for k in range(n)]
    middles = np.ix_(*((own[1:] + own[:-1]) / 2 for own in edges))
    radii = np.ix_(*(np.maximum.reduceat(np.diff(own) / 2, first) for own, first in zip(edges, firsts)))
    blocks = [np.arange(count) // side for count, side in zip(grid.shape, table.layout.sides)]  # of each cell

    def spread(terms: Array, k: int, cells: slice = slice(None)) -> Array:
        """[middle and radius and slope, state, *blocks], with the cells along the state k in place of its blocks."""
        terms = terms.take(blocks[k][cells], axis=2 + k)
        terms[-1] *= middles[k][cells]
        terms[0] += terms[-1]
        return terms[:-1]

    def along_all_but_the_first(mode: int, piece: int, place: Array) -> Array:
        maps = np.moveaxis(table.maps[mode, piece :: table.pieces].reshape(*table.blocks, n, -1), (-1, -2), (0, 1))
        radius = maps[-1] + sum(np.abs(slope) * own for slope, own in zip(maps, radii))
        middle = maps[-2] + np.tensordot(place.astype(np.float32), maps[n:-2], 1)
        terms = np.array([np.where(radius < max(grid.shape), middle, np.nan), radius, *maps[:n]])
        for k in range(n - 1, 0, -1):
            terms = spread(terms, k)
        return terms

    row = math.prod(grid.shape[1:])
    for choice, (piece, place) in enumerate(zip(pieces.tolist(), places.T)):
        by_mode = [along_all_but_the_first(mode, piece, place) for mode in modes.tolist()]
        for first in range(0, grid.shape[0], step := max(SLAB // row, 1)):
            last = min(first + step, grid.shape[0])
            images = [spread(terms, 0, slice(first, last)).reshape(2, n, -1) for terms in by_mode]
            yield RoughImages(slice(first * row, last * row), choice, *around_all([(own[0], own[1]) for own in images]))
