"""`method="auto"`: which methods it tries, in what order, and why it skips the others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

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
from ..plant.equations.plant import EquationPlant
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..support.budget import limited_to, share_of_all, work_left
from ..wrappers.plans.search import with_plans
from .appraisal import appraised
from .models import Models
from .record import Record

#: The most that each may take, as shares of all the work. What is not used is left to those that follow.
OF_THE_SLOPES, OF_DPO, OF_THE_CELLS, OF_THE_POLYTOPE, OF_A_LONG_SHOT = 0.35, 0.4, 0.9, 0.4, 0.1
FOR_A_PLAN = 0.3  # is kept back from the region, if the start may need one
FAR_OUTSIDE = 2.5  # a start at this gauge of the first region is unlikely to be in a better one
NOT_WORTH_IT = 0.012  # the share of a region that may be given up for speed
SPECK = 1e-4  # of the box of the sizes
STALLED, FAR = 0.2, np.log(2)  # gains in log volume, of the cells over their inner design
#: With more than three states: the nonlinear terms up to which DPO is tried beside the slopes, and the polytope is.
FEW_TERMS, SOME_TERMS = 2, 4
MANY_MODES = 16  # with more, a polytope is dear
SLOW = 0.05  # the share by which the optimal linear loop brings a state nearer in a step


class Candidate(NamedTuple):
    options: Options
    work: float = np.inf  # the most that its method may take


@dataclass(frozen=True)
class Auto(Strategy):
    """It has only the options that all its methods take. A start that the region misses gets a plan."""

    name = "auto"
    allows = Allows(
        guarantees=("every-path",), options=("sigma",), laws=LAWS, uncertainty=True, joint_bounds=True, modes_apart=True
    )
    plans_on_demand: ClassVar[bool] = False

    resolution: Any = None
    effort: float = 1.0

    def cells(self) -> Cells:
        return Cells(self.resolution, shortfall=NOT_WORTH_IT / self.effort)

    def premises_on(self, model: BoundedSystem) -> str | None:
        return None if model.memberships is None else "matched"

    def around(self, options: Options, search: Search) -> Certificate:
        may_need_a_plan = options.hold_x0 and options.plant.x0 is not None and options.plant.has_equations
        with limited_to((1 - FOR_A_PLAN) * work_left() if may_need_a_plan else work_left()):
            found = search(options)
        return with_plans(appraised(found), options.hold_x0, self.plans_on_demand)

    def candidates(self, options: Options, models: Models, record: Record) -> Iterator[Candidate]:
        """One for each method to try. The `record` has its result before the next is asked for."""
        premises = "matched" if models.have_memberships else options.premises
        return _Order(replace(options, premises=premises, controller_rules=None), self, models, record).of_all()


class Planned(Auto):
    """`auto`, whose design then plans from any start that its region misses."""

    name = "planned"
    allows = replace(Auto.allows, matrices=False)
    plans_on_demand = True


def has_too_many_rules(plant: Plant, terms: int) -> bool:
    """For DPO, with this many nonlinear terms."""
    return plant.states > MAX_STATES and terms > FEW_TERMS


@dataclass
class _Order:
    options: Options
    auto: Auto
    models: Models
    record: Record

    def of_all(self) -> Iterator[Candidate]:
        plant, terms = self.options.plant, self.models.terms
        if why := self.models.why_there_are_no_rules():
            self.record.skipped[Dpo.name] = Objection(f"It skipped the methods with rules. {why}")
            yield from self._slopes()
            return

        cells_are_coarse = plant.states == MAX_STATES and self.options.open_ends is not None  # ranges may be very wide
        if (plant.states > MAX_STATES or cells_are_coarse) and Slopes.allows.suits(plant):
            yield from self._slopes()
        if self.record.successes and has_too_many_rules(plant, terms):
            self._skip(Dpo.name, f"{terms} nonlinear terms take too many rules")
            if plant.states > MAX_STATES + 1 or terms > SOME_TERMS:
                self._skip(Polytope.name, "the rules are too many")
            else:
                yield from self._polytope(OF_A_LONG_SHOT)
        elif plant.states > MAX_STATES and self._misses_the_start_by_far():
            yield from self._tried(Dpo(), OF_A_LONG_SHOT, law="filter")
            yield from self._polytope(OF_A_LONG_SHOT)
        else:
            yield from self._with_rules()
        if self._needs_the_slopes():
            yield from self._slopes()

    def _needs_the_slopes(self) -> bool:
        """Whether they are still to be tried, and the others gave a speck at most."""
        if not Slopes.allows.suits(self.options.plant) or self.record.result_of(Slopes.name) is not None:
            return False
        box = np.log(2 * cast(EquationPlant, self.options.plant).sizes[: self.options.plant.states]).sum()
        return all(found.size() < box + np.log(SPECK) for _, found in self.record.successes)

    def _misses_the_start_by_far(self) -> bool:
        """The start then needs a plan, which comes before any polishing of the region."""
        first = self.record.result_of(Slopes.name)
        if not isinstance(first, Certificate) or not self.options.hold_x0 or (start := first.plant.x0) is None:
            return False
        return not first.contains(start / FAR_OUTSIDE, first.plant.first_reading)

    def _with_rules(self) -> Iterator[Candidate]:
        if self.models.are_nonlinear:
            yield from self._tried(self.auto.cells(), OF_THE_CELLS)
        else:
            self._skip(Cells.name, "the plant has no nonlinear term that the controller knows")
        cells = self.record.result_of(Cells.name)
        was_their_inner_design = isinstance(cells, CellCertificate | InfeasibleError)
        if not was_their_inner_design:
            yield from self._tried(Dpo(), OF_DPO, law="filter")

        if not isinstance(cells, CellCertificate):
            yield from self._polytope(OF_THE_POLYTOPE)
        elif cells.reaches(self.options.open_ends) or _clearly_won(cells, self.options):
            self._skip(Polytope.name, "the cells leave it little to add")
        else:
            if self._needs_the_slopes():
                yield from self._slopes()
            has_grown = cells.gain_in_size() > STALLED
            is_a_long_shot = (cells.plant.states >= 3 and has_grown) or cells.plant.modes > MANY_MODES
            yield from self._polytope(OF_A_LONG_SHOT if is_a_long_shot else OF_THE_POLYTOPE)

        # Only on a flow can the cells take moves of several periods, which is what a slow plant needs.
        may_hold_inputs = not self.models.are_nonlinear and self.models.on_a_flow and len(self.options.plant.Phi)
        if may_hold_inputs and _is_slow(self.record.result_of(Polytope.name)):
            yield from self._tried(self.auto.cells(), OF_THE_CELLS)

    def _slopes(self) -> Iterator[Candidate]:
        """Its ellipsoid stays the largest, since a plan can hold the start."""
        return self._tried(Slopes(), OF_THE_SLOPES, sigma=None, hold_x0=False)

    def _polytope(self, share: float) -> Iterator[Candidate]:
        return self._tried(Polytope(), share, sigma=None)

    def _tried(self, method: Method, share: float, **changes: Any) -> Iterator[Candidate]:
        """Until there is a design, any other method leaves the slopes what they need to find one."""
        candidate = replace(self.options, method=method, **changes)
        if objection := method.objection(candidate.plant) or self.models.objection_to(candidate):
            self.record.skipped[method.name] = objection
        else:
            self.record.skipped.pop(method.name, None)
            is_last_resort = (
                isinstance(method, Slopes) or self.record.successes or not Slopes.allows.suits(candidate.plant)
            )
            kept_back = 0 if is_last_resort else share_of_all(OF_A_LONG_SHOT)
            yield Candidate(candidate, min(share_of_all(share), work_left() - kept_back))

    def _skip(self, name: str, reason: str) -> None:
        self.record.skipped[name] = Objection(f"It skipped method={name!r}, since {reason}.")


def _clearly_won(cells: CellCertificate, options: Options) -> bool:
    """They do if they have grown to fill most of the bounds.

    Or if they reach far beyond their inner design, in bounds whose two sides that design could both use. With three
    states the cells are coarse, so they must fill nearly all. They cannot follow a slanted bound, which matters where
    only such bounds limit a state, or where x0 lies on one.
    """
    plant, gain = cells.images.model, cells.gain_in_size()
    is_slanted = (np.count_nonzero(plant.Phi, axis=1) > 1).any()
    sides = plant.own_sides().sum(axis=0)
    if (is_slanted and np.isinf(sides).any()) or _narrowly_missed(cells, options):
        return False
    if plant.states >= 3:
        return bool(cells.size() > np.log((1 - NOT_WORTH_IT) * sides.prod()))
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
