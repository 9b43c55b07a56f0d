"""Memberships and terms, which are formulas in the states x1, x2, ..."""

import math
from functools import lru_cache

from fmjs_core.arrays import Array

from ..support.checks import unknown
from . import syntax
from .evaluation import Formulas
from .syntax import ARE_ERRORS, CONSTANTS, Doubts, Node
from .tree import Tree

MAX_DEPTH, MAX_NESTING = 100, 110  # of its tree, and of its brackets


class Expression:
    """A function of the state, such as ``"sin(x1)/x1"``."""

    def __init__(self, text: str, states: int, field: str = "expression", doubts: Doubts = ARE_ERRORS) -> None:
        self.text, self.tree = text, _parsed(text, states, field, doubts)

    def __call__(self, x: Array) -> Array:
        """The values at states [state, point]: the limit at a removable singularity, NaN at any other."""
        return Formulas([self.tree])(x)[0]


@lru_cache(maxsize=512)  # each copy of a plant reads its memberships again
def _parsed(text: str, states: int, field: str, doubts: Doubts) -> Tree:
    """Unlike that of an equation, its constant parts are left as they are written."""
    leaves: dict[str, Tree] = {f"x{k + 1}": ("state", k) for k in range(states)}
    leaves |= {name: ("number", value) for name, value in CONSTANTS.items()}

    def tree(node: Node, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise node.place.error(f"It is nested deeper than the limit of {MAX_DEPTH}.")
        if node.kind == "number":
            if not math.isfinite(value := float(node.value)):
                raise node.place.error("It is too large.")
            return ("number", value)
        if node.kind != "name":
            return (node.kind, *(tree(operand, depth + 1) for operand in node.operands))
        if node.value not in leaves:
            raise node.place.error(str(unknown("name", node.value, leaves)))
        if node.indexed and node.place.text[node.place.end - 1] == "]":
            raise node.place.error("The states count from x1 here, so an index in square brackets could mean two.")
        if node.time and node.value in CONSTANTS:
            raise syntax.no_function(node.value, node.place)
        return leaves[node.value]

    return tree(syntax.expression(field, text, doubts, MAX_NESTING), 0)
