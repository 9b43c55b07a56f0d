"""Slope arithmetic: f(point + d) - f(point) is the sum of slope[k](d) d[k], exactly.

Each slope is a polynomial in atoms, which are formulas in d that have no polynomial form. Its coefficients are Arb's
balls, so that their rounding is known. In an atom, ("state", k) stands for d[k].
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from flint import arb

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.enclosure import Enclosure
from ...formulas.operations import OPERATIONS
from ...formulas.structure import affine, pivot, replaced
from ...formulas.tree import ONE, ZERO, Tree, is_leaf, states_in
from ...support.patience import may_give_up

MAX_MONOMIALS = 300  # of one polynomial
MAX_EXPANDED, MAX_DEGREE = 6, 64  # a power with a higher exponent, or a higher degree in all, is an atom
TWO: Tree = ("number", 2.0)

Monomial = tuple[Tree, ...]  # a product of atoms, in a fixed order
Polynomial = dict[Monomial, Any]
Slopes = dict[int, Polynomial]  # by variable


class TooManyTerms(PlantError):
    """For rules. The equations themselves are in order."""


class WithoutARange(PlantError):
    """A state enters nonlinearly and lacks a bound. The search can find a range for it."""


def parts(monomial: Monomial, states: int) -> tuple[Monomial, Monomial]:
    """The factors that depend on the state alone, which a controller knows; and the others."""
    known = tuple(atom for atom in monomial if max(states_in(atom)) < states)
    return known, tuple(atom for atom in monomial if atom not in known)


class About:
    """Formulas about one point, whose first entries are the `states`."""

    def __init__(self, point: Array, states: int) -> None:
        self._point, self._states, self._enclosure = point.tolist(), states, Enclosure(point[:, None], point[:, None])
        self._slopes: dict[Tree, Slopes] = {}

    def at_point(self, tree: Tree) -> Any:
        low, high = self._enclosure(tree)
        return arb(low[0]) if low[0] == high[0] else arb(low[0]).union(high[0])

    def slopes(self, tree: Tree) -> Slopes:
        if tree not in self._slopes:
            self._slopes[tree] = self._new_slopes(tree) if states_in(tree) else {}
        return self._slopes[tree]

    def _new_slopes(self, tree: Tree) -> Slopes:
        if tree[0] == "state":
            return {tree[1]: _constant(1)}
        kind, a, *others = tree = _as_products(tree)
        if kind in "+-":
            return self._chained([(_constant(1), a), (_constant(1 if kind == "+" else -1), others[0])])
        if kind == "*":  # either factor can be taken at the point, and the other as it varies
            orders = [sorted([a, others[0]], key=repr, reverse=backwards) for backwards in (False, True)]
            options = [self._chained([(self._value(p), q), (_constant(self.at_point(q)), p)]) for p, q in orders]
            return min(options, key=self._effort)
        if kind == "/":  # only 1/b is left
            return self._chained([({(self._shifted(tree),): -self.at_point(tree)}, others[0])])
        if kind == "sqrt":
            return self._chained([(_atom(("/", ONE, ("+", self._shifted(tree), self._fixed(tree)))), a)])
        if kind in ("sin", "cos") and affine(a, len(self._point)) is not None:
            return self._chained([(self._of_a_wave(kind, a), a)])
        if kind == "abs" and self.at_point(a).is_zero():
            return self._chained([(_atom(("sign", self._change(a))), a)])
        inner = self._inner_part(tree)
        if kind in ("min", "max") and (inner == tree or self.at_point(("-", a, others[0])).is_zero()):
            gap = ("abs", ("-", a, others[0]))
            return self.slopes(("/", ("+" if kind == "max" else "-", ("+", a, others[0]), gap), TWO))
        if inner == tree:  # a power whose base and exponent vary apart
            return self.slopes(("exp", ("*", others[0], ("log", a))))
        assert inner is not None
        return self._chained([(_atom(self._divided_difference(tree, inner)), inner)])

    def _inner_part(self, tree: Tree) -> Tree | None:
        """Its pivot. But a divided difference would jump at a kink in the point, so that is left to an operand."""
        varying = [operand for operand in tree[1:] if states_in(operand)]
        if not any(map(self._has_a_kink_at_the_point, varying)):
            return pivot(tree)
        return varying[0] if len(varying) == 1 else tree

    def _has_a_kink_at_the_point(self, tree: Tree) -> bool:
        if is_leaf(tree) or not states_in(tree):
            return False
        branches = OPERATIONS[tree[0]].branches
        is_its_own = branches is not None and self.at_point(branches.switch(*tree[1:])).contains(0)
        return is_its_own or any(map(self._has_a_kink_at_the_point, tree[1:]))

    def _divided_difference(self, tree: Tree, inner: Tree) -> Tree:
        """Of a function of `inner` alone. Its one singularity, where that is as at the point, is removable."""
        change, fixed = self._change(inner), self._fixed(inner)
        moved = replaced(tree, {inner: change if fixed == ZERO else ("+", fixed, change)})
        return ("/", moved if self.at_point(tree).is_zero() else ("-", moved, self._fixed(tree)), change)

    def _of_a_wave(self, kind: str, angle: Tree) -> Polynomial:
        """The divided difference by the addition theorem, in which no digits cancel."""
        t, sine, cosine = self._change(angle), self.at_point(("sin", angle)), self.at_point(("cos", angle))
        odd, even = ("/", ("sin", t), t), ("/", ("pow", ("sin", ("/", t, TWO)), TWO), t)
        return {(odd,): cosine, (even,): -2 * sine} if kind == "sin" else {(odd,): -sine, (even,): -2 * cosine}

    def _chained(self, terms: Iterable[tuple[Polynomial, Tree]]) -> Slopes:
        """The sum of each factor times the slopes of its tree."""
        total: Slopes = {}
        for factor, tree in terms:
            for k, slope in self.slopes(tree).items():
                total[k] = _sum(total.get(k, {}), _product(factor, slope))
        return total

    def _effort(self, slopes: Slopes) -> tuple[int, int]:
        """Terms in the inputs cost the most, since a controller must allow for all their values."""
        split = [parts(monomial, self._states) for slope in slopes.values() for monomial in slope]
        known, others = ({each[side] for each in split} for side in (0, 1))
        return len(others - {()}), sum(len(set().union(*map(states_in, monomial))) for monomial in known)

    def _value(self, tree: Tree) -> Polynomial:
        """At point + d."""
        if not states_in(tree):
            return _constant(self.at_point(tree))
        if tree[0] == "state":
            return _sum(_constant(self._point[tree[1]]), _atom(tree))
        kind, *operands = tree = _as_products(tree)
        if kind in "+-":
            sign = _constant(1 if kind == "+" else -1)
            return _sum(self._value(operands[0]), _product(sign, self._value(operands[1])))
        return _product(*map(self._value, operands)) if kind == "*" else _atom(self._shifted(tree))

    def _shifted(self, tree: Tree) -> Tree:
        moved = {k: value for k in states_in(tree) if (value := self._point[k])}
        return replaced(tree, {("state", k): ("+", ("number", value), ("state", k)) for k, value in moved.items()})

    def _fixed(self, tree: Tree) -> Tree:
        return replaced(tree, {("state", k): ("number", self._point[k]) for k in states_in(tree)})

    def _change(self, tree: Tree) -> Tree:
        """tree(point + d) - tree(point), as a tree that is exactly 0 at d = 0."""
        if is_leaf(tree) or not states_in(tree):
            return tree if tree[0] == "state" else ZERO
        kind, a, b = tree[0], tree[1], tree[-1]
        if kind in "+-":
            first, second = self._change(a), self._change(b)
            return first if second == ZERO else second if (kind, first) == ("+", ZERO) else (kind, first, second)
        if kind in "*/" and not states_in(b):
            return (kind, self._change(a), b)
        if kind == "*":
            varying = ("*", self._shifted(a), self._change(b))
            return ("+", varying, ("*", self._change(a), self._fixed(b))) if states_in(a) else varying
        return ("-", self._shifted(tree), self._fixed(tree))


def _as_products(tree: Tree) -> Tree:
    """With a/b as a times 1/b, and a low whole power as a product."""
    kind, *operands = tree
    if kind == "/" and operands[0] != ONE:
        return ("*", operands[0], ("/", ONE, operands[1]))
    if kind != "pow" or operands[1][0] != "number":
        return tree
    base, exponent = operands[0], operands[1][1]
    if exponent == 0.5:
        return ("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > MAX_EXPANDED or _degree(tree) > MAX_DEGREE:
        return tree
    if exponent < 0:
        return ("/", ONE, ("pow", base, ("number", -exponent)))
    return ("*", ONE, reduce(lambda left, right: ("*", left, right), [base] * int(exponent), ONE))


def _degree(tree: Tree) -> float:
    """About the most factors that multiplying it out would give a product."""
    if is_leaf(tree):
        return float(tree[0] == "state")
    degrees = list(map(_degree, tree[1:]))
    if tree[0] == "pow" and tree[2][0] == "number":
        return float(degrees[0] * abs(tree[2][1]))
    return sum(degrees) if tree[0] in "*/" else max(degrees) if tree[0] in "+-" else min(max(degrees), 1)


def _constant(value: Any) -> Polynomial:
    return {(): arb(value)}


def _atom(tree: Tree) -> Polynomial:
    return {(tree,): arb(1)}


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    return _collected([*first.items(), *second.items()])


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    return _collected((tuple(sorted(p + q, key=repr)), a * b) for p, a in first.items() for q, b in second.items())


def _collected(terms: Iterable[tuple[Monomial, Any]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, coefficient in terms:
        may_give_up()
        total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
        if len(total) > MAX_MONOMIALS:
            raise TooManyTerms(f"Multiplied out, the equations pass the limit of {MAX_MONOMIALS} nonlinear products.")
    return {monomial: coefficient for monomial, coefficient in total.items() if not coefficient.is_zero()}
