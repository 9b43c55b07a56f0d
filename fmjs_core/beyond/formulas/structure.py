"""What the proofs need to know of a formula's structure. All rewriting here is exact."""

from fractions import Fraction
from functools import lru_cache, reduce

import numpy as np

from fmjs_core.arrays import Array

from .evaluation import Formulas, exponential_quotient
from .operations import ARITHMETIC
from .tree import ONE, Tree, is_leaf


@lru_cache(maxsize=4096)
def pivot(tree: Tree) -> Tree | None:
    """The innermost part through which alone the tree depends on the state; None for a constant."""
    if is_leaf(tree):
        return tree if tree[0] == "state" else None
    pivots = {pivot(operand) for operand in tree[1:]} - {None}
    return tree if len(pivots) > 1 else next(iter(pivots), None)


def replaced(tree: Tree, parts: dict[Tree, Tree]) -> Tree:
    if tree in parts:
        return parts[tree]
    return tree if is_leaf(tree) else (tree[0], *(replaced(operand, parts) for operand in tree[1:]))


def factors(tree: Tree) -> list[Tree]:
    """Of a product, from left to right."""
    return [*factors(tree[1]), tree[2]] if tree[0] == "*" else [tree]


def joined(kind: str, parts: list[Tree]) -> Tree:
    return reduce(lambda left, right: (kind, left, right), parts)


@lru_cache(maxsize=4096)
def tidied(tree: Tree) -> Tree:
    """The same function, with exact arithmetic on numbers done, and each quotient's like factors together.

    So x2*sin(x1)/x1 becomes x2*(sin(x1)/x1), in which a function of one variable shows.
    """
    if is_leaf(tree):
        return tree
    kind, *operands = tree[0], *map(tidied, tree[1:])
    if kind in ARITHMETIC and all(operand[0] == "number" for operand in operands) and operands[1][1]:
        exact = ARITHMETIC[kind](*(Fraction(operand[1]) for operand in operands))
        if abs(exact) < 1e300 and float(exact) == exact:
            return ("number", float(exact))
    if kind == "*" and operands[0] == operands[1]:
        return ("pow", operands[0], ("number", 2.0))
    if kind == "*" and operands[1][0] == "pow" and operands[1][2][0] == "number" and operands[1][2][1] < 0:
        return tidied(("/", operands[0], ("pow", operands[1][1], ("number", -operands[1][2][1]))))
    whole = (kind, *operands)
    if kind != "/" or pivot(whole) != whole or pivot(operands[1]) is None:
        return whole
    if exponential_quotient(whole) and pivot(operands[1]) not in map(pivot, factors(operands[0])):
        return whole  # apart, its sides would underflow
    groups: dict[Tree | None, tuple[list[Tree], list[Tree]]] = {}
    for side, operand in enumerate(operands):
        for factor in factors(operand):
            groups.setdefault(pivot(factor), ([], []))[side].append(factor)
    quotients = [joined("*", top or [ONE]) for top, _ in groups.values()]
    bottoms = [bottom for _, bottom in groups.values()]
    return joined("*", [("/", top, joined("*", low)) if low else top for top, low in zip(quotients, bottoms)])


def affine(tree: Tree, states: int) -> Array | None:
    """The coefficients of the states and then the constant, in floats, if the tree is affine."""
    if tree[0] == "state":
        return np.eye(states + 1)[tree[1]]
    if pivot(tree) is None:
        return np.eye(states + 1)[-1] * Formulas([tree])(np.zeros((states, 1)))[0, 0]
    if tree[0] not in ARITHMETIC:
        return None
    left, right = affine(tree[1], states), affine(tree[2], states)
    if left is None or right is None:
        return None
    if tree[0] in "+-":
        return ARITHMETIC[tree[0]](left, right)
    if pivot(tree[2]) is None:
        return ARITHMETIC[tree[0]](left, right[-1]) if right[-1] else None
    return left[-1] * right if tree[0] == "*" and pivot(tree[1]) is None else None
