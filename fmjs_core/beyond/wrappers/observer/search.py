"""A design for a plant with outputs: an observer, and then the usual search on the plant that its estimate is."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ...methods.cells.method import Cells
from ...methods.ellipsoids.method import Dpo
from ...methods.method import Merit
from ...methods.request import Options, Search
from ...methods.slopes.method import Slopes
from ...plant.analysis import unchecked_motion
from ...plant.outputs import not_given_by
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...proof.notes import Choice, Note
from ..equations.certificate import EquationCertificate
from .certificate import ObserverCertificate, is_an_ellipsoid, leads_into, measured_of
from .estimate import estimate_of, prediction_of
from .gains import GainSearch

WEIGHTS = (1.0, 30.0)  # of the corrections beside the error, in the order in which they are tried
SPARE = 1.002  # on the corrections and the error, so that another machine's rounding has no say
#: A late design is tried if the corrections that last are below this share of the first ones; and for these shares.
FADING, LATE_SHARES = 0.5, (1.0, 0.25, 0.05)

NO_LATE_DESIGN = "The final set is that for the first error, since no design was found to take over as that fades."


@dataclass(frozen=True)
class OfEstimates(Note):
    margin: Array

    def __str__(self) -> str:
        return f"The region is of first estimates. The bounds on the estimate are tighter by {show(self.margin)}."


def with_an_observer(options: Options, search: Search) -> Certificate:
    """If the plant has outputs. A gentler observer is tried too, if the cells fail under the first one."""
    plant = options.plant
    if plant.outputs is None:
        return search(options)
    if options.cost_limit is not None:
        raise PlantError("cost_limit cannot allow for the plant's outputs, since no bound on the cost is known then.")
    _check_that_it_can_have_one(plant)
    predictor, found, failures = prediction_of(plant), list[ObserverCertificate](), list[SolverError]()
    for weight in WEIGHTS:
        try:
            found.append(
                _behind_the_best_observer(GainSearch(plant, predictor, measured_of(plant), weight), options, search)
            )
        except SolverError as error:
            failures.append(error)
            continue
        if not any(isinstance(note, Choice) and Cells.name in note.failures for note in found[-1].notes):
            break
    if not found:
        raise failures[0]
    best = max(found, key=lambda each: Merit(each.holds_start(), each.size()))
    return _with_a_late_design(best, options, search).accepted()


def _behind_the_best_observer(gains: GainSearch, options: Options, search: Search) -> ObserverCertificate:
    if (observer := gains.best()) is None or (bound := gains.bound(observer)) is None:
        raise SolverError(
            "No observer was found whose error shrinks everywhere within the bounds.",
            "This does not show that there is none. It may help to try: more outputs; tighter bounds; a shorter dt.",
        )
    plant, pushes, margin = options.plant, SPARE * bound.pushes.most, SPARE * bound.margin
    try:
        early = search(replace(options, plant=estimate_of(plant, pushes, margin), finds_tolerable_share=False))
    except (InfeasibleError, SolverError) as error:
        raise SolverError(
            f"An observer was found, with errors up to {show(margin)} and corrections up to {show(pushes)} in a step, "
            "but no design withstands those.",
            f"Smaller errors of measurement, or a better first estimate, may help. The search said: {error}",
        ) from None
    found = ObserverCertificate.around(
        early,
        plant=plant,
        L=observer.gains,
        rate=observer.rate,
        substeps=observer.predict.substeps,
        exact_linear=observer.predict.exact_linear,
        pushes=pushes,
        margin=margin,
    )
    return found.noting(OfEstimates(margin))


def _check_that_it_can_have_one(plant: Plant) -> None:
    if plant.hides_mode:
        raise PlantError("An observer must know the mode to predict, so a plant cannot have outputs and a detector.")
    A, C = plant.linearised()[0], np.asarray(plant.outputs)
    for i in np.flatnonzero(np.diag(plant.possible)):
        growth, states = unchecked_motion(A[i].T[None], C.T[None])
        if growth:
            names = " and ".join(plant.labels[k] for k in states)
            where = f" in mode {i + 1}" if plant.modes > 1 else ""
            raise InfeasibleError(
                f"The outputs cannot observe {names}. At the target{where} it has a motion that they do not see, and "
                "that does not decay. Add an output that depends on it."
            )
    if plant.fields().get("x0_error") is None and (unknown := not_given_by(C)):
        raise PlantError(
            f"x0_error is needed, since the outputs do not give {' and '.join(plant.labels[k] for k in unknown)}. "
            "For each state, it says how far the first estimate may be off."
        )


def _with_a_late_design(found: ObserverCertificate, options: Options, search: Search) -> ObserverCertificate:
    """The early design withstands the first error, so its own final set would depend on that."""
    plant, lasting = found.plant, (found.estimator.bound.pushes.floor / found.pushes).max()
    if lasting > FADING:
        return found
    shares = [] if plant.rests_apart else [share for share in LATE_SHARES if share * FADING > lasting]
    for share in shares:
        pushes, early = share * found.pushes, found.inner.layer(EquationCertificate)
        if share == 1 and early is not None and is_an_ellipsoid(early):
            return replace(found, late=early, late_pushes=pushes)
        with suppress(FmjsError):
            late = search(_for_a_late_design(options, estimate_of(plant, pushes, found.margin)))
            if leads_into(found.inner, late):
                return replace(found, late=late, late_pushes=pushes)
    return found.noting(NO_LATE_DESIGN)


def _for_a_late_design(options: Options, estimate: Plant) -> Options:
    """These two methods give a filter whose proof holds at any scale."""
    return Options(
        plant=estimate,
        method=Slopes() if Slopes.allows.suits(estimate) else Dpo(),
        guarantee="every-path",
        law="filter",
        hold_x0=False,
        cap=options.cap,
        solver=options.solver,
        finds_tolerable_share=False,
    )
