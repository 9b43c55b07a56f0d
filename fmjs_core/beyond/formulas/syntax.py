"""Formulas, equations and inequalities as people type them. They are parsed, never executed, and keep their places."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from fmjs_core.errors import PlantError

from ..support.checks import unknown
from .operations import FUNCTIONS

MAX_LENGTH, MAX_NESTING = 10_000, 40
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
QUOTED = 70  # characters of a long line, on each side of the place

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_LIBRARY = r"(?:np|numpy|jnp|math|ca|casadi|Modelica\.Math|Modelica\.Constants)\."
_DIGITS = "[0-9](?:_?[0-9])*+"
_TOKEN = re.compile(
    r"[\s\u200b\ufeff]*(?:"
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+−]?{_DIGITS})?)"
    rf"|(?P<name>(?:{_LIBRARY})?{_NAME})|(?P<raised>⁻?[{_RAISED}]+)"
    r"|(?P<end>;?$)|(?P<sign>\*\*|<=|>=|\.[*/^]|.))",
    re.DOTALL,
)
_SIGNS = {
    "−": "-",
    "–": "-",
    "**": "^",
    "·": "*",
    "⋅": "*",
    "×": "*",
    "∗": "*",
    "÷": "/",
    ".*": "*",
    "./": "/",
    ".^": "^",
}
_SIGNS |= dict.fromkeys("<≤⩽", "<=") | dict.fromkeys(">≥⩾", ">=")
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_IN_LIBRARIES = {"arctan2": "atan2", "fabs": "abs", "absolute": "abs", "minimum": "min", "maximum": "max"}
_INDEX = re.compile(r"\s*(?:\[\s*([0-9]{1,3})\s*\]|\(\s*([0-9]{1,3})\s*\))")  # as in x[0] or x(1)
_PRIMES = re.compile(r" ?(['′’″]{1,4})")
_NOW = re.compile(r"\s*(?:\[\s*[ktn]\s*\]|\(\s*[kt]\s*\))")  # as in x[k] or x(t)
_PLUS_MINUS = r"\+/?[-−–]|[-−–]/?\+|[±∓]"
_LEFT_SIDES = {
    "rate": [
        rf"({_NAME}) ?['′’](?:\(t\))?",
        rf"d ?({_NAME})(?:\(t\))? ?/ ?dt",
        rf"d ?\(({_NAME})\) ?/ ?dt",
        rf"d ?/ ?dt ?\(? ?({_NAME}) ?\)?",
    ],
    "second": [rf"d\^?[2²] ?({_NAME}) ?/ ?dt\^?[2²]"],
    "next": [rf"({_NAME})(?:\^? ?\+|⁺)", rf"({_NAME}) ?[\[(] ?[ktn] ?\+ ?1 ?[\])]"],
    "intermediate": [rf"({_NAME})(?:\[[ktn]\]|\([kt]\))?"],
}


class Place(NamedTuple):
    """A stretch of one line of the user's text."""

    field: str
    text: str
    start: int
    end: int

    def error(self, message: str) -> PlantError:
        """Quotes the line, and points at the stretch."""
        first, last = max(self.start - QUOTED, 0), min(self.end, self.start + QUOTED) + QUOTED
        line = "".join(each if each.isprintable() else " " for each in self.text[first:last])
        marks = " " * (self.start - first) + "^" * max(min(self.end, last) - self.start, 1)
        return PlantError(f"{self.field}: {message}", line=line, marks=marks)

    def up_to(self, other: "Place") -> "Place":
        return self._replace(end=other.end)


class Doubts:
    """Text that may not mean what it says is an error. A design that was made from such text must still load, though.

    So for that, the errors are only collected, and `verify()` gives the first as its reason.
    """

    def __init__(self, are_errors: bool = True) -> None:
        self.are_errors, self.found = are_errors, list[PlantError]()

    def add(self, error: PlantError) -> None:
        if self.are_errors:
            raise error
        self.found.append(error)


ARE_ERRORS = Doubts()


class Node(NamedTuple):
    kind: str  # "number", "name", or an operation of a formula's tree
    operands: tuple["Node", ...]
    place: Place
    value: str = ""  # of a number or a name
    time: str = ""  # what follows a name as its time would, such as "(k)"
    indexed: str = ""  # the name that an index was put on, if this is x1 for x(1)


class Equation(NamedTuple):
    name: str
    kind: str  # it gives the "rate" of a state, its "next" value or an "intermediate"; or is "implicit"
    place: Place  # of the left side
    right: Node
    time: str  # the letter for the time on the left side, if it has one
    left: Node | None = None  # of an implicit one


def variable_name(field: str, name: object) -> str:
    """A plain name, or one that is written as x' or x(1)."""
    if isinstance(name, str) and (
        found := re.fullmatch(rf"({_NAME})(?:{_INDEX.pattern})?(?:{_PRIMES.pattern})?", name.strip())
    ):
        return plain_name(field, found[1]) + (found[2] or found[3] or "") + _as_primes(found[4] or "")
    return plain_name(field, name)


