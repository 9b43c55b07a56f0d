"""The equations with their names resolved: a tree for each state and mode, in the states, inputs and disturbances."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..formulas import syntax
from ..formulas.evaluation import OPERATIONS, Formulas
from ..formulas.syntax import CONSTANTS, Equation, Node, Place
from ..formulas.tree import ZERO, Tree, derivative, states_in
from ..support.checks import real_array, unknown
from .fields import within_limit

MAX_LINES = 500
MAX_SIZE, MAX_DEPTH = 2000, 80  # of an equation's tree, with its intermediates written out
#: These are not continuous, and no sector holds a jump.
JUMPS = {
    "sign": "sign jumps, so no rules can follow it. Write x*abs(x) for sign(x)*x^2, or smooth it, as in tanh(x/0.01).",
    "atan2": "atan2 jumps, so no rules can follow it. Write atan(y/x) where x is positive.",
}


def lines(field: str, given: Any) -> list[str]:
    """A list of texts; or one text, with an entry on each line."""
    if isinstance(given, str):
        given = [line.strip() for line in given.splitlines() if line.strip()]
    given = [] if given is None else given
    if not isinstance(given, list | tuple) or not all(isinstance(line, str) for line in given):
        raise PlantError(f"{field} must be a list of texts, found {repr(given)[:60]}.")
    if len(given) > MAX_LINES:
        raise PlantError(f"{field} has {len(given)} entries, above the limit of {MAX_LINES}.")
    return list(given)


def named(field: str, given: Any) -> dict[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise PlantError(f"{field} must map names to values, found {repr(given)[:60]}.")
    values = {syntax.plain_name(f"A key of {field}", name): value for name, value in given.items()}
    if len(values) < len(given):
        raise PlantError(f"{field} has two names that look alike.")
    return values


class _Resolved(NamedTuple):
    tree: Tree
    size: int = 1
    depth: int = 1


class System:
    """A variable is ("state", index) in a tree. The states come first, then the inputs, then the disturbances."""

    def __init__(
        self, equations: Any, inputs: Any, disturbances: Any, parameters: Any, modes: int, dt: float | None
    ) -> None:
        #: An error for each bracket that looks like a time, and may be a product or a call. It was left out.
        self.misread: list[PlantError] = []
        parsed = [syntax.equation(f"equations[{k}]", text) for k, text in enumerate(lines("equations", equations))]
        self.equations = [each for each in parsed if each.kind != "intermediate"]
        self._intermediates = {each.name: each for each in parsed if each.kind == "intermediate"}
        self.state_names, self.modes, self.dt = [each.name for each in self.equations], modes, dt
        self.input_names, self.disturbance_names = (
            [syntax.plain_name(f"{field}[{k}]", name) for k, name in enumerate(lines(field, given))]
            for field, given in (("inputs", inputs), ("disturbances", disturbances))
        )
        self.names = [*self.state_names, *self.input_names, *self.disturbance_names]
        self.states, self.inputs = len(self.state_names), len(self.input_names)
        given = named("parameters", parameters)
        self._check_names(parsed, list(given))
        self.parameters: dict[str, list[float]] = {}  # one parameter cannot use another; an intermediate can
        self.parameters = {name: self._by_mode(name, value) for name, value in given.items()}

        #: Every part of an equation that is not linear, innermost first, for errors to point at.
        self.nonlinear: dict[Tree, Place] = {}
        resolvers = [_Resolver(self, mode, self.nonlinear) for mode in range(modes)]
        #: [mode][state]: what is zero at rest. That is the rate, or the change over a step.
        self.changes = [
            [self._change(k, each.tree(own.right)) for k, own in enumerate(self.equations)] for each in resolvers
        ]
        #: [mode][state]: the next value. Rates are sampled by Euler's rule.
        self.steps = [
            [self._step(k, each.tree(own.right)) for k, own in enumerate(self.equations)] for each in resolvers
        ]
        for intermediate in self._intermediates.values():  # even one that nothing uses must make sense
            _Resolver(self, 0, {}).tree(Node("name", (), intermediate.place, intermediate.name))

    @property
    def continuous(self) -> bool:
        return any(each.kind == "rate" for each in self.equations)

    @property
    def nonlinear_variables(self) -> set[int]:
        return set().union(*map(states_in, self.nonlinear))

    @cached_property
    def is_pushed(self) -> bool:
        """Whether a disturbance enters an equation."""
        disturbances = range(self.states + self.inputs, len(self.names))
        return any(derivative(tree, k) != ZERO for trees in self.steps for tree in trees for k in disturbances)

    def next_states(self, variables: Array, mode: Array) -> Array:
        """[state, run], from the variables [variable, run] and the modes [run]. NaN where an equation is undefined."""
        following = np.empty((self.states, len(mode)))
        for i in np.unique(mode).tolist():
            following[:, mode == i] = self._formulas[i](variables[:, mode == i])
        return following

    def tree(self, node: Node, mode: int) -> Tree:
        """Of any other expression in these names."""
        return _Resolver(self, mode, {}).tree(node)

    def is_a_time(self, name: str, bracket: str) -> bool:
        """Whether the bracket in x(k) is sure to be that. Where k is a name of the plant, it could be a factor."""
        letter, is_square = bracket[1], bracket[0] == "["
        defined = {*self.names, *self.parameters, *self._intermediates}
        if name not in defined or letter not in defined:
            return name in defined or name not in CONSTANTS
        on_the_left = any(each.time == letter for each in self.equations)
        if name in self.parameters:
            return on_the_left and (is_square or letter not in self.names)
        as_defined = name in self._intermediates and self._intermediates[name].time == letter
        usual = letter in self.parameters and (letter == "t" or not self.continuous)
        return is_square or on_the_left or as_defined or usual

    def constant(self, field: str, value: Any, mode: int) -> float:
        """A number, or an expression in the parameters."""
        if not isinstance(value, str):
            if (number := real_array(field, value)).ndim:
                raise PlantError(f"{field} must be a number, found {repr(value)[:60]}.")
            return float(number)
        if (tree := self.tree(node := syntax.expression(field, value), mode))[0] != "number":
            raise node.place.error("It must be a constant.")
        return float(tree[1])

    @cached_property
    def _formulas(self) -> list[Formulas]:
        return [Formulas(trees) for trees in self.steps]

    def _change(self, k: int, right: Tree) -> Tree:
        return right if self.equations[k].kind == "rate" else ("-", right, ("state", k))

    def _step(self, k: int, right: Tree) -> Tree:
        return ("+", ("state", k), ("*", ("number", self.dt), right)) if self.equations[k].kind == "rate" else right

    def _check_names(self, parsed: list[Equation], parameters: list[str]) -> None:
        if not self.equations:
            raise PlantError("equations has none for a state. Write x' = ... in continuous time, or x+ = ....")
        if not self.inputs:
            raise PlantError('inputs must name at least one input, as in inputs = ["u"].')
        groups = {"inputs": self.input_names, "disturbances": self.disturbance_names, "parameters": parameters}
        within_limit("equations", "states", self.states)
        within_limit("inputs", "inputs", self.inputs)
        within_limit("disturbances", "disturbances", len(self.disturbance_names) or 1)
        seen: dict[str, str] = {}
        for field, name in ((field, name) for field, names in groups.items() for name in names):
            if name in seen:
                raise PlantError(f"{name} is named in {seen[name]}, and again in {field}.")
            seen[name] = field
        for each in parsed:
            if each.name in seen:
                raise each.place.error(f"{each.name} is already defined in {seen[each.name]}.")
            if each.kind == "rate" and self.dt is None:
                raise each.place.error("A differential equation needs dt, the sampling period.")
            seen[each.name] = each.place.field

    def _by_mode(self, name: str, value: Any) -> list[float]:
        field = f"parameters[{name!r}]"
        values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * self.modes
        if len(values) != self.modes:
            hint = " Several modes need P or rates." * (self.modes == 1)
            raise PlantError(f"{field} has {len(values)} values, but the plant has {self.modes} mode(s).{hint}")
        return [self.constant(field, each, 0) for each in values]


class _Resolver:
    """From a parsed expression to a tree for one mode. Its constant parts are worked out in floating point."""

    def __init__(self, system: System, mode: int, nonlinear: dict[Tree, Place]) -> None:
        self._system, self._mode, self._nonlinear = system, mode, nonlinear
        self._known: dict[str, _Resolved] = {}
        self._open: list[str] = []

    def tree(self, node: Node) -> Tree:
        try:
            return self._resolved(node).tree
        except RecursionError:
            raise self._too_large(node) from None

    def _resolved(self, node: Node) -> _Resolved:
        if node.kind == "name":
            return self._named(node)
        if node.kind == "number":
            return self._number(float(node.value), node)
        parts = [self._resolved(operand) for operand in node.operands]
        tree, constant = (node.kind, *(part.tree for part in parts)), [part.tree[0] == "number" for part in parts]
        if all(constant):
            with np.errstate(all="ignore"):
                return self._number(OPERATIONS[node.kind](*(np.float64(part.tree[1]) for part in parts)), node)
        if node.kind in JUMPS:
            raise node.place.error(JUMPS[node.kind])
        if node.kind == "/" and parts[1].tree == ("number", 0):
            raise node.place.error(f"It divides by zero{self._where()}.")
        size, depth = 1 + sum(part.size for part in parts), 1 + max(part.depth for part in parts)
        if size > MAX_SIZE or depth > MAX_DEPTH:
            raise self._too_large(node)
        if not (node.kind in "+-" or (node.kind == "*" and any(constant)) or (node.kind == "/" and constant[1])):
            self._nonlinear.setdefault(tree, node.place)
        return _Resolved(tree, size, depth)

    def _named(self, node: Node) -> _Resolved:
        system, name = self._system, node.value
        if node.time and not system.is_a_time(name, node.time):
            system.misread.append(syntax.no_function(name, node.place))
        if name in system.names:
            return _Resolved(("state", system.names.index(name)))
        if name in system.parameters:
            return _Resolved(("number", system.parameters[name][self._mode]))
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise node.place.error(f"{name} is defined by itself: {circle}. For a state, write {name}' or {name}+.")
        if name in system._intermediates:
            if name not in self._known:
                self._open.append(name)
                self._known[name] = self._resolved(system._intermediates[name].right)
                self._open.pop()
            return self._known[name]
        if name in CONSTANTS:
            return _Resolved(("number", CONSTANTS[name]))
        known = [*system.names, *system.parameters, *system._intermediates, "pi"]
        raise node.place.error(f"{unknown('name', name, known)} If it is a state, it needs an equation of its own.")

    def _number(self, value: float, node: Node) -> _Resolved:
        if not math.isfinite(value):
            raise node.place.error(f"It is undefined or too large{self._where()}.")
        return _Resolved(("number", float(value)))

    def _where(self) -> str:
        return f" in mode {self._mode} (counted from 0)" * (self._system.modes > 1)

    @staticmethod
    def _too_large(node: Node) -> PlantError:
        return node.place.error(f"Written out, it passes the limit of {MAX_SIZE} parts or {MAX_DEPTH} levels.")
