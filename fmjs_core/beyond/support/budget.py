"""Work that is counted and not timed, so that a plant gets the same design on every machine.

A stage says what it is about to take, from the size of its problem. The unit is about a millisecond. Outside any
`limited_to`, all work is allowed.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from fmjs_core.errors import SolverError


class OutOfWork(SolverError):
    """As after any other failure, a stage that has a result keeps it."""

    def __init__(self) -> None:
        super().__init__("The search has used up the work that it was allowed.")


@dataclass
class Budget:
    whole: float  # of the outermost one
    left: float
    aim: str  # it ends the sentence "More effort might give ..."
    cut_short: list[str]  # the aims for which work was refused, in this budget or any other of the search
    done: float = 0.0
    is_spent: bool = False  # once it has refused some work, it refuses all


_nested: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())


@contextmanager
def limited_to(work: float, aim: str | None = None) -> Iterator[Budget]:
    """The work inside also counts against any budget around it, whose aim it has by default."""
    outer = _nested.get()
    around = outer[-1] if outer else Budget(work, work, "a larger region", [])
    budget = Budget(around.whole, work, aim or around.aim, around.cut_short)
    token = _nested.set((*outer, budget))
    try:
        yield budget
    finally:
        _nested.reset(token)


def share_of_all(share: float, without_a_budget: float = math.inf) -> float:
    whole = budgets[0].whole if (budgets := _nested.get()) else math.inf
    return share * whole if whole < math.inf else without_a_budget


def work_left() -> float:
    return min((0 if each.is_spent else max(each.left, 0) for each in _nested.get()), default=math.inf)


def work_done() -> float:
    return budgets[0].done if (budgets := _nested.get()) else 0.0


def count(work: float) -> None:
    """Work that is done whatever is left."""
    for budget in _nested.get():
        budget.left, budget.done = budget.left - work, budget.done + work


def can_afford(work: float) -> bool:
    """If not, the aim is noted."""
    if work < work_left():
        return True
    if (budget := _nested.get()[-1]).aim not in budget.cut_short:
        budget.cut_short.append(budget.aim)
    return False


def spend(work: float) -> None:
    """Raises `OutOfWork` if there is not so much."""
    if not can_afford(work):
        _nested.get()[-1].is_spent = True
        raise OutOfWork
    count(work)