def names_in(node: Node) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        if (node := waiting.pop()).kind == "name":
            yield node
        waiting += reversed(node.operands)


def plain_name(field: str, name: object) -> str:
    """Characters that look alike, such as the two forms of mu, make the same name."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name.strip()):
        raise PlantError(f"{field} must be a name of letters, digits and underscores, found {repr(name)[:60]}.")
    return unicodedata.normalize("NFKC", name.strip())


def equation(field: str, text: str, doubts: Doubts = ARE_ERRORS) -> Equation:
    left, found, _ = text.partition("=")
    place = Place(field, text, len(left) - len(left.lstrip()), len(left.rstrip()))
    if not found:
        raise place.error("An equation needs an equals sign, as in x' = -x + u.")
    if left.endswith("+"):
        raise place.error("+= could mean two things. For the next value of x, write x+ = ..., with a space.")
    tidy = " ".join(left.replace("\u200b", "").replace("\ufeff", "").split())
    if not re.match(r"d[ (/]|der\b", tidy):  # x(1) is the name x1
        tidy = re.sub(rf"^({_NAME}){_INDEX.pattern}", lambda found: found[1] + (found[2] or found[3]), tidy)
    for kind, patterns in _LEFT_SIDES.items():
        for match in filter(None, (re.fullmatch(pattern, tidy) for pattern in patterns)):
            right, time = (
                _Parser(field, text, doubts, len(left) + 1).whole(),
                re.search(r"[\[(] ?([ktn])", tidy[match.end(1) :]),
            )
            if kind == "second":
                return Equation(
                    "", "implicit", place, right, "", Node("name", (), place, plain_name(field, match[1]) + "''")
                )
            return Equation(plain_name(field, match[1]), kind, place, right, time[1] if time else "")
    if not re.search(r"['′’″]|\bder ?\(", text):
        raise place.error(
            "The left side must be x+, x[k+1], the name of an intermediate, or hold a derivative, as x' does."
        )
    whole_left = _Parser(field, text, doubts).up_to_equals()
    return Equation("", "implicit", place, _Parser(field, text, doubts, len(left) + 1).whole(), "", whole_left)


def expression(field: str, text: str, doubts: Doubts = ARE_ERRORS, nesting: int = MAX_NESTING) -> Node:
    return _Parser(field, text, doubts, nesting=nesting).whole()


def constant(field: str, text: str, doubts: Doubts = ARE_ERRORS) -> Node:
    """An expression that stands for one number, and so has no tolerance."""
    if found := re.search(_PLUS_MINUS, text):
        place = Place(field, text, *found.span())
        doubts.add(place.error("It must be one number, without a tolerance. State what is uncertain as a disturbance."))
    return expression(field, text, doubts)


def inequalities(field: str, text: str, doubts: Doubts = ARE_ERRORS) -> list[tuple[Node, Node]]:
    """Each link of a chain such as 0 <= x <= 1, with its smaller side first. A strict one includes its end."""
    if found := re.search(rf"[<>=≤≥⩽⩾]\s*({_PLUS_MINUS})", text):
        doubts.add(Place(field, text, *found.span(1)).error("For a bound on both sides, write abs(x) <= 1."))
    parser, links = _Parser(field, text, doubts), []
    left = parser.sum()
    while (relation := parser.take("<=", ">=")) is not None:
        right = parser.sum()
        links.append((left, right) if relation == "<=" else (right, left))
        left = right
    if not links and parser.token in ("", "="):
        raise parser.place.error("A bound must be an inequality, such as 0 <= x <= 1 or abs(u) <= 2.")
    parser.finish()
    return links


def no_function(name: str, place: Place) -> PlantError:
    return place.error(f"{unknown('function', name, FUNCTIONS)} A product needs a *.")


class _Parser:
    """By recursive descent. A power binds more tightly than a sign, so -x^2 is -(x^2)."""

    def __init__(self, field: str, text: str, doubts: Doubts, start: int = 0, nesting: int = MAX_NESTING) -> None:
        if len(text) > MAX_LENGTH:
            raise PlantError(f"{field} is longer than the limit of {MAX_LENGTH} characters.")
        self.place, self._depth, self._nesting = Place(field, text, start, start), 0, nesting
        self._doubts = doubts
        self._advance()

    def whole(self) -> Node:
        node = self.sum()
        self.finish()
        return node

    def up_to_equals(self) -> Node:
        node = self.sum()
        if self.token != "=":
            raise self._unexpected("an operator or =")
        return node

    def finish(self) -> None:
        if self.kind != "end":
            raise self._unexpected("an operator")

    def take(self, *signs: str) -> str | None:
        if self.kind != "sign" or (sign := self.token) not in signs:
            return None
        self._advance()
        return sign

    def sum(self) -> Node:
        node = self._product()
        while sign := self.take("+", "-"):
            node = joined(sign, node, self._product())
        return node

    def _product(self) -> Node:
        node = self._signed()
        while sign := self.take("*", "/"):
            node = joined(sign, node, self._signed())
        return node

    def _signed(self, above: str = "") -> Node:
        """If it is an exponent, `above` is the sign of that power, as it was typed."""
        place, self._depth = self.place, self._depth + 1
        if self._depth > self._nesting:
            raise place.error(f"It is nested deeper than the limit of {self._nesting}.")
        if sign := self.take("+", "-"):
            node = self._signed(above)
            if sign == "-":
                node = joined("-", Node("number", (), place, "0"), node)
        else:
            node = self._power(above)
        self._depth -= 1
        return node

    def _power(self, above: str) -> Node:
        base = self._atom()
        if self.kind == "raised":
            exponent = Node("number", (), self.place, unicodedata.normalize("NFKC", self.token).replace("−", "-"))
            self._advance()
            return joined("pow", base, exponent)
        place = self.place
        if not self.take("^"):
            return base
        typed = place.text[place.start : place.end]
        if above and not above == typed == "**":
            self._doubts.add(place.error("MATLAB reads a^b^c as (a^b)^c, and others as a^(b^c). Add the brackets."))
        return joined("pow", base, self._signed(typed))

    def _atom(self) -> Node:
        place, token = self.place, self.token
        if self.kind == "number":
            self._advance()
            return Node("number", (), place, token.replace("−", "-"))
        if self.kind == "name":
            library, _, name = token.rpartition(".")
            name = plain_name(place.field, name)
            if library and name in CONSTANTS:  # whatever the plant calls so
                self._advance()
                return Node("number", (), place, repr(CONSTANTS[name]))
            return self._named(_IN_LIBRARIES.get(name, name) if library else name)
        if self.take("("):
            return self.sum()._replace(place=place.up_to(self._close(")")))
        if self.take("|"):
            return Node("abs", (self.sum(),), place.up_to(self._close("|")))
        raise self._unexpected("a number, a name or a bracket")

    def _named(self, name: str) -> Node:
        place, function = self.place, _OTHER_NAMES.get(name, name)
        index, primes, now = (
            self._suffix(each) if function not in FUNCTIONS else None for each in (_INDEX, _PRIMES, _NOW)
        )
        whole = name + (index[1] or index[2] if index else "") + _as_primes(primes[1] if primes else "")
        place = place._replace(end=max((each.end() for each in (index, primes) if each), default=place.end))
        self._advance()
        if not self.take("("):
            return Node("name", (), place, whole, "".join(now[0].split()) if now else "", name if index else "")
        if whole == "der":
            if (inner := self.sum()).kind != "name":
                raise inner.place.error("der takes the name of a state.")
            return inner._replace(value=inner.value + "'", place=place.up_to(self._close(")")))
        if function not in FUNCTIONS:
            raise no_function(name, place)
        operands = [self.sum()]
        while self.take(",") and self.token != ")":
            operands.append(self.sum())
        place = place.up_to(self._close(")"))
        if len(operands) != FUNCTIONS[function].operands:
            raise place.error(f"{name} takes {FUNCTIONS[function].operands} argument(s).")
        return Node(function, tuple(operands), place)

    def _suffix(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """What follows the present token directly, and becomes a part of it."""
        if found := pattern.match(self.place.text, self.place.end):
            self.place = self.place._replace(end=found.end())
        return found

    def _close(self, bracket: str) -> Place:
        place = self.place
        if not self.take(bracket):
            raise self._unexpected(f"an operator or {bracket}")
        return place

    def _advance(self) -> None:
        match = _TOKEN.match(self.place.text.rstrip(" \t\r\n\u00a0\u200b\ufeff"), self.place.end)
        assert match is not None and match.lastgroup is not None
        self.kind, self.token = match.lastgroup, _SIGNS.get(match[match.lastgroup], match[match.lastgroup])
        self.place = self.place._replace(start=match.start(self.kind), end=match.end())

    def _unexpected(self, expected: str) -> PlantError:
        hints = {"[": " An earlier value needs a state of its own.", ",": " The decimal mark is a point."}
        hints |= dict.fromkeys("'′’", " A prime can follow only the name of a state.")
        hint = " A product needs a *." if self.kind in ("name", "number") or self.token == "(" else ""
        found = "the line ends" if self.kind == "end" else f"found {self.token[:30]!r}"
        return self.place.error(f"Expected {expected}, but {found}.{hints.get(self.token, hint)}")


def _as_primes(marks: str) -> str:
    return "'" * (len(marks) + marks.count("″"))


def joined(kind: str, left: Node, right: Node) -> Node:
    return Node(kind, (left, right), left.place.up_to(right.place))
