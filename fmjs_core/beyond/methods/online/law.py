"""The step of online MPC. Outside the region it falls back on the last gains, saturated."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import OneRun, Step
from fmjs_core.arrays import LARGEST, Array
from fmjs_core.errors import SolverError

from ...design.quadratic import QuadraticDesign, Terminal
from ...law import Law

#: (x, mode, the last solution) -> the solution to use, if any, and whether a problem was solved.
Certificate = Callable[[Array, int, Terminal], tuple[Terminal | None, bool]]


class OnlineLaw(Law):
    """With `strict`, a failure of the solver is raised. Otherwise the step counts as outside the region."""

    def __init__(self, design: QuadraticDesign, certificate: Certificate, strict: bool = False) -> None:
        super().__init__(design.plant.u_max)
        self.design, self._certificate = design, certificate
        self._tolerated = () if strict else (SolverError,)

    def one_run(self) -> OneRun:
        return Law.one_run(OnlineLaw(self.design, self._certificate, strict=True))

    def start(self, runs: int) -> Array:
        return np.full(runs, self.design.terminal, dtype=object)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        runs, memory = len(mode), memory.copy()
        u, inside, solved = np.zeros((len(self.u_max), runs)), np.zeros(runs, bool), np.zeros(runs, bool)
        weights = self.design.rule_weights(x, theta)
        # Runs from one start share their states until their modes differ.
        known: dict[Any, tuple[Any, Any, bool]] = {}
        for k, (state, i) in enumerate(zip(np.ascontiguousarray(x.T), mode.tolist())):
            key = (state.tobytes(), i, id(memory[k]))
            if key not in known:
                known[key] = (memory[k], None, True)
                if np.abs(state).max() < LARGEST:
                    with suppress(*self._tolerated):
                        known[key] = (memory[k], *self._certificate(state, i, memory[k]))
            previous, found, solved[k] = known[key]
            inside[k], memory[k] = found is not None, found or previous
            u[:, k] = weights[:, k].copy() @ (memory[k].K[i] @ state)
        return self.within_bounds(u, inside, solved, memory)
