"""Every operation of the formulas, in one entry each. All evaluators, enclosures and exporters take it from here."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_series

from fmjs_core.errors import FmjsError

from . import balls, intervals
from .balls import Ball
from .intervals import Interval
from .tree import LEAVES, ONE, TWO, ZERO, Steps, Tree, is_leaf, minus, over, plus, square, times

#: (the whole tree, its operands, their derivatives) -> its derivative
Rule = Callable[[Tree, Sequence[Tree], Sequence[Tree]], Tree]
UNDEFINED = "It is undefined or too large"


class Course(Enum):
    """The worst that a function does within its domain."""

    SMOOTH = auto()
    ROOT = auto()  # its slope has no bound at the end of its domain
    KINK = auto()
    JUMP = auto()


class Branches(NamedTuple):
    """A function that is one smooth formula where its `switch` is positive, and another where that is negative."""

    switch: Callable[..., Tree]
    above: Callable[..., Tree]
    below: Callable[..., Tree]


@dataclass(frozen=True, kw_only=True)
class Operation:
    operands: int = 1
    in_arrays: Callable[..., Any]  # NaN where it is undefined
    in_floats: Callable[..., Any]  # it may raise there
    in_intervals: Callable[..., Interval]
    in_balls: Callable[..., Ball]
    #: In Arb's power series, where the operands' values are such that it `is_analytic`; or else by its `branches`.
    in_series: Callable[..., Any] | None = None
    is_analytic: Callable[..., bool] = lambda *_: True
    branches: Branches | None = None
    #: At a kink, the enclosure of this holds the slopes of both sides. Across a jump it has none.
    derivative: Rule
    course: Course = Course.SMOOTH
    fault: str = ""  # what can go wrong in it, if anything
    has_poles: bool = False  # in its first operand, near which digits cancel
    in_c: str  # with {} for each operand
    in_matlab: str
    in_casadi: str


def _arithmetic(sign: str, function: Callable[..., Any], in_intervals: Any, in_casadi: str, **more: Any) -> Operation:
    """Python's own operator serves every kind of number that has one."""
    forms: dict[str, Any] = dict.fromkeys(("in_arrays", "in_floats", "in_balls", "in_series"), function)
    code = f"({{}} {sign} {{}})"
    return Operation(
        operands=2, **forms, in_intervals=in_intervals, in_c=code, in_matlab=code, in_casadi=in_casadi, **more
    )


def _function(
    name: str, slope: Callable[[Tree, Tree], Tree], in_intervals: Any, in_balls: Any, **more: Any
) -> Operation:
    """One that has this name everywhere. Its `slope` follows from its argument and its value."""
    usual: dict[str, Any] = {
        "in_arrays": getattr(np, name),
        "in_floats": getattr(math, name, None),
        "in_series": getattr(arb_series, name, None),
        "in_c": f"{name}({{}})",
        "in_matlab": f"{name}({{}})",
        "in_casadi": name,
    }

    def by_the_chain_rule(tree: Tree, operands: Sequence[Tree], slopes: Sequence[Tree]) -> Tree:
        return times(slope(operands[0], tree), slopes[0])

    return Operation(**usual | more, in_intervals=in_intervals, in_balls=in_balls, derivative=by_the_chain_rule)


def _on_a_domain(name: str, slope: Callable[[Tree, Tree], Tree], in_balls: Any, **more: Any) -> Operation:
    """A monotone function, which MATLAB continues into the complex numbers."""
    in_intervals = intervals.on_domain(getattr(arb, name))
    return _function(name, slope, in_intervals, in_balls, in_matlab=f"real_or_nan({name}({{}}))", **more)


def _extreme(name: str, function: np.ufunc, in_floats: Any, word: str, combined: Callable[..., Tree]) -> Operation:
    """min and max are (a + b -+ abs(a - b))/2. The exports define each `word` so that it keeps a NaN."""

    def derivative(_: Tree, operands: Sequence[Tree], slopes: Sequence[Tree]) -> Tree:
        return over(combined(plus(*slopes), times(("sign", ("-", *operands)), minus(*slopes))), TWO)

    first, second = (lambda a, b: a), (lambda a, b: b)
    above, below = (first, second) if name == "max" else (second, first)
    return Operation(
        operands=2,
        in_arrays=function,
        in_floats=in_floats,
        in_intervals=intervals.by_ends(function),
        in_balls=balls.by_ends(function),
        branches=Branches(lambda a, b: ("-", a, b), above, below),
        derivative=derivative,
        course=Course.KINK,
        in_c=f"{word}({{}}, {{}})",
        in_matlab=f"{word}({{}}, {{}})",
        in_casadi=f"f{name}",
    )


