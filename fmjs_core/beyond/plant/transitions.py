"""The transition probabilities that the chain may have. They may change at every step, so each row has its own set."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path

from fmjs_core.arrays import Array, stacked
from fmjs_core.errors import PlantError

from ..support.checks import real_array
from ..support.solvers import nearest_weights
from . import fields
from .fields import period, refuse_too_many, within_limit

#: A row with at most this many uncertain entries has at most 30 corners, which are then listed.
MAX_LISTED = 5
ROUNDING = 1e-9


@dataclass(frozen=True)
class Transitions:
    """Each row of P is a convex blend of its `corners`; or, if they are too many to list, is within its bounds."""

    low: Array  # [mode, next mode]; some P of the set attains each bound
    high: Array
    corners: Array | None  # [mode, corner, next mode]; a row with fewer than others repeats its own

    @staticmethod
    def hull(rows: list[Array]) -> "Transitions":
        """Of the given rows [row, next mode] of each mode."""
        distinct = [own[np.sort(np.unique(own.round(13) + 0.0, axis=0, return_index=True)[1])] for own in rows]
        bounds = (np.array([extreme(own, axis=0) for own in rows]) for extreme in (np.min, np.max))
        return Transitions(next(bounds), next(bounds), stacked(distinct))

    @staticmethod
    def between(low: Array, high: Array) -> "Transitions":
        """The rows within these bounds that sum to 1."""
        spare, excess = 1 - low.sum(axis=1, keepdims=True), high.sum(axis=1, keepdims=True) - 1
        spare, excess = (np.where(room > 1e-14, room, 0) for room in (spare, excess))
        low, high = np.maximum(low, high - excess), np.minimum(high, low + spare)
        low = np.minimum(low, high)
        if (high > low).sum(axis=1).max() > MAX_LISTED:
            return Transitions(low, high, None)
        return Transitions.hull([_corners(*bounds) for bounds in zip(low, high)])

    @property
    def possible(self) -> Array:
        """[mode, next mode]: whether the transition may have a positive probability."""
        return self.high > 0

    @property
    def known(self) -> bool:
        return self.corners is not None and self.corners.shape[1] == 1

    def highest_mean(self, values: Array) -> Array:
        """[mode]: the highest mean of `values` [mode, next mode] over each row's set."""
        if self.corners is not None:
            return np.einsum("icj,ij->ic", self.corners, values).max(axis=1)
        order = np.argsort(-values, axis=1)  # what the lower bounds leave goes to the highest values first
        room = np.take_along_axis(self.high - self.low, order, 1)
        left = 1 - self.low.sum(axis=1, keepdims=True) - (room.cumsum(axis=1) - room)
        return np.sum(self.low * values + np.clip(left, 0, room) * np.take_along_axis(values, order, 1), axis=1)


def _corners(low: Array, high: Array) -> Array:
    """At a corner, every entry but one is at a bound."""
    found = [low] if (low == high).all() else []
    for free in (uncertain := np.flatnonzero(high > low)):
        others = uncertain[uncertain != free]
        for sides in product((False, True), repeat=len(others)):
            row = low.copy()
            row[others] = np.where(sides, high[others], low[others])
            needed = 1 - (row.sum() - row[free])
            row[free] = np.clip(needed, low[free], high[free])
            if abs(row[free] - needed) <= ROUNDING:
                found.append(row)
    return np.array(found)


class ChainFields(NamedTuple):
    P: Array
    P_min: Array | None
    P_max: Array | None
    P_vertices: Array | None
    transitions: Transitions


def chain_of(P: Any, P_min: Any = None, P_max: Any = None, P_vertices: Any = None) -> ChainFields:
    """A plant's fields, checked. The nominal P defaults to the centre of its set."""
    given = P is not None
    P = fields.transitions(P) if given else None
    modes, low, high, vertices = len(P) if given else None, None, None, None
    if P_min is not None or P_max is not None:
        if P_vertices is not None:
            raise PlantError("Give the uncertain probabilities as P_min and P_max or as P_vertices, not as both.")
        low, high = _checked_intervals(P_min, P_max, modes)
        P = _centre(low, high) if P is None else P
    elif P_vertices is not None:
        vertices = _checked_vertices(P_vertices, modes)
        P = vertices.mean(axis=0) if P is None else P
    P = P if given else fields.transitions(P)
    return ChainFields(P, low, high, vertices, _around(P, low, high, vertices))


