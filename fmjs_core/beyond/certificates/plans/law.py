"""A law that follows a plan from a start that another law's region misses, and then hands over to that law."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError, OutsideRegionError, PlantError

from ...law import Law, Stepper, of_runs, with_runs
from ...successors import Box, Successors
from .plan import Plan

FRESH, HANDED_OVER = 0, -1  # in place of a period

#: The plan for a start, or None. It may raise `NoPlanError` to say why there is none.
Finder = Callable[[Array], Plan | None]


class OnAPlan(NamedTuple):
    """The state of a `PlanLaw`."""

    inner: Any
    plan: Any
    period: Any  # the next one of that plan


class PlanLaw(Law):
    """On a plan it ignores the wanted input. A run that leaves its tube is outside, and is left to the inner law."""

    filters = numeric_memory = holds_inputs = True

    def __init__(self, inner: Law, find: Finder, kept: tuple[Plan, ...] | None) -> None:
        """`kept` are all the plans that it can find, if that is known."""
        super().__init__(inner.u_max, inner.u_min)
        self.inner, self._find, self._kept = inner, find, kept

    def without_convergence(self) -> Law:
        return PlanLaw(self.inner.without_convergence(), self._find, self._kept)

    def start(self, runs: int) -> OnAPlan:
        return OnAPlan(self.inner.start(runs), np.full(runs, None), np.full(runs, FRESH))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: OnAPlan, wanted: Array | None) -> Step:
        own = self.inner.guard(x, mode, theta, memory.inner, wanted)
        u, inside, plans, periods = own.u.copy(), own.inside.copy(), memory.plan.copy(), memory.period.copy()
        for run in np.flatnonzero((periods == FRESH) & ~inside):
            with suppress(NoPlanError):
                plans[run] = self._find(x[:, run])
        follows = np.zeros(len(mode), bool)
        for run in np.flatnonzero(plans):
            plan, k = plans[run], periods[run]
            if not plan.holds(k, x[:, run]):
                inside[run] = False
            elif k < plan.periods:
                u[:, run], inside[run], follows[run] = plan.input(k, x[:, run], mode[run]), True, True
        inner = with_runs(own.memory, follows, of_runs(memory.inner, follows))
        state = OnAPlan(inner, np.where(follows, plans, np.array(None)), np.where(follows, periods + 1, HANDED_OVER))
        return Step(self.saturate(u.astype(float)), inside, own.solved & ~follows, state, own.clipped & ~follows)

    def stepper(self) -> Stepper:
        first, inner = self.inner.stepper()

        def step(x: Array, mode: int, theta: Array | None, state: OnAPlan, wanted: Array | None) -> tuple[Any, OnAPlan]:
            own, plan, k = state
            if plan is not None and not plan.holds(k, x):
                raise OutsideRegionError(
                    f"x = {show(x)} has left the tube of the plan after {k} periods, where it should be within "
                    f"{show(plan.tube[k])} of {show(plan.path[k])}. So the plant, its disturbance or its errors are "
                    "not as stated. A new controller starts afresh."
                )
            if plan is None or k == plan.periods:
                u, following = inner(x, mode, theta, own, wanted)
                if u is not None or (plan := self._find(x)) is None:
                    return u, OnAPlan(following, None, HANDED_OVER)
                k = 0
            return np.minimum(np.maximum(plan.input(k, x, mode), self.u_min), self.u_max), OnAPlan(first, plan, k + 1)

        return Stepper(OnAPlan(first, None, FRESH), step)

    def packed(self, state: OnAPlan) -> Array:
        if self._kept is None:
            raise PlantError("A block diagram can hold only plans that are kept. Use method='auto' and with_plan.")
        numbers = [0 if plan is None else self._kept.index(plan) + 1 for plan in state.plan]
        return np.column_stack([self.inner.packed(state.inner), numbers, state.period])

    def unpacked(self, memory: Array) -> OnAPlan:
        choices, inner = np.array([None, *(self._kept or ())]), memory[:, :-2]
        plans = choices[np.clip(np.rint(memory[:, -2]), 0, len(choices) - 1).astype(int)]
        periods = np.clip(np.rint(memory[:, -1]), HANDED_OVER, [plan.periods if plan else 0 for plan in plans])
        return OnAPlan(self.inner.unpacked(inner[:, 0] if inner.shape[1] == 1 else inner), plans, periods.astype(int))


class PlanSuccessors(Successors):
    """A run on a plan never starts afresh. Its law raises an error instead."""

    def __init__(self, inner: Successors, states: int) -> None:
        self._inner, self._anywhere = inner, Box([0.0] * states, [np.inf] * states)

    def __call__(self, x: list[float], mode: int, u: list[float], state: OnAPlan) -> Box:
        return self._inner(x, mode, u, state.inner) if state.plan is None else self._anywhere
