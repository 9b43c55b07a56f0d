"""What `auto` does about a start that its region misses: it keeps a plan, for as large a box as it can prove."""

import re
from contextlib import suppress

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError

from ..design.design import Design, accepted
from ..methods.method import Planned, Request
from ..support.bisection import bisected
from ..wrappers.plans.certificate import PlanCertificate
from ..wrappers.plans.plan import Plan
from ..wrappers.plans.planner import Planner

NARROWEST, WIDEST, BISECTIONS = 1e-5, 0.3, 7  # of the box of starts, in usual sizes
ON_DEMAND = (
    "A start outside this region gets a plan when it is asked for, which takes time. The outline, the area and the "
    "boundary are the inner region's. The volume is estimated from random starts: see estimated_volume."
)


def with_plans(request: Request, design: Design) -> Design:
    plant, on_demand, notes = design.plant, isinstance(request.how, Planned), list(design.notes)
    is_missed = request.start is not None and not plant.breaks_bounds(request.start) and not design.holds_start()
    if not (plant.has_equations and (is_missed or on_demand)):
        return design
    found = PlanCertificate.around(design.certificate, on_demand=on_demand)
    if is_missed:
        try:
            plan = _widest(found.planner, np.asarray(request.start), np.array(found.plant.derivation.bounds.units()))
        except NoPlanError as error:
            notes.append(f"No plan holds x0 either. {error}")
        else:
            found, notes = found.keeping(plan), _with_the_plan(notes, plan)
    notes += [ON_DEMAND] * on_demand
    return accepted(Design.holding(found if on_demand or found.plans else design.certificate, tuple(notes)))


def _widest(planner: Planner, start: Array, units: Array) -> Plan:
    """A slower path may allow a wider box, but it would cost more, so none is tried."""
    plans = [planner.plan(start, 0 * start, persistent=True)]

    def has_a_plan(exponent: float) -> bool:
        within = np.array([float(f"{each:.2g}") for each in np.exp(exponent) * units[: len(start)]])
        with suppress(NoPlanError):
            plans.append(planner.plan(start, within, persistent=True, enough=plans[0].periods))
            return True
        return False

    bisected(has_a_plan, np.log(NARROWEST), np.log(WIDEST), BISECTIONS)
    return plans[-1]


def _with_the_plan(notes: list[str], plan: Plan) -> list[str]:
    """They were written for a region that missed the start."""
    first = notes[0].replace("is outside the region.", "is held by a plan.")
    return [
        first,
        f"A plan leads into the region in {plan.periods} periods, from any start within {show(plan.within)} of x0.",
        *(note for note in notes[1:] if not re.search("holds? x0", note)),
    ]
