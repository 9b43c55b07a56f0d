"""`simulate`: the paper's closed loop with its arguments checked, its runs shared out, and their results kept."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count as count_up
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import PlantError
from fmjs_core.simulator import closed_loop

from ..models.model import Model
from ..plant.plant import Plant
from ..plant.sensors import Sensors
from ..proof.certificate import Use
from ..proof.law import Law, WrappedLaw
from ..support.checks import ANY_FINITE, choice, flag, integer, real_array, suggests_keywords
from ..support.progress import kept_alive, progress_bar
from ..support.workers import in_parallel
from .recording import Paths, Sums
from .runnable import Runnable
from .runs import Runs
from .scenario import Scenario, Scripted

MAX_BYTES = 8e9  # of results
RUNS_PER_TICK = 2  # of a controller that solves online, so that the bar soon has an estimate
DIVERGED = 100  # a run that ends this many times as far out as the region and its start has diverged


@suggests_keywords
def simulate(
    design: Runnable | Plant | Model,
    x0: Any = None,
    mode0: Any = None,
    steps: int = 60,
    runs: int | None = None,
    seed: int = 0,
    *,
    modes: Any = None,
    theta: Any = None,
    w: Any = None,
    error: Any = None,
    first_error: Any = None,
    P: Any = None,
    readings: Any = None,
    plant: Plant | None = None,
    wanted: Callable[[Array, Array], Any] | None = None,
    converge: bool = True,
    keep: str = "paths",
    chunk: int | None = None,
    workers: int = 1,
    progress: bool = True,
) -> Runs:
    """Run the closed loop; given a plant in place of a design, the open loop.

    The mode sequence of a run depends only on P, its first mode, the seed and the run's number, so
    controllers are compared on the same sequences. A run outside the region goes on under the best input that
    its controller has, and is counted. Results do not depend on `chunk` or `workers`.

    Parameters
    ----------
    design : Design or Plant
    x0, mode0
        One start, [state] and a number; or one per run, [run, state] and [run]. They default to the plant's.
    steps, seed : int
    runs
        Defaults to the number of starts or mode sequences if there are several, and to 100 otherwise.
    modes
        Mode sequences in place of random ones: [steps + 1] or [run, steps + 1]. They set `steps`.
    theta
        Rule weights for a plant without memberships: [rule] or [steps, rule]. By default they are drawn
        uniformly at each step.
    w
        The disturbance: [disturbance], [steps, disturbance] or [run, steps, disturbance]. Or it is drawn at each step,
        "uniform" within the plant's w_max, which is the default, or at its "extremes".
    error
        What the measurement adds to the state, given or drawn as `w` is, within the plant's x_error. None is drawn for
        the start. With outputs, it is what is added to those, within y_error.
    first_error
        With an observer, x0 is its first estimate, and the true start is x0 plus this: [state] or [run, state]. By
        default it is drawn within x0_error, as `error` is.
    P
        The true transition matrix, or one for each step, in place of the nominal one.
    readings
        The detector's first reading, or all of them, shaped as `modes`, in place of random ones.
    plant
        The true plant, if it is not the design's own. One with exact sampling shows what a discrete model hides.
    wanted
        A policy for the design's safety filter to guard: a function of the states [run, state] and the modes or
        readings [run] that returns inputs [run, input].
    converge
        If False, the filter only keeps the region and the bounds, as in `Design.controller`.
    keep
        "paths", or "summary" for only what each run sums to and the envelope of all.
    chunk, workers
        How many runs advance together, and on how many processes.
    progress
        Show a bar on work that takes more than two seconds.

    Returns
    -------
    Runs

    Examples
    --------
    >>> runs = fmjs.simulate(fmjs.synthesize(fmjs.robot_arm(), "dpo"), x0=[1.5, -1.5], steps=60, runs=100, seed=0)
    >>> runs.x.shape, runs.u.shape, round(runs.mean_cost, 1)
    ((100, 61, 2), (100, 60, 1), 44.8)
    """
    if isinstance(design, Model):
        design = design.plant
    if not isinstance(design, Runnable | Plant):
        raise PlantError(f"simulate needs a design or a plant, found {type(design).__name__}.")
    if wanted is not None and not (_takes_two_arguments(wanted) and isinstance(design, Runnable)):
        raise PlantError("wanted must be a function of the states and the modes, and needs a design to guard it.")
    if not flag("converge", converge) and isinstance(design, Plant):
        raise PlantError("converge=False needs a design, whose region it keeps.")
    plant = true_plant(design, plant)
    scenario = Scenario.checked(
        Sensors.of(plant).bypassed() if isinstance(design, Plant) else design.certificate.sensors_on(plant),
        x0=x0,
        mode0=mode0,
        steps=steps,
        runs=runs,
        seed=seed,
        modes=modes,
        readings=readings,
        theta=theta,
        w=w,
        error=error,
        first_error=first_error,
        P=P,
    )
    job = _Job(design, scenario, choice("keep", keep, ("paths", "summary")) == "paths", wanted, converge)
    job.check_size()
    workers = integer("workers", workers, 1, 1024)
    slow = not isinstance(design, Plant) and design.certificate.solves_online
    chunk = integer(
        "chunk", min(RUNS_PER_TICK if slow else 4096, -(-scenario.runs // workers)) if chunk is None else chunk, 1
    )
    spans = [range(start, min(start + chunk, scenario.runs)) for start in range(0, scenario.runs, chunk)]
    title = "Open loop" if isinstance(design, Plant) else design.certificate.title

    result: dict[str, Array] = {}
    with progress_bar(scenario.runs, title, "run", progress) as bar, kept_alive(bar) if slow else nullcontext():
        for span, part in zip(spans, in_parallel(job.run, spans, workers, ordered=True), strict=True):
            for name, values in part.items():
                if name in Sums.OVER_ALL_RUNS:
                    low, high = result.get(name, values)
                    result[name] = np.array([np.fmin(low, values[0]), np.fmax(high, values[1])])
                    continue
                if name not in result:
                    result[name] = np.empty((scenario.runs, *values.shape[1:]), values.dtype)
                result[name][span.start : span.stop] = values
            bar.update(len(span))
    return Runs(plant, title, scenario.steps, **result)


def _takes_two_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # a built-in function may not tell
        return True
    return True


def true_plant(design: Runnable | Plant, given: Any) -> Plant:
    """The plant to run, which must fit the controller."""
    own = design if isinstance(design, Plant) else design.plant
    if given is None:
        return own
    if not isinstance(given, Plant):
        raise PlantError(f"plant must be a Plant, found {type(given).__name__}.")
    own.check_a_rig(given)
    if own is not design:
        Sensors.of(own).check_a_rig(given)
    return given


@dataclass(frozen=True)
class _Job:
    design: Runnable | Plant
    scenario: Scenario
    paths: bool
    wanted: Callable[[Array, Array], Any] | None
    converge: bool

    @property
    def plant(self) -> Plant:
        return self.scenario.plant

    def check_size(self) -> None:
        runs, steps = self.scenario.runs, self.scenario.steps
        size = 8 * runs * sum(Paths.widths(self.scenario).values()) * (steps + 1 if self.paths else 1)
        if size > MAX_BYTES:
            raise PlantError(
                f"{runs} runs of {steps} steps need {size / 1e9:.0f} GB, above the limit of {MAX_BYTES / 1e9:.0f} GB. "
                f"Use fewer runs{', or keep=summary' if self.paths else ''}."
            )

    def run(self, span: range) -> dict[str, Array]:
        """The fields of `Runs`, for these runs."""
        scenario, origin = self.scenario, self.plant.origin[:, None]
        chance, (x0, mode) = Scripted(self.plant, scenario.seed, span, scenario), scenario.start(span)
        law, first = self._law().starting_from(x0.T), scenario.sensors.true_start(x0, chance.first_error())
        with np.errstate(all="ignore"):  # a run may diverge; it stays in the results, with an infinite cost
            sums, paths = Sums(chance, first), Paths(chance, law, first, mode, self.paths)
            for k, move in enumerate(closed_loop(_Measuring(law, chance), chance, first, mode, scenario.steps)):
                sums.add(k, move)
                if self.paths:
                    paths.add(k, move)
        diverged = ~(np.abs(move.x - origin) <= DIVERGED * self._scale(first - origin)).all(axis=0)
        return paths.fields() | sums.fields() | {"x_final": move.x.T, "diverged": np.asarray(diverged)}

    def _law(self) -> Law:
        if isinstance(self.design, Plant):
            return _OpenLoop(self.plant)
        scenario = self.scenario
        given = any(isinstance(each, np.ndarray) for each in (scenario.w, scenario.error, scenario.first_error))
        can_stray = given or self.plant is not self.design.plant
        law = self.design.certificate.running(Use(self.wanted is not None, self.converge, can_stray))
        return law if self.wanted is None else _Guarded(law, self.wanted)

    def _scale(self, x0: Array) -> Array:
        """[state, run]: the size of the region, or of the start if that is larger. Without a design, of the start."""
        if isinstance(self.design, Plant):
            return np.abs(x0).max(axis=0)
        extent = self.design.certificate.reach(np.eye(self.plant.states))[:, None]
        return extent * np.maximum(np.abs(x0 / extent).max(axis=0), 1)


class _OpenLoop(Law):
    """Each mode's holding input."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant.u_max, plant.u_min)
        self._holding = plant.holding_input

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        return replace(super().step(x, mode, theta, memory), u=self._holding[mode % len(self._holding)].T)


