"""A formula as a tree of tuples."""

from typing import Any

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
