"""Names such as x_dot, which may be the rate of a state, or an intermediate such as a mass flow."""

import re
from typing import NamedTuple

from fmjs_core.errors import warn

from ...formulas.syntax import CONSTANTS, Doubts, Equation, Node, names_in

_DOTTED = re.compile(r"(.+?)_(d{1,3})ot")  # x_dot, x_ddot


class Dotted(NamedTuple):
    """An equation whose left side has such a name, of a base that nothing else defines."""

    equation: Equation
    base: str
    order: int

    def names(self) -> list[str]:
        """The base, and then each of its derivatives up to this one."""
        return [self.base, *(f"{self.base}_{'d' * order}ot" for order in range(1, self.order + 1))]


def with_dots_as_primes(
    parsed: list[Equation], defined: set[str], mentioned: set[str], doubts: Doubts
) -> list[Equation]:
    """x_dot = ... defines an intermediate, unless the plant makes sense only if it is the rate of x.

    `defined` has the inputs, disturbances and parameters, and `mentioned` the names in the bounds and the target.
    """
    sides = [node for each in parsed for node in (each.left, each.right) if node is not None]
    used = mentioned | {name.value for side in sides for name in names_in(side)}
    known = defined | {name.rstrip("'") for name in used if name.endswith("'")} | {each.name for each in parsed}
    dotted = {
        each.name: Dotted(each, found[1], len(found[2]))
        for each in parsed
        if each.kind == "intermediate" and (found := _DOTTED.fullmatch(each.name)) and found[1] not in known
    }
    has_states = any(each.kind != "intermediate" for each in parsed)
    rates = _rates(dotted, used, used - known, has_states)
    if not doubts.are_errors:
        rates = _as_saved(dotted, rates, used, has_states, doubts)
    for name in dotted.keys() - rates - used:
        warn(f"{name} is read as an intermediate, and nothing uses it. For the rate of a state, write a prime.")
    for power in (power for side in sides for power in _exponentials(side) if f"{power.value}_dot" in rates):
        doubts.add(power.place.error(f"{power.value} is a state here. For the exponential function, write exp(...)."))
    return _primed(parsed, [dotted[name] for name in rates], defined)


def _rates(dotted: dict[str, Dotted], used: set[str], undefined: set[str], has_states: bool) -> set[str]:
    """Those whose base or a lower derivative is used without a definition. Among such rates, so is an unused one."""
    bases = {each.base for each in dotted.values() if undefined.intersection(each.names()[:-1])}
    if bases or not has_states:
        bases |= {each.base for name, each in dotted.items() if name not in used}
    if not (bases or has_states):  # a plant needs a state
        return set(dotted)
    return {name for name, each in dotted.items() if each.base in bases}


def _as_saved(dotted: dict[str, Dotted], rates: set[str], used: set[str], has_states: bool, doubts: Doubts) -> set[str]:
    """Up to version 4 of the format, all were rates or none was."""
    are_rates = not has_states or any(each.base in used - CONSTANTS.keys() for each in dotted.values())
    for name, each in dotted.items():
        if (name in rates) != are_rates:
            was, means = "an intermediate", f"the rate of {each.base}"
            if are_rates:
                was, means = means, was
            doubts.add(each.equation.place.error(f"{name} was read as {was}, but it is {means}."))
    return set(dotted) if are_rates else set()


def _exponentials(side: Node) -> list[Node]:
    """Each e that is raised to more than a plain number."""
    found, waiting = [], [side]
    while waiting:
        node = waiting.pop()
        if node.kind == "pow" and node.operands[0].value == "e" and any(names_in(node.operands[1])):
            found.append(node.operands[0])
        waiting += node.operands
    return found


def _primed(parsed: list[Equation], rates: list[Dotted], defined: set[str]) -> list[Equation]:
    primed = {name: each.base + "'" * order for each in rates for order, name in enumerate(each.names()) if order}

    def renamed(node: Node) -> Node:
        if node.kind == "name":
            return node._replace(value=primed.get(node.value, node.value)) if node.value not in defined else node
        return node._replace(operands=tuple(map(renamed, node.operands)))

    def rewritten(each: Equation) -> Equation:
        each = each._replace(right=renamed(each.right), left=each.left and renamed(each.left))
        if each.kind != "intermediate" or each.name not in primed:
            return each
        return each._replace(name="", kind="implicit", left=Node("name", (), each.place, primed[each.name]))

    return list(map(rewritten, parsed)) if rates else parsed
