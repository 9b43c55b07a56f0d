"""What `auto` does about a start that its region misses: it keeps a plan, for as large a box as it can prove."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError

from ...proof.certificate import Certificate
from ...proof.notes import MissedStart, Note, WhereTheStartIs, with_a_second
from ...support.bisection import bisected
from ...support.budget import OutOfWork, limited_to, share_of_all, work_left
from .certificate import PlanCertificate, can_plan_for
from .plan import Plan
from .planner import Planner

NARROWEST, WIDEST, BISECTIONS = 1e-5, 0.3, 7  # of the box of starts, in usual sizes
OF_A_WIDER_BOX = 0.25  # the share of all the work
ON_DEMAND = (
    "A start outside this region gets a plan when it is asked for, which takes time. The outline, the area and the "
    "boundary are the inner region's. The volume is estimated from random starts: see estimated_volume."
)


@dataclass(frozen=True)
class KeptPlan(Note):
    periods: int
    within: Array

    def __str__(self) -> str:
        return (
            f"A plan leads into the region in {self.periods} periods, from any start within {show(self.within)} of x0."
        )


@dataclass(frozen=True)
class NoPlanEither(MissedStart):
    failure: str

    def __str__(self) -> str:
        return f"No plan holds x0 either. {self.failure}"


def with_plans(inner: Certificate, hold_x0: bool, on_demand: bool) -> Certificate:
    plant, start = inner.plant, inner.plant.x0 if hold_x0 else None
    is_missed = start is not None and not plant.breaks_bounds(start) and not inner.holds_start()
    if not (can_plan_for(inner) and (is_missed or on_demand)):
        return inner
    found = PlanCertificate.of(inner, on_demand=on_demand)
    if is_missed:
        try:
            with limited_to(work_left(), aim="a plan for x0"):
                plan = _widest(found.planner, np.asarray(start), found.plant.sizes)
        except (NoPlanError, OutOfWork) as error:
            if not on_demand:
                return inner.noting(NoPlanEither(str(error)))
            found = found.noting(NoPlanEither(str(error)))
        else:
            found = found.keeping(plan).changed(notes=_with_the_plan(found.notes, plan))
    return (found.noting(ON_DEMAND) if on_demand else found).accepted()


def _widest(planner: Planner, start: Array, units: Array) -> Plan:
    """A slower path may allow a wider box, but it would cost more, so none is tried."""
    plans = [planner.plan(start, 0 * start, persistent=True)]

    def has_a_plan(exponent: float) -> bool:
        within = np.array([float(f"{each:.2g}") for each in np.exp(exponent) * units[: len(start)]])
        with suppress(NoPlanError, OutOfWork):
            plans.append(planner.plan(start, within, persistent=True, enough=plans[0].periods))
            return True
        return False

    with limited_to(share_of_all(OF_A_WIDER_BOX), aim="a wider box of starts"):
        if has_a_plan(np.log(NARROWEST)):  # first, so that there is some box if the work runs out
            bisected(has_a_plan, np.log(NARROWEST), np.log(WIDEST), BISECTIONS)
    return plans[-1]


def _with_the_plan(notes: Sequence[Note | str], plan: Plan) -> tuple[Note | str, ...]:
    """They were written for a region that missed the start."""
    kept = [
        replace(note, place="held by a plan") if isinstance(note, WhereTheStartIs) else note
        for note in notes
        if not isinstance(note, MissedStart)
    ]
    return with_a_second(kept, KeptPlan(plan.periods, plan.within))
