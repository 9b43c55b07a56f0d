"""Work that is counted and not timed, so that a result is the same on every machine."""

from fmjs_core.errors import PlantError


class Budget:
    """An amount of work, for a search that must end."""

    def __init__(self, work: int) -> None:
        self._whole = self._left = work

    def afresh(self) -> "Budget":
        return Budget(self._whole)

    def spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise PlantError("The search has used up the work that it was allowed.")
