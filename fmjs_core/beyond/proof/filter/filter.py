"""The safety filter: the input nearest to a wanted one, among those that keep an every-path guarantee.

A design proves that from any state of gauge g (0 at the origin, 1 on the boundary) its certified input reaches the
gauge `contraction` g, whatever comes. That rate is slow, since it must hold on the very boundary. So each run keeps a
schedule, which falls at a quicker `pace`. The filter lets the next state go as far out as the schedule; a run that is
behind it must come as near to it as it can. docs/proofs.md has the proof.

Without convergence there is no schedule. Every next state may go as far out as the certified input takes the boundary.

Outside the region no wanted input is heeded. The built-in one is moved towards bringing the next state back in.
Under a disturbance no input reaches the origin. The gauge and the schedule then fall towards a `floor` in the same way.

The search for an input is not trusted. Each input is checked as it will be returned, with no tolerance, and every
comparison is written so that a NaN fails it.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array, apply, stacked, total

from ...models.sector import narrowed
from ...plant.joint import JointBounds
from ...support.bisection import bisected
from ..certificate import Certificate
from ..law import Law, LinearLaw, Portable, widest_inputs
from ..leeway import FilterMargin
from . import nearest
from .convergence import AT_REST, OVERSHOOT

#: Of the search for the lowest gauge that a run behind its schedule can reach, with one input.
BISECTIONS = 6
#: The search aims at this share of a level, so that rounding does not make its answer fail the check.
INSIDE = 1 - 1e-12
#: No input alone may move the gauge by more than this many times its scale. Larger ones could pass the check by
#: cancelling each other, and then the plant's own rounding would decide where the state goes.
LEVERAGE = 1e3
#: A wanted input that is further from the bounds than this, in gauges, is searched for from this distance.
REMOTE = 1e4


@dataclass(frozen=True)
class NominalInput:
    """The input that is wanted by default, u = gain x, and how closely to follow it."""

    gain: Array  # [mode, controller rule, input, state]
    curvature: Array  # [mode, input, input]: distance from it is measured in this norm
    pace: float | None  # None asks for the certified contraction at every step, and no more


class Certified(NamedTuple):
    """The input that the design proves. It is linear on each cone, which is where `cones` x >= 0."""

    cones: Array  # [mode, cone, state, state]
    on_boundary: Array  # its gains: [mode, cone, controller rule, input, state]
    at_floor: Array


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
    """It wraps a built-in law, whose input is wanted if no other is.

    Its state is each run's schedule.
    """

    numeric_memory = filters = converges = True
    overshoot = OVERSHOOT
    of_facets = False  # whether each block is a single row, which bounds the state on one side only

    def __init__(
        self,
        certificate: Certificate,
        sets: Array,
        targets: list[Array],
        nominal: NominalInput,
        contraction: float,
        effort: Array,
        floor: float,
        ranges: Array | None = None,
        joint: JointBounds | None = None,
    ) -> None:
        """The certified input takes the gauge 1 to `contraction`, and keeps the gauge `floor`.

        A set is where no block times the state is longer than 1. `sets` [mode, block, entry, state] is the region, and
        each mode's `targets` is what all its next modes share. `effort` [mode, input] bounds the built-in input at
        the gauge 1, and leaves room for the certified one. The inputs keep to `ranges` and `joint`, if not to the
        model's own.
        """
        model = certificate.model
        super().__init__(*widest_inputs(model))
        self.ranges = model.input_ranges if ranges is None else ranges
        self.joint = (joint or model.joint).half_spaces()
        self.built_in = LinearLaw(model, nominal.gain, certificate.rule_weights)
        self.sets, self.targets = sets, targets
        self.nominal, self.effort, self.floor = nominal, effort, floor
        # The controller knows the blend of the rules, or else allows for each corner of the sector.
        self.matched = certificate.premises == "matched"
        self.model = narrowed(model, None if self.matched else certificate.sector)
        self.contraction = (contraction - floor) / (1 - floor)  # of the gauge's excess over the floor
        self.pace = min(nominal.pace or 1, self.contraction)

        pushes = [np.einsum("tea,vhab->tvhbe", own, B) for own, B in zip(targets, self.model.candidate_modes.B)]
        strength = np.max([np.linalg.norm(each, axis=-1).max(axis=(0, 1, 2)) for each in pushes], axis=0)
        strength = np.maximum(strength, 1e-30)  # [input]: the most gauge that one unit of it can add
        #: [mode, input]: the bound on a wanted input at the scale 1, beside the plant's own.
        self.widest = np.maximum(LEVERAGE / strength, effort)
        # Distance from a wanted input is measured in multiples of the bounds, so that units do not matter. For an input
        # without a bound, or with one out of reach, it is the amount that can move the gauge by 1.
        half_range = np.ptp(self.ranges, axis=0).max(axis=0) / 2
        units = np.where(half_range * strength <= LEVERAGE, half_range, 1 / strength)
        self._whiten_wanted = _in_gauges(np.diag(units), strength)
        self._whiten_own = _in_gauges(np.linalg.inv(np.linalg.cholesky(nominal.curvature)).mT, strength)
        self._remote = REMOTE * np.diag(self._whiten_wanted)

    @abstractmethod
    def gauge(self, i: int, x: Array) -> Array:
        """Of states [state, run] in mode i."""

    @abstractmethod
    def terms(self, i: int, x: Array, theta: Array | None, scale: Array) -> Terms:
        """For states in units of `scale` [run], in which the disturbance must be put too, and any known weights."""

    @abstractmethod
    def sizes(self, after: Array) -> Array:
        """The gauge that each term [term, entry, ...] stands for."""

    @abstractmethod
    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        """With one input: the least and the greatest that reach `level`. If there is none, low exceeds high."""

    @abstractmethod
    def certified(self) -> Certified: ...

    def without_convergence(self) -> Self:
        law = copy(self)
        law.converges = False
        return law

    @property
    def pull(self) -> float:
        return self.pace if self.converges else 1.0

    def margin(self) -> FilterMargin:
        return FilterMargin(self.gauge, (1 - self.floor) * (1 - self.contraction), self.widest.max(axis=0))

    def width(self, i: int) -> int:
        """How many numbers one run's terms take."""
        return 1

    def next_gauge(self, terms: Terms, u: Array) -> Array:
        """The highest that the input can lead to; NaN if anything is."""
        return np.asarray(self.sizes(terms.drift + apply(terms.effect, u)).max(axis=0))

    def guard(
        self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None, own: bool = False
    ) -> Step:
        """`own` treats the given `wanted` as the built-in input."""
        runs, memory, memberships = len(mode), memory.copy(), self.model.memberships
        if self.matched and theta is None and memberships is not None:
            theta = memberships(x)
        weights = self.built_in.rule_weights(x, theta)
        asked = self.built_in.unclipped(x, mode, weights) if wanted is None else wanted
        # The gains are blended by weights that are clipped and rescaled. The plant moves by its own, as they are.
        theta = (weights if theta is None else theta) if self.matched else None
        u, inside, solved = np.zeros((len(self.u_max), runs)), np.zeros(runs, bool), np.zeros(runs, bool)
        for i in np.unique(mode).tolist():
            in_mode = np.flatnonzero(mode == i)
            for here in np.array_split(in_mode, 1 + len(in_mode) * self.width(i) // 100_000):
                state, blend, known = x[:, here], weights[:, here], None if theta is None else theta[:, here]
                u[:, here], inside[here], solved[here], schedule = self._in_mode(
                    i, state, blend, known, memory[here], asked[:, here], own or wanted is None
                )
                memory[here] = np.where(inside[here], schedule, memory[here])
                if len(out := here[~inside[here]]):
                    u[:, out] = self._way_back(i, x[:, out], weights[:, out], None if theta is None else theta[:, out])
                if len(self.joint):
                    kept = self._within_joint_bounds(i, state, blend, u[:, here])
                    solved[here], u[:, here] = solved[here] | (kept != u[:, here]).any(axis=0), kept
        step = self.within_bounds(u, inside, solved, memory)
        if inside.all():
            return step
        return replace(step, clipped=np.where(inside, step.clipped, self.built_in.step(x, mode, theta, None).clipped))

    def _in_mode(
        self, i: int, x: Array, weights: Array, theta: Array | None, schedule: Array, wanted: Array, own: bool
    ) -> tuple[Array, ...]:
        gauge, floor = self.gauge(i, x), self.floor
        scale, schedule = self._scheduled(gauge, schedule, own)
        inside = gauge <= np.sqrt(CONTROLLER_EDGE)
        u, solved = wanted.copy(), np.zeros(len(gauge), bool)
        (live,) = np.nonzero(inside)

        # All that follows is homogeneous, with the disturbance, and is done at the scale 1.
        x, gauge, scale, wanted = x[:, live], gauge[live], scale[live], wanted[:, live]
        terms = self.terms(i, x / scale, None if theta is None else theta[:, live], scale)
        hoped = np.minimum(schedule[live], 1) / scale
        allowed = np.maximum(hoped, np.minimum(floor + self.contraction * (gauge - floor), 1) / scale)
        most = scale * (self.effort if own else self.widest)[i, :, None]
        bounds = self.ranges[:, i, :, None]
        limit = np.clip(bounds, -most, most)
        chosen = np.clip(wanted, *limit)
        passes = self.next_gauge(terms, chosen / scale) <= hoped
        if own and len(u) > 1:  # in the built-in input's norm, the clipped input need not be the nearest
            passes &= (chosen == wanted).all(axis=0)

        if len(refused := np.flatnonzero(~passes)):
            given = (each[..., refused] for each in (hoped, allowed, wanted, limit, scale))
            chosen[:, refused] = self._search(i, terms.of(refused), own, *given)
            passes[refused] = self.next_gauge(terms.of(refused), (chosen / scale)[:, refused]) <= allowed[refused]
        if len(failed := np.flatnonzero(~passes)):
            chosen[:, failed] = self.certified_input(i, x[:, failed], weights[:, live[failed]], gauge[failed])
            # `verify()` proves its rate. If it does not even keep the region, the design is unsound, and has no input.
            applied = np.clip(chosen[:, failed], *bounds) / scale[failed]
            inside[live[failed]] = self.next_gauge(terms.of(failed), applied) <= 1 / scale[failed]
        u[:, live], solved[live] = chosen, (chosen != wanted).any(axis=0)
        return u, inside, solved, schedule

    @np.errstate(all="ignore")
    def _way_back(self, i: int, x: Array, weights: Array, theta: Array | None) -> Array:
        """The input nearest to the built-in one that brings the next state as near to the region as any can."""
        built_in, scale = self.built_in.unclipped(x, np.full(x.shape[1], i), weights), np.maximum(self.gauge(i, x), 1)
        most = scale * self.widest[i, :, None]
        limit = np.clip(self.ranges[:, i, :, None], -most, most)
        u, terms = np.clip(built_in, *limit), self.terms(i, x / scale, theta, scale)
        hoped, reached = (self.floor + self.pace * (1 - self.floor)) / scale, self.next_gauge(terms, u / scale)
        if len(short := np.flatnonzero((hoped < reached) & (reached < np.inf))):
            given = (each[..., short] for each in (hoped, reached, u, limit, scale))
            found = self._search(i, terms.of(short), True, *given)
            u[:, short] = np.where(np.isnan(found), u[:, short], found)
        return u

    @np.errstate(all="ignore")
    def _within_joint_bounds(self, i: int, x: Array, weights: Array, u: Array) -> Array:
        """An input that breaks one is drawn towards the certified input, which keeps them. All between the two is as
        safe as they are. Outside the region, it is drawn towards the certified input of the boundary.
        """
        of_states, of_inputs = np.hsplit(self.joint[..., None], [len(x)])
        room = INSIDE - apply(of_states, x)
        (broken,) = np.nonzero((apply(of_inputs, u) > room).any(axis=0))
        if not len(broken):
            return u
        gauge, u = self.gauge(i, x[:, broken]), u.copy()
        scale = np.maximum(gauge / np.sqrt(CONTROLLER_EDGE), 1)
        anchor = self.certified_input(i, x[:, broken] / scale, weights[:, broken], gauge / scale)
        away = apply(of_inputs, u[:, broken] - anchor)
        shares = np.where(away > 0, (room[:, broken] - apply(of_inputs, anchor)) / away, 1)
        drawn = anchor + np.clip(shares.min(axis=0), 0, 1) * (u[:, broken] - anchor)
        u[:, broken] = np.where(np.isnan(drawn), u[:, broken], drawn)
        return u

    def _scheduled(self, gauge: Array, schedule: Array, own: bool) -> tuple[Array, Array]:
        """The size of this step's numbers, and the gauge that the next state should be within."""
        floor = self.floor
        if not self.converges:
            return np.maximum(1, gauge), np.full(len(gauge), floor + self.contraction * (1 - floor))
        schedule = np.fmin(schedule, np.maximum(self.overshoot * gauge, floor)) if own else schedule
        schedule = np.maximum(np.fmin(schedule, 1), max(floor, AT_REST))  # whatever a caller's memory holds
        scale = np.maximum(schedule, gauge)
        return scale, floor + self.pace * ((scale if self.nominal.pace is None else schedule) - floor)

    def certified_input(self, i: int, x: Array, weights: Array, gauge: Array) -> Array:
        """A state is a blend of one on the boundary and one at the floor, and takes that blend of their inputs."""
        cones, on_boundary, at_floor = (each[i] for each in self.certified())
        cone = np.array([apply(cones[..., None], state[:, None]).min(axis=1).argmax() for state in x.T])
        outer = np.maximum(gauge - self.floor, 0) / (1 - self.floor) / np.maximum(gauge, 5e-324)
        gains = outer * np.moveaxis(on_boundary[cone], 0, -1) + (1 - outer) * np.moveaxis(at_floor[cone], 0, -1)
        return total(weights[:, None] * apply(gains, x))

    def _search(
        self, i: int, terms: Terms, own: bool, hoped: Array, allowed: Array, wanted: Array, limit: Array, scale: Array
    ) -> Array:
        """Inputs within `limit` [2, input, run] that should reach a level from `hoped` to `allowed`, or else NaN."""
        clipped, box = np.clip(wanted, *limit), limit / scale
        if len(wanted) == 1:
            found = self._one_input(terms, INSIDE * hoped, INSIDE * allowed, clipped[0] / scale, box[:, 0])[None]
        else:
            whiten, found = self._whiten_own[i] if own else self._whiten_wanted, np.zeros_like(wanted)
            for k in range(len(scale)):
                start = clipped[:, k] / scale[k] + self._within_reach(wanted[:, k] - clipped[:, k], scale[k])
                one = terms.of(slice(k, k + 1))
                found[:, k] = self._several_inputs(one, hoped[k], allowed[k], start, box[..., k], whiten)
        return np.clip(np.clip(found, *box) * scale, *limit)

    def _within_reach(self, excess: Array, scale: float) -> Array:
        """What is wanted beyond the bounds, at the scale 1 and no longer than REMOTE. No step of this overflows."""
        largest = np.abs(excess).max()
        if not largest > 0:
            return excess
        direction = excess / largest
        return direction * (min(largest, scale / np.abs(direction / self._remote).max()) / scale)

    def _one_input(self, terms: Terms, hoped: Array, allowed: Array, wanted: Array, box: Array) -> Array:
        def reachable(terms: Terms, level: Array, box: Array) -> Array:
            low, high = self.interval(terms, level)
            return np.maximum(low, box[0]) <= np.minimum(high, box[1])

        level = hoped.copy()
        (behind,) = np.nonzero(~reachable(terms, hoped, box) & (allowed > hoped))
        if len(behind):
            late = partial(reachable, terms.of(behind), box=box[:, behind])
            level[behind] = bisected(late, allowed[behind], hoped[behind], BISECTIONS)
        low, high = self.interval(terms, level)
        return np.where(low <= high, np.minimum(np.maximum(wanted, low), high), np.nan)

    def _several_inputs(
        self, terms: Terms, hoped: float, allowed: float, wanted: Array, box: Array, whiten: Array
    ) -> Array:
        # Copies, since the last bit of a product depends on how its factors lie in memory: on the batch and the worker.
        drift, effect, whiten = terms.drift[..., 0].copy(), terms.effect[..., 0].copy(), whiten.copy()
        for level in dict.fromkeys([hoped, (hoped + allowed) / 2, allowed]) if np.isfinite(wanted).all() else ():
            if (found := nearest.nearest_by_cuts(drift, effect, self.sizes, level, wanted, box, whiten)) is not None:
                return found
        return np.full(len(wanted), np.nan)

    def prediction_tables(self) -> dict[str, Array]:
        """For the exports, whose `terms` are each block of "target" times a x + b u + disturbance."""
        A, B, pushes = self.model.candidate_modes.branches()
        return {"own": self.sets, "target": stacked(self.targets), "a": A, "b": B, "disturbance": pushes}

    def portable(self) -> Portable:
        tables = self.prediction_tables()
        tables |= {"good_gain": self.nominal.gain, "effort": self.effort, "widest": self.widest}
        tables["own_bounds"] = self.ranges.swapaxes(0, 1)
        tables |= zip(("cone", "certified", "final"), self.certified())
        if len(self.joint):
            tables["joint"] = self.joint
        several = len(self.u_max) > 1
        if several:
            tables |= {"whiten_own": self._whiten_own, "whiten_wanted": self._whiten_wanted, "remote": self._remote}
        constants = {
            "entries": tables["own"].shape[2],
            "predicted": tables["own"].shape[3],
            "facets": int(self.of_facets),
            "own_blocks": self.sets.shape[1],
            "target_blocks": tables["target"].shape[1],
            "plant_rules": self.model.rules,
            "branches": tables["a"].shape[1],
            "corners": 1 if self.matched else self.model.rules,
            "cones": tables["cone"].shape[1],
            "terminal_sets": 0,
            "joint_bounds": len(self.joint),
            "pace": float(self.pace),
            "keeps_schedule": int(self.nominal.pace is not None),
            "contraction": float(self.contraction),
            "floor": float(self.floor),
            "overshoot": self.overshoot,
            "bisections": BISECTIONS,
            "at_rest": max(float(self.floor), AT_REST),
            "inside": INSIDE,
            "controller_edge": CONTROLLER_EDGE,
            "cuts": nearest.CUTS,
            "aim": nearest.AIM,
            "feasible": nearest.FEASIBLE,
        }
        names = ("filter_sets", "several_inputs" if several else "one_input", "filter", "filter_step")
        templates = [Path(__file__).with_name(name) for name in names]
        return Portable(templates, self.nominal.gain.shape[1], tables, constants, first_memory=1.0)


def _in_gauges(whiten: Array, strength: Array) -> Array:
    """The same norm [..., input, input], scaled so that a step of length 1 moves the gauge by about 1 at most."""
    return whiten / np.linalg.norm(strength[:, None] * whiten, axis=-1).max(axis=-1)[..., None, None]
