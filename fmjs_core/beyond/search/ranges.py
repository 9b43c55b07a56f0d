"""A range for each state that enters nonlinearly and has no bounds. Rules and grids both need one.

The design is for the same equations with these ranges as further bounds, so nothing about it is less proved.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, PlantError, warn

from ..design.design import Design
from ..plant.equations.plant import EquationPlant
from ..plant.equations.secants import TooManyTerms, WithoutARange
from ..plant.plant import Plant

ROUNDS = {1: 3, 2: 3}  # by the number of states; with more there are two
FIRST, WIDER = 2.0, 3.0  # the first range in usual sizes, and each later one in the one before
PAST_THE_START = 1.5
NEAR_ZERO = 0.02  # of the target: where the range of a state ends that cannot be negative
REACHED, WORTHWHILE = 0.97, 0.2  # of a range; and a gain in log volume
LONGEST = 30  # steps, for which an input is taken to act
SHRINKINGS, RAYS = 12, 2000


def lacks_a_range(plant: Plant) -> bool:
    if isinstance(plant, EquationPlant) and _missing(plant).any():
        try:
            _ = plant.derivation.terms
        except PlantError as error:
            return isinstance(error, WithoutARange)
    return False


def with_first_ranges(plant: Plant) -> Plant:
    """For the tools, which need rules before any design. Most plants come back as they are."""
    if not (isinstance(plant, EquationPlant) and lacks_a_range(plant)):
        return plant
    try:
        bounded = _within(plant, _first_reach(plant, None))
    except TooManyTerms:  # only the methods without rules are left, and they need no ranges
        return plant
    warn(f"{_on_the_ranges(plant, bounded)} Give bounds of your own to choose others.")
    return bounded


def on_found_ranges(plant: EquationPlant, cap: Array | None, design_for: Callable[[Plant], Design]) -> Design:
    """While the region reaches the end of a range, a wider one is tried. A `cap` sets the ranges."""
    reach = _first_reach(plant, cap)
    best = design_for(_within(plant, reach))
    for _ in range(ROUNDS.get(plant.states, 2) - 1 if cap is None else 0):
        cramped = _reaches_the_end(plant, best)
        if not cramped.any():
            break
        with suppress(FmjsError):
            widened = _within(plant, reach := np.where(cramped, WIDER * reach, reach))
            wider = best if widened.fields() == best.plant.fields() else design_for(widened)
            if (wider.holds_start(), wider.size()) > (best.holds_start(), best.size() + WORTHWHILE):
                best = wider
                continue
        break
    note = f"{_on_the_ranges(plant, best.plant)} Give bounds of your own, or set cap, to choose others."
    return replace(best, notes=(*best.notes, note))


def _on_the_ranges(plant: Plant, bounded: Plant) -> str:
    found = ", ".join(bounded.fields()["bounds"][len(plant.fields().get("bounds", [])) :])
    return f"A state that enters nonlinearly needs a range, so these bounds are added: {found}."


def _missing(plant: EquationPlant) -> Array:
    """[side, state]."""
    derivation, n = plant.derivation, plant.states
    is_nonlinear = np.isin(np.arange(n), list(derivation.system.nonlinear_variables))
    return np.asarray(np.isinf(derivation.bounds.box()[:, :n]) & is_nonlinear)


def _first_reach(plant: EquationPlant, cap: Array | None) -> Array:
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


def _within(plant: EquationPlant, reach: Array) -> Plant:
    """Where the equations are not defined on so much, the ranges stop short of 0, and then shrink."""
    names, missing, target = plant.derivation.system.names, _missing(plant), plant.origin
    whole = target + reach * [[-1], [1]]
    of_one_sign = np.where(whole * target < NEAR_ZERO * target**2, NEAR_ZERO * target, whole)
    tried = [whole, *(target + (of_one_sign - target) / 2**k for k in range(SHRINKINGS))]

    def bounded(ends: Array) -> Plant:
        bounds = [
            " <= ".join([f"{low:.6g}"] * bool(below) + [name] + [f"{high:.6g}"] * bool(above))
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


def _reaches_the_end(plant: EquationPlant, design: Design) -> Array:
    """[side, state]: where a range that was found is what ends the region."""
    edge = design.boundary(design.model.mode0, RAYS) - plant.origin
    reached = np.array([-edge.min(axis=0), edge.max(axis=0)])
    return np.asarray(_missing(plant) & (reached >= REACHED * design.plant.own_sides()))
