"""The observer around another law, and the change to a second filter once the corrections have shrunk."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array, apply, mode_last, show
from fmjs_core.errors import OutsideRegionError, PlantError

from ...law import Law, Observing, Stepper
from ...models.prediction import ROUNDING, Prediction
from ...plant.plant import Plant
from .errors import ErrorBound, Shrinking
from .gains import Observer

FIRST = -1  # in place of the last mode


class Estimated(NamedTuple):
    """The state of an `ObserverLaw`, as it is after a sample."""

    inner: Any
    estimate: Array  # [run, state]
    decay: Array  # [run]: the rate to the power of that sample's number
    u: Array  # [run, input]
    mode: Array


@dataclass(frozen=True)
class Estimator:
    plant: Plant
    model: Prediction
    observer: Observer
    bound: ErrorBound

    @property
    def first_error(self) -> Array:
        return np.asarray(self.plant.x0_error) + ROUNDING * self.model.sizes[: self.plant.states]

    @property
    def first_surprise(self) -> Array:
        return np.asarray(
            (1 + 1e-12) * (np.abs(np.asarray(self.plant.outputs)) @ self.first_error + self.plant.y_error)
        )

    def updated(self, state: Estimated, y: Array) -> tuple[Estimated, Array, Array]:
        """At the next sample; and [run, output] how far y is from what was expected, and how far it may be."""
        C, is_first, last = np.asarray(self.plant.outputs), state.mode == FIRST, np.maximum(state.mode, 0)
        x = state.estimate.T
        if not is_first.all():
            x = np.where(is_first, x, self.model(x, state.u.T, last, self.observer.substeps))
        surprise = y - apply(C[..., None], x)
        allowed = self.bound.surprise.at(state.decay)[np.arange(len(last)), last]
        x = np.where(is_first, x, x + apply(mode_last(self.observer.gains).take(last, -1), surprise))
        following = state._replace(estimate=x.T, decay=np.where(is_first, 1, state.decay * self.observer.rate))
        return following, np.abs(surprise.T), np.where(is_first[:, None], self.first_surprise, allowed)


class ObserverLaw(Observing):
    """It takes the outputs in place of the state, and gives the inner law the estimate."""

    holds_inputs = True

    def __init__(self, estimator: Estimator, inner: Law, first: Array | None = None) -> None:
        """`first` [run or 1, state] are the first estimates."""
        super().__init__(inner.u_max, inner.u_min)
        self._estimator, self.inner, self._first, self.filters = estimator, inner, first, inner.filters

    def starting_from(self, estimates: Array) -> "ObserverLaw":
        return ObserverLaw(self._estimator, self.inner, estimates)

    def around(self, inner: Law) -> "ObserverLaw":
        return ObserverLaw(self._estimator, inner, self._first)

    def without_convergence(self) -> Law:
        return self.around(self.inner.without_convergence())

    def estimate(self, state: Estimated) -> tuple[Array, Array]:
        error = self._estimator.bound.error.at(state.decay)
        return state.estimate, np.where((state.decay == 1)[:, None], self._estimator.first_error, error)

    def start(self, runs: int) -> Estimated:
        if self._first is None:
            raise PlantError("This design has an observer, which needs a first estimate: controller(estimate=...).")
        estimates = np.broadcast_to(self._first, (runs, self._first.shape[1])).copy()
        inputs = np.zeros((runs, len(self.u_max)))
        return Estimated(self.inner.start(runs), estimates, np.ones(runs), inputs, np.full(runs, FIRST))

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Estimated) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Estimated, wanted: Array | None) -> Step:
        state, surprise, allowed = self._estimator.updated(memory, x)
        given = state.estimate.T, mode, None, state.inner
        step = self.inner.step(*given) if wanted is None else self.inner.guard(*given, wanted)
        following = state._replace(inner=step.memory, u=step.u.T, mode=mode)
        return replace(step, inside=step.inside & (surprise <= allowed).all(axis=1), memory=following)

    def stepper(self) -> Stepper:
        first, inner = self.inner.stepper()

        def step(y: Array, mode: int, theta: Array | None, before: Estimated, wanted: Array | None) -> tuple[Any, Any]:
            if theta is not None:
                raise PlantError("theta cannot be given: the observer works it out from its estimate.")
            state, surprise, allowed = self._estimator.updated(before, y[:, None])
            if not (surprise <= allowed).all():
                raise OutsideRegionError(
                    f"The stated errors cannot explain the measurement y = {show(y)}. It is {show(surprise[0])} from "
                    f"the expected one, and they allow {show(allowed[0])}. So the noise, the first estimate or the "
                    "plant is not as stated."
                )
            u, following = inner(state.estimate[0], mode, None, state.inner, wanted)
            if u is None:
                raise OutsideRegionError(
                    f"The estimate {show(state.estimate[0])} is outside the region of mode {mode} (counted from 0), so "
                    "this design has no guarantee from there."
                )
            return u, state._replace(inner=following, u=np.array([u]), mode=np.array([mode]))

        return Stepper(self.start(1)._replace(inner=first), step)


class Settled(NamedTuple):
    """The state of a `Settling` law."""

    inner: Any
    decay: Any


@dataclass(frozen=True)
class Late:
    """A filter on ellipsoids, whose proof holds at every scale. It runs at that of the state, or of the pushes."""

    plant: Plant
    law: Law
    to_ball: Array  # [mode, state, state]
    pushes: Shrinking  # in multiples of those that it was designed for

    def scales(self, x: Array, mode: Array, decay: Array) -> tuple[Array, Array]:
        """[run]: the gauge, and the scale. The filter applies where the scale is 1 at most."""
        gauge = np.linalg.norm(apply(mode_last(self.to_ball).take(mode, -1), x - self.plant.target[mode].T), axis=0)
        return gauge, np.maximum(gauge, self.pushes.at(decay).max(axis=-1))

    def guard(self, x: Array, mode: Array, decay: Array, wanted: Array | None) -> Step:
        (gauge, scale), target = self.scales(x, mode, decay), self.plant.target[mode].T
        holding = self.plant.holding_input[mode].T
        asked = None if wanted is None else holding + np.clip(wanted - holding, -1e100, 1e100) / scale
        step = self.law.guard(target + (x - target) / scale, mode, None, gauge / scale, asked)
        u = holding + scale * (step.u - holding)
        return replace(step, u=self.law.saturate(u if wanted is None else np.where(step.u == asked, wanted, u)))


class Settling(Law):
    """The early law leads the estimate into the late one's region. That takes over once the pushes are small enough."""

    filters = True

    def __init__(self, early: Law, late: Late, rate: float) -> None:
        super().__init__(early.u_max, early.u_min)
        self._early, self._late, self._rate = early, late, rate

    def without_convergence(self) -> Law:
        return self._early.without_convergence()

    def start(self, runs: int) -> Settled:
        return Settled(self._early.start(runs), np.ones(runs))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Settled, wanted: Array | None) -> Step:
        step, is_late = self._early.guard(x, mode, None, memory.inner, wanted), self._is_late(x, mode, memory.decay)
        u, inside, solved = step.u.copy(), step.inside.copy(), step.solved.copy()
        if is_late.any():
            asked = None if wanted is None else wanted[:, is_late]
            late = self._late.guard(x[:, is_late], mode[is_late], memory.decay[is_late], asked)
            u[:, is_late], inside[is_late], solved[is_late] = late.u, late.inside, late.solved
        return Step(u, inside, solved, Settled(step.memory, self._rate * memory.decay), step.clipped & ~is_late)

    def stepper(self) -> Stepper:
        first, early = self._early.stepper()

        def step(x: Array, mode: int, theta: Array | None, state: Settled, wanted: Array | None) -> tuple[Any, Settled]:
            one = x[:, None], np.array([mode]), np.array([state.decay])
            if not self._is_late(*one)[0]:
                u, inner = early(x, mode, None, state.inner, wanted)
                return u, Settled(inner, self._rate * state.decay)
            found = self._late.guard(*one, None if wanted is None else wanted[:, None])
            return found.u[:, 0] if found.inside[0] else None, Settled(first, self._rate * state.decay)

        return Stepper(Settled(first, 1.0), step)

    def _is_late(self, x: Array, mode: Array, decay: Array) -> Array:
        return self._late.scales(x, mode, decay)[1] <= 1