def _zero_unless_it_jumps(distance: Tree) -> Tree:
    """0, but undefined where the distance from a jump is. That has a kink there, so no limit can stand in."""
    return ("/", ZERO, distance)


def _of_a_power(tree: Tree, operands: Sequence[Tree], slopes: Sequence[Tree]) -> Tree:
    base, exponent = operands
    if exponent[0] == "number" and 0.5 <= exponent[1] < 2**52:  # only there is the subtraction exact
        lower = base if exponent == TWO else ("pow", base, ("number", exponent[1] - 1))
    else:
        lower = ("/", tree, base)
    return plus(times(times(exponent, lower), slopes[0]), times(times(tree, ("log", base)), slopes[1]))


def _of_an_angle(_: Tree, operands: Sequence[Tree], slopes: Sequence[Tree]) -> Tree:
    (y, x), (of_y, of_x) = operands, slopes
    if of_y == of_x == ZERO:
        return ZERO
    turning = over(minus(times(x, of_y), times(y, of_x)), ("+", square(y), square(x)))
    return ("+", turning, _zero_unless_it_jumps(("max", x, ("abs", y))))


def _of_an_arc_sine(a: Tree, sign: float) -> Tree:
    return ("/", ("number", sign), ("sqrt", ("-", ONE, square(a))))


class _Table(dict[str, Any]):
    def __missing__(self, kind: str) -> Any:
        raise FmjsError(f"A formula has the unknown operation {kind!r}.")


