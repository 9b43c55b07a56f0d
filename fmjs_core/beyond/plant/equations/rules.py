"""The Takagi-Sugeno model of the equations: their nonlinear terms, the range of each, and the rules."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.balls import ROUNDING
from ...formulas.enclosure import Enclosure
from ...formulas.evaluation import Formulas
from ...formulas.intervals import ends
from ...formulas.operations import OPERATIONS
from ...formulas.structure import joined
from ...formulas.tree import ONE, Tree, states_in
from ...formulas.writing import as_text
from ..candidate_modes import CandidateModes, side_by_side
from ..plant import Plant
from ..sector import sector_memberships
from .bounds import Bounds
from .secants import About, Monomial, TooManyTerms, WithoutARange, parts
from .system import SINGULAR, System
from .target import describe

# Proved bounds on a formula within a plant's bounds, by interval arithmetic and bisection.


MAX_BOXES, MAX_HALVINGS = 4000, 48  # for each variable; then the bounds found so far have to do


class Unbounded(Exception):
    """No bound was found near this point, at which the formula may be undefined."""

    def __init__(self, point: Array) -> None:
        self.point = point


@np.errstate(all="ignore")
def value_range(tree: Tree, bounds: Bounds, tolerance: float) -> tuple[float, float]:
    """It holds every value, and is about `tolerance` of its own width too wide. The tree's variables need bounds."""
    used, box, units = sorted(states_in(tree)), bounds.box(), bounds.units()
    finite = np.isfinite(box).all(axis=0)
    checked = ~bounds.rows[:, ~finite].any(axis=1)  # leaving a bound out only widens the range
    bounds = Bounds(bounds.rows[checked], bounds.low[checked], bounds.high[checked])
    low, high = np.where(finite, box, 0)[..., None]
    span, formula, count = (high - low)[used], Formulas([tree], units), 0
    seen, proved = np.array([np.inf, -np.inf]), np.array([np.inf, -np.inf])
    for halving in range(last := MAX_HALVINGS * max(len(used), 1)):
        near = ~bounds.misses(low, high)
        low, high, count = low[:, near], high[:, near], count + near.sum()
        middle = (low + high) / 2
        values, (least, greatest) = formula(middle)[0], Enclosure(low, high)(tree)
        for point in middle.T[np.isnan(values) & bounds.holds(middle) & ~np.isfinite(greatest - least)]:
            raise Unbounded(point)
        seen = _hull(seen, values, values)
        slack = tolerance * max(seen[1] - seen[0], 1e-3 * np.abs(seen).max()) if tolerance < np.inf else np.inf
        done = np.isfinite(greatest - least)
        if count <= MAX_BOXES and halving < last - 1:
            done &= (least >= seen[0] - slack) & (greatest <= seen[1] + slack)
        elif not done.all():
            raise Unbounded(middle[:, done.argmin()])
        proved = _hull(proved, least[done], greatest[done])
        if done.all():
            break
        low, high, middle = low[:, ~done], high[:, ~done], middle[:, ~done]
        widest = np.arange(len(low))[:, None] == np.array(used)[((high - low)[used] / span).argmax(axis=0)]
        low, high = np.hstack([low, np.where(widest, middle, low)]), np.hstack([np.where(widest, middle, high), high])
    return float(proved[0]), float(proved[1])


def _hull(ends: Array, low: Array, high: Array) -> Array:
    return np.array([np.fmin.reduce(low, initial=ends[0]), np.fmax.reduce(high, initial=ends[1])])


def sign_within(bounds: Bounds, tree: Tree) -> int:
    """1 or -1 if that is proved to be the tree's sign everywhere within the bounds, and otherwise 0."""
    box = bounds.box()
    if tree[0] in ("number", "state"):
        low, high = [tree[1]] * 2 if tree[0] == "number" else box[:, tree[1]]
    elif np.isinf(box[:, sorted(states_in(tree))]).any():
        return 0
    else:
        try:
            low, high = value_range(tree, bounds, TIGHT)
        except Unbounded:
            return 0
    return int(low > 0) - int(high < 0)


def check_domain(system: System, bounds: Bounds) -> None:
    """Each part of the equations must be defined wherever its variables are bounded."""
    bounded = set(np.flatnonzero(np.isfinite(bounds.box()).all(axis=0)).tolist())
    for tree, place in system.nonlinear.items():
        kind, tested = tree[0], ("/", ONE, tree[2]) if tree[0] == "/" else tree
        if not OPERATIONS[kind].fault or not states_in(tested) <= bounded:
            continue
        try:
            value_range(tested, bounds, np.inf)
        except Unbounded as fault:
            used, size = sorted(states_in(tested)), np.ptp(bounds.box(), axis=0)
            point = np.where(np.abs(fault.point) < 1e-9 * size, 0, fault.point)
            where = describe([system.names[k] for k in used], point[used])
            what = SINGULAR if tree in system.solved else OPERATIONS[kind].fault
            raise place.error(f"{what} within the bounds, near {where}. Tighten the bounds.") from None


# The nonlinear terms of the equations about their target, each with a proved sector.
#
# The distance from the target moves as d+ = [A B E](z, v) d. That matrix is affine in the terms z of the state alone,
# and in the terms v that depend on an input or a disturbance too.


MAX_TERMS = 8  # the rules double with each
TIGHT, LOOSE = 2e-3, 1.0  # the share by which a sector, and a mere bound on a size, may be too wide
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


