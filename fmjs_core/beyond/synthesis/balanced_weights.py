"""Weights that suit a plant's units, in place of an identity that does not.

The weights set the scales of every problem. Where one state is in micrometres and another in megapascals, the identity
makes the first count for nothing, and the solver then finds a sliver of a region. Other weights can serve instead: if
they are no lower than the plant's, every inequality holds for the plant's too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fmjs_core.arrays import LARGEST, Array, quadratic, show
from fmjs_core.errors import FmjsError

from ..design.base import Design, accepted
from ..design.request import Request
from ..methods import METHODS
from ..model.plant import Plant
from ..proof.linear_programs import ranges_within

#: Other weights are tried above this ratio between two variables' costs at their usual sizes. To a filter the weights
#: matter little, but the paper's methods minimise their cost.
LOPSIDED = {"filter": 1e3, "own": 1e6}
WORTHWHILE = 0.01  # the least gain in log volume


def for_the_best_weights(
    plant: Plant, request: Request, design_for: Callable[[Plant, bool], Design], advises: bool
) -> Design:
    """The design for the plant's own weights, unless balanced ones give a larger region."""
    method = METHODS[request.method]
    tied_to_the_weights = (
        method.design.solves_online or request.gains is not None or request.sigma or request.cost_limit
    )
    lopsided = LOPSIDED["filter" if method.only_guarantee else request.law]
    if tied_to_the_weights or (weights := _balanced(plant, lopsided)) is None:
        return design_for(plant, advises)
    designs, failures = list[Design](), list[FmjsError]()
    for each in (plant.replace(**weights), plant):
        try:
            with np.errstate(all="ignore"):
                designs.append(design_for(each, advises and each is plant and not designs))
        except FmjsError as error:
            failures.append(error)
    if not designs:
        raise failures[-1]

    def merit(design: Design) -> tuple[bool, float]:
        return request.hold_x0 and design.holds_start(), design.size() + WORTHWHILE * (design.plant is plant)

    if (best := max(designs, key=merit)).plant is plant:
        return best
    S, R = (show(np.diag(M[0]) / weights["S"].max()) for M in weights.values())
    note = (
        f"The identity does not suit these units as a weight, so the gains are for S = {S} and R = {R} on the "
        "diagonal, which give a larger region. Costs are still the plant's own. Give S and R to choose them yourself."
    )
    return accepted(replace(best, plant=plant, notes=(*best.notes, note)))


def _balanced(plant: Plant, lopsided: float) -> dict[str, Array] | None:
    """S and R, with which each variable costs alike at its usual size. None if the plant's own will do.

    A weight that is not the identity was chosen, and keeps its proportions.
    """
    is_identity = {name: (np.eye(M.shape[1]) == M).all() for name, M in (("S", plant.S), ("R", plant.R))}
    if not any(is_identity.values()) or not plant.S.any() or np.isnan(sizes := _usual_sizes(plant)).any():
        return None
    given = {"S": (plant.S, sizes[: plant.states]), "R": (plant.R, sizes[plant.states :])}
    costs = {name: quadratic(M[:, None], np.diag(size)).max(axis=0) for name, (M, size) in given.items()}
    compared = np.concatenate([cost if is_identity[name] else [cost.max()] for name, cost in costs.items()])
    if not lopsided < compared.max() / compared.min() < LARGEST**1.5:
        return None
    return {
        name: compared.max() * (np.diag(size**-2.0)[None] if is_identity[name] else M / costs[name].max())
        for name, (M, size) in given.items()
    }


def _usual_sizes(plant: Plant) -> Array:
    """Of the states and then the inputs: half the range, or else what the dynamics suggest. NaN if nothing does."""
    n, m = plant.states, plant.inputs
    lowest, highest = np.hstack(
        [ranges_within(plant.half_spaces()), [plant.u_min, plant.u_max] - plant.holding_input[0]]
    )
    sizes = np.where(np.isfinite(highest - lowest), (highest - lowest) / 2, np.minimum(-lowest, highest))
    A, B = plant.linearised()
    moves = np.abs(np.concatenate([A * (1 - np.eye(n)), B], axis=2)).max(axis=0)
    pace = np.abs(np.linalg.eigvals(A) - 1).max()
    moves = np.pad(moves / np.clip(pace, 0.1, 1), [(0, m), (0, 0)])  # [moved, mover], over a few steps
    for _ in range(n + m):
        known = np.isfinite(sizes)
        with np.errstate(divide="ignore"):
            moved_by = moves[:, known] @ sizes[known]
            to_move = (sizes[known, None] / moves[known]).min(axis=0, initial=np.inf)
        sizes = np.where(known, sizes, np.where(moved_by > 0, np.minimum(moved_by, to_move), to_move))
    return np.where(np.isfinite(sizes), sizes, np.nan)
