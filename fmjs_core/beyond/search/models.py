"""The models of a plant on which a method is tried. Each is made when it is needed.

A wide model allows a large region, and a narrow one has rules that differ less.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np

from fmjs_core.errors import FmjsError, PlantError, SolverError

from ..methods.method import Envelopes, Merit, Method, Objection, Strategy
from ..methods.request import Options, Request
from ..models.derived import in_an_envelope, without_rules
from ..models.envelope import in_the_terms, needs_overshoots, whole_envelope, with_every_modes_inputs
from ..models.model import Model
from ..models.seen import as_seen
from ..plant.equations.flow import Flow
from ..plant.equations.plant import EquationPlant
from ..plant.plant import Plant
from ..support.budget import count, work_left
from ..support.progress import report_stage
from ..wrappers.equations.recipe import Recipe
from .envelopes import capped, ends_of, narrowed, with_little_overshoot
from .record import Record

#: Of the bounds on the variables of the nonlinear terms: for Euler's rule, and for a flow.
SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)
FLOW_SHARES = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.02, 0.005, 1.5e-3, 4e-4, 1e-4)
SPECK = 1e-3  # of the problem's scales
OF_AN_ENVELOPE = 8  # its work, for each state and each term. Nested terms take four times as much
TRIED = 2  # of the envelopes that promise most


class Models(ABC):
    """Of some modes that rest at one state."""

    on_a_flow = False
    have_memberships = False
    are_nonlinear: bool  # in a way that the cells can follow
    terms = 0  # of the equations that are nonlinear, where they have rules

    @abstractmethod
    def in_turn(self, options: Options, record: Record) -> Iterable[Request]:
        """The request on each model, until the search stops asking. Why there is no model goes into the record."""

    def for_method(self, method: Strategy) -> "Models":
        return self

    def objection_to(self, options: Options) -> Objection | None:
        """That the method has to every model, if that is known before any is made."""
        return None

    def why_there_are_no_rules(self) -> str:
        return ""


class Given(Models):
    """A plant that is given by matrices has those for its one model."""

    def __init__(self, plant: Plant) -> None:
        self._model, self.have_memberships = Model.of(plant), plant.memberships is not None
        self.are_nonlinear = self.have_memberships and plant.rules > 1

    def in_turn(self, options: Options, record: Record) -> Iterable[Request]:
        return [Request.on(options, self._model).checked()]

    def objection_to(self, options: Options) -> Objection | None:
        request = Request.on(options, self._model)
        return request.method.objection_to(request)


def models_of(plant: EquationPlant, method: Strategy, widest_share: float) -> list[Models]:
    """One for all modes; or one for each, if they rest apart."""
    if not (method.uses_rules and plant.has_rules):
        return [_WithoutRules(plant)]
    if plant.needs_enclosing:
        return [_Envelopes(plant, flow) for flow in plant.flows()]
    return [_DerivedRules(plant, part, widest_share) for part in range(len(plant.derivation.groups))]


def count_of_terms(plant: EquationPlant) -> int:
    return max(len(each.known + each.unknown) for each in plant.derivation.terms)


class _WithoutRules(Models):
    """The linearisation, with the flow. The method chooses its own envelope."""

    on_a_flow = are_nonlinear = True

    def __init__(self, plant: EquationPlant) -> None:
        self._plant = plant

    def in_turn(self, options: Options, record: Record) -> Iterable[Request]:
        if options.method.uses_rules:
            _ = self._plant.derivation.terms  # which says why there are none
        return [Request.on(options, without_rules(self._plant), premises="unmatched").checked()]

    def why_there_are_no_rules(self) -> str:
        try:
            _ = self._plant.derivation.terms
        except PlantError as error:
            return error.finding
        return ""


class _WithRules(Models):
    def __init__(self, plant: EquationPlant) -> None:
        self._plant, self.terms = plant, count_of_terms(plant)

    def for_method(self, method: Strategy) -> Models:
        return self if method.uses_rules else _WithoutRules(self._plant)


class _DerivedRules(_WithRules):
    """Of discrete equations, or of Euler's rule. Terms that the controller cannot know may need narrower bounds."""

    def __init__(self, plant: EquationPlant, part: int, widest: float) -> None:
        super().__init__(plant)
        model, self._part = plant.by_matrices()[part].plant, part
        self.have_memberships = model.memberships is not None
        self.are_nonlinear = self.have_memberships and model.rules > 1
        narrows = any(terms.unknown for terms in plant.derivation.terms)
        self._shares = [share for share in SHARES if share <= widest] if narrows else [1.0]

    def in_turn(self, options: Options, record: Record) -> Iterable[Request]:
        for share in self._shares:
            part = Recipe.of(options.method, share).parts(self._plant, options.guarantee)[self._part]
            yield Request.on(options, part.model, share=share).checked()


