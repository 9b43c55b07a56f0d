"""The seeded Monte Carlo simulator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, total
from ..checks import choice, integer, mode_index, real_array, vector
from ..design.base import Design
from ..design.law import Law
from ..errors import PlantError
from ..model.plant import Plant
from ..progress import progress_bar
from ..workers import in_parallel
from .dynamics import Dynamics
from .runs import Runs

MAX_BYTES = 8e9  # of results
DIVERGED = 100  # a run that ends this many times as far out as the region and its start has diverged


def simulate(
    design: Design | Plant,
    x0: Any = None,
    mode0: Any = None,
    steps: int = 60,
    runs: int | None = None,
    seed: int = 0,
    *,
    modes: Any = None,
    theta: Any = None,
    wanted: Callable[[Array, Array], Any] | None = None,
    keep: str = "paths",
    chunk: int | None = None,
    workers: int = 1,
    progress: bool = True,
) -> Runs:
    """Run the closed loop; given a plant in place of a design, the open loop.

    The mode sequence of a run depends only on P, its first mode, the seed and the run's number, so
    controllers are compared on the same sequences. A run outside the region goes on under its method's
    saturated fallback, and is counted. Results do not depend on `chunk` or `workers`.

    Parameters
    ----------
    x0, mode0
        One start, or one per run. They default to the plant's.
    runs
        Defaults to the number of starts or mode sequences if there are several, and to 100 otherwise.
    modes
        Mode sequences in place of random ones: [steps + 1] or [run, steps + 1]. They set `steps`.
    theta
        Rule weights for a plant without memberships: [rule] or [steps, rule]. By default they are drawn
        uniformly at each step.
    wanted
        A policy for the design's safety filter to guard: a function of the states [run, state] and the modes [run]
        that returns inputs [run, input].
    keep
        "paths", or "summary" for only what each run sums to and the envelope of all.
    chunk, workers
        How many runs advance together, and on how many processes.
    progress
        Show a bar on work that takes more than two seconds.
    """
    if not isinstance(design, Design | Plant):
        raise PlantError(f"simulate needs a design or a plant, found {type(design).__name__}.")
    plant = design.plant if isinstance(design, Design) else design
    job = _Job.checked(design, plant, x0, mode0, steps, runs, seed, modes, theta, keep)
    if wanted is not None:
        if not callable(wanted) or not isinstance(design, Design):
            raise PlantError("wanted must be a function of the states and the modes, and needs a design to guard it.")
        job = replace(job, wanted=wanted)
    workers = integer("workers", workers, 1, 1024)
    slow = isinstance(design, Design) and design.solves_online
    chunk = integer("chunk", min(5 if slow else 4096, -(-job.runs // workers)) if chunk is None else chunk, 1)
    spans = [range(start, min(start + chunk, job.runs)) for start in range(0, job.runs, chunk)]
    title = design.title if isinstance(design, Design) else "Open loop"

    result: dict[str, Array] = {}
    with progress_bar(job.runs, title, "run", progress) as bar:
        for span, part in zip(spans, _each(job, spans, workers)):
            for name, values in part.items():
                if name.endswith("_range"):
                    low, high = result.get(name, values)
                    result[name] = np.array([np.fmin(low, values[0]), np.fmax(high, values[1])])
                    continue
                if name not in result:
                    result[name] = np.empty((job.runs, *values.shape[1:]), values.dtype)
                result[name][span.start : span.stop] = values
            bar.update(len(span))
    return Runs(plant, title, job.steps, **result)


def _each(job: "_Job", spans: list[range], workers: int) -> Iterator[dict[str, Array]]:
    if workers == 1:
        yield from map(job.run, spans)
    else:
        yield from in_parallel(job.run, spans, workers, ordered=True)


@dataclass(frozen=True)
class _Job:
    design: Design | Plant
    plant: Plant
    x0: Array  # [run or 1, state]
    modes: Array  # [run or 1, 1 or steps + 1]
    theta: Array | None  # [steps, rule]
    steps: int
    runs: int
    seed: int
    paths: bool
    wanted: Callable[[Array, Array], Any] | None = None

    @staticmethod
    def checked(
        design: Any,
        plant: Plant,
        x0: Any,
        mode0: Any,
        steps: Any,
        runs: Any,
        seed: Any,
        modes: Any,
        theta: Any,
        keep: Any,
    ) -> "_Job":
        if x0 is None and plant.x0 is None:
            raise PlantError("x0 is needed: the plant has no start of its own.")
        x0 = real_array("x0", plant.x0 if x0 is None else x0)
        if x0.ndim != 2 or x0.shape[1] != plant.states:
            x0 = vector("x0", x0, plant.states)[None]
        name = "mode0" if modes is None else "modes"
        if modes is None:
            modes = real_array(name, plant.mode0 if mode0 is None else mode0).reshape(-1, 1)
        else:
            modes = np.atleast_2d(real_array(name, modes))
            if modes.ndim > 2 or modes.shape[1] < 2:
                raise PlantError(f"modes must have shape (steps + 1,) or (runs, steps + 1), found {modes.shape}.")
            steps = modes.shape[1] - 1
        for value in np.unique(modes).tolist():
            mode_index(name, value, plant.modes)
        steps, several = integer("steps", steps, 1, 10**7), max(len(x0), len(modes))
        runs = integer("runs", (several if several > 1 else 100) if runs is None else runs, 1)
        for field, given in (("x0", x0), (name, modes)):
            if len(given) not in (1, runs):
                raise PlantError(f"{field} has {len(given)} rows, but there are {runs} runs.")
        if theta is not None:
            theta = real_array("theta", theta)
            if plant.memberships is not None:
                raise PlantError("theta cannot be given: the plant's memberships decide it.")
            if theta.shape not in ((plant.rules,), (steps, plant.rules)):
                raise PlantError(f"theta must have shape ({plant.rules},) or (steps, rules), found {theta.shape}.")
            if theta.min() < 0 or np.abs(theta.sum(axis=-1) - 1).max() > 1e-9:
                raise PlantError("theta must be non-negative and sum to 1.")
            theta = np.broadcast_to(theta, (steps, plant.rules))
        paths = choice("keep", keep, ("paths", "summary")) == "paths"
        size = 8 * runs * (plant.states + plant.inputs + 2) * (steps + 1 if paths else 1)
        if size > MAX_BYTES:
            raise PlantError(
                f"{runs} runs of {steps} steps need {size / 1e9:.0f} GB, above the limit of {MAX_BYTES / 1e9:.0f} GB. "
                f"Use fewer runs{', or keep=summary' if paths else ''}."
            )
        return _Job(design, plant, x0, modes.astype(int), theta, steps, runs, integer("seed", seed, 0), paths)

    def run(self, span: range) -> dict[str, Array]:
        plant, count, steps = self.plant, len(span), self.steps
        law = self._law()
        dynamics, memory = Dynamics(plant), law.start(count)
        x, given = (
            np.broadcast_to(M, (self.runs, M.shape[1]))[span.start : span.stop].T for M in (self.x0, self.modes)
        )
        x, mode = x.copy(), given[0].copy()
        first = x
        cost, (outside, state_faults, input_faults) = np.zeros(count), np.zeros((3, count), np.int32)
        x_range, u_range = np.empty((2, steps + 1, plant.states)), np.empty((2, steps, plant.inputs))
        kept = steps if self.paths else 0
        xs, modes = (np.empty((kept + self.paths, plant.states, count)), np.empty((kept + self.paths, count), int))
        us, (inside, solved) = np.empty((kept, plant.inputs, count)), np.empty((2, kept, count), bool)
        with np.errstate(all="ignore"):  # a run may diverge; it stays in the results, with an infinite cost
            for k in range(steps + 1):
                state_faults += ~(dynamics.state_load(x) <= 1)
                x_range[:, k] = np.fmin.reduce(x, 1), np.fmax.reduce(x, 1)
                if self.paths:
                    xs[k], modes[k] = x, mode
                if k == steps:
                    break
                theta = self._theta(x, k, span)
                given_now = x, mode, theta, memory
                step = law.step(*given_now) if self.wanted is None else law.guard(*given_now, self._wanted(x, mode))
                outside += ~step.inside
                if k == 0:
                    started_outside = ~step.inside
                input_faults += step.clipped
                cost += dynamics.stage_cost(x, step.u, mode)
                u_range[:, k] = np.fmin.reduce(step.u, 1), np.fmax.reduce(step.u, 1)
                if self.paths:
                    us[k], inside[k], solved[k] = step.u, step.inside, step.solved
                x, memory = dynamics.next_state(x, step.u, mode, theta), step.memory
                mode = given[k + 1] if len(given) > 1 else dynamics.next_mode(mode, self._uniform(0, k, span, 1)[0])
        per_run = {
            "x": xs,
            "u": us,
            "mode": modes,
            "inside": inside,
            "solved": solved,
            "cost": np.where(np.isnan(cost), np.inf, cost),
            "steps_outside": outside,
            "state_violations": state_faults,
            "input_violations": input_faults,
            "x_final": x,
            "diverged": ~(np.abs(x) <= DIVERGED * self._scale(first)).all(axis=0),
            "started_outside": started_outside,
        }
        return {"x_range": x_range, "u_range": u_range, **{k: np.moveaxis(v, -1, 0) for k, v in per_run.items()}}

    def _law(self) -> Law:
        if not isinstance(self.design, Design):
            return Law(self.plant.u_max)
        return self.design.law() if self.wanted is None else self.design.filter()

    def _wanted(self, x: Array, mode: Array) -> Array:
        assert self.wanted is not None
        u, shape = real_array("The wanted input", self.wanted(x.T.copy(), mode.copy())), (len(mode), self.plant.inputs)
        if u.shape != shape and (u.shape, shape[1]) != (shape[:1], 1):
            raise PlantError(f"wanted must return the shape (runs, inputs), here {shape}, but gave {u.shape}.")
        return u.reshape(shape).T.copy()

    def _scale(self, x0: Array) -> Array:
        """[state, run]: the size of the region, or of the start if that is larger. Without a design, of the start."""
        if not isinstance(self.design, Design):
            return np.abs(x0).max(axis=0)
        extent = self.design.reach(np.eye(self.plant.states))[:, None]
        return extent * np.maximum(np.abs(x0 / extent).max(axis=0), 1)

    def _theta(self, x: Array, step: int, span: range) -> Array:
        if self.plant.rules == 1:
            return np.ones((1, len(span)))
        if self.plant.memberships is not None:
            return self.plant.memberships(x)
        if self.theta is not None:
            return np.repeat(self.theta[step, :, None], len(span), axis=1)
        draws = -np.log1p(-self._uniform(1, step, span, self.plant.rules))
        return draws / total(draws)

    def _uniform(self, stream: int, step: int, span: range, width: int) -> Array:
        """[width, run]. Each step has its own generator, in which each run has its own place."""
        bits = np.random.PCG64([self.seed, stream, step]).advance(span.start * width)
        return np.random.Generator(bits).random((len(span), width)).T.copy()
