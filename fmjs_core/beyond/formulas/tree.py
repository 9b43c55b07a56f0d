"""A formula as a tree of tuples, with its steps and its derivative."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

#: A tree is ("number", value), ("state", index) or (operation, operand, ...). One for several modes may also have
#: ("by mode", values).
Tree = tuple[Any, ...]

ZERO: Tree = ("number", 0.0)
ONE: Tree = ("number", 1.0)


def is_leaf(tree: Tree) -> bool:
    return tree[0] in ("number", "by mode", "state")


def states_in(tree: Tree) -> set[int]:
    if is_leaf(tree):
        return {tree[1]} if tree[0] == "state" else set()
    return set().union(*map(states_in, tree[1:]))


# Trees as a list of steps, in which each shared part is computed once. Floats, intervals and exports all run it.


class Step(NamedTuple):
    kind: str
    operands: tuple[Any, ...]  # the places of earlier steps; or for a leaf, its number or its state


class Steps:
    def __init__(self, trees: Sequence[Tree]) -> None:
        self._places: dict[Step, int] = {}
        #: By identity, since a derivative shares its parts, and is huge when written out. Each tree is kept alive.
        self._seen: dict[int, tuple[Tree, int]] = {}
        self.outputs = [self._place(tree) for tree in trees]
        self.steps = list(self._places)
        del self._places, self._seen

    def __call__(self, leaf: Callable[[str, Any], Any], operations: Mapping[str, Callable[..., Any]]) -> list[Any]:
        """The value of each tree, in whatever arithmetic these functions do."""
        values: list[Any] = []
        for kind, operands in self.steps:
            known = kind in operations
            values.append(operations[kind](*(values[k] for k in operands)) if known else leaf(kind, operands[0]))
        return [values[k] for k in self.outputs]

    def _place(self, tree: Tree) -> int:
        if id(tree) not in self._seen:
            self._seen[id(tree)] = tree, self._new_place(tree)
        return self._seen[id(tree)][1]

    def _new_place(self, tree: Tree) -> int:
        return self._step(tree[0], *(tree[1:] if is_leaf(tree) else map(self._place, tree[1:])))

    def _step(self, kind: str, *operands: Any) -> int:
        return self._places.setdefault(Step(kind, operands), len(self._places))


# The derivative of a formula, as another formula. At a kink, its enclosure holds the slopes of both sides.


TWO: Tree = ("number", 2.0)


def _times(a: Tree, b: Tree) -> Tree:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else ("*", a, b)


def _plus(a: Tree, b: Tree) -> Tree:
    return b if a == ZERO else a if b == ZERO else ("+", a, b)


def _minus(a: Tree, b: Tree) -> Tree:
    return a if b == ZERO else ("-", a, b)


def _over(a: Tree, b: Tree) -> Tree:
    return ZERO if a == ZERO else ("/", a, b)


def _square(a: Tree) -> Tree:
    return ("pow", a, TWO)


#: Of each function, from its argument a and its value f.
_SLOPES: dict[str, Callable[[Tree, Tree], Tree]] = {
    "sin": lambda a, f: ("cos", a),
    "cos": lambda a, f: ("-", ZERO, ("sin", a)),
    "tan": lambda a, f: ("+", ONE, _square(f)),
    "sinh": lambda a, f: ("cosh", a),
    "cosh": lambda a, f: ("sinh", a),
    "tanh": lambda a, f: ("-", ONE, _square(f)),
    "asin": lambda a, f: ("/", ONE, ("sqrt", ("-", ONE, _square(a)))),
    "acos": lambda a, f: ("/", ("number", -1.0), ("sqrt", ("-", ONE, _square(a)))),
    "atan": lambda a, f: ("/", ONE, ("+", ONE, _square(a))),
    "exp": lambda a, f: f,
    "log": lambda a, f: ("/", ONE, a),
    "sqrt": lambda a, f: ("/", ("number", 0.5), f),
    "abs": lambda a, f: ("sign", a),
    "sign": lambda a, f: ZERO,  # away from its jump
}


def derivative(whole: Tree, variable: int) -> Tree:
    @cache
    def of(tree: Tree) -> Tree:
        kind, a, b = tree[0], tree[1], tree[-1]
        if is_leaf(tree):
            return ONE if tree == ("state", variable) else ZERO
        if kind in _SLOPES:
            return _times(_SLOPES[kind](a, tree), of(a))
        if kind in "+-":
            return (_plus if kind == "+" else _minus)(of(a), of(b))
        if kind == "*":
            return _plus(_times(of(a), b), _times(a, of(b)))
        if kind == "/":
            return _over(_minus(of(a), _times(tree, of(b))), b)
        if kind == "pow":
            return _plus(_times(_times(b, _one_lower(a, b)), of(a)), _times(_times(tree, ("log", a)), of(b)))
        if kind == "atan2":
            return _over(_minus(_times(b, of(a)), _times(a, of(b))), ("+", _square(a), _square(b)))
        gap = _times(("sign", ("-", a, b)), _minus(of(a), of(b)))  # min and max are (a + b -+ abs(a - b))/2
        return _over((_plus if kind == "max" else _minus)(_plus(of(a), of(b)), gap), TWO)

    return of(whole)


def _one_lower(base: Tree, exponent: Tree) -> Tree:
    """base^(exponent - 1). The subtraction is done here only where it is exact."""
    if exponent[0] == "number" and 0.5 <= exponent[1] < 2**52:
        return base if exponent == TWO else ("pow", base, ("number", exponent[1] - 1))
    return ("/", ("pow", base, exponent), base)
