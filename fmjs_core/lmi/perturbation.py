"""OP5 through a general solver: the reference for the exact kernel, and the like-for-like entry of Table 1."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .solver import run


class GeneralOP5:
    """One cvxpy problem per mode, built once, with the state as its parameter.

    (52) is posed as a second-order cone, which is equivalent to the paper's LMI and solves faster. With `as_lmi`
    it is posed as the paper prints it.
    """

    def __init__(
        self, P: Array, Psi: Array, states: int, solver: str = "clarabel", *, as_lmi: bool = False, **options: Any
    ) -> None:
        self._x, self._eta = cp.Parameter(states), cp.Variable(P.shape[-1] - states)
        self._solver, self._options = solver, options
        self.solve_time = 0.0  # of the last call, as the solver reports it
        x, eta, self._programs = self._x, self._eta, []
        for factor, weight in zip(np.linalg.cholesky(P).mT, Psi):
            weight = weight / np.linalg.eigvalsh(weight[states:, states:])[0]
            cost = cp.quad_form(eta, cp.psd_wrap(weight[states:, states:])) + 2 * (weight[states:, :states] @ x) @ eta
            inside = cp.SOC(cp.Constant(1), factor[:, :states] @ x + factor[:, states:] @ eta)
            if as_lmi:
                xi = cp.reshape(cp.hstack([x, eta]), (-1, 1), "C")
                inside = cp.bmat([[np.ones((1, 1)), xi.T], [xi, symmetric(np.linalg.inv(factor.T @ factor))]]) >> 0
            self._programs.append(cp.Problem(cp.Minimize(cost), [inside]))

    def __call__(self, x: Array, mode: int) -> Array:
        self._x.value = x
        run("OP5", self._solver, self._programs[mode], **self._options)
        self.solve_time = self._programs[mode].solver_stats.solve_time
        return np.array(self._eta.value)
