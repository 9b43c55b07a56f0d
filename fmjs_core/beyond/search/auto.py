"""`method="auto"`: which methods it tries, in what order, and why it skips the others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmjs_core.errors import FmjsError, InfeasibleError

from ..methods.cells.certificate import CellCertificate
from ..methods.cells.growth import NEARLY_ALL
from ..methods.cells.method import Cells
from ..methods.cells.sizing import MAX_STATES, has_an_even_box
from ..methods.ellipsoids.method import Dpo
from ..methods.method import Allows, Method, Objection, Strategy
from ..methods.nominal_inputs import URGENCY
from ..methods.polytope.certificate import PolytopeCertificate
from ..methods.polytope.method import Polytope
from ..methods.request import LAWS, Options, Search
from ..methods.slopes.method import Slopes
from ..plant.bounded import BoundedSystem
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..support.budget import Budget
from ..wrappers.plans.search import with_plans
from .appraisal import appraised
from .models import Models
from .record import Record

#: The polytope iteration may take any time at all. This is about 20 seconds' worth of its work, counted and not
#: timed, so that the choice is the same on every machine.
POLYTOPE_WORK = 600_000
STALLED, FAR = 0.2, np.log(2)  # gains in log volume, of the cells over their inner design
#: With more than three states: the nonlinear terms up to which DPO is tried beside the slopes, and the polytope is.
FEW_TERMS, SOME_TERMS = 2, 4
SLOW = 0.05  # the share by which the optimal linear loop brings a state nearer in a step


@dataclass(frozen=True)
class Auto(Strategy):
    """It has only the options that all its methods take. A start that the region misses gets a plan."""

    name = "auto"
    allows = Allows(guarantees=("every-path",), options=("sigma",), laws=LAWS, uncertainty=True, modes_apart=True)

    resolution: Any = None

    def premises_on(self, model: BoundedSystem) -> str | None:
        return None if model.memberships is None else "matched"

    def around(self, options: Options, search: Search) -> Certificate:
        return with_plans(appraised(search(options)), options.hold_x0, on_demand=False)

    def candidates(self, options: Options, models: Models, record: Record) -> Iterator[Options]:
        """One for each method to try. The `record` has its result before the next is asked for."""
        premises = "matched" if models.have_memberships else options.premises
        return _Order(replace(options, premises=premises, controller_rules=None), self, models, record).of_all()


class Planned(Auto):
    """`auto`, whose design then plans from any start that its region misses."""

    name = "planned"
    allows = replace(Auto.allows, matrices=False)

    def around(self, options: Options, search: Search) -> Certificate:
        return with_plans(appraised(search(options)), options.hold_x0, on_demand=True)


def has_too_many_rules(plant: Plant, terms: int) -> bool:
    """For DPO, with this many nonlinear terms."""
    return plant.states > MAX_STATES and terms > FEW_TERMS


@dataclass
class _Order:
    options: Options
    auto: Auto
    models: Models
    record: Record

    def of_all(self) -> Iterator[Options]:
        plant, terms = self.options.plant, self.models.terms
        if why := self.models.why_there_are_no_rules():
            self.record.skipped[Dpo.name] = Objection(f"It skipped the methods with rules. {why}")
            yield from self._slopes()
            return

        slopes_come_first = plant.states > MAX_STATES and terms > 0
        if slopes_come_first:
            yield from self._slopes()
        if self.record.successes and has_too_many_rules(plant, terms):
            self._skip(Dpo.name, f"{terms} nonlinear terms take too many rules")
            if plant.states > MAX_STATES + 1 or terms > SOME_TERMS:
                self._skip(Polytope.name, "the rules are too many")
            else:
                yield from self._polytope(POLYTOPE_WORK // 5)
            return

        yield from self._with_rules()
        if not (self.record.successes or slopes_come_first) and Slopes.allows.suits(plant):
            yield from self._slopes()

    def _with_rules(self) -> Iterator[Options]:
        if self.models.are_nonlinear:
            yield from self._tried(Cells(self.auto.resolution))
        else:
            self._skip(Cells.name, "the plant has no nonlinear term that the controller knows")
        cells = self.record.result_of(Cells.name)
        was_their_inner_design = isinstance(cells, CellCertificate | InfeasibleError)
        if not was_their_inner_design:
            yield from self._tried(Dpo(), law="filter")

        if not isinstance(cells, CellCertificate):
            yield from self._polytope(POLYTOPE_WORK)
        elif _clearly_won(cells, self.options):
            self._skip(Polytope.name, "the cells leave it little to add")
        else:
            is_a_long_shot = cells.plant.states >= 3 and cells.gain_in_size() > STALLED
            yield from self._polytope(POLYTOPE_WORK // 5 if is_a_long_shot else POLYTOPE_WORK)

        # Only on a flow can the cells take moves of several periods, which is what a slow plant needs.
        may_hold_inputs = not self.models.are_nonlinear and self.models.on_a_flow and len(self.options.plant.Phi)
        if may_hold_inputs and _is_slow(self.record.result_of(Polytope.name)):
            yield from self._tried(Cells(self.auto.resolution))

    def _slopes(self) -> Iterator[Options]:
        """Its ellipsoid stays the largest, since a plan can hold the start."""
        return self._tried(Slopes(), sigma=None, hold_x0=False)

    def _polytope(self, work: int) -> Iterator[Options]:
        return self._tried(Polytope(), sigma=None, budget=Budget(work))

    def _tried(self, method: Method, **changes: Any) -> Iterator[Options]:
        candidate = replace(self.options, method=method, **changes)
        if objection := method.objection(candidate.plant) or self.models.objection_to(candidate):
            self.record.skipped[method.name] = objection
        else:
            self.record.skipped.pop(method.name, None)
            yield candidate

    def _skip(self, name: str, reason: str) -> None:
        self.record.skipped[name] = Objection(f"It skipped method={name!r}, since {reason}.")


def _clearly_won(cells: CellCertificate, options: Options) -> bool:
    """They do if they have grown to fill most of the bounds.

    Or if they reach far beyond their inner design, in bounds whose two sides that design could both use. With three
    states the cells are coarse, though. They cannot follow a slanted bound either, which matters where only such bounds
    limit a state, or where x0 lies on one.
    """
    plant, gain = cells.images.model, cells.gain_in_size()
    is_slanted = (np.count_nonzero(plant.Phi, axis=1) > 1).any()
    sides = plant.own_sides().sum(axis=0)
    if plant.states >= 3 or (is_slanted and np.isinf(sides).any()) or _narrowly_missed(cells, options):
        return False
    box = np.where(np.isfinite(sides), sides, 2 * cells.half_width).prod()
    fills_the_box = max(cells.region(i).area([0, 1][: plant.states]) for i in range(plant.modes)) > NEARLY_ALL * box
    return bool((gain > STALLED and fills_the_box) or (gain > FAR and has_an_even_box(plant)))


def _narrowly_missed(cells: CellCertificate, options: Options) -> bool:
    """Whether the start is within the bounds, and outside the region by a few percent at most."""
    x0 = options.plant.x0
    if x0 is None or not options.hold_x0 or cells.holds_start() or options.plant.breaks_bounds(x0):
        return False
    return all(cells.contains(0.95 * np.asarray(cells.plant.x0), mode) for mode in cells.plant.first_readings)


def _is_slow(polytope: Certificate | FmjsError | None) -> bool:
    """A polytope must contract at every step. The less the plant does in one, the more of the region that costs."""
    return not isinstance(polytope, PolytopeCertificate) or 1 - (polytope.pace or 1) < SLOW * URGENCY
