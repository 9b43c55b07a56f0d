"""Where the next state can be. What a controller remembers is about one run, and says nothing of any other state.

So a controller keeps a box around every state that can follow its last step, and `restarts` outside it.
"""

from abc import ABC, abstractmethod
from operator import mul
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array

from ..models.model import Model
from ..plant.equations.terms import side_by_side
from .law import Portable

#: The box is wider by this share of the region's size, so that slight noise does not keep restarting a run.
SLACK = 1e-3


class Box(NamedTuple):
    """In plain floats, since at this size NumPy's overhead would exceed the arithmetic."""

    centre: list[float]
    radius: list[float]

    def holds(self, x: list[float]) -> bool:
        for value, centre, radius in zip(x, self.centre, self.radius):  # noqa: SIM110, which is slower
            if not abs(value - centre) <= radius:
                return False
        return True


class Successors(ABC):
    @abstractmethod
    def __call__(self, x: list[float], mode: int, u: list[float], state: Any) -> Box:
        """After a step that applied u, and left the law in this state."""

    def portable(self) -> Portable:
        """A template that defines `successors`, to follow those of the law."""
        raise NotImplementedError

    def of_each_part(self) -> list["Successors"]:
        """For the `parts` of its certificate."""
        return [self]


class AnyRule(Successors):
    """Each entry of a step lies among those of `steps` [mode, any, state, state and input], and a push is added.

    `size` [state] is that of the region.
    """

    @staticmethod
    def of(model: Model, size: Array) -> "AnyRule":
        """Under any blend of the rules, any candidate mode and any disturbance."""
        own = model.candidate_modes
        steps = side_by_side(np.concatenate([own.A, own.B], axis=4))
        return AnyRule(steps, (np.abs(own.E) @ own.w_max).max(axis=(1, 2)), size)

    def __init__(self, steps: Array, pushed: Array, size: Array) -> None:
        self._middle = (steps.max(axis=1) + steps.min(axis=1)) / 2  # [mode, state, state and input]
        self._spread = np.dstack([np.ptp(steps, axis=1) / 2, pushed + SLACK * size])  # times their sizes, and 1
        self._rows = list(zip(self._middle.tolist(), self._spread.tolist()))

    def __call__(self, x: list[float], mode: int, u: list[float], state: Any) -> Box:
        point, (middle, spread) = x + u, self._rows[mode]
        sizes = [*map(abs, point), 1.0]
        return Box([sum(map(mul, row, point)) for row in middle], [sum(map(mul, row, sizes)) for row in spread])

    def portable(self) -> Portable:
        tables = {"next_middle": self._middle, "next_spread": self._spread}
        return Portable([Path(__file__).with_name("successors")], 1, tables, {})
