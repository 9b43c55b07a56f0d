"""The nonlinear terms of the equations about their target, each with a proved sector.

The distance from the target moves as d+ = [A B E](z, v) d. That matrix is affine in the terms z of the state alone,
and in the terms v that depend on an input or a disturbance too.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.balls import ROUNDING
from ...formulas.enclosure import Enclosure
from ...formulas.evaluation import Formulas
from ...formulas.intervals import ends
from ...formulas.operations import derivative
from ...formulas.structure import joined
from ...formulas.tree import Tree, states_in
from .bounds import Bounds
from .ranges import LOOSE, TIGHT, Ranges, Unbounded
from .secants import About, Monomial, TooManyTerms, WithoutARange, parts
from .system import System
from .target import describe

MAX_TERMS = 8  # the rules double with each
NEAR = 1e-3  # of the usual sizes
NEGLIGIBLE, PARALLEL = 2e-15, 1e-13  # as shares; what they leave out counts as rounding


class Term(NamedTuple):
    tree: Tree  # in the distances from the target
    low: float
    high: float


@dataclass(frozen=True)
class Terms:
    known: list[Term]  # z
    unknown: list[Term]  # v
    #: [1 + z, 1 + v, mode, state, variable]: the matrix is the sum of these times 1 or z, and times 1 or v.
    coefficients: Array
    doubt: Array  # [mode, state, variable]: the most by which rounding makes that matrix differ from the true one
    residual: Array  # [mode, state]: the most that a step moves the target itself
    variables: frozenset[int]  # on whose bounds all this rests
    by_slopes: bool  # see `Ranges`

    @property
    def rules(self) -> int:
        return 2 ** (len(self.known) + len(self.unknown))

    def matrices(self) -> Array:
        """[mode, corner of v, corner of z, state, variable]. The first corner has every term at its upper bound."""
        z, v = (
            np.array(list(product([1.0], *((term.high, term.low) for term in side))))
            for side in (self.known, self.unknown)
        )
        return np.einsum("hz,cv,zviab->ichab", z, v, self.coefficients)

    def weights(self, distances: Array, units: list[float]) -> Array:
        """[rule, point] at distances [variable, point], in the order of the corners of v and then of z."""
        weights = np.ones((1, distances.shape[1]))
        for term in (*self.unknown, *self.known):
            above = ("-", term.tree, ("number", term.low))
            share = Formulas([("/", above, ("number", term.high - term.low))], units)(distances)[0]
            weights = (weights[:, None] * [share, 1 - share]).reshape(-1, len(share))
        return weights


def derive(system: System, points: dict[int, Array], bounds: Bounds, by_slopes: bool = False) -> Terms:
    """For these modes, each about its own point. `bounds` are on the distances from that."""
    monomials, middle, radius, residual = _tabulated(system, points)
    _check_bounded(system, bounds, [monomial for side in monomials for monomial in side])
    _check_count(max(_merged(np.moveaxis(middle, side, 0))[0].shape[0] - 1 for side in (0, 1)) // 2)  # before any proof

    range_of = Ranges(bounds, by_slopes)

    def proved(tree: Tree, tolerance: float) -> tuple[float, float]:
        try:
            return range_of(tree, tolerance)
        except Unbounded as fault:
            point = fault.point + next(iter(points.values()))
            raise _without_a_sector(system, tree, point, bounds.units()) from None

    def term(tree: Tree) -> Term:
        return Term(tree, *_padded(*proved(tree, TIGHT)))

    sizes = [[1.0, *(np.abs(proved(_tree(each), LOOSE)).max() for each in side[1:])] for side in monomials]
    size = np.outer(sizes[0], sizes[1])[..., None, None, None]
    effect = np.abs(middle) * size
    kept = np.where((effect > NEGLIGIBLE * effect.max(axis=(0, 1))) & (np.abs(middle) > radius), middle, 0)
    known_shares, kept = _merged(kept)
    unknown_shares, kept = _merged(kept.swapaxes(0, 1))
    coefficients = kept.swapaxes(0, 1)
    _check_count(len(known_shares) + len(unknown_shares) - 2)

    known = [term(_combined(monomials[0], shares)) for shares in known_shares[1:]]
    unknown = [term(_combined(monomials[1], shares)) for shares in unknown_shares[1:]]
    modelled = np.einsum("zm,vn,zv...->mn...", known_shares, unknown_shares, coefficients)
    missed = ((np.abs(middle - modelled) + radius + 4 * ROUNDING * np.abs(middle)) * size).sum(axis=(0, 1))
    sizes = [[1, *(max(-each.low, each.high) for each in side)] for side in (known, unknown)]
    largest = np.outer(sizes[0], sizes[1])
    in_corners = (2 + largest.size) * ROUNDING * np.tensordot(largest, np.abs(coefficients), 2)
    variables = frozenset(k for side in monomials for each in side for atom in each for k in states_in(atom))
    return Terms(known, unknown, coefficients, missed + in_corners, residual, variables, range_of.by_slopes)


class _Table(NamedTuple):
    monomials: list[list[Monomial]]  # of each kind
    middle: Array  # of their coefficients, shaped as in `Terms`
    radius: Array
    residual: Array


def _tabulated(system: System, points: dict[int, Array]) -> _Table:
    places: list[dict[Monomial, int]] = [{(): 0}, {(): 0}]
    entries, residual = [], np.zeros((len(points), system.states))
    for i, (mode, point) in enumerate(points.items()):
        about = About(point, system.states)
        for row, (step, change) in enumerate(zip(system.steps[mode], system.changes[mode])):
            period = system.dt if system.equations[row].kind == "rate" else 1
            residual[i, row] = np.abs(ends(about.at_point(change) * period)).max()
            for column, slope in about.slopes(step).items():
                for monomial, ball in slope.items():
                    sides = zip(places, parts(monomial, system.states))
                    index = [known.setdefault(part, len(known)) for known, part in sides]
                    least, greatest = ends(ball)
                    entries.append(((*index, i, row, column), least, greatest))
                    if not math.isfinite(least + greatest + residual[i, row]):
                        raise system.equations[row].right.place.error("It has no finite slope at the target.")
    _check_count((max(map(len, places)) - 1) // 30)
    low, high = np.zeros((2, *map(len, places), len(points), system.states, len(system.names)))
    for place, least, greatest in entries:
        low[place], high[place] = least, greatest
    return _Table([list(side) for side in places], (low + high) / 2, (high - low) / 2, residual)


def _merged(coefficients: Array) -> tuple[Array, Array]:
    """Monomials whose coefficients are multiples of each other form one term.

    Returns each term's shares of the monomials, and its coefficients. The first of both is the constant.
    """
    shares, kept = [np.eye(len(coefficients))[0]], [coefficients[0]]
    for k, own in enumerate(coefficients):
        if k == 0 or not own.any():
            continue
        for share, first in zip(shares[1:], kept[1:]):
            factor = own.flat[np.abs(first).argmax()] / first.flat[np.abs(first).argmax()]
            if (np.abs(own - factor * first) <= PARALLEL * np.abs(own)).all():
                share[k] = factor
                break
        else:
            shares.append(np.eye(len(coefficients))[k])
            kept.append(own)
    return np.array(shares), np.array(kept)


def _tree(monomial: Monomial) -> Tree:
    powers = Counter(monomial).items()
    return joined("*", [atom if count == 1 else ("pow", atom, ("number", float(count))) for atom, count in powers])


def _combined(monomials: list[Monomial], shares: Array) -> Tree:
    terms = [(share, _tree(monomial)) for share, monomial in zip(shares.tolist(), monomials) if share]
    total = terms[0][1]
    for share, tree in terms[1:]:
        total = ("+" if share > 0 else "-", total, tree if abs(share) == 1 else ("*", ("number", abs(share)), tree))
    return total


def _padded(low: float, high: float) -> tuple[float, float]:
    """Outward to round numbers. The room makes the proof on a region quick, and the sector the same on all machines."""
    digits = 3 - math.floor(math.log10(max(high - low, 1e-2 * max(-low, high), 1e-200)))
    step = 10.0**-digits
    return round((math.floor(low / step) - 1) * step, digits), round((math.ceil(high / step) + 1) * step, digits)


def _check_count(terms: int) -> None:
    if terms > MAX_TERMS:
        raise TooManyTerms(
            f"The equations have at least {terms} independent nonlinear terms, above the limit of {MAX_TERMS}, which "
            f"makes {2**MAX_TERMS} rules.",
            "Simplify them, or take a small term as a disturbance.",
        )


def _check_bounded(system: System, bounds: Bounds, monomials: list[Monomial]) -> None:
    box = bounds.box()
    for k in sorted(set().union(*(states_in(atom) for monomial in monomials for atom in monomial)), reverse=True):
        if np.isinf(box[:, k]).any():
            place, name = (
                next(place for tree, place in system.nonlinear.items() if k in states_in(tree)),
                system.names[k],
            )
            error = place.error(f"This is not linear in {name}, so {name} needs a bound on each side, for the rules.")
            if k < system.states:
                raise WithoutARange(error.finding, line=error.line, marks=error.marks)
            raise error


def _without_a_sector(system: System, term: Tree, point: Array, units: list[float]) -> PlantError:
    """It marks the innermost part whose slope has no bound around the point; or else the one most like the term."""
    used, near = sorted(states_in(term)), NEAR * np.array(units)
    around = Enclosure((point - near)[:, None], (point + near)[:, None])

    def blame(part: Tree) -> tuple[bool, int]:
        slopes = [around(derivative(part, k)) for k in states_in(part) & set(used)]
        return not np.isfinite(slopes).all(), -len(states_in(part) ^ set(used))

    where = describe([system.names[k] for k in used], np.where(np.abs(point) < 1e-3 * near, 0, point)[used])
    place = system.nonlinear[max(system.nonlinear, key=blame)]
    return place.error(f"No bound was found on the slope of this term, near {where}.")


def side_by_side(M: Array) -> Array:
    """[mode, candidate, rule, ...] as [mode, candidate * rule, ...]."""
    return M.reshape(len(M), M.shape[1] * M.shape[2], *M.shape[3:])