class _Envelopes(_WithRules):
    """Of a flow, each within an envelope of the states and inputs."""

    on_a_flow = True

    def __init__(self, plant: EquationPlant, flow: Flow) -> None:
        super().__init__(plant)
        self._flow, self.are_nonlinear = flow, bool(flow.rules.terms.known or flow.rules.terms.unknown)

    def in_turn(self, options: Options, record: Record) -> Iterable[Request]:
        requests = self._from_the_widest(replace(options, premises="unmatched"), record)
        match cast(Method, options.method).envelopes(self._plant):
            case Envelopes.WIDEST:
                return islice(requests, 1)
            case Envelopes.BEST_FEW:
                return _most_promising(requests, record)
            case Envelopes.ALL:
                return _in_rounds(requests, record)

    def _from_the_widest(self, options: Options, record: Record) -> Iterator[Request]:
        plant, flow = self._plant, self._flow
        between, symmetric = options.guarantee == "every-path", not options.method.allows.both_sides
        whole = (
            with_every_modes_inputs(flow, symmetric) if options.method.allows.inputs_by_mode else whole_envelope(flow)
        )
        narrows = in_the_terms(flow, whole)
        for share in FLOW_SHARES if narrows.any() and options.sectors != "given" else FLOW_SHARES[:1]:
            if not work_left() and share < 1:
                return
            count(OF_AN_ENVELOPE * (1 + self.terms) * flow.states * (4 if flow.rules.terms.by_slopes else 1))
            report_stage(f"enclosing the flow on {share:g} of the bounds")
            try:
                # A symmetric region has no use for the wider side of a bound, which would only widen the sectors.
                envelope = narrowed(whole, narrows, share, symmetric)
                if between and needs_overshoots(flow):
                    envelope = with_little_overshoot(flow, capped(plant, flow, envelope, options.cap), share, narrows)
                model = in_an_envelope(plant, flow, ends_of(envelope), between)
            except SolverError as error:
                record.add(options, error)
                continue
            try:
                as_seen(model)
            except PlantError as error:  # the errors of measurement fill this envelope, and all that follow
                record.add(options, error)
                return
            yield Request.on(options, model).checked()


def _in_rounds(requests: Iterator[Request], record: Record) -> Iterator[Request]:
    """The most promising, and then those of the narrower envelopes that are left.

    Where no ellipsoid contracts, the estimate is the solver's noise. Such envelopes take long to fail, and come last.
    """
    doubtful: list[Request] = []
    while promising := _most_promising(requests, record, doubtful):
        yield from promising
    yield from doubtful


def _most_promising(
    requests: Iterator[Request], record: Record, doubtful: list[Request] | None = None
) -> list[Request]:
    """The best few. The envelopes narrow until a quick estimate of the design stops improving.

    Those whose estimate is a mere speck beside the problem's scales go to any list of the `doubtful`.
    """
    merits: list[tuple[Merit, Request]] = []
    narrowest: list[Request] = []
    for request in requests:
        narrowest = [request]
        try:
            merit = request.method.merit(request, problem := replace(request.posed(), rough=True))
            speck = np.linalg.slogdet(SPECK * problem.scales.T)[1]
            if doubtful is not None and request.method.begins_with_op2 and merit.size < speck:
                doubtful.append(request)
                narrowest = []
                continue
            merits.append((merit, request))
        except FmjsError as error:
            record.add(request, error)
            if merits:
                break
        if len(merits) > 1 and merits[-1][0] < merits[-2][0]:
            break
    return [request for _, request in sorted(merits, key=lambda each: each[0], reverse=True)[:TRIED]] or narrowest
