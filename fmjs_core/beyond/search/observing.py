"""A design for a plant with outputs: an observer, and then the usual search on the plant that its estimate is."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fmjs_core.arrays import show
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..design.design import Design, accepted
from ..plant.outputs import not_given_by
from ..plant.plant import Plant
from ..proof.certificate import shared_fields
from ..wrappers.observer.certificate import ObserverCertificate, leads_into, sensors_of
from ..wrappers.observer.estimate import estimate_of, prediction_of
from ..wrappers.observer.gains import GainSearch
from .diagnosis import unchecked_motion
from .record import WITHOUT_A_DESIGN

WEIGHTS = (1.0, 30.0)  # of the corrections beside the error, in the order in which they are tried
SPARE = 1.002  # on the corrections and the error, so that another machine's rounding has no say
#: A late design is tried if the corrections that last are below this share of the first ones; and for these shares.
FADING, LATE_SHARES = 0.5, (1.0, 0.25, 0.05)

Designer = Callable[..., Design]


def with_an_observer(plant: Plant, designed: Designer, options: dict[str, Any]) -> Design:
    """A gentler observer is tried too, if some method has no design for the first one's corrections."""
    _check_that_it_can_have_one(plant)
    model, designs, failures = prediction_of(plant), list[Design](), list[SolverError]()
    for weight in WEIGHTS:
        try:
            designs.append(_around(GainSearch(plant, model, sensors_of(plant), weight), plant, designed, options))
        except SolverError as error:
            failures.append(error)
            continue
        if not any(WITHOUT_A_DESIGN.format("cells") in note for note in designs[-1].notes):
            break
    if not designs:
        raise failures[0]
    best = max(designs, key=lambda each: (each.holds_start(), each.size()))
    found, notes = _settled(cast(ObserverCertificate, best.certificate), designed, options)
    return accepted(Design.holding(found, (*best.notes, *notes)))


def _around(search: GainSearch, plant: Plant, designed: Designer, options: dict[str, Any]) -> Design:
    if (observer := search.best()) is None or (bound := search.bound(observer)) is None:
        raise SolverError(
            "No observer was found whose error shrinks everywhere within the bounds. This does not show that there is "
            "none. It may help to try: more outputs; tighter bounds; a shorter dt."
        )
    pushes, margin = SPARE * bound.pushes.most, SPARE * bound.margin
    try:
        early = designed(estimate_of(plant, pushes, margin), finds_tolerable_share=False, **options)
    except (InfeasibleError, SolverError) as error:
        raise SolverError(
            f"An observer was found, with errors up to {show(margin)} and corrections up to {show(pushes)} in a step, "
            "but no design withstands those. Smaller errors of measurement, or a better first estimate, may help. The "
            f"search said: {error}"
        ) from None
    fields: dict[str, Any] = shared_fields(early) | {"plant": plant, "pushes": pushes, "margin": margin}
    fields |= {"L": observer.gains, "rate": observer.rate, "substeps": observer.substeps}
    note = f"The region is of first estimates. The bounds on the estimate are tighter by {show(margin)}."
    return Design.holding(ObserverCertificate(**fields, inner=early.certificate), (*early.notes, note))


def _check_that_it_can_have_one(plant: Plant) -> None:
    if plant.hides_mode:
        raise PlantError("An observer must know the mode to predict, so a plant cannot have outputs and a detector.")
    A, C = plant.linearised()[0], np.asarray(plant.outputs)
    for i in np.flatnonzero(np.diag(plant.possible)):
        growth, states = unchecked_motion(A[i].T[None], C.T[None])
        if growth:
            names, where = " and ".join(plant.labels[k] for k in states), f" in mode {i + 1}" * (plant.modes > 1)
            raise InfeasibleError(
                f"The outputs cannot observe {names}. At the target{where} it has a motion that they do not see, and "
                "that does not decay. Add an output that depends on it."
            )
    if plant.fields().get("x0_error") is None and (unknown := not_given_by(C)):
        raise PlantError(
            f"x0_error is needed, since the outputs do not give {' and '.join(plant.labels[k] for k in unknown)}. "
            "For each state, it says how far the first estimate may be off."
        )


def _settled(
    found: ObserverCertificate, designed: Designer, options: dict[str, Any]
) -> tuple[ObserverCertificate, list[str]]:
    """The early design withstands the first error, so its own final set would depend on that."""
    plant, lasting = found.plant, (found.estimator.bound.pushes.floor / found.pushes).max()
    if lasting > FADING:
        return found, []
    kept = {name: value for name, value in options.items() if name in ("solver", "cap", "progress")}
    kept |= {"method": "slopes"} if plant.has_equations else {"guarantee": "every-path", "law": "filter"}
    for share in (share for share in LATE_SHARES if share * FADING > lasting and not plant.rests_apart):
        with suppress(FmjsError):
            pushes = share * found.pushes
            early = getattr(found.inner, "inner", found.inner) if hasattr(found.inner, "plans") else found.inner
            if share == 1 and early.method == "slopes":
                return replace(found, late=early, late_pushes=pushes), []
            estimate = estimate_of(plant, pushes, found.margin)
            late = designed(estimate, finds_tolerable_share=False, hold_x0=False, **kept).certificate
            if leads_into(found.inner, late):
                return replace(found, late=late, late_pushes=pushes), []
    return found, ["The final set is that for the first error, since no design was found to take over as that fades."]
