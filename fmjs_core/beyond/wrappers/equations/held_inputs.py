"""Moves of several periods, for modes that rest apart. The mode may jump while an input is being held.

A mode's ranks are for moves in that mode alone. So each of its moves must also be safe if the modes take turns in any
way: it must keep the bounds, and end in the common cells. After a jump the next mode's filter goes on holding the
input, which is why all modes have the same inputs and moves of the same length.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...methods.cells.by_the_table import ONE_FOR_ALL, ByTheTable, table_boxes
from ...methods.cells.certificate import CellCertificate
from ...methods.cells.check import table_images
from ...methods.cells.flow_table import Layout
from ...methods.cells.grid import OUT, PAD, ROUNDING, Boxes, Grid, HighestRank, Moves, bordered
from ...methods.cells.growth import kept
from ...methods.cells.sizing import inputs_reaching
from ...plant.equations.plant import EquationPlant


def with_the_same_moves(alone: list[CellCertificate], grids: list[Grid], holding: Array) -> list[CellCertificate]:
    """With no cells yet. `holding` [mode, input] is where each design's inputs count from."""
    reach = np.vstack([design.inputs + own for design, own in zip(alone, holding)])
    middle, periods = holding.mean(axis=0), max(design.periods for design in alone)
    inputs = middle + inputs_reaching(middle - reach.min(axis=0), reach.max(axis=0) - middle, len(grids[0].shape))
    return [
        design.on(
            grid, inputs=np.clip(inputs - own, design.images.model.u_min, design.images.model.u_max), periods=periods
        )
        for design, grid, own in zip(alone, grids, holding)
    ]


class AnyMode:
    """Where each stored input takes each cell in a move, whichever modes act. The designs are on their common grid."""

    def __init__(self, plant: EquationPlant, designs: list[CellCertificate]) -> None:
        self._designs, self._holding, self._grid = designs, plant.holding_input, designs[0].grid
        layouts = np.array([np.asarray(design.layouts)[1] for design in designs])
        finest = np.r_[layouts[:, : plant.states].min(axis=0), layouts[:, plant.states :].max(axis=0)]
        setting = cast(ByTheTable, designs[0].images).setting(designs[0].periods)
        self._table = replace(setting, flow=plant.derivation.any_mode).table(Layout.stored(finest, plant.states))

    @property
    def stride(self) -> Array:
        """[state]: the furthest that one period of a move goes."""
        return self._table.stride

    def safe_part(self, cells: Array) -> Array:
        """The most of these cells [*grid] from which some move ends in that part again."""
        choices = len(self._designs[0].inputs)
        moves = Moves(cells.ravel(), np.ones((1, 1), bool), self._boxes, choices, roughly=lambda _: iter(()))
        return kept(self._grid, moves, cells.ravel())[0].reshape(cells.shape)

    def ending_in(self, common: Array, moves: Moves) -> Moves:
        """Those of one mode's moves that end in the `common` cells in any mode. The others lead beyond the grid."""
        outside = HighestRank(bordered(np.where(common, 0, OUT).astype(np.uint16)))

        def boxes_of(i: int, cells: Array) -> Boxes:
            own, in_any_mode = moves.boxes_of(i, cells), self._boxes(i, cells)

            def boxes(which: Array, choice: Array) -> tuple[Array, Array]:
                low, high = own(which, choice)
                return np.where(outside(*in_any_mode(which, choice)), 0, low), high

            return boxes

        return moves._replace(boxes_of=boxes_of)

    def checks(self) -> list[Check]:
        return [
            Check("all modes have the same inputs", [""], np.array([1 - load for load in self._misalignments()])),
            Check("a held input is safe if the mode jumps", [""], np.array(list(map(self._margin, self._designs)))),
        ]

    def _boxes(self, _: int, cells: Array) -> Boxes:
        return table_boxes(self._table, ONE_FOR_ALL, cells)

    def _margin(self, design: CellCertificate) -> float:
        """By the verifier's arithmetic. An inner design never holds an input, so its cells need no move."""
        ranks, has_inner = design.ranks[0], design.inner is not None
        (cells,) = np.nonzero(((ranks >= has_inner) & (ranks < OUT)).ravel())
        images = table_images(self._table, ONE_FOR_ALL, cells, design.choice[0].ravel()[cells])
        return 1.0 if (HighestRank(bordered(ranks))(*images) < OUT).all() else -1.0

    def _misalignments(self) -> list[float]:
        """Below 1, a mode's inputs are in the table's, and move no image by more than the verifier has to spare."""
        inputs = np.array([design.inputs for design in self._designs]) + self._holding[:, None]
        rounding = 4 * np.spacing(np.abs(inputs).max(axis=(0, 1)) + np.abs(self._holding).max(axis=0))
        gaps = (np.abs(inputs - inputs[0]).max(axis=1) + rounding) / self._table.piece_width
        slopes = np.abs(self._table.maps[..., len(self._grid.shape) : -2]).max(axis=(0, 1))
        return [max(gap.max() / PAD, (slopes @ gap).max() / ROUNDING) for gap in gaps]
