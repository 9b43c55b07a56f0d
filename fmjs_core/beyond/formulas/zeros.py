"""Proofs that a derivative of a function of one variable is exactly zero at a point.

No enclosure can show that, however narrow it is: sin(t + 0.5) - sin(0.5) at 0 and exp(-600) look alike. So the
derivative is written out, the point is put in as an exact fraction, and the result must cancel as algebra.
"""

from fractions import Fraction
from functools import lru_cache

from flint import arb, fmpq

from .identity import cancels
from .operations import ARITHMETIC, OPERATIONS, derivative
from .tree import ONE, ZERO, Tree, is_leaf

MAX_POWER = 64  # of a fraction that is worked out


@lru_cache(maxsize=1024)
def vanishes(function: Tree, point: float, order: int) -> bool:
    """Whether that derivative is proved to be zero at the point, around which the function must be smooth."""
    try:
        for _ in range(order):
            function = derivative(function, 0)
        return cancels(_at(function, Fraction(point)))
    except ZeroDivisionError:
        return False


def _at(tree: Tree, point: Fraction) -> Tree:
    """The value, as a tree in which all that is a fraction has been worked out."""
    if is_leaf(tree):
        return ("number", point if tree[0] == "state" else Fraction(tree[1]))
    kind, operands = tree[0], [_at(operand, point) for operand in tree[1:]]
    numbers = [operand[1] if operand[0] == "number" else None for operand in operands]
    if kind in ARITHMETIC:
        return ("number", ARITHMETIC[kind](*numbers)) if None not in numbers else _without_neutrals(kind, *operands)
    if kind == "pow" and numbers[1] is not None and numbers[1].denominator == 1:
        size = abs(numbers[1])
        known = numbers[0] is not None and size <= MAX_POWER
        raised = ("number", numbers[0] ** size) if known else ("pow", operands[0], ("number", size))
        return raised if numbers[1] >= 0 else _at(("/", ONE, raised), point)  # so that a zero below the line shows
    if len(numbers) == 1 and numbers[0] is not None and OPERATIONS[kind].branches is None:
        value = getattr(arb, kind)(arb(fmpq(*numbers[0].as_integer_ratio())))
        if value.is_exact() and value.is_finite() and value == float(value):
            return ("number", Fraction(float(value)))
    return (kind, *operands)


def _without_neutrals(kind: str, a: Tree, b: Tree) -> Tree:
    """So that like arguments of functions look alike."""
    if b == (ZERO if kind in "+-" else ONE):
        return a
    if (kind, a) in (("+", ZERO), ("*", ONE)):
        return b
    return ZERO if kind == "*" and ZERO in (a, b) else (kind, a, b)