class _Measuring(WrappedLaw):
    """A law that gets what the sensors make of each state."""

    def __init__(self, law: Law, chance: Scripted) -> None:
        super().__init__(law)
        self._sensors, self._chance, self._steps = chance.scenario.sensors, chance, count_up()

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        error = self._chance.error(next(self._steps))
        is_told = self._sensors.tells_the_weights(with_errors=error is not None)
        return self.inner.step(self._sensors.measured(x, error), mode, theta if is_told else None, memory)


class _Guarded(WrappedLaw):
    """A user's policy behind a filter."""

    def __init__(self, law: Law, policy: Callable[[Array, Array], Any]) -> None:
        super().__init__(law)
        self._policy = policy

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        return self.inner.guard(x, mode, theta, memory, self._wanted(self.inner.believed(x, memory), mode))

    def _wanted(self, x: Array, mode: Array) -> Array:
        """[input, run]. The policy never sees a state that has overflowed, whose wanted input is not heeded anyway."""
        seen, shape = np.where((np.abs(x) <= LARGEST).all(axis=0), x, 0), (len(mode), len(self.u_max))
        u = real_array("The wanted input", self._policy(seen.T.copy(), mode.copy()), largest=ANY_FINITE)
        if u.shape != shape and (*u.shape, 1) != shape:
            raise PlantError(f"wanted must return the shape (runs, inputs), here {shape}, but gave {u.shape}.")
        return u.reshape(shape).T.copy()
