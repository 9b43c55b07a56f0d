"""Weights that suit a plant's units, in place of an identity that does not.

The weights set the scales of every problem. Where one state is in micrometres and another in megapascals, the identity
makes the first count for nothing, and the solver then finds a sliver of a region. Other weights can serve instead: if
they are no lower than the plant's, every inequality holds for the plant's too.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import LARGEST, Array, quadratic, show
from fmjs_core.errors import FmjsError

from ..methods.cells.certificate import CellCertificate
from ..methods.cells.regrowth import STALLED
from ..methods.method import Merit
from ..methods.request import Options, Search
from ..plant.equations.bounds import usual_sizes
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.notes import Note
from ..support.budget import can_afford, work_done
from ..support.solvers import ranges_within

#: Other weights are tried above this ratio between two variables' costs at their usual sizes. To a filter the weights
#: matter little, but the paper's methods minimise their cost.
LOPSIDED = {"filter": 1e3, "own": 1e6}
WORTHWHILE = 0.01  # the least gain in log volume
#: Beyond this ratio the plant's own weights take long to fail. They are not tried if the others fill this share of the
#: box of the usual sizes.
HOPELESS, AMPLE = 1e12, 0.01
MUCH, SOME = 0.3, 0.01  # of that box: for any region, and for cells that have grown beyond their inner design


class _Balanced(NamedTuple):
    """Weights with which each variable costs alike at its usual size."""

    S: Array
    R: Array
    ratio: float  # between the highest and the lowest such cost, under the plant's own weights
    box: float  # the log volume of the states' usual sizes


@dataclass(frozen=True)
class OtherWeights(Note):
    S: Array  # their diagonals
    R: Array

    def __str__(self) -> str:
        return (
            f"The identity does not suit these units as a weight, so the gains are for S = {show(self.S)} and R = "
            f"{show(self.R)} on the diagonal. Costs are still the plant's own. Give S and R to choose them yourself."
        )


def with_the_best_weights(options: Options, search: Search) -> Certificate:
    """The design for the plant's own weights, unless balanced ones give a larger region."""
    plant, method = options.plant, options.method
    is_tied = method.solves_online or options.gains is not None or options.sigma or options.cost_limit
    balanced = None if is_tied else _balanced(plant)
    if balanced is None or balanced.ratio <= LOPSIDED["filter" if method.allows.only_guarantee else options.law]:
        return search(options)
    trial = replace(options, finds_tolerable_share=False)  # its errors are not shown

    @cache
    def with_its_own() -> Certificate | None:
        with suppress(FmjsError), np.errstate(all="ignore"):
            return search(trial)
        return None

    has_a_grid, before = method.takes("resolution"), work_done()
    if has_a_grid and balanced.ratio < HOPELESS and (own := with_its_own()):
        other_ranges_come_first = options.open_ends is not None and isinstance(own.parts[0], CellCertificate)
        if other_ranges_come_first or _fills_much(own, balanced.box) or not can_afford((work_done() - before) / 2):
            return own
    try:
        other = search(replace(trial, plant=plant.replace(S=balanced.S, R=balanced.R)))
    except FmjsError:
        if has_a_grid and (own := with_its_own()):
            return own
        with np.errstate(all="ignore"):
            return search(options)

    def merit(found: Certificate, bonus: float = 0.0) -> Merit:
        return Merit(options.hold_x0 and found.holds_start(), found.size() + bonus)

    own_may_win = balanced.ratio < HOPELESS or other.size() < balanced.box + np.log(AMPLE)
    if own_may_win and (own := with_its_own()) and merit(own, WORTHWHILE) > merit(other):
        return own
    note = OtherWeights(*(np.diag(M[0]) / balanced.S.max() for M in (balanced.S, balanced.R)))
    return other.changed(plant=plant).noting(note).accepted()


def _fills_much(found: Certificate, box: float) -> bool:
    """A region that has got this far owes little to the weights. With cells, those only shape the inner design."""
    has_grown = isinstance(cells := found.parts[0], CellCertificate) and cells.growth() >= STALLED
    return bool(found.size() > box + np.log(SOME if has_grown else MUCH))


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
