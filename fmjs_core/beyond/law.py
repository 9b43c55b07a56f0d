"""A law that may guard wanted inputs, its form for the exporters, and what it takes to run one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fmjs_core.algorithms import law
from fmjs_core.algorithms.law import OneRun, RuleWeights, SingleRun, Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, EDGE
from fmjs_core.arrays import Array, apply, total
from fmjs_core.errors import PlantError

from .plant.plant import Plant

__all__ = ["CONTROLLER_EDGE", "EDGE", "Law", "OneRun", "Portable", "Runnable", "Step"]


class Law(law.Law):
    filters = False  # whether it has a `guard`
    numeric_memory = False  # whether a run remembers a number, which a block diagram must hold as a state
    holds_inputs = False  # whether a run may step outside its region for a while, under an input that brings it back

    def __init__(self, u_max: Array, u_min: Array | None = None) -> None:
        super().__init__(u_max)
        self.u_min = -u_max if u_min is None else u_min

    def saturate(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.u_min[:, None]), self.u_max[:, None])

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None) -> Step:
        """`step` for the inputs nearest to `wanted` [input, run] that keep the guarantee; None wants the law's own."""
        raise NotImplementedError

    def without_convergence(self) -> "Law":
        """A filter that keeps the region and the bounds, and otherwise leaves the wanted input alone."""
        raise PlantError("converge=False needs a filter on a fixed region. Use method='auto'.")

    def one_run(self) -> OneRun:
        """That of a law that filters takes a wanted input too."""
        return SingleRun(self._step_or_guard, self.start(1))

    def _step_or_guard(
        self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None = None
    ) -> Step:
        if wanted is None:
            return self.step(x, mode, theta, memory)
        return self.guard(x, mode, theta, memory, wanted[:, None])


@dataclass(frozen=True)
class Portable:
    """A law as constant tables, and templates of which the last defines `law`.

    The exporters add the argument checks, the memberships and the saturation.
    """

    templates: list[Path]  # without their endings, .c.in for C and .m.in for MATLAB
    rules: int  # the controller rules that it weighs
    tables: dict[str, Array]
    constants: dict[str, int | float]  # for the templates' placeholders
    first_memory: float | None = None  # what a run of a filter remembers at its start
    periods: int = 1  # for which it may hold an input, so that even without convergence a run needs its memory


@runtime_checkable
class Runnable(Protocol):
    """All that a controller and a simulation need of a `Design`."""

    @property
    def plant(self) -> Plant: ...
    @property
    def title(self) -> str: ...
    @property
    def guarantee(self) -> str: ...
    @property
    def solves_online(self) -> bool: ...

    def law(self) -> Law: ...
    def filter(self) -> Law: ...
    def contains(self, x: Any, mode: int) -> bool: ...
    def holds_start(self) -> bool: ...
    def levels(self, x: Array, mode: int) -> Array: ...
    def boundary(self, mode: int, points: int = ...) -> Array: ...
    def reach(self, rows: Array) -> Array: ...


class LinearLaw(Law):
    """u = gain x, where the gains [mode, controller rule, input, state] are blended by the controller's weights."""

    def __init__(self, plant: Plant, gain: Array, rule_weights: RuleWeights) -> None:
        super().__init__(plant.u_max, plant.u_min)
        self.gain, self.rule_weights = gain, rule_weights

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        always = np.ones(len(mode), bool)
        return self.within_bounds(self.unclipped(x, mode, self.rule_weights(x, theta)), always, ~always, memory)

    def unclipped(self, x: Array, mode: Array, weights: Array) -> Array:
        return total(weights[:, None] * apply(np.moveaxis(self.gain[mode], 0, -1), x))
