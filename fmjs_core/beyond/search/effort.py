"""The one budget of a search: how large it is, and what the user is told when it ends."""

from collections.abc import Callable
from dataclasses import dataclass

from fmjs_core.errors import SolverError

from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.notes import Note
from ..support.budget import limited_to

WORK, MORE_WORK = 18_000, 32_000  # at effort=1; the second is for more than four states, or an observer


@dataclass(frozen=True)
class CutShort(Note):
    aims: tuple[str, ...]
    effort: float

    def __str__(self) -> str:
        return f"Some work was left undone. effort={4 * self.effort:g} might give {' or '.join(self.aims)}."


def within_the_budget(plant: Plant, effort: float, search: Callable[[], Certificate]) -> Certificate:
    from ..lmi.work import counting_each_solve

    is_large = plant.states > 4 or plant.outputs is not None
    try:
        with limited_to(effort * (MORE_WORK if is_large else WORK)) as budget, counting_each_solve():
            found = search()
    except SolverError as error:
        if budget.cut_short:
            error.args = (f"{error} Some work was left undone, so effort={4 * effort:g} may help.",)
        raise
    return found.noting(CutShort(tuple(budget.cut_short), effort)) if budget.cut_short else found
