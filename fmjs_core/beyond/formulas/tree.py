"""A formula as a tree of tuples, with its steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

#: A tree is ("number", value), ("state", index) or (operation, operand, ...). One for several modes may also have
#: ("by mode", values).
Tree = tuple[Any, ...]

ZERO: Tree = ("number", 0.0)
ONE: Tree = ("number", 1.0)
TWO: Tree = ("number", 2.0)
LEAVES = ("number", "by mode", "state")


def is_leaf(tree: Tree) -> bool:
    return tree[0] in LEAVES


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
            if kind in LEAVES:
                values.append(leaf(kind, operands[0]))
            else:
                values.append(operations[kind](*(values[k] for k in operands)))
        return [values[k] for k in self.outputs]

    def _place(self, tree: Tree) -> int:
        if id(tree) not in self._seen:
            self._seen[id(tree)] = tree, self._new_place(tree)
        return self._seen[id(tree)][1]

    def _new_place(self, tree: Tree) -> int:
        return self._step(tree[0], *(tree[1:] if is_leaf(tree) else map(self._place, tree[1:])))

    def _step(self, kind: str, *operands: Any) -> int:
        return self._places.setdefault(Step(kind, operands), len(self._places))


# Arithmetic on trees, which leaves out what is plainly 0 or 1.


def times(a: Tree, b: Tree) -> Tree:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else ("*", a, b)


def plus(a: Tree, b: Tree) -> Tree:
    return b if a == ZERO else a if b == ZERO else ("+", a, b)


def minus(a: Tree, b: Tree) -> Tree:
    return a if b == ZERO else ("-", a, b)


def over(a: Tree, b: Tree) -> Tree:
    return ZERO if a == ZERO else ("/", a, b)


def square(a: Tree) -> Tree:
    return ("pow", a, TWO)
