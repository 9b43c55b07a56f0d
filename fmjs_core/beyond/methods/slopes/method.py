"""How the ellipsoid without rules is found. It needs none of the steps that the methods with rules share."""

from typing import cast

import numpy as np

from ...design.design import Design
from ...lmi.problem import Posed
from ...models.varying import Linearised
from ..method import LAWS, Method, Request
from .certificate import SlopeCertificate

MAX_STATES = 24  # its LMI has three rows for each, so beyond this it takes many minutes and gigabytes


class Slopes(Method):
    certificate = SlopeCertificate
    refuses = ("gains", "cost_limit", "controller_memberships", "sigma")
    only_guarantee = "every-path"
    laws = LAWS
    allows_uncertainty = needs_equations = True
    needs_rules = False

    def objection(self, request: Request) -> str | None:
        if (states := request.plant.states) <= MAX_STATES:
            return None
        return f"The problem is too large for the slopes: it has {states} states, and the limit is {MAX_STATES}."

    def outright(self, request: Request) -> Design:
        from .envelopes import EnvelopeSearch

        plant = cast(Linearised, request.plant)
        search = EnvelopeSearch(plant, request.solver, request.cap)
        found, n = search.best(request.start), plant.states
        is_free = np.isinf(plant.flow.box[:, :n]).all(axis=0)
        capped = np.flatnonzero(is_free & (np.sqrt(np.diag(found.W)) > 0.8 * search.widest[:n]))
        narrowed = np.flatnonzero((found.varying.input_ranges != plant.input_ranges).any(axis=(0, 1))) + n
        notes = []
        if len(capped):
            names = ", ".join(plant.labels[k] for k in capped)
            notes.append(f"The region is capped along {names}, which has no bound. Set one, or set cap.")
        if len(narrowed):
            ranges = " and ".join(f"|{plant.labels[k]}| <= {found.envelope[k]:.4g}" for k in narrowed)
            notes.append(f"The slopes are enclosed where {ranges}, so the filter keeps to that.")
        return Design.holding(found, tuple(notes))

    def largest(self, request: Request, problem: Posed) -> Design:
        return self.outright(request)
