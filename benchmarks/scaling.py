"""How time and memory grow. Each case runs in a new process, whose peak resident memory is reported (Linux)."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

import fmjs_core as fmjs

from .alone import peak_megabytes

SIZES = [(4, 2), (10, 2), (20, 2), (40, 2), (4, 4), (4, 6), (4, 8), (4, 10)]


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _design(modes: int, states: int, guarantee: str) -> list[float]:
    import cvxpy  # noqa: F401 - imported before the clock starts

    import fmjs_core.api  # noqa: F401

    from random_plants import random_plant

    plant = random_plant(0, (states, states), (1, 1), (modes, modes), (2, 2), memberships=False)
    plant = plant.replace(P=np.random.default_rng(0).dirichlet(np.full(modes, 5), modes))
    began = time.perf_counter()
    fmjs.synthesize(plant, guarantee=guarantee)
    return [round(time.perf_counter() - began, 1), peak_megabytes()]


def growth() -> fmjs.Table:
    rows = [[*size, *alone(_design, *size, "mean-square"), *alone(_design, *size, "every-path")] for size in SIZES]
    return fmjs.Table("Growth of synthesis", ["Modes", "States", "Mean-square (s)", "MB", "Every-path (s)", "MB"], rows)


def _million() -> list[float]:
    design = fmjs.synthesize(fmjs.robot_arm(), "dpo")
    began = time.perf_counter()
    runs = fmjs.simulate(design, runs=10**6, keep="summary", progress=False)
    return [round(time.perf_counter() - began, 1), peak_megabytes(), runs.mean_cost]


def million_runs() -> fmjs.Table:
    return fmjs.Table("A million runs of 60 steps", ["Time (s)", "MB", "Mean cost"], [alone(_million)])
