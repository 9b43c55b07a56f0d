"""The bounds of a plant, from inequalities in its own names."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linprog

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas import syntax
from ...formulas.listed import lines
from ...formulas.structure import affine
from ...formulas.syntax import Node, Place
from ...support.solvers import highest
from ..fields import within_limit
from ..joint import JointBounds
from .system import System


@dataclass(frozen=True)
class Bounds:
    """low <= rows z <= high, for z of the states, the inputs and the disturbances. A row's largest entry is 1."""

    rows: Array
    low: Array
    high: Array
    of_format3: bool = False  # whether `box` is the one that a design in such a file was made on
    free_units: Array | float = 1.0  # [variable]: the usual size of one whose range has no end
    joined: JointBounds | None = None  # those that join an input with other variables. They are not among the rows

    @property
    def slanted(self) -> Array:
        """[row]: whether it joins several variables."""
        return np.asarray(np.count_nonzero(self.rows, axis=1) > 1)

    def about(self, point: Array) -> "Bounds":
        """On z - point."""
        joined = self.joined and self.joined.about(point[: self.joined.rows.shape[1]])
        return replace(self, low=self.low - self.rows @ point, high=self.high - self.rows @ point, joined=joined)

    def within(self, other: "Bounds") -> "Bounds":
        """Of the same rows."""
        joined = self.joined.within(other.joined) if self.joined and other.joined else self.joined
        return replace(self, low=np.maximum(self.low, other.low), high=np.minimum(self.high, other.high), joined=joined)

    def joint(self, states: int, inputs: int) -> JointBounds:
        return self.joined or JointBounds.none(states + inputs)

    def with_the_joint_rows(self) -> "Bounds":
        if self.joined is None:
            return self
        rows, low, high = self.joined
        rows = np.vstack([self.rows, rows @ np.eye(rows.shape[1], self.rows.shape[1])])
        return replace(self, rows=rows, low=np.r_[self.low, low], high=np.r_[self.high, high], joined=None)

    def on_states(self, states: int) -> tuple[Array, Array, Array]:
        """Phi, x_min and x_max."""
        chosen = self.rows[:, :states].any(axis=1)
        return self.rows[chosen, :states], self.low[chosen], self.high[chosen]

    def holds(self, z: Array) -> Array:
        """At points [variable, point]."""
        return np.asarray(((self.low[:, None] <= self.rows @ z) & (self.rows @ z <= self.high[:, None])).all(axis=0))

    def misses(self, low: Array, high: Array) -> Array:
        """For boxes [variable, box]: true only if a bound fails in the whole box, by far more than rounding."""
        middle, radius = self.rows @ (low + high) / 2, np.abs(self.rows) @ (high - low) / 2
        radius = radius + 1e-12 * np.abs(self.rows) @ np.maximum(-low, high)
        return np.asarray(((middle - radius > self.high[:, None]) | (middle + radius < self.low[:, None])).any(axis=0))

    def box(self) -> Array:
        """[2, variable]: the range of each, perhaps infinite. An end that slanted bounds set is rounded outward."""
        return self._box

    @cached_property
    def _box(self) -> Array:
        alone, half_spaces = ~self.slanted, self._half_spaces()
        ends = np.repeat([[-np.inf], [np.inf]], self.rows.shape[1], axis=1)
        ends[:, self.rows[alone].argmax(axis=1)] = self.low[alone], self.high[alone]
        for side, k in np.argwhere(np.isinf(ends) & self.rows[~alone].any(axis=0)):
            way = (sign := 2 * side - 1) * np.eye(len(ends.T))[k]
            furthest = unchecked_highest(way, *half_spaces) if self.of_format3 else highest(way, *half_spaces).value
            ends[side, k] = sign * furthest
        ends.flags.writeable = False
        return ends

    def range_of(self, way: Array) -> tuple[float, float]:
        """Of way z, rounded outward."""
        return -highest(-way, *self._half_spaces()).value, highest(way, *self._half_spaces()).value

    def is_empty(self) -> bool:
        return bool(self.slanted.any()) and highest(np.zeros(self.rows.shape[1]), *self._half_spaces()).value < 0

    def units(self) -> list[float]:
        """The usual size of each variable: half its range, if that has two ends."""
        half = np.diff(self.box(), axis=0)[0] / 2
        return list(np.where(np.isfinite(half), half, self.free_units).tolist())

    def _half_spaces(self) -> tuple[Array, Array]:
        rows, limits = np.vstack([self.rows, -self.rows]), np.r_[self.high, -self.low]
        return rows[np.isfinite(limits)], limits[np.isfinite(limits)]

    def texts(self, names: list[str]) -> list[str]:
        """Inequalities that give these bounds again."""
        texts, whole = [], self.with_the_joint_rows()
        for row, low, high in zip(whole.rows.tolist(), whole.low.tolist(), whole.high.tolist()):
            parts = [name if factor == 1 else f"{factor!r}*{name}" for factor, name in zip(row, names) if factor]
            lower = f"{low!r} <= " if low > -np.inf else ""
            upper = f" <= {high!r}" if high < np.inf else ""
            if lower or upper:
                texts.append(lower + " + ".join(parts) + upper)
        return texts


