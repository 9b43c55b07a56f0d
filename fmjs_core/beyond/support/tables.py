"""A small table that renders as text, HTML, CSV and LaTeX. Whatever a cell holds stays text."""

import csv
import html
import io
import numbers
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import latex

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # which a terminal or TeX would act on


def cell(value: Any) -> str:
    """A value as people read it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{float(value):,.0f}" if 1e4 <= abs(float(value)) < 1e9 else f"{float(value):.4g}"
    return "" if value is None else str(value)


def _wrapped(note: str) -> list[str]:
    """An item of a list keeps its indent."""
    return textwrap.wrap(note, 110, subsequent_indent="  " if note.startswith("- ") else "")


class Displayable:
    """Prints its `tables()` in a terminal and shows them in a notebook."""

    __slots__ = ()

    def tables(self) -> list["Table"]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self.tables())

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self.tables())


@dataclass(frozen=True, repr=False)
class Table(Displayable):
    """A table that shows itself in a terminal and in a notebook. Whatever a cell holds stays text.

    Parameters
    ----------
    title : str
    columns : sequence of str
    rows : sequence of sequences
        Each as long as `columns`.
    notes : sequence of str

    Examples
    --------
    >>> fmjs.Table("Areas", ["mode", "area"], [[1, 90.624]]).records()
    [{'mode': 1, 'area': 90.624}]
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def tables(self) -> list["Table"]:
        return [self]

    def records(self) -> list[dict[str, Any]]:
        """One dictionary per row, which `pandas.DataFrame` accepts."""
        return [dict(zip(self.columns, row)) for row in self.rows]

    def with_notes(self, *notes: str) -> "Table":
        """The same table, with these notes after its own."""
        return replace(self, notes=[*self.notes, *notes])

    def folded(self) -> "Folded":
        """The same table, which a notebook shows only when it is clicked."""
        return Folded(self)

    def text(self) -> str:
        """For a terminal."""
        grid = [[cell(value) for value in row] for row in (self.columns, *self.rows) if len(row)]
        widths = [max(map(len, column)) for column in zip(*grid)]
        lines = ["  " + "  ".join(t.ljust(w) for t, w in zip(row, widths)).rstrip() for row in grid]
        lines = [self.title, *lines, *(line for note in self.notes for line in _wrapped(note))]
        return "\n".join(_CONTROL.sub(" ", line) for line in lines)

    def html(self) -> str:
        """For a page or a notebook."""

        def row(tag: str, values: Sequence[Any]) -> str:
            cells = (f'<{tag} style="text-align:left">{html.escape(cell(v))}</{tag}>' for v in values)
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(row("td", values) for values in self.rows)
        notes = "".join(f'<p style="margin:.3em 0">{html.escape(note)}</p>' for note in self.notes)
        return (
            '<div class="jp-RenderedHTMLCommon mathjax_ignore tex2jax_ignore" style="line-height:1.4">'
            f'<b>{html.escape(self.title)}</b><table style="margin:.3em 0">'
            f"<thead>{row('th', self.columns)}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )

    def csv(self) -> str:
        """Numbers at full precision. Text that a spreadsheet would run as a formula gets an apostrophe."""
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(
            [f"'{v}" if isinstance(v, str) and v.lstrip().startswith(tuple("=+-@")) else v for v in row]
            for row in (self.columns, *self.rows)
        )
        return out.getvalue()

    def latex(self) -> str:
        """A `table` environment for the booktabs package, which fits the page of an `article`.

        Plain formulas between dollars, such as ``$x_1$``, are kept. Any other text is escaped.
        """
        header, *rows = ([_CONTROL.sub(" ", cell(value)) for value in row] for row in (self.columns, *self.rows))
        return latex.table(_CONTROL.sub(" ", self.title), header, rows, _CONTROL.sub(" ", " ".join(self.notes)))


@dataclass(frozen=True, repr=False)
class Folded(Displayable):
    table: Table

    def tables(self) -> list[Table]:
        return [self.table]

    def _repr_html_(self) -> str:
        return f"<details><summary>Show the result</summary>{self.table.html()}</details>"
