"""A law that may guard wanted inputs, its state, its form for the exporters, and what it takes to run one.

A law itself never changes. What its runs remember is its state: `start` gives the first, and each `step` a new one.
That is an array with an entry for each run, or a named tuple of such. A law that wraps another nests that one's state.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np

from fmjs_core.algorithms import law
from fmjs_core.algorithms.law import RuleWeights, Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, EDGE
from fmjs_core.arrays import Array, apply, mode_last, total
from fmjs_core.errors import OutsideRegionError, PlantError

from ..models.model import Model
from ..plant.bounded import BoundedSystem
from .leeway import FilterMargin

__all__ = ["CONTROLLER_EDGE", "EDGE", "Law", "Portable", "Step"]


State = TypeVar("State")
#: Of a step. Only "ok" has a guarantee. The last means that the stated errors cannot explain an observer's outputs.
Status = Literal["ok", "outside", "unexplained"]


class StateEstimate(NamedTuple):
    """Of the state at the last sample. Both are [run, state]."""

    x: Array
    error: Array  # the most that it can be off by


def of_runs(state: State, runs: Any) -> State:
    """That of some of the runs."""
    if isinstance(state, tuple):
        return type(state)(*(of_runs(part, runs) for part in state))
    return cast(State, cast(Array, state)[runs])


def with_runs(state: State, runs: Any, theirs: State) -> State:
    """A copy in which some of the runs have another."""
    if isinstance(state, tuple) and isinstance(theirs, tuple):
        return type(state)(*(with_runs(part, runs, other) for part, other in zip(state, theirs)))
    (changed := np.array(state))[runs] = theirs
    return cast(State, changed)


def of_the_single_run(state: Any) -> Any:
    """An object that a stepper keeps as it is, and a batch of one run in an array."""
    return state[0] if isinstance(state, np.ndarray) else state


def status_of(one_run: Step) -> Status:
    return "ok" if one_run.inside[0] else "outside"


class Stepper(NamedTuple):
    """A law for a single run, which may be far quicker than a batch of one."""

    first: Any  # its first state; None if it remembers nothing
    #: (x, mode, theta, state, wanted) -> the best input that it has, its status, and the next state.
    step: Callable[[Array, int, Array | None, Any, Array | None], tuple[Array, Status, Any]]


class Law(law.Law):
    """A control law for many runs at once. The last axis of each state and input is the run.

    Give `step`, and `start` if a run remembers anything. A filter gives `guard` in place of `step`.

    Parameters
    ----------
    u_max, u_min : ndarray, shape (inputs,)
    """

    filters = False  # whether it has a `guard`
    numeric_memory = False  # whether a run remembers numbers, which a block diagram must hold: see `packed`
    holds_inputs = False  # whether a run may step outside its region for a while, under an input that brings it back

    def __init__(self, u_max: Array, u_min: Array | None = None) -> None:
        super().__init__(u_max)
        self.u_min = -u_max if u_min is None else u_min

    def saturate(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.u_min[:, None]), self.u_max[:, None])

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        return self.guard(x, mode, theta, memory, None) if self.filters else super().step(x, mode, theta, memory)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None) -> Step:
        """`step` for the inputs nearest to `wanted` [input, run] that keep the guarantee; None wants the law's own."""
        raise NotImplementedError

    def without_convergence(self) -> "Law":
        """A filter that keeps the region and the bounds, and otherwise leaves the wanted input alone."""
        raise PlantError("converge=False needs a filter on a fixed region. Use method='auto'.")

    def heeding(
        self, heeds: Array, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None
    ) -> Step:
        """`guard` for the runs that it `heeds`, and `step` for the others."""
        if wanted is None or not heeds.any():
            return self.step(x, mode, theta, memory)
        if heeds.all():
            return self.guard(x, mode, theta, memory, wanted)
        own, asked = self.step(x, mode, theta, memory), self.guard(x, mode, theta, memory, wanted)
        names = ("u", "inside", "solved", "clipped")
        chosen = {name: np.where(heeds, getattr(asked, name), getattr(own, name)) for name in names}
        return replace(own, **chosen, memory=with_runs(own.memory, heeds, of_runs(asked.memory, heeds)))

    def margin(self) -> FilterMargin | None:
        """Of a filter, if that is known."""
        return None

    def as_a_block(self) -> "Law":
        """For a block diagram, which may evaluate it several times at one sample."""
        return self

    # What a law needs if it is not given the state.

    def starting_from(self, estimates: Array) -> "Law":
        """With these first estimates, [run or 1, state]."""
        return self

    def believed(self, x: Array, state: Any) -> Array:
        """What it takes the states to be, if it is given x at its next step."""
        return x

    def estimate(self, state: Any) -> StateEstimate | None:
        return None

    def after_a_missed_sample(self, state: Any) -> Any:
        """Its state, if that sample has cost the run its guarantee. Otherwise None."""
        return None

    # What a run needs on a plant that differs from its model. See `restarts`.

    @property
    def remembers(self) -> bool:
        return self.filters or type(self).start is not law.Law.start

    @property
    def pull(self) -> float:
        """About the factor by which its schedule falls in a step; 1 if it has none."""
        return 1.0

    def resumed(self, state: Any) -> Any:
        """With the schedule, but without what served only the states that could follow the last step."""
        return state

    def restarts(self, state: Any) -> int:
        """Of the single run of a `stepper`."""
        return 0

    def refusal(self, x: Array, mode: int, state: Any) -> OutsideRegionError | None:
        """Why the step of a `stepper` that led to this state was not ok, if the region does not tell."""
        return None

    def packed(self, state: Any) -> Array:
        """A `numeric_memory` as the exports and a block diagram hold it."""
        return np.asarray(state)

    def unpacked(self, memory: Array) -> Any:
        """The reverse, whatever the numbers are."""
        return memory

    def stepper(self) -> Stepper:
        def step(
            x: Array, mode: int, theta: Array | None, state: Any, wanted: Array | None
        ) -> tuple[Array, Status, Any]:
            one = x[:, None], np.array([mode]), theta, state
            found = self.step(*one) if wanted is None else self.guard(*one, wanted[:, None])
            return found.u[:, 0], status_of(found), found.memory

        return Stepper(self.start(1), step)


