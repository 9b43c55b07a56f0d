"""The observer around another law, and the change to a second filter once the corrections have shrunk."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import LARGEST, Array, apply, mode_last, show
from fmjs_core.errors import OutsideRegionError, PlantError

from ...plant.plant import Plant
from ...proof.law import Law, StateEstimate, Status, Stepper, of_runs, status_of, with_runs
from .errors import ErrorBound, Shrinking
from .gains import Observer
from .predictor import ROUNDING, Prediction

FIRST = -1  # in place of the last mode
#: A sample that the stated errors cannot explain is still used if it surprises at most this many times as much as the
#: last one did. So a wild one is left out, but the estimate follows a plant that differs from its model.
GATE = 10.0


class LostSampleError(OutsideRegionError, PlantError):
    """The outputs are no finite numbers. That is bad input, but the run goes on."""


class Estimated(NamedTuple):
    """The state of an `ObserverLaw`, as it is after a sample."""

    inner: Any
    estimate: Array  # [run, state]
    decay: Array  # [run]: the rate to the power of that sample's number
    u: Array  # [run, input]
    mode: Array
    surprise: Array  # [run, output]: the size of the last one, as far as the gate counts it
    #: [run]: whether that has happened at any sample. The proof of the error does not reach beyond such a one.
    unexplained: Array
    outside: Array

    @property
    def is_proved(self) -> Array:
        return np.asarray(~(self.unexplained | self.outside))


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

    @property
    def usual_outputs(self) -> Array:
        return np.asarray(np.abs(np.asarray(self.plant.outputs)) @ self.model.sizes[: self.plant.states])

    @np.errstate(all="ignore")
    def updated(self, state: Estimated, y: Array) -> Estimated:
        """At the next sample. Without a measurement that it can use, the estimate is the prediction."""
        C, is_first, last = np.asarray(self.plant.outputs), state.mode == FIRST, np.maximum(state.mode, 0)
        x = state.estimate.T
        if not is_first.all():
            predicted = self.observer.predict(x, state.u.T, last)
            x = np.where(is_first | ~(np.abs(predicted) <= LARGEST).all(axis=0), x, predicted)
        surprise = y - apply(C[..., None], x)
        size, stated = np.abs(surprise.T), self.bound.surprise.at(state.decay)[np.arange(len(last)), last]
        stated = np.where(is_first[:, None], self.first_surprise, stated)
        gate = np.maximum(stated, GATE * state.surprise)
        is_used = ~is_first & (size <= gate).all(axis=1)
        x = np.where(is_used, x + apply(mode_last(self.observer.gains).take(last, -1), surprise), x)
        return state._replace(
            estimate=x.T,
            decay=np.where(is_first, 1, state.decay * self.observer.rate),
            surprise=np.where(
                size <= LARGEST, np.minimum(size, np.maximum(gate, self.usual_outputs / GATE)), gate / GATE
            ),
            unexplained=state.unexplained | ~(size <= stated).all(axis=1),
        )


class ObserverLaw(Law):
    """It takes the outputs in place of the state, and gives the inner law the estimate.

    Once its error has no bound, it heeds no wanted input, and no later step is ok.
    """

    holds_inputs = True

    def __init__(self, estimator: Estimator, inner: Law) -> None:
        super().__init__(inner.u_max, inner.u_min)
        self._estimator, self.inner, self.filters = estimator, inner, inner.filters
        self._first: Array | None = None  # the first estimates, [run or 1, state]

    def starting_from(self, estimates: Array) -> "ObserverLaw":
        law = copy(self)
        law._first = estimates
        return law

    def believed(self, x: Array, state: Estimated) -> Array:
        return self._estimator.updated(state, x).estimate.T

    def as_a_block(self) -> Law:
        raise PlantError("A design with an observer cannot be a block of python-control. Call its controller.")

    def after_a_missed_sample(self, state: Estimated) -> Estimated:
        """The plant may have moved on, under an input that the observer does not know."""
        return state._replace(unexplained=np.ones(len(state.mode), bool))

    def estimate(self, state: Estimated) -> StateEstimate:
        error = self._estimator.bound.error.at(state.decay)
        error = np.where((state.decay == 1)[:, None], self._estimator.first_error, error)
        return StateEstimate(state.estimate, np.where(state.is_proved[:, None], error, np.inf))

    def restarts(self, state: Estimated) -> int:
        return self.inner.restarts(state.inner)

    def start(self, runs: int) -> Estimated:
        if self._first is None:
            raise PlantError("This design has an observer, which needs a first estimate: controller(estimate=...).")
        estimates = np.broadcast_to(self._first, (runs, self._first.shape[1])).copy()
        inputs, surprises = (np.zeros((runs, len(each))) for each in (self.u_max, self._estimator.first_surprise))
        never = np.zeros(runs, bool)
        return Estimated(
            self.inner.start(runs), estimates, np.ones(runs), inputs, np.full(runs, FIRST), surprises, never, never
        )

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Estimated) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Estimated, wanted: Array | None) -> Step:
        state = self._estimator.updated(memory, x)
        step = self.inner.heeding(state.is_proved, state.estimate.T, mode, None, state.inner, wanted)
        state = state._replace(inner=step.memory, u=step.u.T, mode=mode, outside=state.outside | ~step.inside)
        return replace(step, inside=state.is_proved, memory=state)

    def stepper(self) -> Stepper:
        first, inner = self.inner.stepper()

        def step(
            y: Array, mode: int, theta: Array | None, before: Estimated, wanted: Array | None
        ) -> tuple[Array, Status, Estimated]:
            if theta is not None:
                raise PlantError("theta cannot be given: the observer works it out from its estimate.")
            state = self._estimator.updated(before, y[:, None])
            u, status, own = inner(state.estimate[0], mode, None, state.inner, wanted if state.is_proved[0] else None)
            outside = state.outside | (status != "ok")
            state = state._replace(inner=own, u=np.array([u]), mode=np.array([mode]), outside=outside)
            return u, "unexplained" if state.unexplained[0] else "outside" if outside[0] else "ok", state

        return Stepper(self.start(1)._replace(inner=first), step)

    def refusal(self, x: Array, mode: int, state: Estimated) -> OutsideRegionError:
        if not np.abs(x).max() <= LARGEST:
            return LostSampleError(f"y (the outputs) must be finite (not NaN) and below {LARGEST:g}, found {show(x)}.")
        if state.unexplained[0]:
            what = (
                f"The stated errors cannot explain the measurements up to y = {show(x)}. So a sample was lost, or the "
                "noise, the first estimate or the plant is not as stated."
            )
        else:
            what = f"The estimate {show(state.estimate[0])} is outside the region, or has been."
        return OutsideRegionError(f"{what} The error has no bound from here on, so this run has no guarantee.")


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
        self.early, self._late, self._rate = early, late, rate

    def restarts(self, state: Settled) -> int:
        return self.early.restarts(state.inner)

    def start(self, runs: int) -> Settled:
        return Settled(self.early.start(runs), np.ones(runs))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Settled, wanted: Array | None) -> Step:
        step, is_late = self.early.guard(x, mode, None, memory.inner, wanted), self._is_late(x, mode, memory.decay)
        u, inside, solved = step.u.copy(), step.inside.copy(), step.solved.copy()
        if is_late.any():
            asked = None if wanted is None else wanted[:, is_late]
            late = self._late.guard(x[:, is_late], mode[is_late], memory.decay[is_late], asked)
            u[:, is_late], inside[is_late], solved[is_late] = late.u, late.inside, late.solved
        early = with_runs(step.memory, is_late, of_runs(memory.inner, is_late))
        return Step(u, inside, solved, Settled(early, self._rate * memory.decay), step.clipped & ~is_late)

    def stepper(self) -> Stepper:
        first, early = self.early.stepper()

        def step(
            x: Array, mode: int, theta: Array | None, state: Settled, wanted: Array | None
        ) -> tuple[Array, Status, Settled]:
            one = x[:, None], np.array([mode]), np.array([state.decay])
            if not self._is_late(*one)[0]:
                u, status, inner = early(x, mode, None, state.inner, wanted)
                return u, status, Settled(inner, self._rate * state.decay)
            found = self._late.guard(*one, None if wanted is None else wanted[:, None])
            return found.u[:, 0], status_of(found), Settled(state.inner, self._rate * state.decay)

        return Stepper(Settled(first, 1.0), step)

    def _is_late(self, x: Array, mode: Array, decay: Array) -> Array:
        return self._late.scales(x, mode, decay)[1] <= 1
