"""The filter of the cells for one run, in plain floats: at this size NumPy's overhead would exceed the arithmetic.

It takes the usual steps of `CellLaw` itself, and hands the rare ones to it.
"""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable
from math import hypot, inf, sqrt
from operator import mul

import numpy as np

from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array

from ...proof.filter.convergence import AT_REST, OVERSHOOT
from ...proof.law import Status, Stepper, status_of
from ...support.bisection import bisected
from .by_the_table import ByTheTable, Lookup
from .grid import INWARD, OUT, ROUNDING
from .law import BISECTIONS, CellLaw, CellState


class ScalarCellLaw(CellLaw):
    def stepper(self) -> Stepper:
        quick = self._quick_steps()

        def step(
            x: Array, mode: int, theta: Array | None, state: CellState, wanted: Array | None
        ) -> tuple[Array, Status, CellState]:
            if quick is not None and theta is None and (usual := quick.usual(x, mode, state, wanted)) is not None:
                return np.array(usual[0]), "ok", usual[1]
            batch, asked = CellState(*np.atleast_1d(*state)), None if wanted is None else wanted[:, None]
            found = self.guard(x[:, None], np.array([mode]), theta, batch, asked)
            return found.u[:, 0], status_of(found), CellState(*(each.item() for each in found.memory))

        return Stepper(CellState(self.budget, 1.0, 0, 0), step)

    def _quick_steps(self) -> "QuickSteps | None":
        """They need a plant that has a single next state, or a single box of them."""
        model = self.images.model
        if isinstance(self.images, ByTheTable):
            return _QuickByTheTable(self, self.images) if self.images.true_modes.shape[1] == 1 else None
        has_known_weights = model.memberships is not None or model.rules == 1
        is_certain = has_known_weights and len(model.candidate_modes) == 1 and not model.disturbed
        return _QuickByTheRules(self) if is_certain else None


class QuickSteps(ABC):
    def __init__(self, law: CellLaw) -> None:
        grid = law.images.grid
        self.law = law
        # One product with x gives the gauge's entries and the built-in gain's input.
        self.inner = law.inner
        self.inner_ranges = [] if law.inner is None else law.inner.ranges.transpose(1, 2, 0).tolist()
        self.linear = list(law.gain if law.inner is None else np.concatenate([law.inner.sets[:, 0], law.gain], axis=1))
        self.axes = list(zip(grid.lowest.tolist(), grid.cell[:, 0].tolist(), grid.edge_lists()))
        self.table, self.units = law.inputs.tolist(), law.units.tolist()
        self.table_range, self.limit = law.table_range.T.tolist(), law.wanted_limit.T.tolist()
        self.here, self.following, self.nodes = law.images.here, law.images.following, law.nodes.tolist()

    @abstractmethod
    def _reached(self, x: Array, state: list[float], mode: int) -> Callable[[list[float]], int]:
        """The highest rank that each input can lead to from here."""

    @abstractmethod
    def _within(self, mode: int, state: list[float], u: list[float], gauge: float) -> bool:
        """Whether the next state is sure to be within this gauge of the inner region."""

    def usual(self, x: Array, mode: int, run: CellState, wanted: Array | None) -> tuple[list[float], CellState] | None:
        """The input and the next state; or None, for a step that is rare."""
        state, n = x.tolist(), 0 if self.inner is None else len(x)
        linear = self.linear[mode].dot(x).tolist()
        gauge = hypot(*linear[:n]) if n else inf
        rank = 0 if gauge**2 <= CONTROLLER_EDGE else self._rank(self.here[mode], [INWARD * v for v in state], 0.0)
        if rank is None or rank == OUT or run.held or run.left:
            return None
        periods = self.law.periods
        budget = max(run.budget, not n) if self.law.converges else OUT * periods
        if rank * periods > budget and self.inner is not None and self.inner.holds(mode, x[:, None])[0]:
            return None
        asked, bounds = (
            (self._built_in(state, mode, linear[n:]), self.table_range)
            if wanted is None
            else (wanted.tolist(), self.limit)
        )
        asked = [min(max(u, low), high) for u, (low, high) in zip(asked, bounds)]
        budget = max(budget, rank * periods)
        if not budget:
            schedule = self._next_schedule(mode, gauge, run.inner, state, asked, wanted is None)
            return None if schedule is None else (asked, CellState(0, schedule, 0, 0))
        reached, allowed = self._reached(x, state, mode), (budget - 1) // periods

        def fits(u: list[float]) -> bool:
            return reached(u) <= allowed

        if not fits(asked):
            by_distance = sorted(self.table, key=lambda u: hypot(*map(_away, u, asked, self.units)))
            if (safe := next(filter(fits, by_distance), None)) is None:
                return None
            asked = bisected(fits, safe, asked, BISECTIONS, _halfway)
        return asked, CellState(budget - 1, 1.0, 0, 0)

    def _rank(self, ranks: Array, state: list[float], rounding: float) -> int | None:
        """None if `rounding` could change the cell."""
        index = []
        for value, (lowest, cell, edges) in zip(state, self.axes):
            place = (value - lowest) / cell
            if not -1 < place < len(edges):
                return OUT
            if (first := bisect(edges, place - rounding)) != bisect(edges, place + rounding):
                return None
            index.append(first)
        return int(ranks.item(*index))

    def _built_in(self, state: list[float], mode: int, linear: list[float]) -> list[float]:
        corners = [(0, 1.0)]
        for value, nodes in zip(state, self.nodes):
            count, first = len(nodes), bisect(nodes, value, 1, len(nodes) - 1) - 1
            upper = min(max((value - nodes[first]) / (nodes[first + 1] - nodes[first]), 0), 1)
            sides = ((first, 1 - upper), (first + 1, upper))
            corners = [(node * count + index, weight * share) for node, weight in corners for index, share in sides]
        item = self.law.correction.item
        return [u + sum([weight * item(mode, node, e) for node, weight in corners]) for e, u in enumerate(linear)]

    def _next_schedule(
        self, mode: int, gauge: float, schedule: float, state: list[float], u: list[float], own: bool
    ) -> float | None:
        """None unless the inner filter lets this input pass."""
        inner = self.inner
        assert inner is not None
        schedule = max(min(schedule, OVERSHOOT * gauge) if own else schedule, AT_REST)
        scale, limits = max(schedule, gauge), (inner.effort if own else inner.widest)[mode].tolist()
        for value, limit, (low, high) in zip(u, limits, self.inner_ranges[mode]):
            if not (abs(value) <= scale * limit and low <= value <= high):
                return None
        return inner.pace * schedule if self._within(mode, state, u, inner.pace * schedule) else None


