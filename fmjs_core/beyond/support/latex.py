"""Tables in LaTeX that fit the page of an `article`, and need no package but booktabs."""

import numpy as np

from fmjs_core.arrays import Array

from .maths import FORMULA, as_maths, is_plain_maths

PAGE, GAP = 345.0, 8.0  # points: the text's width, and the space between two columns
#: The width of a character in each size of type, in points. A digit is this wide, and most letters are narrower.
SIZES = {"normalsize": 5.1, "small": 4.75, "footnotesize": 4.35, "scriptsize": 4.1, "tiny": 3.5}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}


def table(title: str, header: list[str], rows: list[list[str]], note: str) -> str:
    """A `table` environment. One that would be too wide gets smaller type, and columns that wrap."""
    columns = list(zip(*filter(None, [header, *rows])))
    whole = np.array([max(map(_length, column)) for column in columns])
    words = np.array([max(_length(word) for text in column for word in text.split(" ")) for column in columns])
    size, shares = _layout(whole, words)
    sides = ["l", *"r" * (len(columns) - 1)]
    if shares is not None:
        sides = [rf"p{{{share:.3f}\linewidth}}" for share in shares]

    def row(texts: list[str]) -> str:
        if shares is None:
            return " & ".join(map(escape, texts)) + r" \\"
        cells = (rf"\ragged{'left' if k else 'right'} {escape(text)}" for k, text in enumerate(texts))
        return " & ".join(cells) + r" \tabularnewline"

    return "\n".join(
        [
            r"\begin{table}\centering",
            rf"\caption{{{escape(title)}}}",
            rf"\{size}\setlength{{\tabcolsep}}{{{GAP / 2:g}pt}}",
            rf"\begin{{tabular}}{{@{{}}{''.join(sides)}@{{}}}}",
            r"\toprule",
            *([row(header), r"\midrule"] if header else []),
            *map(row, rows),
            r"\bottomrule",
            r"\end{tabular}",
            rf"\par\smallskip\raggedright\footnotesize {escape(note)}",
            "\\end{table}\n",
        ]
    )


def escape(text: str) -> str:
    """Text stays text, apart from plain formulas between dollars."""
    pieces = FORMULA.split(text)
    formulas = pieces[1::2]
    if "$" in "".join(pieces[::2]) or not all(is_plain_maths(formula[1:-1]) for formula in formulas):
        return _as_text(text)
    return "".join(piece if k % 2 else _as_text(piece) for k, piece in enumerate(pieces))


def _as_text(text: str) -> str:
    return "".join(_ESCAPES.get(character) or as_maths(character) or character for character in text)


def _length(text: str) -> float:
    """In digits."""
    return sum(
        1.6 if c.isupper() or c in "mw%+" else 0.6 if c in " .,:'ijl" else 1.1 if c.isalpha() else 1 for c in text
    )


def _layout(whole: Array, words: Array) -> tuple[str, Array | None]:
    """The size of type, and each column's share of the page if they must wrap."""
    room = PAGE - 1 - GAP * (len(whole) - 1)
    if whole.sum() * SIZES["normalsize"] <= room:
        return "normalsize", None
    size = next((name for name in list(SIZES)[1:] if 1.1 * words.sum() * SIZES[name] <= room), "tiny")
    least, wanted = words * SIZES[size], (whole - words) * SIZES[size]
    widths = least + wanted * np.clip((room - least.sum()) / max(wanted.sum(), 1), 0, 1)
    return size, np.floor(1000 * widths / PAGE) / 1000
