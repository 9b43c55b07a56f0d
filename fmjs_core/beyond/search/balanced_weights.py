"""Weights that suit a plant's units, in place of an identity that does not.

The weights set the scales of every problem. Where one state is in micrometres and another in megapascals, the identity
makes the first count for nothing, and the solver then finds a sliver of a region. Other weights can serve instead: if
they are no lower than the plant's, every inequality holds for the plant's too.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from fmjs_core.arrays import LARGEST, Array, quadratic, show
from fmjs_core.errors import FmjsError

from ..design.design import Design, accepted
from ..methods.cells.regrowth import STALLED
from ..methods.method import Request
from ..plant.equations.bounds import usual_sizes
from ..plant.plant import Plant
from ..support.solvers import ranges_within

#: Other weights are tried above this ratio between two variables' costs at their usual sizes. To a filter the weights
#: matter little, but the paper's methods minimise their cost.
LOPSIDED = {"filter": 1e3, "own": 1e6}
WORTHWHILE = 0.01  # the least gain in log volume
#: Beyond this ratio the plant's own weights take long to fail. They are not tried if the others fill this share of the
#: box of the usual sizes.
HOPELESS, AMPLE = 1e12, 0.01
MUCH, SOME = 0.3, 0.01  # of that box: for any cells, and for those that have grown beyond their inner design


class _Balanced(NamedTuple):
    """Weights with which each variable costs alike at its usual size."""

    S: Array
    R: Array
    ratio: float  # between the highest and the lowest such cost, under the plant's own weights
    box: float  # the log volume of the states' usual sizes


def for_the_best_weights(request: Request, design_for: Callable[[Request, bool], Design], advises: bool) -> Design:
    """The design for the plant's own weights, unless balanced ones give a larger region.

    `design_for` is told whether to spend time on advice, which it need not for an error that will not be shown.
    """
    plant, method = request.plant, request.how
    is_tied = method.certificate.solves_online or request.gains is not None or request.sigma or request.cost_limit
    balanced = None if is_tied else _balanced(plant)
    if balanced is None or balanced.ratio <= LOPSIDED["filter" if method.only_guarantee else request.law]:
        return design_for(request, advises)
    with_its_own = cache(partial(_or_none, design_for, request))
    if method.has_a_grid and balanced.ratio < HOPELESS and _fills_much(own := with_its_own(), balanced.box):
        return cast(Design, own)
    try:
        other = design_for(replace(request, plant=plant.replace(S=balanced.S, R=balanced.R)), False)
    except FmjsError:
        with np.errstate(all="ignore"):
            return (with_its_own() if method.has_a_grid else None) or design_for(request, advises)

    def merit(design: Design) -> tuple[bool, float]:
        return request.hold_x0 and design.holds_start(), design.size() + WORTHWHILE * (design is not other)

    own_may_win = balanced.ratio < HOPELESS or other.size() < balanced.box + np.log(AMPLE)
    if own_may_win and (own := with_its_own()) is not None and merit(own) > merit(other):
        return own
    S, R = (show(np.diag(M[0]) / balanced.S.max()) for M in (balanced.S, balanced.R))
    note = (
        f"The identity does not suit these units as a weight, so the gains are for S = {S} and R = {R} on the "
        "diagonal. Costs are still the plant's own. Give S and R to choose them yourself."
    )
    return accepted(replace(other, plant=plant, notes=(*other.notes, note)))


def _or_none(design_for: Callable[[Request, bool], Design], request: Request) -> Design | None:
    with suppress(FmjsError), np.errstate(all="ignore"):
        return design_for(request, False)
    return None


def _fills_much(design: Design | None, box: float) -> bool:
    """Cells that have got this far owe little to the weights, which only shape their inner design."""
    if design is None or design.method != "cells":
        return False
    cells = design.parts[0] if design.plant.has_equations else design
    return bool(design.size() > box + np.log(MUCH if cells.growth() < STALLED else SOME))


def _balanced(plant: Plant) -> _Balanced | None:
    """A weight that is not the identity was chosen, and keeps its proportions. If both were, there are none."""
    n, is_identity = plant.states, [bool((np.eye(M.shape[1]) == M).all()) for M in (plant.S, plant.R)]
    if not any(is_identity) or not plant.S.any():
        return None
    ranges = np.hstack([ranges_within(plant.half_spaces()), [plant.u_min, plant.u_max] - plant.holding_input[0]])
    if np.isnan(sizes := usual_sizes(ranges, np.concatenate(plant.linearised(), axis=2))).any():
        return None
    of_cost_one, costs = [], []
    for M, size, replaced in zip((plant.S, plant.R), np.split(sizes, [n]), is_identity):
        each = quadratic(M[:, None], np.diag(size)).max(axis=0)
        of_cost_one.append(np.diag(size**-2.0)[None] if replaced else M / each.max())
        costs += list(each) if replaced else [each.max()]
    if (ratio := max(costs) / min(costs)) > LARGEST**1.5:
        return None
    S, R = (max(costs) * M for M in of_cost_one)
    return _Balanced(S, R, float(ratio), float(np.log(2 * sizes[:n]).sum()))
