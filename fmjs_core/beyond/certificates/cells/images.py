"""Where an input takes a state, and a whole cell. The growth, the checks and the filter of the cells all ask this."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...plant.plant import Plant
from .grid import INWARD, Grid, HighestRank, bordered, targets
from .growth import Moves


@dataclass(frozen=True)
class Images(ABC):
    template: ClassVar[str]  # that says the same in the exports

    plant: Plant  # with the bounds of the cells
    grid: Grid
    ranks: Array  # [mode, *grid]
    inputs: Array  # [choice, input]
    periods: int  # of a move. With several, all modes share their ranks

    @abstractmethod
    def moves(self, among: Array | None) -> Moves:
        """What ranks are grown from, within the bounds and the cells `among`."""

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
        own = self.plant.candidate_modes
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
        return targets(self.ranks, self.plant.possible)

    @cached_property
    def _highest(self) -> list[HighestRank]:
        return list(map(HighestRank, self.following))