def read_bounds(system: System, given: Any, of_format3: bool = False) -> Bounds:
    """Inequalities on the same combination of variables share a row."""
    ranges: dict[tuple[float, ...], tuple[float, float]] = {}
    so_far: list[tuple[Place, Bounds]] = []
    for k, text in enumerate(lines("bounds", given)):
        for smaller, larger in syntax.inequalities(f"bounds[{k}]", text, system.doubts):
            place = Place(f"bounds[{k}]", text, 0, len(text))
            for line in _half_spaces(system, smaller, larger):
                _check_variables(system, line[:-1], place)
                factor = line[np.abs(line[:-1]).argmax()]
                row, end = tuple(line[:-1] / factor + 0.0), -float(line[-1]) / float(factor) + 0.0
                if np.count_nonzero(row) < np.count_nonzero(line[:-1]) or not np.isfinite(end):
                    raise place.error("Its numbers are too far apart for floating point. Change the units.")
                low, high = ranges.get(row, (-np.inf, np.inf))
                low, high = ranges[row] = (low, min(high, end)) if factor > 0 else (max(low, end), high)
                if not low < high:
                    raise place.error(f"It leaves no room, since the range would be from {low:g} to {high:g}.")
        within_limit("bounds", "state bounds", sum(any(row[: system.states]) for row in ranges) or 1)
        so_far.append((place, _joined(system, ranges)))
    bounds = replace(_joined(system, ranges), of_format3=of_format3)
    if bounds.is_empty():
        place, _ = so_far[bisect_left(so_far, True, key=lambda each: each[1].is_empty())]
        raise place.error("No state meets both this bound and the earlier ones.")
    for name, ends in list(zip(system.names, bounds.box().T))[system.states + system.inputs :]:
        if np.isinf(ends).any():
            raise PlantError(f"The disturbance {name} needs a bound on each side, as in abs({name}) <= 0.1.")
    return _with_joint_bounds_apart(bounds, system.states, system.inputs)


def _with_joint_bounds_apart(bounds: Bounds, states: int, inputs: int) -> Bounds:
    """Each input in one of those gets a row of its own, with the range that all bounds together leave it."""
    joins, k = bounds.slanted & bounds.rows[:, states:].any(axis=1), states + inputs
    if not joins.any():
        return bounds
    ranges = {tuple(row): ends for row, *ends in zip(bounds.rows[~joins], bounds.low[~joins], bounds.high[~joins])}
    for way in np.eye(bounds.rows.shape[1])[states:k][bounds.rows[joins, states:k].any(axis=0)]:
        if np.isfinite(ends := bounds.range_of(way)).any():
            ranges[tuple(way)] = list(ends)
    joined = JointBounds(bounds.rows[joins, :k], bounds.low[joins], bounds.high[joins])
    rows = np.reshape(list(ranges), (-1, bounds.rows.shape[1]))
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    return replace(bounds, rows=rows, low=low, high=high, joined=joined)


