"""How far some formulas are from summing to 1, by exact algebra. Intervals alone could never show an identity."""

from fractions import Fraction
from functools import lru_cache
from typing import Any

from flint import fmpq, fmpq_mpoly_ctx

from .operations import ARITHMETIC
from .structure import joined, pivot
from .tree import ONE, ZERO, Tree, is_leaf

#: These limit the work. Past them the formula is enclosed as it is written, which is as sound, and only looser.
MAX_TERMS, MAX_POWER = 2000, 8
MAX_RESIDUAL = 30  # terms; a longer remainder has not cancelled


class _TooLong(Exception):
    pass


@lru_cache(maxsize=1024)
def excess(trees: tuple[Tree, ...]) -> Tree:
    """A formula for the sum of `trees` less 1, in which all has cancelled that can as rational functions.

    The variables are the states, and the values of all functions. The one relation used is sin^2 + cos^2 = 1.
    """
    plain = ("-", joined("+", list(trees)), ONE)
    # A quotient such as sin(x1)/x1 is kept whole if that is enough, so that its singularity stays removable.
    for whole_quotients in (True, False):
        try:
            residual = _Algebra(plain, whole_quotients).simplified()
        except (_TooLong, ZeroDivisionError):
            continue
        if residual is not None:
            return residual
    return plain


def cancels(tree: Tree) -> bool:
    """Whether the same algebra shows that the tree is zero."""
    try:
        return _Algebra(tree, whole_quotients=False).simplified() == ZERO
    except (_TooLong, ZeroDivisionError):
        return False


class _Algebra:
    def __init__(self, tree: Tree, whole_quotients: bool) -> None:
        self._tree, self._whole_quotients = tree, whole_quotients
        self._atoms = list(dict.fromkeys(self._atoms_of(tree))) or [("state", 0)]
        self._ring = fmpq_mpoly_ctx.get(("v", len(self._atoms)), "lex")
        self._variables = dict(zip(self._atoms, self._ring.gens()))

    def simplified(self) -> Tree | None:
        """The tree in lowest terms, if its coefficients have all but cancelled."""
        top, bottom = self._ratio(self._tree)
        for atom, sine in self._variables.items():
            if atom[0] == "sin" and (cosine := self._variables.get(("cos", atom[1]))) is not None:
                top %= sine**2 + cosine**2 - 1
        if top.is_zero():
            return ZERO
        largest = [max(map(abs, polynomial.coeffs())) for polynomial in (top, bottom)]
        if max(len(top), len(bottom)) > MAX_RESIDUAL or 1000 * largest[0] > largest[1]:
            return None
        return ("/", self._as_tree(top / largest[1]), self._as_tree(bottom / largest[1]))

    def _is_atom(self, tree: Tree) -> bool:
        if tree[0] == "/" and self._whole_quotients:
            return pivot(tree[2]) is not None
        if tree[0] == "pow":
            return tree[2][0] != "number" or tree[2][1] not in range(MAX_POWER + 1)
        return tree[0] != "number" and tree[0] not in ARITHMETIC

    def _atoms_of(self, tree: Tree) -> list[Tree]:
        if self._is_atom(tree):
            return [tree]
        return [] if is_leaf(tree) else [atom for operand in tree[1:] for atom in self._atoms_of(operand)]

    def _ratio(self, tree: Tree) -> tuple[Any, Any]:
        """A numerator and a denominator."""
        one = self._ring.constant(1)
        if self._is_atom(tree):
            return self._variables[tree], one
        if tree[0] == "number":
            return one * fmpq(*tree[1].as_integer_ratio()), one
        a, b = self._ratio(tree[1])
        if tree[0] == "pow":
            if (len(a) + len(b)) ** tree[2][1] > 100 * MAX_TERMS:
                raise _TooLong
            return a ** int(tree[2][1]), b ** int(tree[2][1])
        c, d = self._ratio(tree[2])
        if tree[0] in "+-":
            top, bottom = ARITHMETIC[tree[0]](a * d, c * b), b * d
        else:
            top, bottom = (a * c, b * d) if tree[0] == "*" else (a * d, b * c)
        if bottom.is_zero():
            raise ZeroDivisionError
        if len(top) + len(bottom) > MAX_TERMS:
            raise _TooLong
        common = top.gcd(bottom) * bottom.leading_coefficient()
        return top / common, bottom / common

    def _as_tree(self, polynomial: Any) -> Tree:
        """Its coefficients stay exact."""
        terms = []
        for powers, coefficient in polynomial.terms():
            raised = [("pow", atom, ("number", float(k))) for atom, k in zip(self._atoms, powers) if k]
            exact = Fraction(int(coefficient.p), int(coefficient.q))
            # A fraction that equals a float would stand in for it in the caches of trees.
            terms.append(joined("*", [("number", float(exact) if float(exact) == exact else exact), *raised]))
        return joined("+", terms)
