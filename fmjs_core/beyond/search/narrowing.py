"""The search for a narrowed sector: a box of the premises, over which the weights span less than the rules do.

A small box has narrow weights but little room, and a large one the reverse. The weights' range is only sampled here,
since `verify()` proves it for the design that comes out.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError

from ..formulas.evaluation import Formulas
from ..methods.decay import contracts
from ..methods.method import Merit
from ..methods.request import Found, Request
from ..models.blend import Premises
from ..models.sector import Sector
from ..proof.certificate import Certificate
from ..support.budget import limited_to, work_left
from ..support.progress import report_stage
from .attempt import attempt, misses_start

NARROWEST = 0.01  # the least share of its span that a group of weights keeps
HALVINGS = 12  # of the box, in search of one that has a design
OF_THE_RANKING = 0.3  # the share of the work that is left
WORTHWHILE = 0.01  # the least gain in log volume


def narrowed_design(request: Request, given: Found | None) -> Found | None:
    """The best design found on a narrowed sector, if it improves on the `given` one, whose region it then contains."""
    request = replace(request, contains=None if given is None else given.certificate)
    boxes = _Boxes(request)
    span = boxes.feasible_span() if given is None else boxes.span_around(given.certificate)
    if span is None:
        return None
    with limited_to(work_left() * OF_THE_RANKING):
        promising = boxes.ranked(*span)[:2]
    for box in promising:
        narrow = replace(request, sector=boxes.sector(box))
        with suppress(FmjsError):
            found = attempt(narrow)
            if given is None or _improves(found.certificate, given.certificate, request):
                return found
    return None


def _improves(new: Certificate, old: Certificate, request: Request) -> bool:
    if not all(
        (new.region(mode).levels(old.region(mode).edge().T) <= 1 + 1e-4).all() for mode in range(old.model.modes)
    ):
        return False
    newly_held = int(misses_start(old, request)) - int(misses_start(new, request))
    return newly_held > 0 or (newly_held == 0 and new.size() > old.size() + WORTHWHILE)


class _Boxes:
    """A box is the half-widths of the premises."""

    def __init__(self, request: Request) -> None:
        assert request.model.memberships is not None
        self.request, self.memberships = request, request.model.memberships
        self.premises = Premises.of(self.memberships, request.model.states)
        self.widest = request.posed().reach(self.premises.rows)
        self.points = _unit_box(len(self.widest))
        weights = self._weights(self.widest)
        #: Callables may ignore some states, which then need no bound.
        self.felt = np.array(
            [not np.array_equal(self._weights(box), weights) for box in self.widest * (1 - np.eye(len(self.widest)))]
        )

    def sector(self, box: Array) -> Sector:
        weights = np.nan_to_num(self._weights(box), nan=0.0)
        missed = 2e-4 + (0.01 * np.ptp(weights, axis=1) if len(box) > 1 else 0)  # by the samples
        floors = self.premises.by_group(np.maximum(weights.min(axis=1) - missed, 0))
        floors = [least * min(1, (1 - NARROWEST) / max(least.sum(), 1e-9)) for least in floors]
        return Sector(self.premises.corners(np.concatenate(floors)), (self.premises.rows / box[:, None])[self.felt])

    def span_around(self, design: Certificate) -> tuple[Array, Array] | None:
        """From the box that just holds a design to the widest; None if even the first narrows nothing."""
        tightest = 1.001 * design.reach(self.premises.rows)
        corners = self.sector(tightest).corners
        return (tightest, np.maximum(self.widest, tightest)) if np.trace(corners) < 0.99 * len(corners) else None

    def feasible_span(self) -> tuple[Array, Array] | None:
        """Around the widest box on which ellipsoids contract, if there is any."""

        def feasible(halvings: int) -> bool:
            request = replace(self.request, sector=self.sector(self.widest / 2**halvings))
            return bool(contracts(request, request.posed()))

        if not feasible(HALVINGS):
            return None
        box = self.widest / 2 ** next(k for k in range(HALVINGS + 1) if feasible(k))
        return box / 3, np.minimum(self.widest, 3 * box)

    def ranked(self, low: Array, high: Array) -> list[Array]:
        """The boxes tried that promise a design, best first: a grid along the diagonal, refined around its best."""
        effort = _effort(self.request)
        merits: dict[tuple[float, ...], Merit | None] = {}

        def visit(places: Iterator[Array]) -> None:
            for place in (tuple(np.clip(each, 0, 1).round(9)) for each in places):
                if place not in merits and len(merits) < effort * min(len(low), 2) and work_left():
                    report_stage(f"sector {len(merits) + 1}")
                    merits[place] = self._merit(low * (high / low) ** np.array(place))

        def best() -> list[Array]:
            promising = {place: merit for place, merit in merits.items() if merit is not None}
            return [np.array(place) for place in sorted(promising, key=promising.__getitem__, reverse=True)]

        count = max(effort // 2, 1)
        visit(np.full(len(low), k / count) for k in range(count + (self.request.contains is None)))
        ways, step = [np.ones(len(low)), *(np.eye(len(low))[self.felt] if self.felt.sum() > 1 else [])], 1 / count
        while best() and step > 0.005:
            step /= 2
            for way in ways:
                centre, length = best()[0], step if way.all() else 2 * step
                visit(centre + side * length * way for side in (1, -1))
        return [low * (high / low) ** place for place in best()]

    def _merit(self, box: Array) -> Merit | None:
        request = replace(self.request, sector=self.sector(box))
        try:
            return request.method.merit(request, replace(request.posed(), rough=True))
        except FmjsError:
            return None

    def _weights(self, box: Array) -> Array:
        """Each group's weights in turn, [weight, point], over the box."""
        z = box[:, None] * self.points
        if self.premises.groups is None:
            return self.memberships(z)
        return Formulas([weight for group in self.premises.groups for weight in group])(z)


def _effort(request: Request) -> int:
    """How many sectors to estimate. A polytope takes far longer than ellipsoids, above all with many states."""
    plant = request.model
    if not request.method.begins_with_op2:
        return 2 if plant.states > 2 else 6
    return 14 if plant.possible.sum() * len(plant.candidate_modes) * plant.rules * plant.states**2 <= 2000 else 4


def _unit_box(dimension: int) -> Array:
    """Points [dimension, point]: a grid with the corners and the centre; in many dimensions, a part of it."""
    count = {1: 513, 2: 45, 3: 13, 4: 7}.get(dimension)
    if count:
        return np.array(list(product(np.linspace(-1, 1, count), repeat=dimension))).T
    return np.random.default_rng(0).integers(-3, 4, (dimension, 4000)) / 3
