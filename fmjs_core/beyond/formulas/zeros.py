"""Proofs that a derivative of a function of one variable is exactly zero at a point.

No enclosure can show that, however narrow it is: sin(t + 0.5) - sin(0.5) at 0 and exp(-600) look alike. So the
derivative is written out, the point is put in as an exact fraction, and the result must cancel as algebra.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache

from flint import arb, fmpq

from .evaluation import ARITHMETIC
from .identity import cancels
from .tree import ONE, ZERO, Tree, is_leaf, states_in

MAX_POWER = 64  # of a fraction that is worked out


def _square(a: Tree) -> Tree:
    return ("*", a, a)


#: The derivative of each function at its argument.
_SLOPES: dict[str, Callable[[Tree], Tree]] = {
    "sin": lambda a: ("cos", a),
    "cos": lambda a: ("-", ZERO, ("sin", a)),
    "tan": lambda a: ("+", ONE, _square(("tan", a))),
    "sinh": lambda a: ("cosh", a),
    "cosh": lambda a: ("sinh", a),
    "tanh": lambda a: ("-", ONE, _square(("tanh", a))),
    "asin": lambda a: ("/", ONE, ("sqrt", ("-", ONE, _square(a)))),
    "acos": lambda a: ("/", ("number", -1.0), ("sqrt", ("-", ONE, _square(a)))),
    "atan": lambda a: ("/", ONE, ("+", ONE, _square(a))),
    "exp": lambda a: ("exp", a),
    "log": lambda a: ("/", ONE, a),
    "sqrt": lambda a: ("/", ("number", 0.5), ("sqrt", a)),
}


class _Unknown(Exception):
    """There is no rule for this derivative."""


@lru_cache(maxsize=1024)
def vanishes(function: Tree, point: float, order: int) -> bool:
    """Whether that derivative is proved to be zero at the point, around which the function must be smooth."""
    try:
        for _ in range(order):
            function = _derivative(function)
        return cancels(_at(function, Fraction(point)))
    except (_Unknown, ZeroDivisionError):
        return False


def _derivative(tree: Tree) -> Tree:
    kind, *operands = tree
    if is_leaf(tree) or not states_in(tree):
        return ONE if kind == "state" else ZERO
    if kind in ARITHMETIC:
        (a, b), (da, db) = operands, map(_derivative, operands)
        if kind in "+-":
            return (kind, da, db)
        return ("+", ("*", da, b), ("*", a, db)) if kind == "*" else ("/", ("-", da, ("*", tree, db)), b)
    if kind == "pow" and not states_in(exponent := operands[1]):
        slope = ("*", exponent, ("pow", operands[0], ("-", exponent, ONE)))
    elif kind in _SLOPES:
        slope = _SLOPES[kind](operands[0])
    else:
        raise _Unknown
    return ("*", slope, _derivative(operands[0]))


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
    if kind in _SLOPES and numbers[0] is not None:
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
