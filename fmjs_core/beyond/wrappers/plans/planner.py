"""From a start to a proved plan. It tries longer horizons, wider margins, and a path that settles for longer."""

from functools import cache, cached_property, lru_cache
from typing import cast

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError

from ...methods.nominal_inputs import good_loop, pace_of_a_good_loop
from ...models.model import Model
from ...plant.equations.plant import EquationPlant
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...support.progress import report_stage
from .optimiser import Goal, Optimiser, Path
from .plan import MOST_PERIODS, Plan
from .proof import NAMES
from .tubes import PRECISE, Tubes, levels_in

HORIZONS = (2.5, 6.0, 15.0)  # in the time that a good linear loop takes to bring a state nearer by the factor e
SETTLING = 4.0  # in that time too
SHORTEST = 8  # periods
MARGINS = (0.02, 0.07, 0.2)  # of each range, which the path keeps clear for the tube
ENTERED, DEEP = 0.98, 0.3  # levels of the inner region, between which a plan may end
FINENESSES, FAITHFUL = (1, 3), 0.01  # of the optimiser's steps; and the defect of a path at which the first will do
FINER = 30.0  # times as precise, for a path that magnifies the errors of its integration
RAYS = 200


class Planner:
    """Its answer depends on the start alone."""

    def __init__(self, inner: Certificate, plant: EquationPlant) -> None:
        self._inner, self._plant, self._sizes = inner, plant, plant.sizes
        self._optimiser = cache(self._new_optimiser)
        # A search over boxes of starts comes back to the same ones.
        self._path = lru_cache(len(HORIZONS) * len(MARGINS))(self._new_path)
        self._tubes = lru_cache(len(HORIZONS) * len(MARGINS))(self._new_tubes)

    def plan(self, start: Array, within: Array, persistent: bool = False, enough: int = MOST_PERIODS) -> Plan:
        """Raises `NoPlanError`. A `persistent` search tries every horizon, even if the first has no path at all.

        None is tried after one whose path has `enough` periods, which can be more than the horizon asks for.
        """
        failure = None
        for periods in self._horizons:
            longest = periods
            for margin in MARGINS:
                report_stage(f"planning {periods} periods")
                if (path := self._path(key := start.tobytes(), periods, margin)) is None:
                    break
                tubes = self._tubes(key, periods, margin, False, PRECISE)
                found, longest = tubes.proved(within), tubes.periods
                if found == NAMES["end"]:
                    found = self._tubes(key, periods, margin, True, PRECISE).proved(within)
                if isinstance(found, str) and persistent and not (within.any() or self._plant.disturbed):
                    found = self._tubes(key, periods, margin, True, PRECISE / FINER).proved(within)
                if isinstance(found, Plan):
                    return found
                failure = found
            if longest >= enough or (not persistent and (path is None or failure)):
                break
        if failure is None:
            raise NoPlanError(
                f"The optimiser found no path from {show(start)} into the inner region, within the bounds and "
                f"{periods} periods. There may be none.",
                has_a_path=False,
            )
        raise NoPlanError(
            f"The optimiser found a path from {show(start)}, but it could not be proved that {failure}.",
            has_a_path=True,
        )

    def _new_path(self, start: bytes, periods: int, margin: float) -> Path | None:
        """It begins at the very start. None unless it enters the region."""
        for fineness in FINENESSES:
            path = self._optimiser(periods, fineness).path(np.frombuffer(start), margin)
            if path is None or not (levels_in(self._inner, path.states[1:]) < ENTERED).any():
                return None
            found = Path(np.vstack([np.frombuffer(start), path.states[1:]]), path.inputs)
            if not self._plant.exact or self._defect(found) <= FAITHFUL:
                break
        return found

    def _new_optimiser(self, periods: int, fineness: int) -> Optimiser:
        return Optimiser(self._plant, self._linear, self._goal, periods, fineness)

    def _defect(self, path: Path) -> float:
        """By how much a period of the path misses the mean of the plant's modes, as a share of the sizes."""
        plant, (states, inputs) = self._plant, path
        following = [
            plant.period(states[:-1].T, inputs[:, i % inputs.shape[1]].T, np.full(len(inputs), i), None, rough=True).x
            for i in range(plant.modes)
        ]
        return float((np.abs(np.mean(following, axis=0).T - states[1:]) / self._sizes[: plant.states]).max())

    def _new_tubes(self, start: bytes, periods: int, margin: float, settles: bool, precision: float) -> Tubes:
        """Up to the first sample that is deep in the region, or else the deepest. If it `settles`, it goes on."""
        states, inputs = cast(Path, self._path(start, periods, margin))
        levels = np.maximum(levels_in(self._inner, states[1:]), 0 if self._plant.disturbed or settles else DEEP)
        end = int(levels.argmin()) + 1
        path = Path(states[: end + 1], inputs[:end])
        return Tubes(self._inner, self._plant, self._settled(path) if settles else path, self._time, precision)

    def _settled(self, path: Path) -> Path:
        """With some time under a good linear loop, in which the tube shrinks."""
        plant, K = self._plant, good_loop(Model.of(self._linear), self._sizes).K
        holding, clear = plant.holding_input[: path.inputs.shape[1]], MARGINS[0] * self._sizes[plant.states :]
        states, inputs = list(path.states), list(path.inputs)
        for _ in range(min(int(np.ceil(SETTLING * self._time)), MOST_PERIODS - len(inputs))):
            away = states[-1] - plant.target[0]
            inputs.append(np.clip(holding + K[: len(holding)] @ away, plant.u_min + clear, plant.u_max - clear))
            moved = self._linear.A[:, 0] @ away + (self._linear.B[:, 0] @ (inputs[-1] - holding)[..., None])[..., 0]
            states.append(plant.target[0] + moved.mean(axis=0))
        return Path(np.array(states), np.array(inputs))

    @cached_property
    def _linear(self) -> Plant:
        plant, n = self._plant, self._plant.states
        steps = plant.steps_at_the_target()[:, None]
        return Plant(steps[..., :n], steps[..., n : n + plant.inputs], plant.P, plant.S, plant.R)

    @cached_property
    def _time(self) -> float:
        return max(1 / pace_of_a_good_loop(Model.of(self._linear), self._sizes), SHORTEST / HORIZONS[0])

    @cached_property
    def _horizons(self) -> list[int]:
        return sorted({min(int(np.ceil(each * self._time)), MOST_PERIODS // 2) for each in HORIZONS})

    @cached_property
    def _goal(self) -> Goal:
        """An ellipsoid that is shaped like the inner region, and about fits in it in every mode."""
        regions = [self._inner.region(i) for i in range(self._plant.readings)]
        centre, to_ball = self._plant.target[0], np.linalg.inv(np.linalg.cholesky(regions[0].shape()))
        nearest = min(np.linalg.norm((each.boundary(RAYS) - centre) @ to_ball.T, axis=1).min() for each in regions)
        return Goal(centre, to_ball / nearest)
