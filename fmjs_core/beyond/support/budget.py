"""Work that is counted and not timed, so that a plant gets the same design on every machine.

A stage says what it is about to take, from the size of its problem. The unit is about a millisecond. Outside any
`limited_to`, all work is allowed.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from fmjs_core.errors import SolverError


class OutOfWork(SolverError):
    """As after any other failure, a stage that has a result keeps it."""

    def __init__(self) -> None:
        super().__init__("The search has used up the work that it was allowed.")


@dataclass
class Budget:
    whole: float  # of the outermost one
    left: float
    cut_short: list[str] = field(default_factory=list)  # what more work would have gone to; all of them share this
    is_spent: bool = False  # once it has refused some work, it refuses all


_nested: ContextVar[tuple[Budget, ...]] = ContextVar("budgets", default=())


@contextmanager
def limited_to(work: float) -> Iterator[Budget]:
    """The work inside also counts against any budget around it."""
    outer = _nested.get()
    budget = Budget(outer[0].whole, work, outer[0].cut_short) if outer else Budget(work, work)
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


def count(work: float) -> None:
    """Work that is done whatever is left."""
    for budget in _nested.get():
        budget.left -= work


def can_afford(work: float, aim: str) -> bool:
    """If not, the `aim` is noted. It ends the sentence "More effort might give ..."."""
    if work < work_left():
        return True
    if aim not in (cut_short := _nested.get()[0].cut_short):
        cut_short.append(aim)
    return False


def spend(work: float, aim: str = "a larger region") -> None:
    """Raises `OutOfWork` if there is not so much."""
    if not can_afford(work, aim):
        _nested.get()[-1].is_spent = True
        raise OutOfWork
    count(work)
