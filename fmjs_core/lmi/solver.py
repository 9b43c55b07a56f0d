"""Calls the named solver. A small problem is built once, with parameters, and then only solved again."""

import math
import threading
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import InfeasibleError, SolverError, quiet
from .blocks import Constraints

Data = TypeVar("Data")

#: Compiling with parameters takes time and memory in proportion to parameters times unknowns.
MAX_COMPILED = 600_000
SETTINGS: dict[str, dict[str, Any]] = {
    # The problems arrive scaled, and equilibration slows them down.
    "clarabel": {"chordal_decomposition_enable": False, "max_threads": 1, "equilibrate_enable": False},
    "mosek": {},
    "scs": {"eps": 1e-8},
}
SCS_INTERRUPTED = -5  # SCS catches Ctrl-C itself, and cvxpy takes this status for one more failure
#: A search with a budget sets this. It is told of each problem, and may refuse it by raising an error.
before_solving: ContextVar[Callable[[cp.Problem], None]] = ContextVar("before_solving", default=lambda _: None)
_lock = threading.Lock()  # cached problems hold their parameters' values


class Program(NamedTuple):
    """What a builder returns."""

    objective: cp.Minimize | cp.Maximize
    constraints: Constraints
    wanted: dict[str, cp.Expression]  # to read back

    def posed(self) -> cp.Problem:
        """A constraint that two lemmas share is posed once."""
        return cp.Problem(self.objective, list({id(each): each for each in self.constraints}.values()))


@dataclass(frozen=True)
class Congruence:
    """Problem data for the map M -> F M F', applied to a stack. A builder receives it as a function."""

    F: Array

    def kronecker(self) -> Array:
        """The map is not affine in F, as cvxpy's parameters must be, but it is in kron(F, F)."""
        count, rows, columns = self.F.shape
        return np.einsum("kab,kcd->kacbd", self.F, self.F).reshape(count, rows**2, columns**2)


@dataclass(frozen=True)
class _Slot:
    """The place of a number, an array or a congruence in a compiled problem."""

    shape: tuple[int, ...]
    congruence: bool

    @staticmethod
    def of(value: Any) -> "_Slot":
        if isinstance(value, Congruence):
            count, rows, columns = value.F.shape
            return _Slot((count, rows**2, columns**2), True)
        return _Slot(np.shape(value), False)


def solve(
    stage: str, solver: str, build: Callable[[Data], Program], data: Data, unknowns: int, **options: Any
) -> dict[str, Array]:
    """Solve ``build(data)``, and return what it wants, with its "objective". Only the verifier accepts a design.

    `data` is a frozen dataclass, which may hold others. Their floats, arrays and congruences may reach `build` as cvxpy
    parameters, and their other fields say which compiled problem serves. `unknowns` is about how many there are.
    `options` change the solver's settings.
    """
    numbers: list[Any] = []

    def slot_for(value: Any) -> _Slot:
        numbers.append(value)
        return _Slot.of(value)

    layout = _mapped(data, slot_for)
    count = sum(math.prod(_Slot.of(value).shape) for value in numbers)
    with _lock:
        if count * unknowns <= MAX_COMPILED:
            program, parameters, wanted = _compiled(build, layout, solver)
            for parameter, value in zip(parameters, numbers):
                parameter.value = value.kronecker() if isinstance(value, Congruence) else value
        else:
            built = build(_mapped(data, lambda value: _direct(value.F) if isinstance(value, Congruence) else value))
            program, wanted = built.posed(), built.wanted
        before_solving.get()(program)
        # The COO backend is the quickest on stacks. It is not chosen in `run`, since it fails on the general OP5.
        run(stage, solver, program, canon_backend="COO", **SETTINGS[solver] | options)
        return {"objective": np.array(program.value), **{name: np.array(each.value) for name, each in wanted.items()}}


def run(stage: str, solver: str, program: cp.Problem, **options: Any) -> None:
    """Solve `program`, and turn every outcome but a solution into an error that names the stage."""
    require(solver)
    try:
        with quiet(UserWarning):  # advice on speed and accuracy
            _solve(program, solver, options)
    except BaseException as error:
        # Clarabel reports some numerical failures as a Rust panic, which is no Exception.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            raise SolverError(f"{stage}: {solver} failed numerically.") from error
        if solver == "mosek" and isinstance(error, _mosek().Error):
            raise SolverError(f"{stage}: MOSEK stopped: {' '.join(str(error).split())}") from error
        raise
    if program.status == cp.INFEASIBLE:
        raise InfeasibleError(f"{stage} has no solution.")
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"{stage}: {solver} stopped with the status {program.status!r}.")


def _solve(program: cp.Problem, solver: str, options: dict[str, Any]) -> None:
    """Without a warm start, a result does not depend on what was solved before it."""
    if solver == "mosek":  # it stalls close to the optimum, and the verifier will judge
        options = {"accept_unknown": True} | options
    if solver != "scs":
        program.solve(solver=solver.upper(), warm_start=False, **options)
        return
    options = dict(options)
    data, chain, inverse = program.get_problem_data(
        "SCS", canon_backend=options.pop("canon_backend", None), solver_opts=options
    )
    raw = chain.solve_via_data(program, data, warm_start=False, solver_opts=options)
    if raw["info"]["status_val"] == SCS_INTERRUPTED:
        raise KeyboardInterrupt
    program.unpack_results(raw, chain, inverse)


def _mosek() -> Any:
    return import_module("mosek")


@cache
def require(solver: str) -> None:
    """Raise if `solver` cannot run here."""
    if solver.upper() not in cp.installed_solvers():
        raise SolverError(f"{solver.upper()} is not installed: pip install {solver}, or use solver='clarabel'.")
    if solver == "mosek":
        mosek = _mosek()
        try:
            with mosek.Env() as env:
                env.checkoutlicense(mosek.feature.pts)
                env.checkoutlicense(mosek.feature.pton)  # conic problems need this one too
        except mosek.Error:
            raise SolverError(
                "MOSEK has no licence for conic problems: put one in ~/mosek/mosek.lic, or use solver='clarabel'."
            ) from None


@lru_cache(maxsize=48)
def _compiled(
    build: Callable[[Any], Program], layout: Hashable, solver: str
) -> tuple[cp.Problem, list[cp.Parameter], dict[str, cp.Expression]]:
    """One per solver, since cvxpy keeps only its last compilation."""
    parameters = []

    def parameter_for(slot: _Slot) -> Any:
        parameters.append(parameter := cp.Parameter(slot.shape))
        return _through(parameter) if slot.congruence else parameter

    built = build(_mapped(layout, parameter_for))
    return built.posed(), parameters, built.wanted


def _mapped(data: Any, change: Callable[[Any], Any]) -> Any:
    """The data with each of its numbers changed, in a fixed order."""
    if isinstance(data, float | np.ndarray | Congruence | _Slot):
        return change(data)
    if is_dataclass(data) and not isinstance(data, type):
        return replace(data, **{field.name: _mapped(getattr(data, field.name), change) for field in fields(data)})
    return data


def _direct(F: Array) -> Callable[[cp.Expression], cp.Expression]:
    return lambda M: F @ M @ F.mT


def _through(kronecker: cp.Parameter) -> Callable[[cp.Expression], cp.Expression]:
    count, rows = kronecker.shape[0], math.isqrt(kronecker.shape[1])
    return lambda M: cp.reshape(kronecker @ cp.reshape(M, (count, -1, 1), "C"), (count, rows, rows), "C")
