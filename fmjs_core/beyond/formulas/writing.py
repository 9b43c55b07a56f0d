"""A formula's tree as text, and as LaTeX."""

import unicodedata
from collections.abc import Callable

from .tree import ZERO, Tree

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "pow": 3}
_LIKE_LATIN = (
    "omicron",
    "Alpha",
    "Beta",
    "Epsilon",
    "Zeta",
    "Eta",
    "Iota",
    "Kappa",
    "Mu",
    "Nu",
    "Omicron",
    "Rho",
    "Tau",
)


def as_text(tree: Tree, names: list[str], number: Callable[[float], str] = repr) -> str:
    """By default it parses back to the same function, with its operations in the same order."""

    def write(tree: Tree) -> str:
        kind, *operands = tree
        if kind in ("number", "state"):
            return number(operands[0]) if kind == "number" else names[operands[0]]
        if kind not in _BINDING:
            return f"{kind}({', '.join(map(write, operands))})"
        left, right = (f"({write(each)})" if needed else write(each) for each, needed in _bracketed(tree))
        if (kind, operands[0]) == ("-", ZERO):
            return f"-{right}"
        return f"{left} {kind} {right}" if kind in "+-" else f"{left}{'^' if kind == 'pow' else kind}{right}"

    return write(tree)


def as_latex(tree: Tree, names: list[str]) -> str:
    """`names` are LaTeX already."""
    kind, *operands = tree
    if kind in ("number", "state"):
        return latex_number(operands[0]) if kind == "number" else names[operands[0]]
    inner = [as_latex(operand, names) for operand in operands]
    if kind in ("/", "sqrt"):
        return rf"\frac{{{inner[0]}}}{{{inner[1]}}}" if kind == "/" else rf"\sqrt{{{inner[0]}}}"
    if kind not in _BINDING:
        return rf"\operatorname{{{kind}}}\left({', '.join(inner)}\right)"
    left, right = (rf"\left({text}\right)" if needed else text for text, (_, needed) in zip(inner, _bracketed(tree)))
    if kind == "pow":
        return f"{{{left}}}^{{{inner[1]}}}"
    return f"-{right}" if (kind, operands[0]) == ("-", ZERO) else f"{left} {kind} {right}".replace("*", r"\cdot")


def latex_number(value: float) -> str:
    digits, _, exponent = f"{value + 0.0:.4g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def latex_name(name: str) -> str:
    """A name has only letters, digits, underscores and primes, so nothing else needs an escape."""
    letters = (rf"\{word} " if (word := _greek(each)) and word not in _LIKE_LATIN else each for each in name)
    return r"\mathit{" + "".join(letters).replace("_", r"\_") + "}"


def ascii_name(name: str) -> str:
    """For comments in exported code."""
    return "".join(each if each.isascii() else _greek(each) or "_" for each in name)


def _greek(letter: str) -> str:
    match unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", size, "LETTER", word]:
            return word.lower() if size == "SMALL" else word.title()
    return ""


def _bracketed(tree: Tree) -> list[tuple[Tree, bool]]:
    """Each of two operands, and whether it needs brackets."""
    kind, left, right = tree

    def binding(operand: Tree) -> int:
        return 1 if operand[0] == "number" and operand[1] < 0 else _BINDING.get(operand[0], 4)

    return [(left, binding(left) < _BINDING[kind] + (kind == "pow")), (right, binding(right) <= _BINDING[kind])]
