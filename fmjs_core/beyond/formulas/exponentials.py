"""Quotients of sums of exponentials, such as normalised Gaussians.

Away from their centres, narrow Gaussians all underflow, and the quotient as it is written is 0/0. Only the differences
of the exponents matter, so the floats and the intervals both work with those. The rewriting here is exact.
"""

from functools import lru_cache
from typing import NamedTuple

from .tree import ONE, ZERO, Tree, is_leaf, states_in

MAX_TERMS = 512  # of a product that is multiplied out; a longer one is taken as it is written


class Term(NamedTuple):
    """factor * exp(exponent)"""

    factor: Tree
    exponent: Tree = ZERO


@lru_cache(maxsize=4096)
def exponential_quotient(tree: Tree) -> tuple[list[Term], list[Term]] | None:
    """The terms above and below the line, if the tree is a quotient with exponentials of the state in both."""
    if tree[0] != "/":
        return None
    top, bottom = _terms(tree[1]), _terms(tree[2])
    return (top, bottom) if _varies(top) and _varies(bottom) else None


def _varies(terms: list[Term]) -> bool:
    return any(term.exponent != ZERO for term in terms)


@lru_cache(maxsize=4096)
def _terms(tree: Tree) -> list[Term]:
    """The tree as their sum. One without an exponential stays whole."""
    found = [] if is_leaf(tree) else _expanded(*tree)
    return found if _varies(found) else [Term(tree)]


def _expanded(kind: str, first: Tree, second: Tree = ZERO) -> list[Term]:
    if kind == "exp":
        return [Term(ONE, first)] if states_in(first) else []
    if kind == "pow" and first[0] == "number" and first[1] > 0 and states_in(second):
        return [Term(ONE, ("*", second, ("log", first)))]
    if kind not in ("+", "-", "*", "/", "pow"):
        return []
    left, right = _terms(first), _terms(second)
    if kind == "pow":
        plain = second[0] == "number" and len(left) == 1 and left[0].factor == ONE and _varies(left)
        return [Term(ONE, ("*", left[0].exponent, second))] if plain else []
    if kind in "+-":
        return left + [Term(factor if kind == "+" else ("-", ZERO, factor), exponent) for factor, exponent in right]
    if len(left) * len(right) > MAX_TERMS or (kind == "/" and len(right) > 1):
        return []
    return [_combined(kind, a, b) for a in left for b in right]


def _combined(kind: str, a: Term, b: Term) -> Term:
    """Their product or their quotient."""
    factor = a.factor if b.factor == ONE else (kind, a.factor, b.factor)
    if kind == "*" and a.exponent == ZERO:
        return Term(factor, b.exponent)
    return Term(factor, a.exponent if b.exponent == ZERO else ("+" if kind == "*" else "-", a.exponent, b.exponent))