def derive(system: System, points: dict[int, Array], bounds: Bounds) -> Terms:
    """For these modes, each about its own point. `bounds` are on the distances from that."""
    monomials, middle, radius, residual = _tabulated(system, points)
    _check_bounded(system, bounds, [monomial for side in monomials for monomial in side])
    _check_count(max(_merged(np.moveaxis(middle, side, 0))[0].shape[0] - 1 for side in (0, 1)) // 2)  # before any proof

    def proved(tree: Tree, tolerance: float) -> tuple[float, float]:
        try:
            return value_range(tree, bounds, tolerance)
        except Unbounded as fault:
            raise _without_a_sector(system, tree, fault.point + next(iter(points.values()))) from None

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
    return Terms(known, unknown, coefficients, missed + in_corners, residual, variables)


def _tabulated(system: System, points: dict[int, Array]) -> tuple[list[list[Monomial]], Array, Array, Array]:
    """The monomials of each kind; their coefficients, as middles and radii shaped as in `Terms`; and the residual."""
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
                    entries.append(((*index, i, row, column), *ends(ball)))
                    if not math.isfinite(entries[-1][1] + entries[-1][2] + residual[i, row]):
                        raise system.equations[row].right.place.error("It has no finite slope at the target.")
    _check_count((max(map(len, places)) - 1) // 30)
    low, high = np.zeros((2, *map(len, places), len(points), system.states, len(system.names)))
    for place, least, greatest in entries:
        low[place], high[place] = least, greatest
    return [list(side) for side in places], (low + high) / 2, (high - low) / 2, residual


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
            f"makes {2**MAX_TERMS} rules. Simplify them, or take a small term as a disturbance."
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
            raise WithoutARange(str(error)) if k < system.states else error


def _without_a_sector(system: System, term: Tree, point: Array) -> PlantError:
    used = sorted(states_in(term))
    place = next(place for tree, place in reversed(system.nonlinear.items()) if states_in(tree) & set(used))
    where = describe([system.names[k] for k in used], point[used])
    return place.error(f"No bound was found on the slope of a term such as this one, near {where}.")


# The Takagi-Sugeno model of the equations: a plant given by matrices, in the distances from the target.


@dataclass(frozen=True)
class Rules:
    """Of some modes that rest at one state."""

    system: System
    points: dict[int, Array]  # each mode's equilibrium
    bounds: Bounds  # on the distances from it, in all these modes

    @staticmethod
    def of(system: System, points: dict[int, Array], bounds: Bounds) -> "Rules":
        first, *others = (bounds.about(point) for point in points.values())
        for each in others:
            first = first.within(each)
        return Rules(system, points, first)

    @cached_property
    def terms(self) -> Terms:
        return derive(self.system, self.points, self.bounds)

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
        terms = [*self.terms.unknown, *self.terms.known * any_blend]
        used = [k for term in terms for k in states_in(term.tree) if k < self.system.states + self.system.inputs]
        factor = np.where(self.bounds.rows[:, used].any(axis=1), share, 1)
        return replace(self, bounds=replace(self.bounds, low=factor * self.bounds.low, high=factor * self.bounds.high))

    def plant(self, any_blend: bool, **fields: Any) -> Plant:
        """Its memberships give the terms of the state. Terms in the inputs may take any value in their sectors.

        With `any_blend`, all terms may, which is a plain `Plant` without memberships.
        """
        n, m, terms = self.system.states, self.system.inputs, self.terms
        corners, box = terms.matrices(), self.bounds.box()
        A, B, E = np.split(side_by_side(corners) if any_blend else corners.mean(axis=1), [n, n + m], axis=3)
        fields |= zip(("Phi", "x_min", "x_max"), self.bounds.on_states(n))
        fields |= {"u_min": box[0, n : n + m], "u_max": box[1, n : n + m]}
        if E.size:
            fields |= {"E": E, "w_max": np.abs(box[:, n + m :]).max(axis=0)}
        if terms.known and not any_blend:
            texts = [as_text(term.tree, [f"x{k + 1}" for k in range(n)]) for term in terms.known]
            sectors = [[term.low, term.high] for term in terms.known]
            fields["memberships"] = sector_memberships(texts, sectors, n, self.bounds.units()[:n])
        plant = Plant(A, B, **fields)
        return PartlyKnown.of(plant, corners) if terms.unknown and not any_blend else plant


class PartlyKnown(Plant):
    """Each corner of the terms in the inputs is a candidate for what acts, as a mode behind a detector is.

    Its A and B are mere averages, for scales and nominal inputs. Its `candidate_modes` carry the guarantee.
    """

    _corners: Array

    @staticmethod
    def of(average: Plant, corners: Array) -> "PartlyKnown":
        """`corners` is [mode, candidate, rule, state, variable]."""
        A, B, E = np.split(corners, [average.states, average.states + average.inputs], axis=4)
        w_max = np.zeros(E.shape[4]) if average.w_max is None else average.w_max
        felt, share = (E * w_max).any(axis=(0, 1, 2, 3)), np.full(A.shape[:2], 1 / A.shape[1])
        plant = object.__new__(PartlyKnown)
        candidates = CandidateModes(A, B, E[..., felt], w_max[felt], share)
        vars(plant).update(vars(average), candidate_modes=candidates, _corners=corners)
        return plant

    def uncertainties(self) -> list[str]:
        return [*super().uncertainties(), "terms in the inputs"]

    def replace(self, **changes: Any) -> Plant:
        changed = super().replace(**changes)
        return changed if "A" in changes else PartlyKnown.of(changed, self._corners)