OPERATIONS: dict[str, Operation] = _Table()
OPERATIONS["+"] = _arithmetic("+", operator.add, intervals.add, "plus", derivative=lambda f, a, d: plus(*d))
OPERATIONS["-"] = _arithmetic("-", operator.sub, intervals.subtract, "minus", derivative=lambda f, a, d: minus(*d))
OPERATIONS["*"] = _arithmetic(
    "*",
    operator.mul,
    intervals.multiply,
    "times",
    derivative=lambda f, a, d: plus(times(d[0], a[1]), times(a[0], d[1])),
)
OPERATIONS["/"] = _arithmetic(
    "/",
    operator.truediv,
    intervals.divide,
    "rdivide",
    derivative=lambda f, a, d: over(minus(d[0], times(f, d[1])), a[1]),
    fault="It divides by zero",
)
#: Those four, on any numbers that have Python's operators.
ARITHMETIC = {sign: each.in_floats for sign, each in OPERATIONS.items()}
OPERATIONS["pow"] = Operation(
    operands=2,
    in_arrays=np.power,
    in_floats=math.pow,
    in_intervals=intervals.power,
    in_balls=balls.power,
    in_series=lambda a, b: (b * a.log()).exp(),
    is_analytic=lambda a, b: a > 0,
    derivative=_of_a_power,
    fault=UNDEFINED,
    has_poles=True,
    in_c="pow({}, {})",
    in_matlab="real_or_nan(power({}, {}))",
    in_casadi="power",
)
#: Those that a formula calls by name.
FUNCTIONS: dict[str, Operation] = {
    "sin": _function("sin", lambda a, f: ("cos", a), intervals.wave(arb.sin, math.pi / 2), balls.wave(np.sin)),
    "cos": _function("cos", lambda a, f: ("-", ZERO, ("sin", a)), intervals.wave(arb.cos, 0.0), balls.wave(np.cos)),
    "tan": _function(
        "tan",
        lambda a, f: ("+", ONE, square(f)),
        intervals.tangent,
        balls.tangent,
        fault="It has a pole",
        has_poles=True,
    ),
    "sinh": _function(
        "sinh",
        lambda a, f: ("cosh", a),
        intervals.monotone(arb.sinh, (-np.inf, np.inf)),
        balls.rising(np.sinh),
        in_series=lambda a: (a.exp() - (-a).exp()) / 2,
    ),
    "cosh": _function(
        "cosh",
        lambda a, f: ("sinh", a),
        intervals.hyperbolic_cosine,
        balls.even(np.cosh),
        in_series=lambda a: (a.exp() + (-a).exp()) / 2,
    ),
    "tanh": _function(
        "tanh",
        lambda a, f: ("-", ONE, square(f)),
        intervals.monotone(arb.tanh, (-1, 1)),
        balls.rising(np.tanh),
        in_series=lambda a: 1 - 2 / ((2 * a).exp() + 1),
    ),
    "asin": _on_a_domain(
        "asin",
        lambda a, f: _of_an_arc_sine(a, 1.0),
        balls.rising(np.asin),
        is_analytic=lambda a: abs(a) < 1,
        fault=UNDEFINED,
    ),
    "acos": _on_a_domain(
        "acos",
        lambda a, f: _of_an_arc_sine(a, -1.0),
        balls.arc_cosine,
        is_analytic=lambda a: abs(a) < 1,
        fault=UNDEFINED,
    ),
    "atan": _function(
        "atan",
        lambda a, f: ("/", ONE, ("+", ONE, square(a))),
        intervals.monotone(arb.atan, (-2, 2)),
        balls.rising(np.atan),
    ),
    "atan2": Operation(
        operands=2,
        in_arrays=np.atan2,
        in_floats=math.atan2,
        in_intervals=intervals.angle,
        in_balls=balls.angle,
        in_series=lambda y, x: (y / x).atan(),
        is_analytic=lambda y, x: x > 0,
        derivative=_of_an_angle,
        course=Course.JUMP,
        in_c="atan2({}, {})",
        in_matlab="atan2({}, {})",
        in_casadi="atan2",
    ),
    "exp": _function(
        "exp", lambda a, f: f, intervals.monotone(arb.exp, (0, np.inf)), balls.rising(np.exp), fault=UNDEFINED
    ),
    "log": _on_a_domain(
        "log",
        lambda a, f: ("/", ONE, a),
        balls.rising(np.log),
        is_analytic=lambda a: a > 0,
        fault="It takes the logarithm of a number that is not positive",
        has_poles=True,
    ),
    "sqrt": _on_a_domain(
        "sqrt",
        lambda a, f: ("/", ("number", 0.5), f),
        balls.rising(np.sqrt),
        is_analytic=lambda a: a > 0,
        course=Course.ROOT,
        fault="It takes the square root of a negative number",
    ),
    "abs": _function(
        "abs",
        lambda a, f: ("sign", a),
        intervals.absolute,
        balls.even(np.abs),
        in_floats=abs,
        branches=Branches(lambda a: a, lambda a: ("*", ONE, a), lambda a: ("*", ("number", -1.0), a)),
        course=Course.KINK,
        in_c="fabs({})",
        in_casadi="fabs",
    ),
    "sign": _function(
        "sign",
        lambda a, f: _zero_unless_it_jumps(("abs", a)),
        intervals.by_ends(np.sign),
        balls.sign,
        in_floats=np.sign,
        branches=Branches(lambda a: a, lambda a: ONE, lambda a: ("number", -1.0)),
        course=Course.JUMP,
    ),
    "min": _extreme("min", np.minimum, min, "least", minus),
    "max": _extreme("max", np.maximum, max, "greatest", plus),
}
OPERATIONS |= FUNCTIONS


def in_one_form(form: Callable[[Operation], Any]) -> dict[str, Any]:
    """All operations, for `Steps` to run."""
    return _Table({kind: form(operation) for kind, operation in OPERATIONS.items()})


IN_ARRAYS, IN_BALLS = in_one_form(lambda each: each.in_arrays), in_one_form(lambda each: each.in_balls)


def derivative(whole: Tree, variable: int) -> Tree:
    @cache
    def of(tree: Tree) -> Tree:
        if is_leaf(tree):
            return ONE if tree == ("state", variable) else ZERO
        return OPERATIONS[tree[0]].derivative(tree, tree[1:], list(map(of, tree[1:])))

    return of(whole)


def courses(trees: Sequence[Tree]) -> set[Course]:
    """Of all the operations in these."""
    return {OPERATIONS[kind].course for kind, _ in Steps(trees).steps if kind not in LEAVES}


def has_a_kink(*trees: Tree) -> bool:
    """Or a jump. Either way, there may be no second derivative."""
    return bool(courses(trees) & {Course.KINK, Course.JUMP})
