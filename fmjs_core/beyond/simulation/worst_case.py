"""A search for a start and a sequence of modes on which a design fails."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show

from ..plant.plant import Plant
from ..plant.sensors import Sensors
from ..proof.certificate import Use
from ..proof.law import Law, of_runs
from ..support.bisection import bisected
from ..support.checks import choice, integer, suggests_keywords
from ..support.progress import progress_bar
from ..support.tables import Displayable, Table
from .runnable import Runnable
from .runs import Runs
from .scenario import PlantDynamics
from .simulator import simulate, true_plant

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
    search = _BeamSearch(design, _Moves(design.certificate.sensors_on(plant)), width, bounds)
    starts = search.starts(within)
    with np.errstate(all="ignore"):
        trail = search.gravest(law.starting_from(starts.believed), starts, steps)
    return search.replayed(starts, trail)


class _Moves:
    """What the search chooses: a sight, which is a mode with a reading and an error; and a branch of a rule and a w."""

    def __init__(self, sensors: Sensors) -> None:
        self.sensors, plant = sensors, sensors.plant
        pairs = np.nonzero(sensors.sights)
        errors = np.zeros((1, sensors.errors)) if sensors.noise is None else _corners(sensors.noise)
        self.mode, self.reading = np.repeat(pairs, len(errors), axis=1)
        self.error = np.tile(errors, (len(pairs[0]), 1))
        self.rules = plant.rules if plant.any_blend else 1
        self._corners = plant.w_centre + _corners(np.asarray(plant.w_max)) if plant.pushed else np.empty((1, 0))
        self.branches = self.rules * len(self._corners)

    def measured(self, x: Array, seen: Array) -> Array:
        return self.sensors.measured(x, self.error[seen].T)

    def first_offsets(self, seen: Array) -> Array:
        """[start, state]: the true state less the believed one. A first error takes its corners in a seeded order."""
        if self.sensors.first_error is None:
            return -self.error[seen]
        corners = _corners(self.sensors.first_error)
        return corners[np.random.default_rng(0).integers(len(corners), size=len(seen))]

    def following(self, seen: Array) -> tuple[Array, Array]:
        """The place of each sight, and a sight that can come next."""
        place, following = np.nonzero(self.sensors.plant.possible[self.mode[seen]][:, self.mode])
        return place, following

    def theta(self, branch: Array) -> Array:
        return np.eye(self.rules)[branch % self.rules]

    def w(self, branch: Array) -> Array:
        return self._corners[branch // self.rules]


class _Starts(NamedTuple):
    believed: Array  # [start, state]: the controller's first measurement, or its first estimate
    offsets: Array  # of the true state from that
    seen: Array  # the sight of each


@dataclass(frozen=True)
class _BeamSearch:
    """A trail is the number of a start, and then a branch and the next sight for each step."""

    design: Runnable
    moves: _Moves
    width: int
    bounds: bool  # whether only a broken bound is a failure

    def starts(self, within: Runnable | None) -> _Starts:
        moves = self.moves
        edges = [_starts(self.design, within, told, self.width) for told in range(moves.sensors.plant.readings)]
        seen = np.repeat(np.arange(len(moves.mode)), self.width)
        return _Starts(np.vstack([edges[told] for told in moves.reading]), moves.first_offsets(seen), seen)

    def gravest(self, law: Law, starts: _Starts, steps: int) -> Array:
        """The trail of the first failure, or of the nearest miss."""
        moves, sensors, plant, bounds = self.moves, self.moves.sensors, self.moves.sensors.plant, self.bounds
        dynamics, slow = PlantDynamics(plant), self.design.certificate.solves_online
        x, seen = (starts.believed + starts.offsets).T.copy(), starts.seen
        y = starts.believed.T.copy() if sensors.gives_the_state else moves.measured(x, seen)
        memory, trail = law.start(len(seen)), np.arange(len(seen))[:, None]
        nearest, best = -np.inf, trail[0]
        with progress_bar(steps, "Worst case", "step") as bar:
            for depth in range(steps + 1):
                path, branch = np.divmod(np.arange(len(seen) * moves.branches), moves.branches)
                x, y, seen = x[:, path], y[:, path], seen[path]
                theta = moves.theta(branch).T if plant.memberships is None else plant.memberships(x)
                given = theta if sensors.tells_the_weights(sensors.is_noisy) else None
                step = law.step(y, moves.reading[seen], given, of_runs(memory, path))
                if depth == steps and step.inside.all():
                    break
                if not bounds and not step.inside.all():
                    return trail[path[step.inside.argmin()]]  # the paths are in order of load
                x = dynamics.next_state(x, step.u, moves.mode[seen], theta, moves.w(branch).T if plant.pushed else None)
                of_bounds = np.nan_to_num(np.maximum(dynamics.state_load(x), dynamics.load_between), nan=np.inf)
                parent, seen = moves.following(seen)
                trail = np.column_stack([trail[path[parent]], branch[parent], seen])
                x = x[:, parent]
                y = moves.measured(x, seen)
                if bounds and slow:
                    promise = of_bounds[parent]
                else:  # a bound breaks only outside the region, so the way there leads through high levels
                    promise = _levels(self.design, y if sensors.gives_the_state else x, moves.reading[seen])
                load = of_bounds[parent] if bounds else promise
                if load.max() > nearest:
                    nearest, best = load.max(), trail[_in_order(load)[0]]
                if nearest > 1 and (bounds or not (slow or law.holds_inputs)):
                    break
                keep = _in_order(promise)[: self.width * plant.modes]
                x, y, seen, trail = x[:, keep], y[:, keep], seen[keep], trail[keep]
                memory = of_runs(step.memory, parent[keep])
                bar.update()
        return best

    def replayed(self, starts: _Starts, trail: Array) -> WorstCase:
        """By the simulator, whose word on it counts."""
        moves, sensors, plant, start = self.moves, self.moves.sensors, self.moves.sensors.plant, trail[0]
        sights, branches = np.array([starts.seen[start], *trail[2::2]]), np.array([*trail[1::2], 0])
        modes, told, errors = moves.mode[sights], moves.reading[sights], moves.error[sights]
        x0, first_error = starts.believed[start], starts.offsets[start]
        if sensors.first_error is None:  # then x0 is the true start
            x0, first_error = x0 + first_error, None
        met: dict[str, Any] = {
            "theta": moves.theta(branches) if moves.rules > 1 else None,
            "w": moves.w(branches) if plant.pushed else None,
            "error": errors if sensors.is_noisy else None,
            "first_error": first_error,
        }
        readings = None if plant.detector is None else told
        one_more: dict[str, Any] = {
            "modes": [*modes, modes[-1]],
            "readings": None if readings is None else [*told, told[-1]],
        }
        run = simulate(self.design, x0, runs=1, plant=plant, **met | one_more)
        if self.bounds:
            load = _highest_load(run, len(modes) - 2)
        else:
            believed = run.estimate[0, -1] if run.estimate.size else run.x[0, -2] + errors[-1]
            load = float(_levels(self.design, believed[:, None], told[-1:])[0])
        return WorstCase(
            found=load > 1 if self.bounds else bool(run.left_region[0]),
            x0=x0,
            modes=modes,
            probability=float(plant.P[modes[:-1], modes[1:]].prod()),
            load=load,
            run=run,
            readings=readings,
            **met,
        )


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
