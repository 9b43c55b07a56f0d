"""Trees as a list of steps, in which each shared part is computed once. Floats, intervals and exports all run it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .tree import Tree, is_leaf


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
