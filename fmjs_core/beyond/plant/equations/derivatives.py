"""From the equations as they were written to one for the rate or the next value of each state.

A higher derivative becomes a chain of states x, x', and so on. Equations that are linear in their highest derivatives
are solved for them by Cramer's rule. That needs no pivots, so it fails only where their matrix is singular.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from ...formulas.syntax import Equation, Node, Place, joined, names_in

MOST_COUPLED = 6  # equations that are solved together
#: The value of a quotient's node whose divisor is the determinant of such equations.
BY_A_DETERMINANT = "determinant"
_CONSTANT = ""  # the key of the part of a `Linear` that has no derivative

#: Each derivative's factor, and the rest. What is missing is zero.
Linear = dict[str, Node]


class Explicit(NamedTuple):
    equations: list[Equation]  # none of them is implicit, and a highest derivative is an intermediate
    matrices: list[list[list[Node | None]]]  # of the equations that were solved together


def made_explicit(parsed: list[Equation]) -> Explicit:
    """The states are in the order in which their highest derivatives first appear on a left side."""
    first_seen = _highest_derivatives(parsed)
    intermediates = {each.name: each.right for each in parsed if each.kind == "intermediate"}
    split = _Splitter(set(first_seen), intermediates)
    solved: dict[str, Equation] = {}
    coupled: list[tuple[Equation, Linear]] = []
    for each in (each for each in parsed if each.kind in ("rate", "implicit")):
        left = each.left or Node("name", (), each.place, each.name + "'")
        if left.kind == "name" and left.value in first_seen.keys() - solved.keys() and not split.has_any(each.right):
            solved[left.value] = each
        else:
            coupled.append((each, split(joined("-", left, each.right))))
    matrices = []
    for group, unknowns in _groups(coupled, solved, first_seen):
        matrices.append(matrix := [[row.get(name) for name in unknowns] for _, row in group])
        rates = _by_cramers_rule(matrix, [row.get(_CONSTANT) for _, row in group], group[0][0].place)
        solved |= {name: each._replace(right=rate) for name, (each, _), rate in zip(unknowns, group, rates)}

    equations = []
    for k, each in enumerate(parsed):
        if each.kind in ("next", "intermediate"):
            equations.append(each)
        for name in (name for name, (line, _) in first_seen.items() if line == k):
            own = solved[name]._replace(left=None, kind="rate")
            lower = [name[:end] for end in range(len(name.rstrip("'")), len(name))]
            equations += [own._replace(name=x, right=Node("name", (), own.place, x + "'")) for x in lower[:-1]]
            equations += [own._replace(name=lower[-1]), own._replace(name=name, kind="intermediate")]
    return Explicit(equations, matrices)


def _highest_derivatives(parsed: list[Equation]) -> dict[str, tuple[int, Place]]:
    """With the line and the place where each first appears. One that is only on right sides comes after the others."""
    found: list[tuple[int, Node]] = []
    for k, each in enumerate(parsed):
        lefts = [Node("name", (), each.place, each.name + "'")] if each.kind == "rate" else []
        found += [(k, name) for name in (names_in(each.left) if each.left else lefts) if name.value.endswith("'")]
    for k, each in enumerate(parsed):
        found += [(k, name) for name in names_in(each.right) if name.value.endswith("'")]
    names = {name.value for _, name in found}
    highest: dict[str, tuple[int, Place]] = {}
    for k, name in found:
        if not any(other.startswith(name.value + "'") for other in names):
            highest.setdefault(name.value, (k, name.place))
    return highest


class _Splitter:
    """Writes an expression as a sum of the highest derivatives, each times a factor that has none of them."""

    def __init__(self, unknowns: set[str], intermediates: dict[str, Node]) -> None:
        self._unknowns, self._intermediates = unknowns, intermediates
        self._with_any = set(unknowns)  # and the intermediates that hold one
        while more := {name for name, node in intermediates.items() if self.has_any(node)} - self._with_any:
            self._with_any |= more
        self._known: dict[str, Linear | None] = {}

    def has_any(self, node: Node) -> bool:
        return any(name.value in self._with_any for name in names_in(node))

    def __call__(self, node: Node) -> Linear:
        if not self.has_any(node):
            return {_CONSTANT: node}
        if node.kind == "name":
            return {node.value: _number(1, node.place)} if node.value in self._unknowns else self._through(node)
        first, last = node.operands[0], node.operands[-1]
        if node.kind in ("+", "-"):
            left, right = self(first), self(last)
            return {key: _sum(node.kind, left.get(key), right.get(key)) for key in left | right}
        if node.kind in ("*", "/") and not self.has_any(last):
            return {key: _product(node.kind, part, last) for key, part in self(first).items()}
        if node.kind == "*" and not self.has_any(first):
            return {key: _product("*", first, part) for key, part in self(last).items()}
        raise node.place.error("It is not linear in the highest derivatives, so it cannot be solved for them.")

    def _through(self, name: Node) -> Linear:
        if name.value not in self._known:
            self._known[name.value] = None
            self._known[name.value] = self(self._intermediates[name.value])
        if (found := self._known[name.value]) is None:
            raise name.place.error(f"{name.value} is defined by itself.")
        return found


def _groups(
    coupled: list[tuple[Equation, Linear]], solved: dict[str, Equation], highest: dict[str, tuple[int, Place]]
) -> Iterator[tuple[list[tuple[Equation, Linear]], list[str]]]:
    """Equations that share derivatives, and those derivatives. One that is solved already is a known term."""
    waiting = []
    for each, row in coupled:
        row = dict(row)
        known = [name for name in row if name in solved]
        for name in known:
            row[_CONSTANT] = _sum("+", row.get(_CONSTANT), _product("*", row.pop(name), solved[name].right))
        if not row.keys() - {_CONSTANT}:
            twice = f"{known[0][:-1]} is already defined in {solved[known[0]].place.field}." if known else ""
            raise each.place.error(twice or "It has no highest derivative to solve for. A state has one equation.")
        waiting.append((each, row))
    for name, (_, place) in highest.items():
        if name not in solved and not any(name in row for _, row in waiting):
            raise place.error(f"No equation gives {name}.")
    while waiting:
        names, group = waiting[0][1].keys() - {_CONSTANT}, list[tuple[Equation, Linear]]()
        while len(linked := [pair for pair in waiting if names & pair[1].keys()]) > len(group):
            group, names = linked, {name for _, row in linked for name in row} - {_CONSTANT}
        unknowns, place = [name for name in highest if name in names], group[-1][0].place
        if len(group) != len(unknowns):
            raise place.error(f"There are {len(group)} equation(s) for {', '.join(unknowns)}. Each needs one.")
        if len(group) > MOST_COUPLED:
            raise place.error(f"{len(group)} equations must be solved together, above the limit of {MOST_COUPLED}.")
        waiting = [pair for pair in waiting if not names & pair[1].keys()]
        yield group, unknowns


def _by_cramers_rule(matrix: list[list[Node | None]], rest: list[Node | None], place: Place) -> list[Node]:
    """The solution of matrix times unknowns + rest = 0."""
    size, table = len(matrix), [[*row, None if own is None else _negative(own)] for row, own in zip(matrix, rest)]

    @cache
    def minor(columns: tuple[int, ...]) -> Node | None:
        """Of the last rows, along the first of them."""
        if not columns:
            return _number(1, place)
        total = None
        for k, column in enumerate(columns):
            entry, others = table[size - len(columns)][column], minor(columns[:k] + columns[k + 1 :])
            if entry is not None and others is not None:
                total = _sum("+-"[k % 2], total, _product("*", entry, others))
        return total

    zero, columns = _number(0, place), tuple(range(size))
    tops = (minor((*columns[:k], size, *columns[k + 1 :])) for k in columns)
    return [Node("/", (top or zero, minor(columns) or zero), place, BY_A_DETERMINANT) for top in tops]


def _number(value: int, place: Place) -> Node:
    return Node("number", (), place, str(value))


def _is(node: Node, value: int) -> bool:
    return node.kind == "number" and node.value == str(value)


def _negative(node: Node) -> Node:
    if node.kind == "-" and _is(node.operands[0], 0):
        return node.operands[1]
    return Node("-", node.operands[::-1] if node.kind == "-" else (_number(0, node.place), node), node.place)


def _sum(kind: str, left: Node | None, right: Node | None) -> Node:
    """One of the two is there."""
    if right is None or _is(right, 0):
        return left or right  # type: ignore[return-value]
    if left is None or _is(left, 0):
        return right if kind == "+" else _negative(right)
    return Node(kind, (left, right), left.place)


def _product(kind: str, left: Node, right: Node) -> Node:
    if _is(right, 1) or (_is(left, 1) and kind == "*"):
        return left if _is(right, 1) else right
    return Node(kind, (left, right), right.place if _is(left, 1) else left.place)
