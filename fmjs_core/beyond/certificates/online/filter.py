"""Wanted inputs under online MPC. A run keeps the first solution that holds its state, and filters on that set."""

from collections.abc import Callable

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, Terminal
from fmjs_core.arrays import Array

from ...design.filter import NominalInput
from ...law import Law
from ..ellipsoids.filter import EllipsoidFilter
from ..quadratic_certificate import QuadraticCertificate

#: (x, mode, the last solution) -> the solution to use, if any, and whether a problem was solved.
Solver = Callable[[Array, int, Terminal], tuple[Terminal | None, bool]]


class OnlineFilter(Law):
    filters = True

    def __init__(self, certificate: QuadraticCertificate, solver: Solver, nominal: NominalInput) -> None:
        super().__init__(certificate.plant.u_max, certificate.plant.u_min)
        self._offline, self._solver, self._nominal = certificate, solver, nominal

    def start(self, runs: int) -> Array:
        return np.full(runs, None, dtype=object)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        return self.guard(x, mode, theta, memory, None)

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None) -> Step:
        """Each run remembers its filter, and that filter's schedule."""
        runs, memory = len(mode), memory.copy()
        u = np.zeros((len(self.u_max), runs)) if wanted is None else wanted.copy()
        inside, solved = np.zeros((2, runs), bool)
        for k, i in enumerate(mode.tolist()):
            one = slice(k, k + 1)
            if memory[k] is None or not memory[k][0].gauge(i, x[:, one])[0] <= np.sqrt(CONTROLLER_EDGE):
                memory[k] = self._filter_at(x[:, k], i)
            if memory[k] is not None:
                law, schedule = memory[k]
                given = (None if each is None else each[:, one] for each in (theta, wanted))
                step = law.guard(x[:, one], mode[one], next(given), schedule, next(given))
                u[:, k], inside[k], solved[k], memory[k] = (
                    step.u[:, 0],
                    step.inside[0],
                    step.solved[0],
                    (law, step.memory),
                )
        return self.within_bounds(u, inside, solved, memory)

    def _filter_at(self, x: Array, mode: int) -> tuple[EllipsoidFilter, Array] | None:
        found, _ = self._solver(x, mode, self._offline.terminal)
        if found is None:
            return None
        return EllipsoidFilter(
            self._offline, np.linalg.cholesky(found.P / found.sigma).mT, found.K, self._nominal
        ), np.ones(1)
