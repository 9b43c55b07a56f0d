"""Membership expressions in x1, x2, ...: parsed into a tree of arithmetic, never executed."""

import ast
import math
import re

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, quiet

from ..support.checks import unknown
from .evaluation import FUNCTIONS, Formulas
from .tree import Tree

MAX_LENGTH, MAX_DEPTH = 10_000, 100

CONSTANTS = {"pi": math.pi, "e": math.e}
_SYMBOLS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow"}


class Expression:
    """A function of the state, such as ``"sin(x1)/x1"``. ``^`` is a power."""

    def __init__(self, text: str, states: int, field: str = "expression") -> None:
        self.text = text
        self._states = states
        if len(text) > MAX_LENGTH:
            raise PlantError(f"{field} is longer than the limit of {MAX_LENGTH} characters.")
        source = " ".join(re.sub("[\u2212\u2013]", "-", text).replace("^", "**").split())
        try:
            if "#" in source:
                raise SyntaxError
            with quiet(Warning):  # Python's remarks on its own syntax
                self.tree = self._convert(ast.parse(source, mode="eval").body, 0)
        except PlantError as error:
            raise PlantError(f"{field} {text[:80]!r}: {error}") from None
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise PlantError(f"{field} {text[:80]!r} is not a formula. Write it like '1 - 0.5*sin(x1)^2'.") from None

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise PlantError(f"it is nested deeper than the limit of {MAX_DEPTH}.")
        match node:
            case ast.Constant(int(value) | float(value)) if type(value) is not bool and math.isfinite(value):
                return ("number", float(value))
            case ast.Name(name) if name in CONSTANTS:
                return ("number", CONSTANTS[name])
            case ast.Name(name) if re.fullmatch("x[1-9][0-9]*", name) and int(name[1:]) <= self._states:
                return ("state", int(name[1:]) - 1)
            case ast.Name(name):
                raise unknown("name", name, [*(f"x{k + 1}" for k in range(self._states)), *CONSTANTS])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._convert(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return ("-", ("number", 0.0), self._convert(operand, depth + 1))
            case ast.BinOp(left, op, right) if type(op) in _SYMBOLS:
                return (_SYMBOLS[type(op)], self._convert(left, depth + 1), self._convert(right, depth + 1))
            case ast.Call(ast.Name(name), operands, []):
                if name not in FUNCTIONS:
                    raise unknown("function", name, FUNCTIONS)
                if len(operands) != FUNCTIONS[name].nin:
                    raise PlantError(f"{name} takes {FUNCTIONS[name].nin} argument(s).")
                return (name, *(self._convert(operand, depth + 1) for operand in operands))
        raise PlantError("only numbers, states, + - * / ^ and named functions are allowed.")

    def __call__(self, x: Array) -> Array:
        """The values at states [state, point]: the limit at a removable singularity, NaN at any other."""
        return Formulas([self.tree])(x)[0]