def _checked_intervals(P_min: Any, P_max: Any, modes: int | None) -> tuple[Array, Array]:
    """A number serves for all entries, and a bound that is not given is 0 or 1."""
    refuse_too_many("P_min", "modes", P_min)
    refuse_too_many("P_max", "modes", P_max)
    low, high = (
        real_array(name, default if value is None else value)
        for name, value, default in (("P_min", P_min, 0), ("P_max", P_max, 1))
    )
    modes = modes or max(len(np.atleast_2d(bound)) for bound in (low, high))
    for name, bound in (("P_min", low), ("P_max", high)):
        if bound.size != 1 and bound.shape != (modes, modes):
            raise PlantError(
                f"{name} must be a number or have the shape of P, ({modes}, {modes}); found {bound.shape}."
            )
        if outside := [value for value in bound.flat if not 0 <= value <= 1]:
            raise PlantError(f"{name} has {outside[0]:g}; a probability is from 0 to 1.")
    fields.within_limit("P_min", "modes", modes)
    low, high = (np.full((modes, modes), bound.item()) if bound.size == 1 else bound for bound in (low, high))
    for i, j in np.argwhere(low > high):
        raise PlantError(f"P_min[{i}][{j}] is {low[i, j]:g}, above P_max[{i}][{j}], {high[i, j]:g}: an empty interval.")
    for name, sums, sign in (("P_min", low.sum(axis=1), 1), ("P_max", high.sum(axis=1), -1)):
        for i in np.flatnonzero(sign * (sums - 1) > ROUNDING):
            raise PlantError(f"{name}[{i}] sums to {sums[i]:.6g}, so no row within the bounds sums to 1.")
    return low, high


def _checked_vertices(P_vertices: Any, modes: int | None) -> Array:
    """[vertex, mode, next mode]."""
    vertices = real_array("P_vertices", P_vertices)
    vertices = vertices[None] if vertices.ndim == 2 else vertices
    if vertices.ndim != 3 or (modes is not None and vertices.shape[1:] != (modes, modes)):
        size = modes or "modes"
        raise PlantError(f"P_vertices must have shape (vertices, {size}, {size}), found {np.shape(P_vertices)}.")
    fields.within_limit("P_vertices", "vertices", len(vertices))
    return np.array([fields.transitions(P, f"P_vertices[{k}]") for k, P in enumerate(vertices)])


def _centre(low: Array, high: Array) -> Array:
    """The P that takes the same share of each interval of a row."""
    room = (high - low).sum(axis=1, keepdims=True)
    return low + (high - low) * np.clip((1 - low.sum(axis=1, keepdims=True)) / np.where(room > 0, room, 1), 0, 1)


def _around(P: Array, low: Array | None, high: Array | None, vertices: Array | None) -> Transitions:
    """The set that a plant's fields describe, which must hold the nominal P."""
    if vertices is not None:
        for i, row in enumerate(P):
            weights = nearest_weights(vertices[:, i].T, row)
            if not np.linalg.norm(weights @ vertices[:, i] - row) <= ROUNDING:
                raise PlantError(f"P[{i}], the nominal row, is outside the hull of that row of P_vertices.")
        return Transitions.hull(list(vertices.swapaxes(0, 1)))
    if low is None or high is None:
        return Transitions(P, P, P[:, None])
    for i, j in np.argwhere((low - P > ROUNDING) | (P - high > ROUNDING)):
        raise PlantError(
            f"P[{i}][{j}], the nominal {P[i, j]:g}, is outside its interval from P_min to P_max, "
            f"{low[i, j]:g} to {high[i, j]:g}."
        )
    return Transitions.between(np.minimum(low, P), np.maximum(high, P))


def sampled_chain(rates: Any, dt: Any) -> Array:
    """P, the matrix exponential of the rates times the sampling period."""
    if dt is None:
        raise PlantError("rates needs dt, the sampling period.")
    Q = np.atleast_2d(real_array("rates", rates))
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise PlantError(f"rates must be a square matrix, found shape {Q.shape}.")
    within_limit("rates", "modes", len(Q))
    jumps = Q - np.diag(np.diag(Q))
    for i, j in np.argwhere(jumps < 0):
        raise PlantError(f"rates[{i}][{j}] is {Q[i, j]:g}; off the diagonal, a rate cannot be negative.")
    for i in np.flatnonzero(np.abs(Q.sum(axis=1)) > 1e-9 * np.abs(Q).max(axis=1)):
        by_column = np.abs(Q.sum(axis=0)).max() <= 1e-9 * np.abs(Q).max()
        hint = (
            " Its columns do: transpose it, or load the file with transpose_p=True (--transpose-p)."
            if by_column
            else ""
        )
        raise PlantError(f"Each row of rates must sum to 0, but rates[{i}] sums to {Q[i].sum():.6g}.{hint}")
    with np.errstate(all="ignore"):
        P = expm((jumps - np.diag(jumps.sum(axis=1))) * period(dt))
    if not np.abs(P.sum(axis=1) - 1).max() < 1e-6:
        raise PlantError("rates times dt is too large to take its matrix exponential.")
    # Which transitions can happen decides a guarantee on every path, so rounding must neither add nor remove one.
    P = np.where(np.isfinite(shortest_path(jumps > 0)), np.maximum(P, 1e-300), 0)
    return P / P.sum(axis=1, keepdims=True)


def without_rates(fields: dict[str, Any], dt: Any) -> dict[str, Any]:
    """Fields of a plant, with P in place of any rates."""
    others = {name: value for name, value in fields.items() if name != "rates"}
    if fields.get("rates") is None:
        return others
    if fields.get("P") is not None:
        raise PlantError("Give the chain as P or as rates, not as both.")
    refuse_too_many("rates", "modes", fields["rates"])
    return others | {"P": sampled_chain(fields["rates"], dt)}
