"""A range for each state that enters nonlinearly and has no bounds. Rules and grids both need one.

The design is for the same equations with these ranges as further bounds, so nothing about it is less proved.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, PlantError

from ..methods.cells.certificate import CellCertificate
from ..methods.cells.sizing import MAX_STATES
from ..methods.method import Merit, Strategy
from ..methods.request import Options, Search
from ..plant.equations.plant import EquationPlant
from ..plant.equations.secants import TooManyTerms, WithoutARange
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.notes import Note
from ..support.budget import can_afford, work_done
from .auto import Auto

ROUNDS = {1: 3, 2: 3, 3: 4}  # by the number of states; with more there are two
FIRST, WIDER = 2.0, 3.0  # the first range in usual sizes, and each later one in the one before
PAST_THE_START = 1.5
NEAR_ZERO = 0.02  # of the target: where the range of a state ends that cannot be negative
REACHED, HARDLY, WORTHWHILE = 0.9, 0.1, 0.2  # of a range; and a gain in log volume
BY_FINER_CELLS = 0.5  # a likely gain in log volume
LONGEST = 30  # steps, for which an input is taken to act
SHRINKINGS, RAYS = 12, 2000


@dataclass(frozen=True)
class AddedRanges(Note):
    bounds: tuple[str, ...]

    @staticmethod
    def of(plant: Plant, bounded: Plant) -> "AddedRanges":
        return AddedRanges(tuple(bounded.fields()["bounds"][len(plant.fields().get("bounds", [])) :]))

    @property
    def finding(self) -> str:
        return f"A state that enters nonlinearly needs a range, so these bounds are added: {', '.join(self.bounds)}."

    def __str__(self) -> str:
        return f"{self.finding} Give bounds of your own, or set cap, to choose others."


class _Round(NamedTuple):
    found: Certificate
    reach: Array
    work: float
    is_rough: bool  # whether its cells were left coarse, since they reach the end of a range

    def merit(self, bonus: float = 0.0) -> Merit:
        return Merit(self.found.holds_start(), self.found.size() + bonus)


def on_found_ranges(options: Options, search: Search) -> Certificate:
    plant = cast(EquationPlant, options.plant)
    if needs_ranges(options.method, plant) and lacks_a_range(plant):
        try:
            return _on_widening_ranges(options, plant, search)
        except TooManyTerms:
            if not isinstance(options.method, Auto):
                raise
    return search(options)


def needs_ranges(method: Strategy, plant: Plant) -> bool:
    """Only rules do. With many states `auto` does without both."""
    return method.uses_rules and not (isinstance(method, Auto) and plant.states > MAX_STATES)


def lacks_a_range(plant: EquationPlant) -> bool:
    if _missing(plant).any():
        try:
            _ = plant.derivation.terms
        except PlantError as error:
            return isinstance(error, WithoutARange)
    return False


def _on_widening_ranges(options: Options, plant: EquationPlant, search: Search) -> Certificate:
    """While the region reaches the end of a range, a wider one is tried. If it reaches none, and gets nowhere near
    some, those are narrowed. A `cap` sets the ranges.
    """

    def on(reach: Array, is_last: bool) -> _Round:
        before, ends = work_done(), _missing(plant) & (not is_last)
        found = search(replace(options, plant=within_ranges(plant, reach), open_ends=ends))
        is_rough = isinstance(cells := found.parts[0], CellCertificate) and cells.reaches(ends)
        return _Round(found, reach, work_done() - before, is_rough)

    count = ROUNDS.get(plant.states, 2) if options.cap is None else 1
    rounds = [on(first_reach(plant, options.cap), count == 1)]
    with suppress(FmjsError):
        while len(rounds) < count and (reach := _next_reach(plant, rounds)) is not None:
            rounds.append(on(reach, len(rounds) == count - 1))
    with suppress(FmjsError):
        best, *_ = rounds = sorted(rounds, key=_Round.merit, reverse=True)
        rough = next((each for each in rounds if each.is_rough), None)
        if rough and rough.merit(BY_FINER_CELLS) > best.merit() and can_afford(rough.work):
            rounds.append(on(rough.reach, is_last=True))
    found = max(rounds, key=_Round.merit).found
    return found.noting(AddedRanges.of(plant, found.plant))


def _next_reach(plant: EquationPlant, rounds: list[_Round]) -> Array | None:
    *earlier, last = rounds
    gained_little = any(last.merit() <= each.merit(WORTHWHILE) for each in earlier)
    if (gained_little and not last.is_rough) or not can_afford(0.4 * last.work):
        return None
    reached = _reached(plant, last.found)
    cramped, ample = (_missing(plant) & each for each in (reached >= REACHED, reached < HARDLY))
    reach = np.where(cramped, WIDER * last.reach, np.where(ample & ~cramped.any(), last.reach / WIDER**2, last.reach))
    return None if within_ranges(plant, reach).fields() == last.found.plant.fields() else reach


def _missing(plant: EquationPlant) -> Array:
    """[side, state]."""
    derivation, n = plant.derivation, plant.states
    is_nonlinear = np.isin(np.arange(n), list(derivation.system.nonlinear_variables))
    return np.asarray(np.isinf(derivation.bounds.box()[:, :n]) & is_nonlinear)


def first_reach(plant: EquationPlant, cap: Array | None) -> Array:
    """[side, state], from the target. The usual sizes follow from the dynamics, and so change with the units."""
    if cap is not None:
        return np.array([cap, cap])
    usual = np.maximum(plant.derivation.bounds.units()[: plant.states], np.abs(plant.target).max(axis=0))
    usual = np.maximum(usual, _driven(plant) / FIRST)
    start = 0 if plant.x0 is None else PAST_THE_START * np.abs(plant.x0 - plant.origin)
    return np.array([np.maximum(FIRST * usual, start)] * 2)


def _driven(plant: EquationPlant) -> Array:
    """[state]: how far the bounded inputs can take it near the target, in the time that its slowest motion takes.

    One that they hardly move may still have far to come from. It gets a part of what it takes to move the others.
    """
    n, flow = plant.states, plant.flows()[0]
    step = flow.held(np.nan_to_num(plant.derivation.slopes_at_the_target().middle, posinf=0, neginf=0))[0]
    A, B, effort = step[:, :n], step[:, n : n + plant.inputs], np.nan_to_num((plant.u_max - plant.u_min) / 2, posinf=0)
    poles = np.linalg.eigvals(A)
    pace = max(np.abs(poles - 1).min(), np.abs(poles).max() - 1, 1 / LONGEST)
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(int(np.ceil(1 / pace)) + 1)])
    reach = np.abs(powers @ B).sum(axis=0) @ effort
    with np.errstate(all="ignore"):
        to_move = np.nanmin(reach[:, None] / (np.abs(powers).max(axis=0) * (1 - np.eye(n))), axis=0, initial=np.inf)
        return np.asarray(np.fmax(reach, np.sqrt(np.where(np.isfinite(to_move), reach * to_move, 0))))


def within_ranges(plant: EquationPlant, reach: Array) -> Plant:
    """Where the equations are not defined on so much, the ranges stop short of 0, and then shrink."""
    names, missing, target = plant.derivation.system.names, _missing(plant), plant.origin
    whole = target + reach * [[-1], [1]]
    of_one_sign = np.where(whole * target < NEAR_ZERO * target**2, NEAR_ZERO * target, whole)
    tried = [whole, *(target + (of_one_sign - target) / 2**k for k in range(SHRINKINGS))]

    def bounded(ends: Array) -> Plant:
        bounds = [
            (f"{low:.6g} <= " if below else "") + name + (f" <= {high:.6g}" if above else "")
            for name, (low, high), (below, above) in zip(names, ends.T, missing.T)
            if below or above
        ]
        found = plant.replace(bounds=[*plant.fields().get("bounds", []), *bounds])
        _ = found.rules  # which proves that the equations are defined there
        return found

    for ends in tried[:-1]:
        try:
            return bounded(ends)
        except TooManyTerms:
            raise
        except PlantError:
            continue
    return bounded(tried[-1])


def _reached(plant: EquationPlant, found: Certificate) -> Array:
    """[side, state]: the share of each range that the region takes."""
    edge = found.region(plant.first_reading).boundary(RAYS) - plant.origin
    return np.asarray(np.array([-edge.min(axis=0), edge.max(axis=0)]) / found.plant.own_sides())