class WrappedLaw(Law):
    """A law that holds another, and leaves to that whatever it does not change.

    Give `guard`, which serves for `step` too. It is called with ``wanted=None`` for a step of the built-in input.

    Parameters
    ----------
    inner : Law
    """

    def __init__(self, inner: Law) -> None:
        super().__init__(inner.u_max, inner.u_min)
        self.inner = inner
        self.filters, self.numeric_memory, self.holds_inputs = inner.filters, inner.numeric_memory, inner.holds_inputs

    @property
    def remembers(self) -> bool:
        return self.inner.remembers

    @property
    def pull(self) -> float:
        return self.inner.pull

    def start(self, runs: int) -> Any:
        return self.inner.start(runs)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Any, wanted: Array | None) -> Step:
        """That of the inner law."""
        if wanted is None:
            return self.inner.step(x, mode, theta, memory)
        return self.inner.guard(x, mode, theta, memory, wanted)

    def without_convergence(self) -> Law:
        return self.around(self.inner.without_convergence())

    def around(self, inner: Law) -> Self:
        """The same, around another law."""
        law = copy(self)
        law.inner = inner
        return law

    def as_a_block(self) -> Law:
        return self.around(self.inner.as_a_block())

    def starting_from(self, estimates: Array) -> Law:
        return self.around(self.inner.starting_from(estimates))

    def inner_state(self, state: Any) -> Any:
        """Give this if you give `start`, for a state that holds that of the inner law."""
        return state

    def believed(self, x: Array, state: Any) -> Array:
        return self.inner.believed(x, self.inner_state(state))

    def estimate(self, state: Any) -> StateEstimate | None:
        return self.inner.estimate(self.inner_state(state))

    def after_a_missed_sample(self, state: Any) -> Any:
        inner = self.inner.after_a_missed_sample(self.inner_state(state))
        return None if inner is None else self.with_inner_state(state, inner)

    def with_inner_state(self, state: Any, inner: Any) -> Any:
        """The reverse of `inner_state`."""
        return inner

    def resumed(self, state: Any) -> Any:
        return self.with_inner_state(state, self.inner.resumed(self.inner_state(state)))

    def restarts(self, state: Any) -> int:
        return self.inner.restarts(self.inner_state(state))

    def refusal(self, x: Array, mode: int, state: Any) -> OutsideRegionError | None:
        return self.inner.refusal(x, mode, self.inner_state(state))

    def packed(self, state: Any) -> Array:
        return self.inner.packed(state)

    def unpacked(self, memory: Array) -> Any:
        return self.inner.unpacked(memory)


def widest_inputs(model: BoundedSystem) -> tuple[Array, Array]:
    """A law's u_max and u_min: the most and the least that any mode's input may be."""
    low, high = model.input_ranges
    return high.max(axis=0), low.min(axis=0)


@dataclass(frozen=True)
class Portable:
    """A law as constant tables, and templates of which the last defines `law`.

    The exporters add the argument checks, the memberships and the saturation.

    Attributes
    ----------
    templates : list of Path
        Without their endings, which are .c.j2 for C and .m.j2 for MATLAB.
    rules : int
        The controller rules that it weighs.
    tables : dict of ndarray
    constants : dict of numbers
        For the templates' placeholders.
    """

    templates: list[Path]
    rules: int
    tables: dict[str, Array]
    constants: dict[str, int | float]
    first_memory: float | None = None  # what a run of a filter remembers at its start
    periods: int = 1  # for which it may hold an input, so that even without convergence a run needs its memory
    held: float | None = None  # the place in its memory from which on the digits are those of a held input
    never_spent: float | None = None  # the memory of a run without convergence, if that needs one
    #: Tables of 16 bits with long runs of equal entries. In C each is packed, and read by NAME_at(its flat index).
    packed: tuple[str, ...] = ()


class LinearLaw(Law):
    """u = gain x, where the gains [mode, controller rule, input, state] are blended by the controller's weights."""

    def __init__(self, model: Model, gain: Array, rule_weights: RuleWeights) -> None:
        super().__init__(*widest_inputs(model))
        self._by_run, self.rule_weights = mode_last(gain), rule_weights

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        always = np.ones(len(mode), bool)
        return self.within_bounds(self.unclipped(x, mode, self.rule_weights(x, theta)), always, ~always, memory)

    def unclipped(self, x: Array, mode: Array, weights: Array) -> Array:
        return total(weights[:, None] * apply(self._by_run.take(mode, -1), x))
