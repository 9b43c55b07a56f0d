"""One case: the share of the limit that `auto` holds, what that costs, and whether hostile runs break it."""

import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fmjs_core as fmjs

from ..alone import alone, timed
from .disguises import Case
from .limit import Estimate, Motion

RUNS, STEPS, DWELL = 24, 60, 15  # of the hostile runs; the wanted input stays for `DWELL` steps


class Result(NamedTuple):
    seconds: float  # of the processor
    gigabytes: float = np.nan
    volume: float = 0.0  # a refusal counts as 0
    share: float = 0.0  # of the estimated limit
    broken: int = 0  # hostile runs
    remark: str = ""


def result_of(case: Case, package: Path, patience: float, in_full: bool) -> Result:
    """Unless `in_full`, it has no share and no runs."""
    try:
        return alone(package, patience, _measured, case, in_full)
    except multiprocessing.TimeoutError:
        return Result(patience, remark="stopped")
    except Exception as error:  # a crash is a result too
        return Result(np.nan, remark=f"crashed: {error!r}"[:160])


def _measured(case: Case, in_full: bool) -> Result:
    design, seconds, gigabytes, refusal = timed(case.plant)
    if design is None:
        return Result(seconds, gigabytes, remark=refusal[:160])
    result = Result(seconds, gigabytes, design.volume(0), remark=design.label)
    if not in_full:
        return result
    limit = Estimate(case, np.hstack([design.plant.target, design.plant.holding_input]))
    share = np.count_nonzero(design.certificate.region(0).levels(limit.points) <= 1) / np.count_nonzero(limit.held)
    return result._replace(share=float(share), broken=broken_runs(case, design))


def broken_runs(case: Case, design: fmjs.Design) -> int:
    """From the region's edge, under random modes and a wanted input that dwells at either bound."""
    motion, chance, target = Motion(case), np.random.default_rng(0), design.plant.target[0]
    starts = [x for x in target + 0.999 * (design.boundary(0, RUNS) - target) if design.contains(x, 0)]
    controls = [design.controller(converge=bool(k % 2)) for k in range(len(starts))]
    x, mode, broken = np.transpose(starts), np.zeros(len(starts), int), np.zeros(len(starts), bool)
    u, (lowest, highest) = np.zeros(len(starts)), case.box["u"]
    for wanted in np.repeat(chance.choice([lowest, highest], (STEPS // DWELL, len(starts))), DWELL, axis=0):
        for k in np.flatnonzero(~broken):
            try:
                (u[k],) = controls[k](x[:, k], mode[k], wanted=[wanted[k]])
            except fmjs.OutsideRegionError:
                broken[k] = True
        broken |= (u < lowest) | (u > highest)
        for x in motion.path(x, u, mode, 1, 64):  # noqa: B020, each step starts from the last
            broken |= ~(motion.within(x, 1e-8) | case.states_are_free)
        mode = chance.integers(motion.modes, size=len(starts))
    return int(broken.sum()) if starts else RUNS
