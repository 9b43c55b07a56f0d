"""A design for a flow: that of a method on the best plant that encloses it, or cells around such a design."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, cast

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..certificates import METHODS
from ..certificates.auto import POLYTOPE_WORK
from ..certificates.cells.core import NEARLY_ALL
from ..certificates.cells.flow_method import cells_around, cells_with_a_core, merit_of
from ..certificates.cells.layout import MAX_INPUTS, MAX_MODES, MAX_STATES, has_an_even_box
from ..certificates.ellipsoids.certificate import EllipsoidCertificate
from ..certificates.method import Merit
from ..certificates.nominal_inputs import URGENCY
from ..certificates.polytope.method import MAX_STATES as POLYTOPE_STATES
from ..design.design import Design, accepted
from ..design.request import Request
from ..dynamics.plant import EquationPlant
from ..models.flow.flow import Flow
from ..models.seen import as_seen
from ..support.progress import Budget
from .attempt import attempt, posed
from .envelopes import models
from .options import checked_request
from .search import design_for

TRIED = 2  # of the rooms that promise most
SLOW = 0.05  # the share by which the optimal linear loop brings a state nearer in a step


class Search:
    """For one flow of a plant. The options are those of `synthesize`, and `request` has them checked."""

    def __init__(self, plant: EquationPlant, flow: Flow, request: Request, options: dict[str, Any]) -> None:
        self._plant, self._flow, self._request = plant, flow, request
        self._options = options | {"premises": "unmatched", "guarantee": request.guarantee, "resolution": None}
        self._failures: list[FmjsError] = []

    def design(self) -> Design:
        if not (designs := [each for each in self._candidates() if each is not None]):
            raise self._refusal()
        best = max(
            designs, key=lambda design: (self._request.hold_x0 and design.holds_start(), merit_of(design.certificate))
        )
        if self._request.method != "auto":
            return best
        tried = ", ".join(f"{design.label} {design.area(design.model.mode0):.4g}" for design in designs)
        return replace(best, notes=(f"method='auto' chose method={best.method!r}. Areas: {tried}.", *best.notes))

    def _candidates(self) -> Iterator[Design | None]:
        flow, method, terms = self._flow, self._request.method, self._flow.rules.terms
        if method != "auto":
            yield self._cells() if method == "cells" else self._by(method)
            return
        suits_cells = flow.states <= MAX_STATES and flow.inputs <= MAX_INPUTS and flow.modes <= MAX_MODES
        is_linear, cells = not (terms.known or terms.unknown), None
        if suits_cells and not is_linear:  # for a linear plant, the polytope is nearly the largest region there is
            yield (cells := self._cells())
            if cells is not None and flow.states < 3 and _clearly_won(cells):
                return
        if cells is None:
            yield self._by("dpo", law="filter")
        if flow.states <= POLYTOPE_STATES:
            yield (polytope := self._by("polytope", sigma=None))
            if suits_cells and is_linear and len(flow.rows) and _is_slow(polytope):
                yield self._cells()

    def _by(self, method: str, **changes: Any) -> Design | None:
        for request in self._promising(self._requests(method, **changes)):
            try:
                return design_for(replace(request, budget=self._budget()), finds_tolerable_share=False)
            except FmjsError as error:
                self._failures.append(error)
        return None

    def _cells(self) -> Design | None:
        requests = self._requests("dpo", law="filter", hold_x0=False)
        final = not self._plant.derivation.apart  # modes that rest apart are grown again, on a common grid
        for request in islice(requests, 1) if self._plant.disturbed else self._promising(requests):
            try:
                if self._plant.disturbed:
                    return Design.holding(cells_with_a_core(request.plant, posed(request).scales, self._request, final))
                design, problem = attempt(request)
                inner = accepted(METHODS["dpo"].finished(request, problem, design))
                return Design.holding(
                    cells_around(
                        cast(EllipsoidCertificate, inner.certificate.changed(method="cells")), self._request, final
                    ),
                    inner.notes,
                )
            except (InfeasibleError, SolverError) as error:
                self._failures.append(error)
        return None

    def _requests(self, method: str, **changes: Any) -> Iterator[Request]:
        """One for each room, from the widest. They share one budget."""
        budget, symmetric = self._budget(), not METHODS[method].both_sides
        for model in models(self._plant, self._flow, self._request, symmetric, self._failures):
            try:
                as_seen(model)
            except PlantError as error:  # the errors of measurement fill this room, and all that follow
                self._failures.append(error)
                return
            yield replace(checked_request(model, **self._options | changes | {"method": method}), budget=budget)

    def _budget(self) -> Budget | None:
        return Budget(POLYTOPE_WORK) if self._request.method == "auto" else None

    def _promising(self, requests: Iterator[Request]) -> list[Request]:
        """The best few. The rooms narrow until a quick estimate of the design stops improving."""
        merits: list[tuple[Merit, Request]] = []
        narrowest: list[Request] = []
        for request in requests:
            merit, narrowest = self._merit(request), [request]
            is_worse = bool(merits) and (merit is None or merit < merits[-1][0])
            merits += [] if merit is None else [(merit, request)]
            if is_worse:
                break
        return [request for _, request in sorted(merits, key=lambda each: each[0], reverse=True)[:TRIED]] or narrowest

    def _merit(self, request: Request) -> Merit | None:
        try:
            return METHODS[request.method].merit(request, posed(request))
        except FmjsError as error:
            self._failures.append(error)
            return None

    def _refusal(self) -> FmjsError:
        """Only a linear plant's model is exact, so only there is a verdict on the model one on the plant."""
        plant, terms = self._plant, self._flow.rules.terms
        last = next((each for each in reversed(self._failures) if not isinstance(each, PlantError)), self._failures[0])
        if isinstance(last, PlantError) or not (terms.known or terms.unknown or plant.disturbed):
            return last
        changes = {
            "a shorter dt": plant.exact and not plant.noisy,
            "a smaller x_error, or a longer dt, since each period brings a new error": plant.noisy,
            "smaller disturbances": plant.pushed,
            "wider bounds on the inputs": plant.disturbed,
            "method='auto'": self._request.method != "auto",
        }
        advice = "; ".join(change for change, applies in changes.items() if applies)
        return SolverError(
            "No proof was found, on the whole of the bounds or on any narrower part of them. This does not "
            f"show that no controller exists. It may help to try: {advice}. The last attempt said: {last}"
        )


def _is_slow(polytope: Design | None) -> bool:
    """A polytope must contract at every step. The less the plant does in one, the more of the region that costs."""
    return polytope is None or 1 - (polytope.pace or 1) < SLOW * URGENCY


def _clearly_won(cells: Design) -> bool:
    """They leave a polytope little to add if they fill most of their grid.

    Or if they reach far beyond their rank 0, in bounds whose two sides an ellipsoid could both use.
    """
    return cells.share_of_grid() > NEARLY_ALL or (cells.growth() > 2 and has_an_even_box(cells.images.plant))
