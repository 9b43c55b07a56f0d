"""A search for a start and a sequence of modes on which a design fails."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, show
from ..checks import choice, integer
from ..design.base import Design
from ..progress import progress_bar
from ..tables import Displayable, Table
from .dynamics import Dynamics
from .runs import Runs
from .simulator import simulate

INSIDE = 1 - 1e-6  # starts lie at this fraction of the way to the boundary


@dataclass(frozen=True, repr=False)
class WorstCase(Displayable):
    """The failure that was found or, if there is none, the path that came nearest to one."""

    found: bool
    x0: Array
    modes: Array  # the whole sequence, counted from 0
    theta: Array | None  # [step, rule], for a plant without memberships
    probability: float  # of the sequence, given its first mode
    load: float  # at the last state: its level, or its ratio to a bound; above 1 is a failure
    run: Runs  # the path, replayed by the simulator for one step more than the sequence

    def __bool__(self) -> bool:
        return self.found

    @property
    def left_region(self) -> bool:
        return bool(self.run.left_region[0])

    @property
    def broke_bound(self) -> bool:
        plant = self.run.plant
        return bool((np.abs(self.run.x[0, :-1] @ plant.Phi.T) > plant.x_max).any())

    def tables(self) -> list[Table]:
        rows: list[list[object]] = [
            ["start", show(self.x0)],
            ["modes", " ".join(str(mode + 1) for mode in self.modes)],
            ["probability", self.probability],
            ["leaves the region", self.left_region],
            ["breaks a bound", self.broke_bound],
            ["level or ratio to the bound at the end", self.load],
        ]
        verdict = "a failure" if self.found else "no failure; the nearest miss"
        notes = [] if self.found else ["A search that finds nothing proves nothing; verify() gives the proof."]
        return [Table(f"Worst case of {self.run.title}: {verdict}", [], rows, notes)]


def worst_case(
    design: Design,
    target: str = "region",
    steps: int | None = None,
    width: int | None = None,
    *,
    within: Design | None = None,
) -> WorstCase:
    """Beam search from the region's boundary, over the next modes and, without memberships, the rules.

    At each step the `width` paths per mode that are nearest to failing go on. Of the first failures, the
    gravest is returned.

    Parameters
    ----------
    target
        "region" stops when a run leaves the region, which it does no later than it breaks a bound.
        "bounds" goes on under the fallback until a state bound breaks.
    steps, width
        The depth and the breadth of the search: 25 and 200, or 4 and 4 for online MPC, which is slow.
    within
        Another design, whose region must hold the start too.
    """
    plant, slow = design.plant, design.solves_online
    bounds = choice("target", target, ("region", "bounds")) == "bounds"
    steps = integer("steps", (4 if slow else 25) if steps is None else steps, 1)
    width = integer("width", (4 if slow else 200) if width is None else width, 1, 10**5)
    law, dynamics = design.law(), Dynamics(plant)
    free = plant.memberships is None and plant.rules > 1

    starts = INSIDE * np.vstack([_starts(design, within, i, width) for i in range(plant.modes)])
    x, mode = starts.T.copy(), np.repeat(np.arange(plant.modes), width)
    memory = law.start(len(mode))
    trail = np.arange(len(mode))[:, None]  # the start's index, then (rule, next mode) for each step
    nearest, best = -np.inf, trail[0]
    with np.errstate(all="ignore"), progress_bar(steps, "Worst case", "step") as bar:
        for depth in range(steps + 1):
            branches = plant.rules if free else 1
            path, rule = np.divmod(np.arange(len(mode) * branches), branches)
            x, mode = x[:, path], mode[path]
            theta = np.eye(plant.rules)[:, rule] if plant.memberships is None else plant.memberships(x)
            step = law.step(x, mode, theta, memory[path])
            if depth == steps and step.inside.all():
                break
            if not bounds and not step.inside.all():
                best = trail[path[step.inside.argmin()]]  # the paths are in order of load
                break
            parent, following = np.nonzero(plant.possible[mode])
            trail = np.column_stack([trail[path[parent]], rule[parent], following])
            x, mode = dynamics.next_state(x, step.u, mode, theta)[:, parent], following
            load = np.nan_to_num(_load(design, dynamics, x, mode, bounds), nan=np.inf)
            if load.max() > nearest:
                nearest, best = load.max(), trail[_in_order(load)[0]]
            if nearest > 1 and (bounds or not slow):
                break
            # A bound breaks only outside the region, so the way there leads through high levels.
            promise = _load(design, dynamics, x, mode, False) if bounds and not slow else load
            keep = _in_order(promise)[: width * plant.modes]
            x, mode, memory, trail = x[:, keep], mode[keep], step.memory[parent[keep]], trail[keep]
            bar.update()

    modes, x0 = np.array([best[0] // width, *best[2::2]]), starts[best[0]]
    weights = np.eye(plant.rules)[[*best[1::2], 0]] if free else None
    run = simulate(design, x0, runs=1, modes=[*modes, modes[-1]], theta=weights)
    last = float(_load(design, dynamics, run.x[0, -2, :, None], modes[-1:], bounds)[0])
    found = last > 1 if bounds else bool(run.left_region[0])
    return WorstCase(found, x0, modes, weights, float(plant.P[modes[:-1], modes[1:]].prod()), last, run)


def _starts(design: Design, within: Design | None, mode: int, count: int) -> Array:
    """On the boundary of the region, or of its intersection with another."""
    starts = design.boundary(mode, count)
    if within is None:
        return starts
    inner, outer = np.zeros(count), np.ones(count)
    for _ in range(20):
        middle = (inner + outer) / 2
        held = within.levels(starts.T * middle, mode) <= 1
        inner, outer = np.where(held, middle, inner), np.where(held, outer, middle)
    return (1 - 1e-5) * starts * inner[:, None]


def _in_order(load: Array) -> Array:
    """Highest first. A path and its mirror image tie but for rounding, which must not decide between them."""
    return np.argsort(-load.round(9), kind="stable")


def _load(design: Design, dynamics: Dynamics, x: Array, mode: Array, bounds: bool) -> Array:
    if bounds:
        return dynamics.state_load(x)
    load = np.zeros(len(mode))
    for i in np.unique(mode).tolist():
        load[mode == i] = design.levels(x[:, mode == i], i)
    return load
