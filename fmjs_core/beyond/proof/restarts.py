"""What a run does at a state that cannot follow from its last step, as on any plant that differs from its model.

A state far from the expected ones is a jump, and begins a new run. A nearer one is a stray. If each stray renewed the
schedule, a run might never converge. So its first stray puts a run on a leash. That shortens as the schedule does, and
later strays lengthen it only to about their own size. Within the leash, a stray renews the schedule. Beyond it the
schedule goes on, and the wanted input is not heeded. No bound rests on any of this, since a filter keeps its region
whatever it remembers.

All distances are in multiples of the region's size along each state. The exports take the same steps.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array

from .law import Law, Status, Stepper, WrappedLaw, of_runs, of_the_single_run, with_runs
from .successors import Box, Successors

JUMP = 0.25
LEASH = 0.5  # times a stray: how long that makes the leash
NOISE = 10.0  # times a stray: so near the target the schedule is renewed anyway, lest it chase mere noise


class Away(IntEnum):
    """How a run left the region, if it has not been in it since."""

    NOT = 0
    BY_A_STRAY = 1
    BY_A_JUMP = 2


@dataclass(slots=True)
class Watch:
    """What is kept of one run, beside its law's state. It is replaced, and never changed."""

    leash: float
    box: Box | None = None  # around the states that can follow the last step in the region
    strayed: bool = False
    away: Away = Away.NOT
    restarts: int = 0


class Verdict(NamedTuple):
    """On a state, before the step from it."""

    watch: Watch
    renews: bool = False  # whether the law's state is its first again
    resumes: bool = False  # or else, whether it is `resumed`
    heeds: bool = True


class Watched(NamedTuple):
    """The state of a `Restarting` law."""

    inner: Any
    watch: Any  # of many runs, an array of objects


class Restarting(WrappedLaw):
    """`size` [state] is that of the region, and `targets` is [mode or reading, state]."""

    def __init__(self, law: Law, successors: Successors, size: Array, targets: Array) -> None:
        super().__init__(law)
        self._successors, self.size, self.targets = successors, size.tolist(), targets.tolist()
        self._pull = law.pull
        self._first = Watch(1.0 if self._pull < 1 else np.inf)

    def start(self, runs: int) -> Watched:
        return Watched(self.inner.start(runs), np.full(runs, self._first))

    def inner_state(self, state: Watched) -> Any:
        return state.inner

    def with_inner_state(self, state: Watched, inner: Any) -> Watched:
        return state._replace(inner=inner)

    def restarts(self, state: Watched) -> int:
        return int(of_the_single_run(state.watch).restarts)

    def _verdict(self, watch: Watch, x: list[float], mode: int) -> Verdict:
        if watch.box is None or watch.box.holds(x):
            return Verdict(watch, heeds=not watch.strayed or self._distance(x, mode) <= watch.leash)
        stray = self._stray(watch.box, x)
        if self._how_it_left(watch, stray) == Away.BY_A_JUMP:
            return Verdict(replace(self._first, restarts=watch.restarts + 1), renews=True)
        leash, distance = watch.leash, self._distance(x, mode)
        if not watch.strayed:
            leash = self._first.leash
        elif not watch.away:
            leash = max(leash, LEASH * stray)
        renews = distance <= max(leash, NOISE * stray)
        return Verdict(Watch(leash, strayed=True, restarts=watch.restarts + 1), renews, not renews, distance <= leash)

    def _after_a_step(self, watch: Watch, x: list[float], mode: int, u: list[float], state: Any) -> Watch:
        box = self._successors(x, mode, u, state)
        return Watch(watch.leash * self._pull, box, watch.strayed, Away.NOT, watch.restarts)

    def _outside(self, watch: Watch, x: list[float]) -> Watch:
        """All else stays as it was, so a single wild measurement changes nothing."""
        return watch if watch.box is None else replace(watch, away=self._how_it_left(watch, self._stray(watch.box, x)))

    @staticmethod
    def _how_it_left(watch: Watch, stray: float) -> Away:
        return watch.away or (Away.BY_A_STRAY if stray < JUMP else Away.BY_A_JUMP)

    def _stray(self, box: Box, x: list[float]) -> float:
        return max((abs(value - centre) - radius) / size for value, centre, radius, size in zip(x, *box, self.size))

    def _distance(self, x: list[float], mode: int) -> float:
        return max(abs(value - target) / size for value, target, size in zip(x, self.targets[mode], self.size))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Watched, wanted: Array | None) -> Step:
        states, modes, law = x.T.tolist(), mode.tolist(), self.inner
        watches, *flags = zip(*map(self._verdict, memory.watch, states, modes))
        renews, resumes, heeds = np.array(flags)
        inner = with_runs(memory.inner, resumes, law.resumed(of_runs(memory.inner, resumes)))
        step = law.heeding(heeds, x, mode, theta, with_runs(inner, renews, law.start(renews.sum())), wanted)
        following = memory.watch.copy()
        for k, u in enumerate(step.u.T.tolist()):
            if step.inside[k]:
                following[k] = self._after_a_step(watches[k], states[k], modes[k], u, of_runs(step.memory, k))
            else:
                following[k] = self._outside(memory.watch[k], states[k])
        inner = with_runs(memory.inner, step.inside, of_runs(step.memory, step.inside))
        return replace(step, memory=Watched(inner, following))

    def stepper(self) -> Stepper:
        first, inner = self.inner.stepper()

        def step(
            x: Array, mode: int, theta: Array | None, before: Watched, wanted: Array | None
        ) -> tuple[Array, Status, Watched]:
            (state, watch), point = before, x.tolist()
            if watch.strayed or not (watch.box is None or watch.box.holds(point)):
                watch, renews, resumes, heeds = self._verdict(watch, point, mode)
                state = first if renews else self.inner.resumed(state) if resumes else state
                wanted = wanted if heeds else None
            u, status, state = inner(x, mode, theta, state, wanted)
            if status != "ok":
                return u, status, Watched(before.inner, self._outside(before.watch, point))
            return u, status, Watched(state, self._after_a_step(watch, point, mode, u.tolist(), state))

        return Stepper(Watched(first, self._first), step)

    def packed(self, state: Watched) -> Array:
        nowhere = Box(*[[0.0] * len(self.size)] * 2)
        rows = [
            [*np.ravel(each.box or nowhere), each.box is not None, min(each.leash, 1), each.strayed, each.away]
            for each in state.watch
        ]
        return np.column_stack([self.inner.packed(state.inner), rows])

    def unpacked(self, memory: Array) -> Watched:
        n = len(self.size)
        inner, boxes, others = np.split(memory, [-2 * n - 4, -4], axis=1)
        watches = np.full(len(memory), self._first)
        for k, (box, (has_a_box, leash, strayed, away)) in enumerate(zip(boxes.tolist(), others.tolist())):
            how = Away(int(np.clip(np.rint(away), min(Away), max(Away))))
            watches[k] = Watch(leash, Box(box[:n], box[n:]) if has_a_box > 0.5 else None, strayed > 0.5, how)
        return Watched(self.inner.unpacked(inner[:, 0] if inner.shape[1] == 1 else inner), watches)
