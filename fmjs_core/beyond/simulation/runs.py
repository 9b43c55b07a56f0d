"""What `simulate` returns."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from fmjs_core.arrays import Array

from ..plant.plant import Plant
from ..support.tables import Displayable, Table

TAIL_INDEX = 2.5
HEAVY_TAILS = (
    "A few runs cost far more than the rest, so the 95% interval is too narrow and the mean is likely too low."
)


def half_width(samples: Array) -> float:
    """Half the width of Student's 95% confidence interval for the mean."""
    if len(samples) < 2 or not np.abs(samples).max() < 1e150:
        return np.inf
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / np.sqrt(len(samples)))


def heavy_tailed(samples: Array) -> bool:
    """Whether the mean's interval is unreliable: by Cochran's rule on the skewness, or by Hill's index of the tail.

    With an index below 2 the variance is infinite. The threshold is higher, since a sample tends to miss its worst.
    """
    if len(samples) < 20 or np.ptp(samples.clip(max=1e100)) <= 1e-9 * np.abs(samples).min():
        return False
    ordered = np.sort(samples.clip(-1e100, 1e100))
    centred = (ordered - ordered.mean()) / ordered.std()
    tail = np.sort(np.abs(ordered))[-int(2 * np.sqrt(len(samples))) - 1 :]
    thick = tail[0] > 0 and np.log(tail[1:] / tail[0]).mean() > 1 / TAIL_INDEX
    return bool(thick or 25 * np.mean(centred**3) ** 2 > max(len(samples), 200))


@dataclass(frozen=True, repr=False)
class Runs(Displayable):
    """Closed-loop runs; the first axis is the run. With keep="summary" the paths are empty.

    Attributes
    ----------
    x : ndarray, shape (runs, steps + 1, states)
    u : ndarray, shape (runs, steps, inputs)
    mode : ndarray of int, shape (runs, steps + 1)
    w : ndarray, shape (runs, steps, disturbances)
    error : ndarray, shape (runs, steps, states)
        What each measurement added to the state, or to the outputs. Empty without errors.
    estimate, estimate_error : ndarray, shape (runs, steps, states)
        An observer's estimate at each sample, and the most that it can be off by. Empty without one.
    reading : ndarray of int, shape (runs, steps)
        Empty without a detector.
    inside, solved : ndarray of bool, shape (runs, steps)
        Whether the state was in the region, and whether the step solved an optimisation problem.
    cost : ndarray, shape (runs,)
        The sum of the stage costs, infinite if the run overflowed.
    state_violations, input_violations : ndarray of int, shape (runs,)
        How many steps broke a state bound, between the samples too, and how many inputs had to be clipped.
    diverged : ndarray of bool, shape (runs,)
    x_final : ndarray, shape (runs, states)
    """

    plant: Plant
    title: str
    steps: int
    x: Array  # [run, steps + 1, state]
    u: Array  # [run, steps, input]
    mode: Array  # [run, steps + 1]
    inside: Array  # [run, steps]: whether the state was in the region; if not, the fallback acted
    solved: Array  # [run, steps]: whether the step solved an optimisation problem
    cost: Array  # [run]: the sum of the stage costs, infinite if the run overflowed
    steps_outside: Array  # [run]
    state_violations: Array  # [run]: the number of states, the last included, that break a bound
    input_violations: Array  # [run]: the number of inputs that the law asked beyond a bound, which were clipped
    x_final: Array  # [run, state]
    x_range: Array  # [2, steps + 1, state]: the least and the greatest over the runs
    u_range: Array  # [2, steps, input]
    started_outside: Array = field(default_factory=lambda: np.zeros(0, bool))  # [run]; these count as having left
    diverged: Array = field(default_factory=lambda: np.zeros(0, bool))  # [run]: whether it ended far beyond the region
    w: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))  # [run, steps, disturbance], if there is one
    reading: Array = field(default_factory=lambda: np.zeros((0, 0), int))  # [run, steps], if there is a detector
    error: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))  # [run, steps, state], if there are any
    estimate: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))  # [run, steps, state], of an observer
    estimate_error: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def left_region(self) -> Array:
        """[run]: whether the controller ever met a state outside its region."""
        return self.steps_outside > 0

    @property
    def violations(self) -> Array:
        """[run]: the number of broken bounds."""
        return self.state_violations + self.input_violations

    @property
    def mean_cost(self) -> float:
        """Over all runs, those that left the region included."""
        with np.errstate(over="ignore"):
            return float(self.cost.mean())

    @property
    def cost_half_width(self) -> float:
        """Of the 95% confidence interval for the mean cost."""
        return half_width(self.cost)

    @property
    def heavy_tailed(self) -> bool:
        """Whether a few runs cost so much that `cost_half_width` cannot be trusted."""
        return heavy_tailed(self.cost)

    def summary(self) -> dict[str, float]:
        """The mean cost with its interval, and the counts of failures."""
        return {
            "runs": len(self),
            "steps": self.steps,
            "mean_cost": self.mean_cost,
            "cost_half_width_95": self.cost_half_width,
            "runs_left_region": int(self.left_region.sum()),
            "runs_with_violations": int(np.count_nonzero(self.violations)),
            "state_violations": int(self.state_violations.sum()),
            "input_violations": int(self.input_violations.sum()),
            "runs_with_state_violations": int(np.count_nonzero(self.state_violations)),
            "runs_clipped": int(np.count_nonzero(self.input_violations)),
            "runs_diverged": int(self.diverged.sum()),
        }

    def caveats(self) -> list[str]:
        """What a reader of the summary must know."""
        caveats = [HEAVY_TAILS] if self.heavy_tailed else []
        if count := int(self.started_outside.sum()):
            caveats.append(
                f"{count} of {len(self)} runs began outside the region, where nothing is guaranteed. "
                "They ran under the saturated fallback, and count as having left."
            )
        return caveats

    def tables(self) -> list[Table]:
        rows = [[name.replace("_95", " (95%)").replace("_", " "), value] for name, value in self.summary().items()]
        return [Table(f"{self.title} on {self.plant.name}", [], rows, self.caveats())]
