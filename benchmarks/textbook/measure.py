"""One case: the share of the limit that `auto` holds, what that costs, and whether hostile runs break it."""

import multiprocessing
import resource
import time
from typing import NamedTuple

import numpy as np

import fmjs_core as fmjs

from .disguises import Case
from .limit import Estimate, Motion

RUNS, STEPS, DWELL = 24, 60, 15  # of the hostile runs; the wanted input stays for `DWELL` steps


class Result(NamedTuple):
    share: float = 0.0  # of the estimated limit; a refusal counts as 0
    seconds: float = np.nan  # of the processor
    gigabytes: float = np.nan
    broken: int = 0  # hostile runs
    remark: str = ""


def measured(case: Case | None) -> Result:
    """None stands for the paper's arm, whose time is the yardstick."""
    began = time.process_time()
    if case is None:
        fmjs.synthesize(fmjs.robot_arm(), "auto", progress=False)
        return Result(seconds=time.process_time() - began)
    try:
        design = fmjs.synthesize(case.plant(), "auto", progress=False)
    except fmjs.FmjsError as error:
        return Result(seconds=time.process_time() - began, remark=f"refused: {' '.join(str(error).split())[:160]}")
    seconds, gigabytes = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    limit = Estimate(case, np.hstack([design.plant.target, design.plant.holding_input]))
    share = np.count_nonzero(design.certificate.region(0).levels(limit.points) <= 1) / np.count_nonzero(limit.held)
    return Result(share, seconds, gigabytes, broken_runs(case, design), design.label)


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


def alone(case: Case | None, patience: float) -> Result:
    """In a process of its own, so that its memory is its own and it can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(measured, [case]).get(patience)
        except multiprocessing.TimeoutError:
            return Result(remark=f"stopped after {patience:g} s")
        except Exception as error:  # a crash is a result too
            return Result(remark=f"crashed: {error!r}"[:160])
