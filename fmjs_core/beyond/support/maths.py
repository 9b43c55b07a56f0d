"""The formulas in a user's text. One is passed to LaTeX only if this small grammar accepts it."""

import re
import unicodedata

#: As in pandoc, a formula has no space just inside its dollars, and no digit after them. So prices stay prices.
FORMULA = re.compile(r"(\$(?!\s)[^$\n]+(?<![\s\\])\$(?!\d))")
LONGEST = 200  # characters

_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi
psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega""".split()  # noqa: SIM905
_SIGNS = dict(zip("∞≤≥≈≠∂ℓ", ("infty", "leq", "geq", "approx", "neq", "partial", "ell")))
_OTHERS = "varepsilon vartheta varphi le ge pm times cdot circ star ast sin cos exp log max min , ;"
_SYMBOLS = {f"\\{name}" for name in (*_GREEK, *_SIGNS.values(), *_OTHERS.split())}
_ACCENTS = "dot ddot hat bar tilde vec breve overline sqrt mathrm mathit mathbf mathsf mathcal"
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_ARGUMENTS = {f"\\{name}": 1 for name in _ACCENTS.split()} | {r"\frac": 2}
_SPACES = {r"\,", r"\;", r"\sin", r"\cos", r"\exp", r"\log", r"\max", r"\min", r"\neq"}  # these cannot be an index


def is_plain_maths(formula: str) -> bool:
    """Whether it has only letters, signs, indices and a few well-known commands, all with their arguments."""
    tokens = re.findall(r"\\[a-zA-Z]+|\\.|'+|\S", formula)[::-1]
    return len(formula) <= LONGEST and _terms(tokens) and not tokens


def as_maths(character: str) -> str | None:
    """For a letter or a sign that pdfLaTeX cannot set as text."""
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", size, "LETTER", word] if (name := word.lower() if size == "SMALL" else word.title()) in _GREEK:
            return f"$\\{name}$"
    return "$-$" if character == "\N{MINUS SIGN}" else f"$\\{_SIGNS[character]}$" if character in _SIGNS else None


def as_plain_text(text: str) -> str:
    """For a place that cannot set formulas. The simple ones become Unicode, and any other stays as it was typed."""

    def written(found: re.Match[str]) -> str:
        formula = found[0][1:-1]
        for name in _GREEK:
            size, word = "SMALL" if name.islower() else "CAPITAL", name.upper().replace("LAMBDA", "LAMDA")
            formula = re.sub(rf"\\{name}(?![a-zA-Z]) ?", unicodedata.lookup(f"GREEK {size} LETTER {word}"), formula)
        formula = re.sub(r"\\dot ?\{?(\w)\}?", "\\1\N{COMBINING DOT ABOVE}", formula)
        formula = re.sub(r"_\{(\d+)\}|_(\d)", lambda index: (index[1] or index[2]).translate(_LOWERED), formula)
        return found[0] if re.search(r"[\\{}]", formula) else formula

    return FORMULA.sub(written, text)


def _terms(tokens: list[str]) -> bool:
    """Take from the end of `tokens`, up to a closing brace. A term has at most one lower and one upper index."""
    indices: set[str] = set()
    while tokens and tokens[-1] != "}":
        if (mark := tokens[-1][0]) in "_^'":
            tokens.pop()
            if (place := mark.replace("'", "^")) in indices or not (mark == "'" or _argument(tokens)):
                return False
            indices.add(place)
            continue
        indices, count = set(), _ARGUMENTS.get(tokens[-1], 0)
        if count or tokens[-1] in _SPACES:
            tokens.pop()
            if not all(_argument(tokens) for _ in range(count)):
                return False
        elif not _argument(tokens):
            return False
    return True


def _argument(tokens: list[str]) -> bool:
    """One symbol, or terms in braces."""
    token = tokens.pop() if tokens else ""
    if token == "{":
        return _terms(tokens) and bool(tokens) and tokens.pop() == "}"
    return token in _SYMBOLS - _SPACES or bool(re.fullmatch(r"[a-zA-Z0-9+\-*/=<>()|,.;:!]", token))
