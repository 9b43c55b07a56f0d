"""The safety filter: the input nearest to a wanted one, among those that keep an every-path guarantee.

A design proves that from any state of gauge g (0 at the origin, 1 on the boundary) some input reaches the gauge
`contraction` g, whatever comes. That rate is slow, since it must hold on the very boundary. So each run also keeps a
schedule, which falls at a quicker `pace`. The filter lets the next state go as far out as the schedule; a run that is
behind it must come as near to it as it can. docs/guarantees.md has the proof.

Under a disturbance no input reaches the origin. The gauge and the schedule then fall towards a `floor` in the same way.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array, apply, stacked, total
from ..model.plant import Plant
from .law import CONTROLLER_EDGE, Law, Step
from .portable import Portable

#: Under the built-in input, the gauge may rise to this many times its lowest value so far.
OVERSHOOT = 10.0
#: Of the search for the lowest gauge that a run behind its schedule can reach, with one input and with several.
BISECTIONS, FEW_BISECTIONS = 6, 1
AT_REST = 1e-250  # below this gauge the numbers lose their digits, and nothing is left to protect


@dataclass(frozen=True)
class Guide:
    """The built-in wanted input, u = gain x, and how closely to follow it."""

    gain: Array  # [mode, controller rule, input, state]
    curvature: Array  # [mode, input, input]: distance from it is measured in this norm
    pace: float | None  # None asks for the certified contraction at every step, and no more


@dataclass(frozen=True)
class Terms:
    """The next gauge is at most t if each `drift + effect u` is: as a number if it has one entry, or else in length."""

    drift: Array  # [term, entry, run]
    effect: Array  # [term, entry, input, run or 1]

    def of(self, runs: Array | slice) -> "Terms":
        return Terms(self.drift[..., runs], self.effect if self.effect.shape[-1] == 1 else self.effect[..., runs])


def by_branch(M: Array, weights: Array | None) -> Array:
    """[branch, rule, ..., run] as [branch, ..., run]: blended by the known `weights`, or with each rule as a branch."""
    if weights is None:
        return M.reshape(M.shape[0] * M.shape[1], *M.shape[2:])
    return total(M.swapaxes(0, 1) * weights.reshape(len(weights), *[1] * (M.ndim - 2), weights.shape[1]))


class Filter(Law, ABC):
    """Each run remembers its schedule. Outside the region the wanted input is applied, clipped."""

    numeric_memory = filters = True

    def __init__(
        self,
        u_max: Array,
        weights: Callable[[Array, Array | None], Array],
        guide: Guide,
        contraction: float,
        effort: Array,
        floor: float,
    ) -> None:
        """Some input takes the gauge 1 to `contraction`, and keeps the gauge `floor`.

        `effort` [mode, input] bounds the built-in input at the gauge 1, and leaves room for the certified one.
        """
        super().__init__(u_max)
        self.weights, self.guide, self.effort, self.floor = weights, guide, effort, floor
        self.contraction = (contraction - floor) / (1 - floor)  # of the gauge's excess over the floor
        self.pace = min(guide.pace or 1, self.contraction)
        self._whiten = np.linalg.inv(np.linalg.cholesky(guide.curvature)).mT

    @abstractmethod
    def gauge(self, i: int, x: Array) -> Array:
        """Of states [state, run] in mode i."""

    @abstractmethod
    def terms(self, i: int, x: Array, weights: Array, scale: Array) -> Terms:
        """For states that are given in units of `scale` [run], in which the disturbance must be put too."""

    @abstractmethod
    def next_gauge(self, terms: Terms, u: Array) -> Array: ...

    @abstractmethod
    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        """With one input: the least and the greatest that reach `level`. If there is none, low exceeds high."""

    @abstractmethod
    def nearest(self, terms: Terms, level: float, wanted: Array, box: Array, whiten: Array) -> Array | None:
        """With several, for one run: the input within the box that reaches `level`, or None if none is found."""

    @abstractmethod
    def last_resort(
        self, i: int, x: Array, weights: Array, terms: Terms, level: float, wanted: Array, gauge: float
    ) -> Array:
        """For one run at this `gauge`: an input that reaches the certified `level`, even if beyond the box."""

    def width(self, i: int) -> int:
        """How many numbers one run's terms take."""
        return 1

    def portable_with(
        self, model: Plant, matched: bool, own: Array, targets: list[Array], cones: tuple[Array, Array, Array]
    ) -> Portable:
        """For sets of blocks [mode, block, entry, state].

        Where cones[0] x >= 0, the certified input is cones[1] x on the boundary, and cones[2] x at the floor.
        """
        A, B, pushes = model.variants.branches()
        tables = {"own": own, "target": stacked(targets), "a": A, "b": B, "disturbance": pushes}
        tables |= {"good_gain": self.guide.gain, "effort": self.effort}
        if len(self.u_max) > 1:
            tables |= {"cone": cones[0], "certified": cones[1], "final": cones[2]}
        constants = {
            "entries": own.shape[2],
            "own_blocks": own.shape[1],
            "target_blocks": tables["target"].shape[1],
            "plant_rules": model.rules,
            "branches": A.shape[1],
            "corners": 1 if matched else model.rules,
            "cones": cones[0].shape[1],
            "terminal_sets": 0,
            "pace": float(self.pace),
            "keeps_schedule": int(self.guide.pace is not None),
            "contraction": float(self.contraction),
            "floor": float(self.floor),
            "overshoot": OVERSHOOT,
            "bisections": BISECTIONS,
            "at_rest": AT_REST,
            "controller_edge": CONTROLLER_EDGE,
        }
        templates = [Path(__file__).with_name(name) for name in ("filter", "filter_step")]
        return Portable(templates, self.guide.gain.shape[1], tables, constants, first_memory=1.0)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(
        self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None, own: bool = False
    ) -> Step:
        """`own` treats the given `wanted` as the built-in input."""
        runs, weights, memory = len(mode), self.weights(x, theta), memory.copy()
        u, inside, solved = np.zeros((len(self.u_max), runs)), np.zeros(runs, bool), np.zeros(runs, bool)
        for i in np.unique(mode).tolist():
            in_mode = np.flatnonzero(mode == i)
            for here in np.array_split(in_mode, 1 + len(in_mode) * self.width(i) // 100_000):
                state, blend = x[:, here], weights[:, here]
                built_in = total(blend[:, None] * apply(self.guide.gain[i, ..., None], state))
                asked = built_in if wanted is None else wanted[:, here]
                u[:, here], inside[here], solved[here], memory[here] = self._in_mode(
                    i, state, blend, memory[here], asked, own or wanted is None
                )
        return self.within_bounds(u, inside, solved, memory)

    def _in_mode(
        self, i: int, x: Array, weights: Array, schedule: Array, wanted: Array, own: bool
    ) -> tuple[Array, ...]:
        gauge, floor = self.gauge(i, x), self.floor
        schedule = np.minimum(schedule, np.maximum(OVERSHOOT * gauge, floor)) if own else schedule
        scale, inside = np.maximum(schedule, gauge), gauge**2 <= CONTROLLER_EDGE
        schedule = floor + self.pace * ((scale if self.guide.pace is None else schedule) - floor)
        u, solved = wanted.copy(), np.zeros(len(gauge), bool)
        (live,) = np.nonzero(inside & (scale > AT_REST))
        # All that follows is homogeneous, with the disturbance, and is done at the scale 1.
        scale, asked = scale[live], wanted[:, live] / scale[live]
        box = np.minimum(self.u_max[:, None] / scale, self.effort[i, :, None] if own else np.inf)
        terms, hoped = self.terms(i, x[:, live] / scale, weights[:, live], scale), schedule[live] / scale
        (bad,) = np.nonzero((self.next_gauge(terms, asked) > hoped) | (np.abs(asked) > box).any(axis=0))
        certified = np.maximum(hoped, (floor + self.contraction * (gauge[live] - floor)) / scale)
        if len(u) == 1:
            found = self._one_input(terms.of(bad), hoped[bad], certified[bad], asked[0, bad], box[0, bad])[None]
        else:
            whiten, found = self._whiten[i] if own else np.eye(len(u)), np.zeros((len(u), len(bad)))
            for place, k in enumerate(bad.tolist()):
                one, run = terms.of(slice(k, k + 1)), live[k : k + 1]
                best = self._several_inputs(one, hoped[k], certified[k], asked[:, k], box[:, k], whiten)
                if best is None:
                    given = x[:, run] / scale[k], weights[:, run], one, certified[k], asked[:, k]
                    best = self.last_resort(i, *given, gauge[live[k]])
                found[:, place] = best
        u[:, live[bad]], solved[live[bad]] = found * scale[bad], True
        return u, inside, solved, schedule

    def _one_input(self, terms: Terms, hoped: Array, certified: Array, wanted: Array, box: Array) -> Array:
        def reachable(terms: Terms, level: Array, box: Array) -> Array:
            low, high = self.interval(terms, level)
            return np.maximum(low, -box) <= np.minimum(high, box)

        level = hoped.copy()
        (behind,) = np.nonzero(~reachable(terms, hoped, box) & (certified > hoped))
        if len(behind):
            late, too_low, enough = terms.of(behind), hoped[behind], certified[behind]
            for _ in range(BISECTIONS):
                middle = (too_low + enough) / 2
                reached = reachable(late, middle, box[behind])
                too_low, enough = np.where(reached, too_low, middle), np.where(reached, middle, enough)
            level[behind] = enough
        low, high = self.interval(terms, level)
        # The guarantee comes last: if the bounds do not allow it, the clip that follows shows that.
        kept = np.minimum(np.maximum(np.clip(wanted, -box, box), low), high)
        return np.where(np.isfinite(kept), kept, wanted)

    def _several_inputs(
        self, terms: Terms, hoped: float, certified: float, wanted: Array, box: Array, whiten: Array
    ) -> Array | None:
        for level in dict.fromkeys(np.linspace(hoped, certified, 2 + FEW_BISECTIONS).tolist()):
            if (found := self.nearest(terms, level, wanted, box, whiten)) is not None:
                return found
        return None
