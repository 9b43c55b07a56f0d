"""The filter's small quadratic programs: DAQP against non-negative least squares, for accuracy and speed."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import nnls

import fmjs_core as fmjs
from fmjs_core.arrays import Array
from fmjs_core.beyond.design.nearest import AIM, least_distance

PROGRAMS, ROUNDS = 2000, 5


def by_least_squares(G: Array, h: Array) -> Array:
    """The shortest w with G w <= h, as in chapter 23 of Lawson and Hanson (1974)."""
    length = np.linalg.norm(G, axis=1)
    G, h = G / length[:, None], h / length
    scale = -h.min()
    if scale <= 0:
        return np.zeros(G.shape[1])
    system, target = -np.vstack([G.T, h / scale]), np.eye(G.shape[1] + 1)[-1]
    residual = system @ nnls(system, target, maxiter=1000)[0] - target
    return -residual[:-1] / residual[-1] * scale


def programs(distance: float) -> Iterator[tuple[Array, Array, Array]]:
    """G, h and the answer, which is known because the program is built from its optimality conditions.

    As among a filter's tangent planes, the active rows may be nearly parallel.
    """
    rng = np.random.default_rng(0)
    for _ in range(PROGRAMS):
        inputs = int(rng.integers(2, 4))
        active, idle = int(rng.integers(1, inputs + 1)), int(rng.integers(4, 30))
        G = rng.normal(size=(active + idle, inputs))
        G[1:active] = G[0] + 10 ** rng.uniform(-3, 0) * G[1:active]
        G /= np.linalg.norm(G, axis=1, keepdims=True)
        answer = -rng.uniform(0.1, 1, active) @ G[:active]
        answer *= distance / np.linalg.norm(answer)
        yield G, G @ answer + np.r_[np.zeros(active), rng.uniform(0.01, 2, idle)], answer


def measured(solve: Callable[[Array, Array], Array], cases: list[tuple[Array, Array, Array]]) -> list[float]:
    """The time of one, the largest error, and how many answers are missing or would fail the filter's check."""
    answers, began = [], time.perf_counter()
    for G, h, answer in cases:
        try:
            answers.append(solve(G, h))
        except (fmjs.SolverError, RuntimeError):
            answers.append(np.nan * answer)
    seconds = (time.perf_counter() - began) / len(cases)
    errors = [np.linalg.norm(found - answer) for found, (_, _, answer) in zip(answers, cases)]
    refused = sum(not (G @ found - h).max() <= AIM for found, (G, h, _) in zip(answers, cases))
    return [seconds, np.nanmax(errors), refused]


def comparison() -> fmjs.Table:
    rows = []
    for distance in (1, 100, 10_000):
        cases = list(programs(distance))
        rounds = np.array(
            [[measured(solve, cases) for solve in (least_distance, by_least_squares)] for _ in range(ROUNDS)]
        )
        (_, our_error, our_refused), (_, error, refused) = rounds[0]
        ratio = np.median(rounds[:, 1, 0] / rounds[:, 0, 0])
        rows.append([distance, round(ratio, 2), f"{our_error:.0e}", f"{error:.0e}", int(our_refused), int(refused)])
    columns = ["Distance", "Time of nnls over DAQP", "DAQP's error", "nnls's error", "Refused, DAQP", "Refused, nnls"]
    return fmjs.Table("The filter's programs", columns, rows)
