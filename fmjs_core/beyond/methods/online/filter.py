"""Wanted inputs under online MPC. A run keeps the first solution that holds its state, and filters on that set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, Terminal
from fmjs_core.arrays import Array

from ...proof.filter.filter import NominalInput
from ...proof.law import Law, LinearLaw, widest_inputs
from ..ellipsoids.filter import EllipsoidFilter
from ..quadratic import QuadraticCertificate

#: (x, mode, the last solution) -> the solution to use, if any, and whether a problem was solved.
Solver = Callable[[Array, int, Terminal], tuple[Terminal | None, bool]]


class Kept(NamedTuple):
    """The state of an `OnlineFilter`."""

    filter: Array  # of objects: each run's `EllipsoidFilter`, or None
    schedule: Array  # that filter's state


class OnlineFilter(Law):
    filters = True

    def __init__(self, certificate: QuadraticCertificate, solver: Solver, nominal: NominalInput) -> None:
        super().__init__(*widest_inputs(certificate.model))
        self._offline, self._solver, self._nominal = certificate, solver, nominal
        self._built_in = LinearLaw(certificate.model, nominal.gain, certificate.rule_weights)

    @property
    def pull(self) -> float:
        return self._nominal.pace or 1.0

    def start(self, runs: int) -> Kept:
        return Kept(np.full(runs, None, dtype=object), np.ones(runs))

    def guard(self, x: Array, mode: Array, theta: Array | None, memory: Kept, wanted: Array | None) -> Step:
        laws, schedule = memory.filter.copy(), memory.schedule.copy()
        u = self._built_in.unclipped(x, mode, self._built_in.rule_weights(x, theta))  # for those that are outside
        inside, solved = np.zeros((2, len(mode)), bool)
        for k, i in enumerate(mode.tolist()):
            one = slice(k, k + 1)
            if laws[k] is None or not laws[k].gauge(i, x[:, one])[0] <= np.sqrt(CONTROLLER_EDGE):
                laws[k], schedule[k] = self._filter_at(x[:, k], i), 1
            if laws[k] is not None:
                weights, asked = (None if each is None else each[:, one] for each in (theta, wanted))
                step = laws[k].guard(x[:, one], mode[one], weights, schedule[one], asked)
                u[:, one], inside[one], solved[one], schedule[one] = step.u, step.inside, step.solved, step.memory
        return self.within_bounds(u, inside, solved, Kept(laws, schedule))

    def _filter_at(self, x: Array, mode: int) -> EllipsoidFilter | None:
        if (found := self._solver(x, mode, self._offline.terminal)[0]) is None:
            return None
        return EllipsoidFilter(self._offline, np.linalg.cholesky(found.P / found.sigma).mT, found.K, self._nominal)
