"""A law that follows a plan from a start that another law's region misses, and then hands over to that law."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError, OutsideRegionError, PlantError

from ...proof.law import Law, Status, Stepper, of_runs, of_the_single_run, with_runs
from .plan import Plan

RETRY = 0.1  # of the usual sizes: how far a run must move from a state that had no plan, before one is sought again


class Plans(NamedTuple):
    """Those that a law can follow."""

    kept_for: Callable[[Array], Plan | None]
    kept: tuple[Plan, ...]
    #: If it plans on demand: the plan for a start, or None. It may raise `NoPlanError` to say why there is none.
    new_for: Callable[[Array], Plan | None] | None
    sizes: Array  # [state]


@dataclass(slots=True)
class Place:
    """Where one run is. It is replaced, and never changed."""

    plan: Plan | None = None
    period: int = 0  # the next one of that plan
    left_the_tube: int = 0  # the period at which it did, if it has
    without_a_plan: Array | None = None  # the last state for which none was found

    def is_in_the_tube(self, x: Array) -> bool:
        """With a period of its plan still to go."""
        plan = self.plan
        return plan is not None and not self.left_the_tube and self.period < plan.periods and plan.holds(self.period, x)

    def next(self) -> "Place":
        return self if self.plan is None else Place(self.plan, self.period + 1, self.left_the_tube)


class OnAPlan(NamedTuple):
    """The state of a `PlanLaw`."""

    inner: Any
    place: Any  # of many runs, an array of objects


class PlanLaw(Law):
    """On a plan it ignores the wanted input.

    A run that leaves its tube counts as outside. It follows the plan on, to its end or into the inner region.
    """

    filters = numeric_memory = holds_inputs = True

    def __init__(self, inner: Law, plans: Plans) -> None:
        super().__init__(inner.u_max, inner.u_min)
        self.inner, self.plans = inner, plans

    def start(self, runs: int) -> OnAPlan:
        return OnAPlan(self.inner.start(runs), np.full(runs, Place()))

    def restarts(self, state: OnAPlan) -> int:
        return self.inner.restarts(state.inner)

    def _place_for(self, x: Array, before: Place) -> Place:
        """Of a state that is neither in its tube nor in the inner region."""
        plan, k = before.plan, before.period
        if plan is None or k == plan.periods:
            return self._on_a_new_plan(x, before.without_a_plan)
        # A run that sticks at its start must not begin there for ever, so only a leap back begins anew.
        has_leapt = not before.left_the_tube and not plan.holds(k - 1, x)
        if has_leapt and (kept := self.plans.kept_for(x)) is not None:
            return Place(kept)
        return Place(plan, k, before.left_the_tube or k)

    def _on_a_new_plan(self, x: Array, tried: Array | None) -> Place:
        if (kept := self.plans.kept_for(x)) is not None or self.plans.new_for is None:
            return Place(kept)
        if tried is not None and (np.abs(x - tried) <= RETRY * self.plans.sizes).all():
            return Place(without_a_plan=tried)
        with suppress(NoPlanError):
            return Place(self.plans.new_for(x))
        return Place(without_a_plan=x.copy())

    def _input(self, plan: Plan, period: int, x: Array, mode: int) -> Array:
        return np.asarray(np.minimum(np.maximum(plan.input(period, x, mode), self.u_min), self.u_max))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: OnAPlan, wanted: Array | None) -> Step:
        own = self.inner.guard(x, mode, theta, memory.inner, wanted)
        u, inside, places = own.u.astype(float), own.inside.copy(), memory.place.copy()
        in_the_tube, follows = np.zeros((2, len(mode)), bool)
        for run, (state, place) in enumerate(zip(x.T, memory.place)):
            in_the_tube[run] = place.is_in_the_tube(state)
            if not in_the_tube[run]:
                place = Place() if own.inside[run] else self._place_for(state, place)
            if place.plan is not None:
                u[:, run] = self._input(place.plan, place.period, state, mode[run])
                inside[run], follows[run] = not place.left_the_tube, True
            places[run] = place.next()
        inner = with_runs(own.memory, in_the_tube, of_runs(memory.inner, in_the_tube))
        return Step(u, inside, own.solved & ~follows, OnAPlan(inner, places), own.clipped & ~follows)

    def stepper(self) -> Stepper:
        first, inner = self.inner.stepper()

        def step(
            x: Array, mode: int, theta: Array | None, state: OnAPlan, wanted: Array | None
        ) -> tuple[Array, Status, OnAPlan]:
            own, place = state
            if not place.is_in_the_tube(x):
                u, status, own = inner(x, mode, theta, own, wanted)
                place = Place() if status == "ok" else self._place_for(x, place)
                if place.plan is None:
                    return u, status, OnAPlan(own, place)
            u = self._input(place.plan, place.period, x, mode)
            return u, "outside" if place.left_the_tube else "ok", OnAPlan(own, place.next())

        return Stepper(OnAPlan(first, Place()), step)

    def refusal(self, x: Array, mode: int, state: OnAPlan) -> OutsideRegionError | None:
        place = of_the_single_run(state.place)
        if (plan := place.plan) is not None:
            k = place.period - 1
            return OutsideRegionError(
                f"The run has left the tube of the plan after {place.left_the_tube} periods. Now x = {show(x)}, and it "
                f"should be within {show(plan.tube[k])} of {show(plan.path[k])}. So the plant, its disturbance or its "
                "errors are not as stated. With controller(strict=False), the run follows the plan on."
            )
        if place.without_a_plan is not None and self.plans.new_for is not None:
            try:
                self.plans.new_for(place.without_a_plan)
            except NoPlanError as error:
                return error
        return None

    def packed(self, state: OnAPlan) -> Array:
        if self.plans.new_for is not None:
            raise PlantError("A block diagram can hold only plans that are kept. Use method='auto' and with_plan.")
        rows = [[[None, *self.plans.kept].index(each.plan), each.period, each.left_the_tube] for each in state.place]
        return np.column_stack([self.inner.packed(state.inner), rows])

    def unpacked(self, memory: Array) -> OnAPlan:
        inner, places = memory[:, :-3], np.full(len(memory), Place())
        for run, (number, period, left) in enumerate(np.rint(memory[:, -3:]).astype(int).tolist()):
            if 0 < number <= len(self.plans.kept):
                plan = self.plans.kept[number - 1]
                places[run] = Place(plan, min(max(period, 1), plan.periods), left)
        return OnAPlan(self.inner.unpacked(inner[:, 0] if inner.shape[1] == 1 else inner), places)
