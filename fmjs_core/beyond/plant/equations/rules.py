"""The Takagi-Sugeno rules of the equations, in the distances from the target."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fmjs_core.arrays import Array

from ...formulas.tree import states_in
from ...formulas.writing import as_text
from ..plant import Plant
from ..sector import sector_memberships
from .bounds import Bounds
from .system import System
from .terms import Terms, derive, side_by_side


@dataclass(frozen=True)
class Rules:
    """Of some modes that rest at one state."""

    system: System
    points: dict[int, Array]  # each mode's equilibrium
    bounds: Bounds  # on the distances from it, in all these modes
    by_slopes: bool = False  # whether wider bounds have shown that its terms need that. See `Ranges`

    @staticmethod
    def of(system: System, points: dict[int, Array], bounds: Bounds) -> "Rules":
        first, *others = (bounds.about(point) for point in points.values())
        for each in others:
            first = first.within(each)
        return Rules(system, points, first)

    @cached_property
    def terms(self) -> Terms:
        return derive(self.system, self.points, self.bounds, self.by_slopes)

    def within(self, bounds: Bounds) -> "Rules":
        return replace(self, bounds=bounds, by_slopes=self.terms.by_slopes)

    def whole_inputs(self) -> Array:
        """[2, mode, input]: the bounds, from each mode's own holding input. The `bounds` have what all modes share."""
        inputs = slice(self.system.states, self.system.states + self.system.inputs)
        holding, (low, high) = np.array(list(self.points.values()))[:, inputs], self.bounds.box()[:, inputs]
        return np.array([low + (holding.min(axis=0) - holding), high + (holding.max(axis=0) - holding)])

    @cached_property
    def own_inputs(self) -> Array | None:
        """The same, but an input in a nonlinear term keeps to the shared range. None if all inputs do."""
        n, whole = self.system.states, self.whole_inputs()
        shared = self.bounds.box()[:, None, n : n + self.system.inputs]
        if (whole == shared).all() or self.bounds.of_format3:
            return None
        own = np.where(np.isin(n + np.arange(self.system.inputs), list(self.terms.variables)), shared, whole)
        return own if (own != shared).any() else None

    def narrowed(self, share: float, any_blend: bool) -> "Rules":
        """With tighter bounds on the variables of those terms that the controller does not know."""
        terms = self.terms.unknown + self.terms.known if any_blend else self.terms.unknown
        used = [k for term in terms for k in states_in(term.tree) if k < self.system.states + self.system.inputs]
        factor = np.where(self.bounds.rows[:, used].any(axis=1), share, 1)
        return self.within(replace(self.bounds, low=factor * self.bounds.low, high=factor * self.bounds.high))

    def plant(self, any_blend: bool, **fields: Any) -> Plant:
        """Its memberships give the terms of the state. Terms in the inputs are at the middle of their sectors.

        With `any_blend`, all terms may take any value in their sectors, and it has no memberships.
        """
        n, m, terms = self.system.states, self.system.inputs, self.terms
        corners, box = terms.matrices(), self.bounds.box()
        A, B, E = np.split(side_by_side(corners) if any_blend else corners.mean(axis=1), [n, n + m], axis=3)
        fields |= self.bounds.joint(n, m).beside(*self.bounds.on_states(n))
        fields |= {"u_min": box[0, n : n + m], "u_max": box[1, n : n + m]}
        if E.size:
            fields |= {"E": E, "w_max": np.abs(box[:, n + m :]).max(axis=0)}
        if terms.known and not any_blend:
            texts = [as_text(term.tree, [f"x{k + 1}" for k in range(n)]) for term in terms.known]
            sectors = [[term.low, term.high] for term in terms.known]
            fields["memberships"] = sector_memberships(texts, sectors, n, self.bounds.units()[:n])
        return Plant(A, B, **fields)
