"""A user's own controller, which comes with no proof. It can be simulated, timed and plotted beside the designs."""

import pickle
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ..models.blend import ConvexSet
from ..plant.plant import Plant, check_that_it_is_a_plant
from ..proof.certificate import Certificate
from ..proof.claims import Claims
from ..proof.law import Law, Status, Stepper
from ..proof.region import Ellipsoid, Region
from ..support.checks import suggests_keywords
from .design import Design

NO_GUARANTEE = "none"


@suggests_keywords
def from_controller(plant: Plant, controller: Callable[[Array, int], Any], label: str = "Controller") -> Design:
    """A plain function as a design, for comparisons. It promises nothing: it has no region, and fails `verify()`.

    Parameters
    ----------
    plant : Plant
    controller : callable
        ``u = controller(x, mode)``, in the plant's own coordinates. Each run gets a deep copy of it, so it may remember
        its run in its attributes or its closure, but not in a global variable. An input beyond its bounds is clipped,
        and counted as a violation.
    label : str
        Its name in tables and figures.

    Returns
    -------
    Design

    Examples
    --------
    >>> plant = fmjs.Plant(A=2, B=1, u_max=1, x0=0.25)
    >>> mine = fmjs.from_controller(plant, lambda x, mode: -2 * x, label="Deadbeat")
    >>> fmjs.simulate(mine).mean_cost, mine.verify().ok
    (0.3125, False)
    """
    check_that_it_is_a_plant(plant)
    if not callable(controller):
        raise PlantError(f"controller must be a function of the state and the mode, found {type(controller).__name__}.")
    if not isinstance(label, str) or not label.strip():
        raise PlantError(f"label must be text that is not empty, found {label!r}.")
    return Design(
        Unproved(plant=plant, function=controller, method=label, guarantee=NO_GUARANTEE, premises="unmatched")
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Unproved(Certificate):
    """Its `method` is the user's label."""

    has_a_region = False

    function: Callable[[Array, int], Any]

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.method

    def watched(self, law: Law) -> Law:
        """What the function remembers is its own affair."""
        return law

    def region(self, mode: int) -> Region:
        return _Nowhere(self.label)

    def reach(self, rows: Array) -> Array:
        """The simulator judges divergence by this. The bounds stand in for a region, or else the start does."""
        plant = self.plant
        start = 0.0 if plant.x0 is None else np.abs(plant.x0 - plant.origin).max()
        sides = plant.own_sides().min(axis=0)
        return np.asarray(np.abs(rows) @ np.where(np.isfinite(sides), sides, start or 1.0))

    def checks(self) -> list[Check]:
        return [Check.of_a_fact("there is a proof", False)]

    def claims(self) -> Claims:
        return Claims()

    def law(self) -> Law:
        return _FunctionLaw(self)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {}

    def saved(self, readable: bool = False) -> dict[str, Any]:
        raise PlantError(f"{self.label} is a Python function, which cannot be saved.")


class _Nowhere(Region):
    def __init__(self, label: str) -> None:
        self._label = label

    def levels(self, x: Array) -> Array:
        return np.full(x.shape[1], np.inf)

    def shape(self) -> Array:
        raise PlantError(f"{self._label} has no region, since nothing is proved of it.")

    def convex_sets(self) -> list[ConvexSet]:
        return [Ellipsoid(self.shape())]


class _FunctionLaw(Law):
    """With no region to leave, every state counts as inside. The function never sees a state that has overflowed."""

    def __init__(self, unproved: Unproved) -> None:
        super().__init__(unproved.plant.u_max, unproved.plant.u_min)
        self._function, self._name = unproved.function, f"The input of {unproved.label}"

    def start(self, runs: int) -> Array:
        return np.array([_OwnCopy(self._function) for _ in range(runs)], object)

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Array) -> Step:
        u, always = np.full((len(self.u_max), len(mode)), np.nan), np.ones(len(mode), bool)
        for run in np.flatnonzero(np.isfinite(x).all(axis=0)):
            u[:, run] = self._input(memory[run], x[:, run], int(mode[run]))
        return self.within_bounds(u, always, ~always, memory)

    def stepper(self) -> Stepper:
        def step(x: Array, mode: int, theta: Array | None, own: _OwnCopy, _: Any) -> tuple[Array, Status, _OwnCopy]:
            return np.clip(self._input(own, x, mode), self.u_min, self.u_max), "ok", own

        return Stepper(_OwnCopy(self._function), step)

    def _input(self, own: "_OwnCopy", x: Array, mode: int) -> Array:
        """NaN may be the honest answer of a run that diverges, which then costs infinitely much."""
        given = own.function(x.copy(), mode)
        if (u := np.asarray(given)).dtype.kind not in "fiu" or u.size != len(self.u_max):
            raise PlantError(f"{self._name} must be {len(self.u_max)} real number(s), found {repr(given)[:60]}.")
        return u.ravel().astype(float)


class _OwnCopy:
    """The user's function, for one run."""

    def __init__(self, function: Callable[[Array, int], Any]) -> None:
        try:
            self.function = _copy_of(function, {})
        except (TypeError, pickle.PicklingError) as error:
            raise PlantError(
                f"Each run needs its own copy of the controller, which cannot be made: {error}. Make it an object with "
                "a __deepcopy__ method."
            ) from None

    def __deepcopy__(self, memo: dict[int, Any]) -> "_OwnCopy":
        return _OwnCopy(self.function)


def _copy_of(value: Any, memo: dict[int, Any]) -> Any:
    """`deepcopy` leaves a function as it is, although its closure and its defaults can remember a run."""
    if isinstance(value, ModuleType | Design | Plant):  # these never change
        return value
    if not isinstance(value, FunctionType) or id(value) in memo:
        return deepcopy(value, memo)
    cells = tuple(memo.setdefault(id(cell), CellType()) for cell in value.__closure__ or ())
    twin = memo[id(value)] = FunctionType(value.__code__, value.__globals__, value.__name__, None, cells)
    for cell, original in zip(cells, value.__closure__ or ()):
        cell.cell_contents = _copy_of(original.cell_contents, memo)
    twin.__defaults__ = value.__defaults__ and tuple(_copy_of(each, memo) for each in value.__defaults__)
    twin.__kwdefaults__, twin.__dict__ = deepcopy(value.__kwdefaults__, memo), deepcopy(value.__dict__, memo)
    return twin
