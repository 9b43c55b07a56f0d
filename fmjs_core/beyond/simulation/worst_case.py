"""A search for a start and a sequence of modes on which a design fails."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show

from ..plant.plant import Plant
from ..proof.certificate import Use
from ..proof.law import Observing, of_runs
from ..support.bisection import bisected
from ..support.checks import choice, integer, suggests_keywords
from ..support.progress import progress_bar
from ..support.tables import Displayable, Table
from .runnable import Runnable
from .runs import Runs
from .scenario import PlantDynamics, noise_of
from .simulator import is_told_the_weights, simulate, true_plant

INSIDE = 1 - 1e-6  # starts lie at this fraction of the way to the boundary
MAX_CORNERS = 32


@dataclass(frozen=True, repr=False)
class WorstCase(Displayable):
    """The failure that was found or, if there is none, the path that came nearest to one.

    Attributes
    ----------
    found : bool
        The result is true exactly then.
    x0 : ndarray, shape (states,)
    modes : ndarray of int, shape (steps + 1,)
    theta : ndarray, shape (steps + 1, rules), or None
        For a plant without memberships.
    w : ndarray, shape (steps + 1, disturbances), or None
    readings : ndarray of int, shape (steps + 1,), or None
    error : ndarray, shape (steps + 1, states), or None
        What each measurement adds to the state, or to the outputs.
    first_error : ndarray, shape (states,), or None
        With an observer, x0 is its first estimate, and the true start is x0 plus this.
    probability : float
        Of the modes, given the first, under the nominal P.
    run : Runs
        The path, replayed by the simulator.
    """

    found: bool
    x0: Array
    modes: Array  # the whole sequence, counted from 0
    theta: Array | None  # [step, rule], for a plant without memberships
    probability: float  # of the sequence, given its first mode, under the nominal P
    load: float  # at the last state: its level, or its ratio to a bound; above 1 is a failure
    run: Runs  # the path, replayed by the simulator for one step more than the sequence
    w: Array | None = None  # [step, disturbance], if the plant has one
    readings: Array | None = None  # if it has a detector
    error: Array | None = None  # [step, state or output], if its measurements have errors
    first_error: Array | None = None  # of an observer, whose first estimate x0 then is

    def __bool__(self) -> bool:
        return self.found

    @property
    def left_region(self) -> bool:
        """Whether the path leaves the region."""
        return bool(self.run.left_region[0])

    @property
    def broke_bound(self) -> bool:
        """Whether it breaks a state bound, at a sample or between two."""
        return _highest_load(self.run) > 1

    def tables(self) -> list[Table]:
        rows: list[list[Any]] = [
            ["start", show(self.x0)],
            *([] if self.first_error is None else [["first error", show(self.first_error)]]),
            ["modes", " ".join(str(mode + 1) for mode in self.modes)],
            *([] if self.readings is None else [["readings", " ".join(str(each + 1) for each in self.readings)]]),
            *([] if self.w is None else [["disturbances", " ".join(map(show, self.w[:-1]))]]),
            *([] if self.error is None else [["errors", " ".join(map(show, self.error))]]),
            ["probability", self.probability],
            ["leaves the region", self.left_region],
            ["breaks a bound", self.broke_bound],
            ["level or ratio to the bound at the end", self.load],
        ]
        verdict = "a failure" if self.found else "no failure; the nearest miss"
        notes = [] if self.found else ["A search that finds nothing proves nothing; verify() gives the proof."]
        return [Table(f"Worst case of {self.run.title}: {verdict}", [], rows, notes)]


@suggests_keywords
def worst_case(
    design: Runnable,
    target: str = "region",
    steps: int | None = None,
    width: int | None = None,
    *,
    within: Runnable | None = None,
    plant: Plant | None = None,
) -> WorstCase:
    """Beam search from the region's boundary, over the next modes, the readings, and extreme disturbances and errors.

    Without memberships it is over the rules too. At each step the `width` paths per mode that are nearest to failing
    go on. Of the first failures, the gravest is returned.

    Parameters
    ----------
    design : Design
    target
        "region" stops when a run leaves the region, which it does no later than it breaks a bound.
        "bounds" goes on under the fallback until a state bound breaks.
    steps, width
        The depth and the breadth of the search: 25 and 200, or 4 and 4 for online MPC, which is slow.
    within
        Another design, whose region must hold the start too.
    plant
        The true plant, if it is not the design's own.

    Returns
    -------
    WorstCase

    Examples
    --------
    >>> fmjs.worst_case(fmjs.synthesize(fmjs.robot_arm(), "dpo")).found  # the paper's guarantee holds only on average
    True
    """
    plant, slow = true_plant(design, plant), design.certificate.solves_online
    bounds = choice("target", target, ("region", "bounds")) == "bounds"
    steps = integer("steps", (4 if slow else 25) if steps is None else steps, 1, 10**6)
    width = integer("width", (4 if slow else 200) if width is None else width, 1, 10**5)
    law = design.certificate.running(Use(watched=plant is not design.plant))
    dynamics, moves = PlantDynamics(plant), _Moves(plant)

    # A start is what the controller begins with: its measurement, or its estimate. The state x is beside that.
    edges = [_starts(design, within, reading, width) for reading in range(plant.readings)]
    starts = np.vstack([edges[reading] for reading in moves.reading])
    seen = np.repeat(np.arange(len(moves.mode)), width)
    offsets, y = moves.first_offsets(seen), starts.T.copy()
    x = y + offsets.T
    if isinstance(law, Observing):
        law, y = law.starting_from(starts), moves.measured(x, seen)
    memory = law.start(len(seen))
    trail = np.arange(len(seen))[:, None]  # the start's index, then (branch, next sight) for each step
    nearest, best = -np.inf, trail[0]
    with np.errstate(all="ignore"), progress_bar(steps, "Worst case", "step") as bar:
        for depth in range(steps + 1):
            path, branch = np.divmod(np.arange(len(seen) * moves.branches), moves.branches)
            x, y, seen = x[:, path], y[:, path], seen[path]
            theta = moves.theta(branch).T if plant.memberships is None else plant.memberships(x)
            given = theta if is_told_the_weights(plant, plant.noisy or isinstance(law, Observing)) else None
            step = law.step(y, moves.reading[seen], given, of_runs(memory, path))
            if depth == steps and step.inside.all():
                break
            if not bounds and not step.inside.all():
                best = trail[path[step.inside.argmin()]]  # the paths are in order of load
                break
            x = dynamics.next_state(x, step.u, moves.mode[seen], theta, moves.w(branch).T if plant.pushed else None)
            of_bounds = np.nan_to_num(np.maximum(dynamics.state_load(x), dynamics.load_between), nan=np.inf)
            parent, seen = moves.following(seen)
            trail = np.column_stack([trail[path[parent]], branch[parent], seen])
            x = x[:, parent]
            y = moves.measured(x, seen)
            # A bound breaks only outside the region, so the way there leads through high levels.
            promise = (
                of_bounds[parent]
                if bounds and slow
                else _levels(design, y if plant.outputs is None else x, moves.reading[seen])
            )
            load = of_bounds[parent] if bounds else promise
            if load.max() > nearest:
                nearest, best = load.max(), trail[_in_order(load)[0]]
            if nearest > 1 and (bounds or not (slow or law.holds_inputs)):
                break
            keep = _in_order(promise)[: width * plant.modes]
            x = x[:, keep]
            y, seen, memory, trail = y[:, keep], seen[keep], of_runs(step.memory, parent[keep]), trail[keep]
            bar.update()

    sights, branches = np.array([best[0] // width, *best[2::2]]), np.array([*best[1::2], 0])
    modes, told, errors = moves.mode[sights], moves.reading[sights], moves.error[sights]
    first_error = None if plant.outputs is None else offsets[best[0]]
    x0 = starts[best[0]] + (offsets[best[0]] if first_error is None else 0)
    weights = moves.theta(branches) if moves.rules > 1 else None
    w, readings = moves.w(branches) if plant.pushed else None, None if plant.detector is None else told
    replay: dict[str, Any] = {"theta": weights, "w": w, "readings": None if readings is None else [*told, told[-1]]}
    error, replay["first_error"] = errors if plant.noisy or plant.outputs is not None else None, first_error
    run = simulate(design, x0, runs=1, modes=[*modes, modes[-1]], plant=plant, error=error, **replay)
    at_the_end = (run.x[0, -2] + errors[-1] if first_error is None else run.estimate[0, -1])[:, None]
    last = _highest_load(run, len(modes) - 2) if bounds else float(_levels(design, at_the_end, told[-1:])[0])
    found = last > 1 if bounds else bool(run.left_region[0])
    probability = float(plant.P[modes[:-1], modes[1:]].prod())
    return WorstCase(found, x0, modes, weights, probability, last, run, w, readings, error, first_error)


class _Moves:
    """What the search chooses: a sight, which is a mode with a reading and an error; and a branch of a rule and a w."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        pairs = np.nonzero(np.eye(plant.modes) if plant.detector is None else plant.detector)
        noise = noise_of(plant)
        errors = np.zeros((1, plant.states)) if noise is None else _corners(noise)
        self.mode, self.reading = np.repeat(pairs, len(errors), axis=1)
        self.error = np.tile(errors, (len(pairs[0]), 1))
        self.rules = plant.rules if plant.any_blend else 1
        self._corners = plant.w_centre + _corners(np.asarray(plant.w_max)) if plant.pushed else np.empty((1, 0))
        self.branches = self.rules * len(self._corners)

    def measured(self, x: Array, seen: Array) -> Array:
        return np.asarray((x if self._plant.outputs is None else self._plant.outputs @ x) + self.error[seen].T)

    def first_offsets(self, seen: Array) -> Array:
        """[start, state]: the true state less the start. Those of an observer take their corners in a seeded order."""
        if self._plant.outputs is None:
            return -self.error[seen]
        corners = _corners(np.asarray(self._plant.x0_error))
        return corners[np.random.default_rng(0).integers(len(corners), size=len(seen))]

    def following(self, seen: Array) -> tuple[Array, Array]:
        """The place of each sight, and a sight that can come next."""
        place, following = np.nonzero(self._plant.possible[self.mode[seen]][:, self.mode])
        return place, following

    def theta(self, branch: Array) -> Array:
        return np.eye(self.rules)[branch % self.rules]

    def w(self, branch: Array) -> Array:
        return self._corners[branch // self.rules]


def _corners(w_max: Array) -> Array:
    """Of a box: all, or a seeded sample."""
    if 2 ** np.count_nonzero(w_max) > MAX_CORNERS:
        return w_max * np.random.default_rng(0).choice([-1, 1], (MAX_CORNERS, len(w_max)))
    return np.array(list(product(*(sorted({-bound, bound}) for bound in w_max.tolist()))))


def _starts(design: Runnable, within: Runnable | None, mode: int, count: int) -> Array:
    """Just inside the boundary of the region, or of its intersection with another."""
    target = design.plant.target_at(mode)
    rays = design.boundary(mode, count) - target
    if within is not None:

        def is_within(share: Array) -> Array:
            return within.certificate.region(mode).levels(target[:, None] + rays.T * share) <= 1

        rays = (1 - 1e-5) * rays * bisected(is_within, np.zeros(count), np.ones(count), 20)[:, None]
    return target + INSIDE * rays


def _in_order(load: Array) -> Array:
    """Highest first. A path and its mirror image tie but for rounding, which must not decide between them."""
    return np.argsort(-load.round(9), kind="stable")


def _levels(design: Runnable, x: Array, mode: Array) -> Array:
    levels = np.zeros(len(mode))
    for i in np.unique(mode).tolist():
        levels[mode == i] = design.certificate.region(i).levels(x[:, mode == i])
    return np.nan_to_num(levels, nan=np.inf)


def _highest_load(run: Runs, first: int = -1) -> float:
    """The highest ratio to a state bound after the step `first`, between samples too. The replay's last is left out."""
    dynamics, x, steps = PlantDynamics(run.plant), run.x[0, :-1].T, slice(max(first, 0), -1)
    with np.errstate(all="ignore"):
        if run.plant.exact:
            w = run.w[0, steps].T if run.w.size else None
            dynamics.next_state(x[:, steps], run.u[0, steps].T, run.mode[0, :-1][steps], None, w)
        return float(np.max([*dynamics.state_load(x[:, first + 1 :]), *np.ravel(dynamics.load_between)]))
