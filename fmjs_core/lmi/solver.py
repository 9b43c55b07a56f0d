"""Calls the named solver. A small problem is built once, with parameters, and then only solved again."""

import math
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from fmjs_core.beyond.lmi.problem import Problem
from fmjs_core.beyond.support.progress import report_stage

from ..arrays import Array
from ..errors import InfeasibleError, SolverError, quiet

Constraints = list[cp.Constraint]
Data = TypeVar("Data")

#: Compiling with parameters takes time and memory in proportion to parameters times unknowns.
MAX_COMPILED = 600_000
_CLARABEL = {"chordal_decomposition_enable": False, "max_threads": 1}
_NEARLY = {"reduced_tol_gap_rel": 1e-2}  # a solve that stalls this close is verified too
#: Tried in turn until one gives a solution. The problems arrive scaled, and equilibration slows them down.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [{**_CLARABEL, "equilibrate_enable": False}, {**_CLARABEL, **_NEARLY}],
    "mosek": [{"accept_unknown": True}],  # it stalls close to the optimum, and the verifier will judge
    "scs": [{"eps": 1e-8}],
}
SCS_INTERRUPTED = -5  # SCS catches Ctrl-C itself, and cvxpy takes this status for one more failure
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


def solve(stage: str, problem: Problem, build: Callable[[Data], Program], data: Data) -> dict[str, Array]:
    """Solve ``build(data)``, and return what it wants, with its "objective". Only the verifier accepts a design.

    `data` is a frozen dataclass. Its floats, arrays and congruences may reach `build` as cvxpy parameters, and its
    other fields say which compiled problem serves.
    """
    numbers = {name: value for name, value in vars(data).items() if isinstance(value, float | np.ndarray | Congruence)}
    slots = {name: _Slot.of(value) for name, value in numbers.items()}
    count = sum(np.prod(slot.shape) for slot in slots.values())
    with _lock:
        if count * np.count_nonzero(problem.plant.possible) * problem.T.size <= MAX_COMPILED:
            program, parameters, wanted = _compiled(build, _with(data, slots), problem.solver)
            for name, value in numbers.items():
                parameters[name].value = value.kronecker() if isinstance(value, Congruence) else value
        else:
            maps = {name: _direct(value.F) for name, value in numbers.items() if isinstance(value, Congruence)}
            built = build(_with(data, maps))
            program, wanted = built.posed(), built.wanted
        # The COO backend is the quickest on stacks. It is not chosen in `run`, since it fails on the general OP5.
        attempt = partial(run, stage, problem.solver, program, canon_backend="COO")
        *quicker, last = SETTINGS[problem.solver][-1 if problem.careful else 0 :]
        for options in quicker:
            with suppress(SolverError):
                attempt(**options)
                break
        else:
            attempt(**last)
        return {"objective": np.array(program.value), **{name: np.array(each.value) for name, each in wanted.items()}}


def run(stage: str, solver: str, program: cp.Problem, **options: Any) -> None:
    """Solve `program`, and turn every outcome but a solution into an error that names the stage."""
    require(solver)
    report_stage(stage)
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
) -> tuple[cp.Problem, dict[str, cp.Parameter], dict[str, cp.Expression]]:
    """One per solver, since cvxpy keeps only its last compilation."""
    slots = {name: slot for name, slot in vars(layout).items() if isinstance(slot, _Slot)}
    parameters = {name: cp.Parameter(slot.shape) for name, slot in slots.items()}
    maps = {name: _through(parameters[name]) for name, slot in slots.items() if slot.congruence}
    built = build(_with(layout, parameters | maps))
    return built.posed(), parameters, built.wanted


def _with(data: Any, changes: dict[str, Any]) -> Any:
    return replace(data, **changes)


def _direct(F: Array) -> Callable[[cp.Expression], cp.Expression]:
    return lambda M: F @ M @ F.mT


def _through(kronecker: cp.Parameter) -> Callable[[cp.Expression], cp.Expression]:
    count, rows = kronecker.shape[0], math.isqrt(kronecker.shape[1])
    return lambda M: cp.reshape(kronecker @ cp.reshape(M, (count, -1, 1), "C"), (count, rows, rows), "C")