class _QuickByTheRules(QuickSteps):
    """For a plant whose weights are known, and that has no disturbance."""

    def __init__(self, law: CellLaw) -> None:
        super().__init__(law)
        model = law.images.model
        assert law.inner is not None
        self.formulas = model.memberships and model.memberships.formulas
        self.rules = list(np.concatenate([model.A, model.B], axis=3).swapaxes(1, 2).copy())  # [state, rule, x and u]
        self.next_gauges = [law.inner.sets[row, 0].reshape(-1, model.states) for row in model.possible]

    def _reached(self, x: Array, state: list[float], mode: int) -> Callable[[list[float]], int]:
        weights, ranks = self._weights(state), self.law.images

        def reached(u: list[float]) -> int:
            acting = [min(max(value, low), high) for value, (low, high) in zip(u, self.inner_ranges[mode])]
            found = self._rank(
                self.following[mode], self.rules[mode].dot(state + acting).dot(weights).tolist(), ROUNDING
            )
            if found is None:  # on a cell's very edge
                return int(ranks.reached(mode, ranks.steps(mode, x[:, None], None), np.array(u)[:, None])[0])
            return found

        return reached

    def _within(self, mode: int, state: list[float], u: list[float], gauge: float) -> bool:
        after, n = self.rules[mode].dot(state + u).dot(self._weights(state)), len(state)
        entries = self.next_gauges[mode].dot(after).tolist()
        return all(hypot(*entries[k : k + n]) <= gauge for k in range(0, len(entries), n))

    def _weights(self, state: list[float]) -> list[float]:
        return self.formulas.at(state) if self.formulas else [1.0]


def _away(value: float, wanted: float, unit: float) -> float:
    return (value - wanted) / unit


def _halfway(first: list[float], second: list[float]) -> list[float]:
    return [(a + b) / 2 for a, b in zip(first, second)]


class _QuickByTheTable(QuickSteps):
    """`FlowTable.images` for one state, in plain floats."""

    def __init__(self, law: CellLaw, images: ByTheTable) -> None:
        super().__init__(law)
        table, inner, model = images.one_period, law.inner, images.model
        modes = images.true_modes[:, 0]
        self.maps, self.roots = [table.maps[j] for j in modes], [table.roots[j] for j in modes]
        self.lookup = Lookup(table)
        self.half_spaces = list(zip(table.rows.tolist(), np.abs(table.rows).tolist(), table.limits.tolist()))
        if inner is not None:
            steps = np.concatenate([model.A, model.B], axis=3)
            #: [mode][entry, next mode and rule, state and input]
            self.gauges = [np.hstack((own[:, None] @ step).swapaxes(1, 2)) for own, step in zip(inner.targets, steps)]

    def _reached(self, x: Array, state: list[float], mode: int) -> Callable[[list[float]], int]:
        if (start := self.lookup.block(state)) is None:
            return lambda u: OUT
        place, block = start

        def reached(u: list[float]) -> int:
            if (found := self.lookup.entry(place, block, u)) is None:
                return OUT
            places, entry = found
            centres, radii, box = [], [], []
            for row, (_, _, edges) in zip(self.maps[mode][entry].tolist(), self.axes):
                centres.append(centre := row[-2] + sum(map(mul, row, places)))
                radii.append(radius := row[-1] + ROUNDING)
                if not (centre - radius >= 0 and centre + radius < edges[-1]):
                    return OUT
                box.append(slice(bisect(edges, centre - radius), bisect(edges, centre + radius) + 1))
            for root, (row, sizes, limit) in zip(self.roots[mode][entry].tolist(), self.half_spaces):
                if root:
                    at_the_start = limit - sum(map(mul, row, place)) - ROUNDING
                    at_the_end = limit - sum(map(mul, row, centres)) - sum(map(mul, sizes, radii))
                    if not sqrt(max(at_the_start, 0)) + sqrt(max(at_the_end, 0)) >= root:
                        return OUT
            return int(max(self.following[mode][tuple(box)].ravel().tolist()))

        return reached

    def _within(self, mode: int, state: list[float], u: list[float], gauge: float) -> bool:
        return bool(np.hypot.reduce(self.gauges[mode].dot(state + u), initial=0).max() <= gauge)
