"""Calls the named solver. A small problem is built once, with parameters, and then only solved again."""

import threading
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import InfeasibleError, SolverError
from .problem import Problem

#: A builder returns the objective, the constraints and the variables to read back.
Built = tuple[cp.Minimize | cp.Maximize, list[cp.Constraint], dict[str, cp.Expression]]

#: Compiling with parameters takes time and memory in proportion to parameters times unknowns.
MAX_COMPILED = 600_000
_CLARABEL = {"chordal_decomposition_enable": False, "max_threads": 1}
#: Tried in turn until one gives a solution. The problems arrive scaled, and equilibration slows them down.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [{**_CLARABEL, "equilibrate_enable": False}, _CLARABEL],
    "mosek": [{}],
    "scs": [{"eps": 1e-8}],
}
_lock = threading.Lock()  # cached problems hold their parameters' values


@dataclass(frozen=True)
class Congruence:
    """Problem data for the map M -> F M F', applied to a stack. A builder receives it as a function."""

    F: Array

    def kronecker(self) -> Array:
        """The map is not affine in F, as cvxpy's parameters must be, but it is in kron(F, F)."""
        count, rows, columns = self.F.shape
        return np.einsum("kab,kcd->kacbd", self.F, self.F).reshape(count, rows**2, columns**2)


def solve(
    stage: str, problem: Problem, build: Callable[..., Built], layout: Hashable, /, **data: Any
) -> dict[str, Array]:
    """Solve ``build(layout, **data)``. The result is a candidate: only the verifier accepts a design."""
    solver = problem.solver
    data = {name: value for name, value in data.items() if value is not None}
    shapes = tuple(
        (name, True, value.F.shape) if isinstance(value, Congruence) else (name, False, np.shape(value))
        for name, value in data.items()
    )
    count = sum(np.prod(shape) * (np.prod(shape[1:]) if squared else 1) for _, squared, shape in shapes)
    with _lock:
        if count * np.count_nonzero(problem.plant.P) * problem.T.size <= MAX_COMPILED:
            program, parameters, wanted = _compiled(build, layout, shapes, solver)
            for name, value in data.items():
                parameters[name].value = value.kronecker() if isinstance(value, Congruence) else value
        else:
            constants = {k: _direct(v.F) if isinstance(v, Congruence) else v for k, v in data.items()}
            objective, constraints, wanted = build(layout, **constants)
            program = cp.Problem(objective, constraints)
        *quicker, last = SETTINGS[solver][-1 if problem.careful else 0 :]
        for options in quicker:
            with suppress(SolverError):
                run(stage, solver, program, canon_backend="COO", **options)
                break
        else:
            run(stage, solver, program, canon_backend="COO", **last)
        return {name: np.array(expression.value) for name, expression in wanted.items()}


def run(stage: str, solver: str, program: cp.Problem, **options: Any) -> None:
    """Solve `program`, and turn every outcome but a solution into an error that names the stage."""
    require(solver)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # advice on speed and accuracy
            # Without a warm start, a result does not depend on what was solved before it.
            program.solve(solver=solver.upper(), warm_start=False, **options)
    except BaseException as error:
        # Clarabel reports some numerical failures as a Rust panic, which is no Exception.
        if not isinstance(error, cp.SolverError) and type(error).__name__ != "PanicException":
            raise
        raise SolverError(f"{stage}: {solver} failed numerically.") from error
    if program.status == cp.INFEASIBLE:
        raise InfeasibleError(f"{stage} has no solution.")
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"{stage}: {solver} stopped with the status {program.status!r}.")


@cache
def require(solver: str) -> None:
    """Raise if `solver` cannot run here."""
    if solver.upper() not in cp.installed_solvers():
        raise SolverError(f"{solver.upper()} is not installed: pip install {solver}, or use solver='clarabel'.")
    if solver == "mosek":
        import mosek

        try:
            with mosek.Env() as env:
                env.checkoutlicense(mosek.feature.pts)
        except mosek.Error:
            raise SolverError(
                "MOSEK found no valid licence: put one in ~/mosek/mosek.lic, or use solver='clarabel'."
            ) from None


@lru_cache(maxsize=48)
def _compiled(
    build: Callable[..., Built], layout: Hashable, shapes: tuple[tuple[str, bool, tuple[int, ...]], ...], _: str
) -> tuple[cp.Problem, dict[str, cp.Parameter], dict[str, cp.Expression]]:
    parameters, arguments = {}, {}
    for name, squared, shape in shapes:
        parameter = cp.Parameter((shape[0], shape[1] ** 2, shape[2] ** 2) if squared else shape)
        parameters[name] = parameter
        arguments[name] = _through(parameter, shape[1]) if squared else parameter
    objective, constraints, wanted = build(layout, **arguments)
    return cp.Problem(objective, constraints), parameters, wanted


def _direct(F: Array) -> Callable[[cp.Expression], cp.Expression]:
    return lambda M: F @ M @ F.mT


def _through(kronecker: cp.Parameter, rows: int) -> Callable[[cp.Expression], cp.Expression]:
    count = kronecker.shape[0]
    return lambda M: cp.reshape(kronecker @ cp.reshape(M, (count, -1, 1), "C"), (count, rows, rows), "C")