def _joined(system: System, ranges: dict[tuple[float, ...], tuple[float, float]]) -> Bounds:
    return Bounds(np.reshape(list(ranges), (-1, len(system.names))), *np.reshape(list(ranges.values()), (-1, 2)).T)


def _half_spaces(system: System, smaller: Node, larger: Node) -> Iterator[Array]:
    """Each as the coefficients, and then the constant, of what must not be positive."""
    if larger.kind == "abs" and system.tree(larger, 0)[0] != "number":
        if (tree := system.tree(smaller, 0))[0] == "number" and tree[1] <= 0:
            return
        raise larger.place.error("A lower bound on abs leaves a hole. Bound one side, as in x >= 1.")
    both_sides = smaller.kind == "abs" and system.tree(smaller, 0)[0] != "number"
    inner, outer = _line(system, smaller.operands[0] if both_sides else smaller), _line(system, larger)
    yield from [inner - outer, -inner - outer][: 1 + both_sides]


def _line(system: System, node: Node) -> Array:
    trees = {system.tree(node, mode) for mode in range(system.modes)}
    if len(trees) > 1:
        raise node.place.error("A bound must be the same in every mode.")
    if (line := affine(trees.pop(), len(system.names))) is None or not np.isfinite(line).all():
        raise node.place.error("A bound must be linear. It may have abs around the whole of its smaller side.")
    return line


def _check_variables(system: System, row: Array, place: Place) -> None:
    (used,) = np.nonzero(row)
    if not len(used):
        raise place.error("It bounds no state, input or disturbance.")
    if len(used) > 1 and used.max() >= system.states + system.inputs:
        raise place.error("A bound on a disturbance cannot have any other variable in it.")


# The usual size of a variable that has no bounds. It follows from the dynamics, so that it changes with the units.


def usual_sizes(ranges: Array, steps: Array) -> Array:
    """[variable]: half its range; or else the distance to its one bound; or else what `steps` suggest; or else NaN.

    `ranges` [2, variable] count from the target. `steps` [mode, state, variable] are the next state's slopes there.
    A free variable is as large as the others make it within a few steps, or as it must be to move one across its range.
    """
    (lowest, highest), (_, n, count) = ranges, steps.shape
    sizes = np.where(np.isfinite(highest - lowest), (highest - lowest) / 2, np.minimum(-lowest, highest))
    pace = np.clip(np.abs(np.linalg.eigvals(steps[..., :n]) - 1).max(), 0.1, 1)
    moves = np.pad(
        np.abs(steps * (1 - np.eye(n, count))).max(axis=0) / pace, [(0, count - n), (0, 0)]
    )  # [moved, mover]
    for _ in range(count):
        known = np.isfinite(sizes)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            moved_by = moves[:, known] @ sizes[known]
            to_move = (sizes[known, None] / moves[known]).min(axis=0, initial=np.inf)
        sizes = np.where(known, sizes, np.where(moved_by > 0, np.minimum(moved_by, to_move), to_move))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)


# The ranges on which designs of format version 3 were made. They may be wrong, and `verify()` checks them.
#
# Such a file has gains for the rules that follow from these ranges, and not the rules themselves. So it opens as the
# same design only if its model is derived on them again. No new design uses this.


def unchecked_highest(way: Array, rows: Array, limits: Array) -> float:
    found = linprog(-way, rows, limits, bounds=(None, None))
    return float(-found.fun + 1e-6 * np.abs(found.x).max()) if found.status == 0 else np.inf
