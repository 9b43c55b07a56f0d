"""Formulas in floating point, right at a removable singularity and near it.

Near such a point the digits cancel: (exp(x) - 1)/x is 0 at x = 1e-17. So each operation also estimates its rounding
error. Where a result is unreliable, it is interpolated from the nearest states on both sides at which it is reliable.
The exported C code repeats these steps.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, total

from .balls import ROUNDING
from .operations import OPERATIONS, Course
from .tree import ONE, ZERO, Step, Steps, Tree, is_leaf, states_in

# Quotients of sums of exponentials, such as normalised Gaussians.
#
# Away from their centres, narrow Gaussians all underflow, and the quotient as it is written is 0/0. Only the
# differences of the exponents matter, so the floats and the intervals both work with those. The rewriting here is
# exact.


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


# The evaluation itself.


UNDERFLOW = 5e-324  # the absolute error of one operation
DOUBTFUL, RELIABLE = 1e-10, 1e-11  # errors, relative to 1 + |value|
FIRST_STEP, GROWTH, STEPS = 1e-9, 3.0, 32  # of the search for reliable states
SMOOTH = 1e-6  # samples that are rougher than this lie around a pole or a jump
AGREEING = 4.0  # errors by which an interpolation may differ from the plain value; further off, it missed a narrow bump
#: Weights on the samples at 1 to 4 steps. On the two sides' mean: the interpolated value, and how much it owes to the
#: outermost pair. On half their difference: a combination that vanishes for a smooth function.
CENTRE, EVEN_REST, ODD_REST = (
    [8 / 5, -4 / 5, 8 / 35, -1 / 35],
    [1 / 10, -1 / 5, 9 / 70, -1 / 35],
    [0.4, -0.4, 6 / 35, -1 / 35],
)


class _WithoutUnderflow(Steps):
    """Both sides of a quotient of exponentials are divided by the largest one below the line."""

    def _new_place(self, tree: Tree) -> int:
        if (quotient := exponential_quotient(tree)) is None:
            return super()._new_place(tree)
        largest = reduce(partial(self._step, "max"), [self._place(term.exponent) for term in quotient[1]])
        sides = [reduce(partial(self._step, "+"), [self._shifted(term, largest) for term in side]) for side in quotient]
        return self._step("/", *sides)

    def _shifted(self, term: Term, shift: int) -> int:
        value = self._step("exp", self._step("-", self._place(term.exponent), shift))
        return value if term.factor == ONE else self._step("*", self._place(term.factor), value)


class _InFloats:
    """The value and the error of every step at one state, in plain floats. Constant steps are done once."""

    def __init__(self, steps: list[Step]) -> None:
        self.values = [operands[0] if kind == "number" else 0.0 for kind, operands in steps]
        self.errors = [0.0] * len(steps)
        self.states = [(k, operands[0]) for k, (kind, operands) in enumerate(steps) if kind == "state"]
        self.operations: list[tuple[Any, ...]] = []
        constant = {k for k, (kind, _) in enumerate(steps) if kind == "number"}
        for k, (kind, operands) in enumerate(steps):
            if kind not in ("number", "state"):
                self.operations.append((k, OPERATIONS[kind].in_floats, *operands, None)[:4])
                if constant.issuperset(operands):
                    with suppress(ArithmeticError, ValueError):
                        self._carry_out(self.operations[-1:], self.values, self.errors)
                        constant.add(self.operations.pop()[0])

    def __call__(self, x: list[float]) -> tuple[list[float], list[float]]:
        values, errors = self.values.copy(), self.errors.copy()
        for k, state in self.states:
            values[k] = x[state]
        self._carry_out(self.operations, values, errors)
        return values, errors

    @staticmethod
    def _carry_out(operations: list[tuple[Any, ...]], values: list[float], errors: list[float]) -> None:
        for k, function, first, second in operations:
            a, a_error = values[first], errors[first]
            if second is None:
                value = function(a)
                inherited = a_error and abs(function(a + a_error) - value)
            else:
                b, b_error = values[second], errors[second]
                value = function(a, b)
                inherited = a_error and abs(function(a + a_error, b) - value)
                inherited += b_error and abs(function(a, b + b_error) - value)
            values[k], errors[k] = value, ROUNDING * abs(value) + UNDERFLOW + inherited


class Formulas:
    """Several trees as one list of steps, in which each shared part is computed once.

    `units` has the usual size of each state. An interpolation moves all states at once, in proportion to these.
    """

    def __init__(self, trees: Sequence[Tree], units: Sequence[float] = ()) -> None:
        self._units = list(units)
        parts: dict[Tree, int] = {}
        if any(map(_has_kink, trees)):
            trees = [_set_apart(tree, parts) for tree in trees]
        #: No interpolation can cross a kink, so singular parts under one come first, as the states -1, -2, ...
        self.inner: Formulas | None = Formulas(list(reversed(parts)), units) if parts else None
        listed = _WithoutUnderflow(trees)
        self.steps, self.outputs = listed.steps, listed.outputs
        self._in_floats = _InFloats(self.steps)
        #: The states that can bring a formula to a singularity.
        self.singular = sorted(set().union(*map(_singular_states, trees)))

    def __call__(self, x: Array) -> Array:
        """[formula, point] at states [state, point]; NaN at a singularity that is not removable."""
        if self.inner is not None:
            x = np.vstack([x, self.inner(x)])
        with np.errstate(all="ignore"):
            values, errors = self._estimated(x)
            doubtful = ~(errors <= DOUBTFUL)
            (points,) = np.nonzero(doubtful.any(axis=0) & np.isfinite(x).all(axis=0))
            if self.singular and len(points):
                centre, roughness = self._interpolated(x[:, points])
                better = doubtful[:, points] & (roughness <= np.fmin(SMOOTH, errors[:, points]))
                plain = values[:, points]
                better &= ~(np.abs(centre - plain) > AGREEING * errors[:, points] * (1 + np.abs(plain)))
                values[:, points] = np.where(better, centre, plain)
        return np.where(np.isfinite(values), values, np.nan)

    def at(self, x: list[float]) -> list[float]:
        """The values at one state. This is many times quicker than a call, to which it leaves all that is in doubt."""
        x = x if self.inner is None else x + self.inner.at(x)
        try:
            values, errors = self._in_floats(x)
            if all(errors[k] / (1 + abs(values[k])) <= DOUBTFUL for k in self.outputs):
                return [values[k] for k in self.outputs]
        except (ArithmeticError, ValueError):
            pass
        states = x if self.inner is None else x[: -len(self.inner.outputs)]
        return list(self(np.array(states)[:, None])[:, 0].tolist())

    def units(self, inputs: int) -> Array:
        """Of the states, and then of the inner formulas."""
        return np.r_[self._units, np.ones(inputs - len(self._units))]

    def _estimated(self, x: Array) -> tuple[Array, Array]:
        """The plain values, and their errors relative to 1 + |value|."""
        values: list[Any] = []
        errors: list[Any] = []  # None where the value is exact, or no singularity could magnify its error
        for kind, operands in self.steps:
            if kind in ("number", "state"):
                values.append(np.float64(operands[0]) if kind == "number" else x[operands[0]])
                errors.append(None)
                continue
            function, given = OPERATIONS[kind].in_arrays, [values[k] for k in operands]
            values.append(value := function(*given))
            error = ROUNDING * abs(value) + UNDERFLOW if self.singular else None
            for place, k in enumerate(operands):
                if errors[k] is not None:  # what the operand's error does to the result
                    moved = function(*given[:place], given[place] + errors[k], *given[place + 1 :])
                    error = error + np.fmax(abs(moved - value), 0)
            errors.append(error)
        result, doubt = np.zeros((2, len(self.outputs), x.shape[1]))
        for row, k in enumerate(self.outputs):
            result[row], doubt[row] = values[k], 0 if errors[k] is None else errors[k]
        return result, doubt / (1 + np.abs(result))

    def _interpolated(self, x: Array) -> tuple[Array, Array]:
        """The values by interpolation across x, and the roughness of the samples that they come from."""
        step, units = np.zeros_like(x), self.units(len(x))
        for k in np.array(self.singular) % len(x):
            # Square roots of distinct numbers keep the step off singular sets such as x1 = x2.
            step[k] = FIRST_STEP * math.sqrt(k + 2) * np.maximum(np.abs(x[k]), units[k])
        near = np.arange(x.shape[1])
        for _ in range(STEPS):
            sides = np.hstack([x[:, near] + step[:, near], x[:, near] - step[:, near]])
            near = near[~(self._estimated(sides)[1] <= RELIABLE).all(axis=0).reshape(2, -1).all(axis=0)]
            if not len(near):
                break
            step[:, near] *= GROWTH
        step[:, near] = np.nan
        above, below = (np.array([self._estimated(x + side * k * step)[0] for k in (1, 2, 3, 4)]) for side in (1, -1))
        centre, even, odd = (
            total(np.array(weights)[:, None, None] * samples / 2)
            for weights, samples in ((CENTRE, above + below), (EVEN_REST, above + below), (ODD_REST, above - below))
        )
        return centre, (np.abs(even) + np.abs(odd)) / (1 + np.abs(centre))


def _has_kink(tree: Tree) -> bool:
    """Outside any singular quotient, which has to be taken whole."""
    kind, *operands = tree
    if kind in ("number", "state") or (kind == "/" and states_in(operands[1])):
        return False
    root = kind == "pow" and operands[1][0] == "number" and not operands[1][1].is_integer()
    kink = root or OPERATIONS[kind].course is not Course.SMOOTH
    return (kink and bool(states_in(tree))) or any(map(_has_kink, operands))


def _set_apart(tree: Tree, parts: dict[Tree, int]) -> Tree:
    """The tree with a state in place of each largest singular part that has no kink."""
    if _has_kink(tree):
        return (tree[0], *(_set_apart(operand, parts) for operand in tree[1:]))
    return ("state", parts.setdefault(tree, -1 - len(parts))) if _singular_states(tree) else tree


def _singular_states(tree: Tree) -> set[int]:
    kind, *operands = tree
    if kind in ("number", "state"):
        return set()
    harmless_power = kind == "pow" and operands[1][0] == "number" and operands[1][1] >= 0
    inner = set().union(*map(_singular_states, operands))
    if kind == "/":
        return inner | states_in(operands[1])
    return inner | states_in(operands[0]) if OPERATIONS[kind].has_poles and not harmless_power else inner
