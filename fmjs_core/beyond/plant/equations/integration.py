"""One period of the differential equations for many runs at once, by the pair of Dormand and Prince.

SciPy's own integrator gives all runs the same steps, so a run would depend on the others in its batch. This takes its
coefficients, and gives each run its own steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from fmjs_core.arrays import Array, apply, total


class Effort(NamedTuple):
    tolerance: float  # of each step, as a share of the states' usual sizes
    most_steps: int  # in a period; a run that needs more has escaped
    furthest: float  # so has one that grows by this factor in a period, beyond its usual size


FINE, ROUGH = Effort(1e-10, 20_000, np.inf), Effort(1e-5, 1000, 30.0)
FIRST_STEP, SHORTEST = 0.5, 1e-9  # in periods
#: The path is looked at this often within each step: [place, stage].
_BETWEEN = (np.arange(1, 16)[:, None] / 16) ** np.arange(1, 5) @ RK45.P.T
Rates = Callable[[Array, Array], Array]  # from states [state, run] and the numbers of those runs


def integrated(rates: Rates, x: Array, units: Array, rows: Array, effort: Effort) -> tuple[Array, Array]:
    """The states [state, run] at the time 1, and [2, row, run] the least and the greatest `rows` x on the way.

    A run that escapes, or that leaves the domain of its equations, ends as NaN.
    """
    x, count = x.astype(float), x.shape[1]
    extremes = np.array([apply(rows[..., None], x)] * 2)
    left, step, runs = np.ones(count), np.full(count, FIRST_STEP), np.arange(count)
    with np.errstate(all="ignore"):
        slope, furthest = rates(x, runs), effort.furthest * (1 + np.abs(x / units[:, None]).max(axis=0))
        for _ in range(effort.most_steps):
            lost = ~((step[runs] >= SHORTEST) & np.isfinite(slope[:, runs]).all(axis=0))
            lost |= np.abs(x[:, runs] / units[:, None]).max(axis=0) > furthest[runs]
            x[:, runs[lost]] = np.nan
            if not len(runs := runs[~lost]):
                break
            start, h = x[:, runs], np.minimum(step[runs], left[runs])
            stages, end = _stages(rates, start, slope[:, runs], h, runs)
            scale = effort.tolerance * (units[:, None] + np.abs(end))
            error = np.nan_to_num((np.abs(h * _weighted(RK45.E, stages)) / scale).max(axis=0), nan=1e9)
            step[runs], good = h * np.clip(0.9 * error**-0.2, 0.2, 5), error <= 1
            done = runs[good]
            x[:, done], slope[:, done], left[done] = end[:, good], stages[-1][:, good], left[done] - h[good]
            if len(rows):
                along = apply(rows[..., None], stages[..., good].swapaxes(0, 1)[:, :, None])
                moved = h[good] * total(_BETWEEN.T[..., None, None] * along[:, None])
                path = [*(apply(rows[..., None], start[:, good]) + moved), apply(rows[..., None], x[:, done])]
                extremes[0][:, done] = np.minimum(extremes[0][:, done], np.min(path, axis=0))
                extremes[1][:, done] = np.maximum(extremes[1][:, done], np.max(path, axis=0))
            runs = runs[left[runs] > 0]
        x[:, runs] = np.nan
    return x, extremes


def _stages(rates: Rates, start: Array, slope: Array, h: Array, runs: Array) -> tuple[Array, Array]:
    """[stage, state, run], of which the last is at the end of the step; and that end."""
    stages = np.empty((RK45.n_stages + 1, *start.shape))
    stages[0] = slope
    for k, weights in enumerate([*RK45.A[1:], RK45.B], 1):
        end = start + h * _weighted(weights[:k], stages[:k])
        stages[k] = rates(end, runs)
    return stages, end


def _weighted(weights: Array, stages: Array) -> Array:
    return total(weights[:, None, None] * stages)
