"""The equations with their names resolved: a tree for each state and mode, in the states, inputs and disturbances."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas import syntax
from ...formulas.evaluation import Formulas
from ...formulas.listed import lines, named
from ...formulas.operations import OPERATIONS, Course, derivative
from ...formulas.syntax import ARE_ERRORS, CONSTANTS, Doubts, Equation, Node, Place
from ...formulas.tree import ZERO, Tree, states_in
from ...support.checks import real_array, unknown
from ..fields import within_limit
from .derivatives import BY_A_DETERMINANT, made_explicit
from .dots import with_dots_as_primes

MAX_SIZE, MAX_DEPTH = 2000, 80  # of an equation's tree, with its intermediates written out
#: These are not continuous, and no sector holds a jump.
JUMPS = {
    "sign": "sign jumps, so no rules can follow it, unless the bounds keep its argument to one side of 0. Write "
    "x*abs(x) for sign(x)*x^2, or smooth it, as in tanh(x/0.01).",
    "atan2": "atan2(y, x) jumps, so no rules can follow it, unless the bounds keep x above 0, or y to one side of 0.",
}
SINGULAR = "The equations cannot be solved for their highest derivatives, since the matrix of those is singular"


class _Resolved(NamedTuple):
    tree: Tree
    size: int = 1
    depth: int = 1


class System:
    """A variable is ("state", index) in a tree. The states come first, then the inputs, then the disturbances."""

    def __init__(
        self,
        equations: Any,
        inputs: Any,
        disturbances: Any,
        parameters: Any,
        modes: int,
        dt: float | None,
        mentioned: str = "",
        doubts: Doubts = ARE_ERRORS,
    ) -> None:
        """`mentioned` is the text of the bounds and the target. Call `settle_jumps` once the bounds are known."""
        self.doubts, texts = doubts, lines("equations", equations)
        parsed = [syntax.equation(f"equations[{k}]", text, doubts) for k, text in enumerate(texts)]
        self.input_names, self.disturbance_names = (
            [_without_primes(f"{field}[{k}]", name) for k, name in enumerate(lines(field, given))]
            for field, given in (("inputs", inputs), ("disturbances", disturbances))
        )
        given = {
            _without_primes("A key of parameters", name): value
            for name, value in named("parameters", parameters).items()
        }
        try:
            defined = {*self.input_names, *self.disturbance_names, *given}
            parsed, self._matrices = made_explicit(
                with_dots_as_primes(parsed, defined, set(re.findall(r"\w+", mentioned)), doubts)
            )
        except RecursionError:
            raise PlantError(f"equations: written out, they pass the limit of {MAX_SIZE} parts.") from None
        self.equations = [each for each in parsed if each.kind != "intermediate"]
        self._intermediates = {each.name: each for each in parsed if each.kind == "intermediate"}
        self.state_names, self.modes, self.dt = [each.name for each in self.equations], modes, dt
        self.names = [*self.state_names, *self.input_names, *self.disturbance_names]
        self.states, self.inputs = len(self.state_names), len(self.input_names)
        self._check_names(parsed, list(given))
        #: The sign of a tree within the bounds: 1, -1, or 0 if it may change. Until it is set, a jump stays as it is.
        self._sign_of: Callable[[Tree], int] | None = None
        self._stated = {name: self._by_mode(name, value) for name, value in given.items()}
        self.parameters = {name: [self._parameter(name, mode) for mode in range(modes)] for name in self._stated}
        self._resolve()

    def settle_jumps(self, sign_of: Callable[[Tree], int]) -> None:
        """sign and atan2 are smooth where an argument keeps one sign, and become what they are there."""
        self._sign_of = sign_of
        if any(OPERATIONS[tree[0]].course is Course.JUMP for tree in self.nonlinear):
            self._resolve()
            if any(len(set(map(_shape, own))) > 1 for own in zip(*self.changes)):
                raise PlantError("equations: the arguments of atan2 must keep the same signs in every mode.")

    def _resolve(self) -> None:
        #: Every part of an equation that is not linear, innermost first, for errors to point at.
        self.nonlinear: dict[Tree, Place] = {}
        #: Those that are quotients by the determinant of equations that were solved for their derivatives.
        self.solved: set[Tree] = set()
        resolvers = [_Resolver(self, mode, self.nonlinear) for mode in range(self.modes)]
        for each, matrix in product(resolvers, self._matrices):
            each.check_regular(matrix)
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
        for name in (name for name in syntax.names_in(node) if name.value.endswith("'")):
            if name.value not in self.names:
                raise name.place.error(f"{name.value} is no state. Only the equations may hold a highest derivative.")
        return _Resolver(self, mode, {}).tree(node)

    def is_a_time(self, name: str, bracket: str) -> bool:
        """Whether the bracket in x(k) is sure to be that. Where k is a name of the plant, it could be a factor."""
        letter, is_square = bracket[1], bracket[0] == "["
        defined = {*self.names, *self._stated, *self._intermediates}
        if name not in defined or letter not in defined:
            return name in defined or name not in CONSTANTS
        on_the_left = any(each.time == letter for each in self.equations)
        if name in self._stated:
            return on_the_left and (is_square or letter not in self.names)
        as_defined = name in self._intermediates and self._intermediates[name].time == letter
        usual = letter in self._stated and (letter == "t" or not self.continuous)
        return is_square or on_the_left or as_defined or usual

    def constant(self, field: str, value: Any, mode: int) -> float:
        """A number, or an expression in the parameters."""
        if not isinstance(value, str):
            if (number := real_array(field, value)).ndim:
                raise PlantError(f"{field} must be a number, found {repr(value)[:60]}.")
            return float(number)
        if (tree := self.tree(node := syntax.constant(field, value, self.doubts), mode))[0] != "number":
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

    def _by_mode(self, name: str, value: Any) -> list[float | Node]:
        field = f"parameters[{name!r}]"
        values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value] * self.modes
        if len(values) != self.modes:
            hint = " Several modes need P or rates." if self.modes == 1 else ""
            raise PlantError(f"{field} has {len(values)} values, but the plant has {self.modes} mode(s).{hint}")
        return [
            syntax.constant(field, each, self.doubts) if isinstance(each, str) else self.constant(field, each, 0)
            for each in values
        ]

    def _parameter(self, name: str, mode: int) -> float:
        if not isinstance(value := self._stated[name][mode], Node):
            return value
        if (tree := _Resolver(self, mode, {}).tree(value))[0] != "number":
            raise value.place.error("It must be a constant.")
        return float(tree[1])


def _shape(tree: Tree) -> Any:
    """The tree without its numbers."""
    return "number" if tree[0] == "number" else tree if tree[0] == "state" else (tree[0], *map(_shape, tree[1:]))


class _Resolver:
    """From a parsed expression to a tree for one mode. Its constant parts are worked out in floating point."""

    def __init__(self, system: System, mode: int, nonlinear: dict[Tree, Place]) -> None:
        self._system, self._mode, self._nonlinear = system, mode, nonlinear
        self._known: dict[str, _Resolved] = {}
        self._open: list[str] = []
        self._done: dict[int, tuple[Node, _Resolved]] = {}  # by identity, since solved equations share their parts

    def tree(self, node: Node) -> Tree:
        try:
            return self._resolved(node).tree
        except RecursionError:
            raise self._too_large(node) from None

    def check_regular(self, matrix: list[list[Node | None]]) -> None:
        """A constant matrix can be singular but for rounding. Any other is checked on the bounds, as a divisor is."""
        trees = [[ZERO if entry is None else self.tree(entry) for entry in row] for row in matrix]
        if all(tree[0] == "number" for row in trees for tree in row):
            numbers = np.array([[tree[1] for tree in row] for row in trees])
            for axis in (0, 1) * 5:  # so that the units do not matter
                numbers /= np.maximum(np.abs(numbers).max(axis=axis, keepdims=True), 1e-300)
            if np.linalg.svd(numbers, compute_uv=False)[-1] < 1e-12:
                raise next(filter(None, matrix[0])).place.error(f"{SINGULAR}{self._where()}.")

    def _resolved(self, node: Node) -> _Resolved:
        if id(node) not in self._done:
            self._done[id(node)] = node, self._new(node)
        return self._done[id(node)][1]

    def _new(self, node: Node) -> _Resolved:
        if node.kind == "name":
            return self._named(node)
        if node.kind == "number":
            return self._number(float(node.value), node)
        parts = [self._resolved(operand) for operand in node.operands]
        tree, constant = (node.kind, *(part.tree for part in parts)), [part.tree[0] == "number" for part in parts]
        if all(constant):
            with np.errstate(all="ignore"):
                return self._number(
                    OPERATIONS[node.kind].in_arrays(*(np.float64(part.tree[1]) for part in parts)), node
                )
        if OPERATIONS[node.kind].course is Course.JUMP and (sign_of := self._system._sign_of) is not None:
            return self._resolved(_on_one_side(node, [sign_of(part.tree) for part in parts]))
        if node.kind == "/" and parts[1].tree == ("number", 0):
            raise node.place.error(f"It divides by zero{self._where()}.")
        size, depth = 1 + sum(part.size for part in parts), 1 + max(part.depth for part in parts)
        if size > MAX_SIZE or depth > MAX_DEPTH:
            raise self._too_large(node)
        if not (node.kind in "+-" or (node.kind == "*" and any(constant)) or (node.kind == "/" and constant[1])):
            self._nonlinear.setdefault(tree, node.place)
        if node.value == BY_A_DETERMINANT:
            self._system.solved.add(tree)
        return _Resolved(tree, size, depth)

    def _named(self, node: Node) -> _Resolved:
        system, name = self._system, node.value
        if node.time and not system.is_a_time(name, node.time):
            system.doubts.add(syntax.no_function(name, node.place))
        if node.indexed in (*system.names, *system._stated, *system._intermediates):
            raise syntax.no_function(node.indexed, node.place)
        if name in system.names:
            return _Resolved(("state", system.names.index(name)))
        if name in CONSTANTS and name in system._stated and node.place.field.startswith("parameters"):
            if not node.place.field.startswith(f"parameters[{name!r}]"):
                system.doubts.add(node.place.error(f"{name} may be the constant or your parameter. Rename that one."))
            return _Resolved(("number", CONSTANTS[name]))
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            hint = f" For a state, write {name}' or {name}+." if name in system._intermediates else ""
            raise node.place.error(f"{name} is defined by itself: {circle}.{hint}")
        if name in system._stated or name in system._intermediates:
            value = system._stated[name][self._mode] if name in system._stated else system._intermediates[name].right
            if not isinstance(value, Node):
                return _Resolved(("number", value))
            if name not in self._known:
                self._open.append(name)
                self._known[name] = self._resolved(value)
                self._open.pop()
            return self._known[name]
        if name in CONSTANTS:
            return _Resolved(("number", CONSTANTS[name]))
        if name == "dt" and system.dt is not None:
            return _Resolved(("number", system.dt))
        if name == "dt":
            raise node.place.error("dt is the sampling period, and the plant has none.")
        known = [*system.names, *system._stated, *system._intermediates, "pi"]
        raise node.place.error(f"{unknown('name', name, known)} If it is a state, it needs an equation of its own.")

    def _number(self, value: float, node: Node) -> _Resolved:
        if not math.isfinite(value):
            raise node.place.error(f"It is undefined or too large{self._where()}.")
        return _Resolved(("number", float(value)))

    def _where(self) -> str:
        return f" in mode {self._mode} (counted from 0)" if self._system.modes > 1 else ""

    @staticmethod
    def _too_large(node: Node) -> PlantError:
        return node.place.error(f"Written out, it passes the limit of {MAX_SIZE} parts or {MAX_DEPTH} levels.")


def _on_one_side(jump: Node, signs: list[int]) -> Node:
    """What sign or atan2 is where its arguments have these signs."""
    place = jump.place
    if jump.kind == "sign" and signs[0]:
        return Node("number", (), place, str(signs[0]))
    if jump.kind == "atan2" and signs[1] > 0:
        return Node("atan", (Node("/", jump.operands, place),), place)
    if jump.kind == "atan2" and signs[0]:
        from_the_vertical = Node("atan", (Node("/", jump.operands[::-1], place),), place)
        return Node("-", (Node("number", (), place, repr(signs[0] * math.pi / 2)), from_the_vertical), place)
    raise place.error(JUMPS[jump.kind])


def _without_primes(field: str, given: Any) -> str:
    return syntax.plain_name(field, syntax.variable_name(field, given))
