"""The executed notebooks as one HTML page that needs no network, script or font."""

import html
import re
from typing import Any

import nbformat
from nbconvert import HTMLExporter

from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import quiet

from .notebooks import static_outputs

with quiet(DeprecationWarning):  # from how it finds its font
    import ziamath

_MATH = re.compile(r"\$\$(.+?)\$\$|\$(.+?)\$", re.DOTALL)
_FOLD = {"ANSWERBEGINS": "<details><summary>Answer</summary>", "ANSWERENDS": "</details>"}  # raw cells are escaped
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; color: #1b1b1b }
h1 { margin-top: 2.2em; border-bottom: 1px solid #ccc } img, svg { max-width: 100% } img { height: auto }
pre { background: #f5f6f7; padding: .6em .8em; overflow-x: auto; font-size: 12.5px; line-height: 1.35 }
table { border-collapse: collapse; font-size: 14px } th, td { padding: .15em .7em; border-bottom: 1px solid #ddd }
.output_area { margin: .8em 0; overflow-x: auto } .output_area p { font-size: 14px }
details { margin: .5em 0 } summary { cursor: pointer; color: #0072B2 } details[open] details summary { display: none }
.equation { display: block; text-align: center; margin: .9em 0 } .anchor-link, .prompt { display: none }
"""


def html_report(executed: list[Any], record: dict[str, Any]) -> str:
    formulas: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        formulas.append(typeset(match[1] or match[2], inline=match[1] is None))
        return f"FORMULA{len(formulas) - 1}END"

    cells: list[Any] = []
    for cell in (cell for notebook in executed for cell in notebook.cells):
        if {"parameters", "injected-parameters"} & set(cell.metadata.get("tags", [])):
            continue  # the table at the top has their values
        if cell.cell_type == "markdown":
            cell.source = _MATH.sub(set_aside, cell.source)
        else:
            cell.outputs = static_outputs(cell)
        cells += _folded(cell) if "answer" in cell.metadata.get("tags", []) else [cell]
    for k, cell in enumerate(cells):
        cell.id = f"cell-{k}"
    merged = nbformat.v4.new_notebook(
        cells=cells, metadata={"language_info": {"name": "python", "pygments_lexer": "python"}}
    )
    exporter = HTMLExporter(template_name="basic")
    exporter.log.setLevel("ERROR")
    body, _ = exporter.from_notebook_node(merged)
    body = re.sub(r"FORMULA(\d+)END", lambda match: formulas[int(match[1])], body.replace("<!DOCTYPE html>", ""))
    for mark, tag in _FOLD.items():
        body = body.replace(mark, tag)
    contents = "".join(
        f'<li><a href="#{k}">{title}</a></li>' for k, title in re.findall('<h1 id="(.*?)">(.*?)<a', body)
    )
    title = html.escape(f"DPO-MPC on {record['plant']['name']}")
    given = ", ".join(f"{name} = {value}" for name, value in record["parameters"].items() if value is not None)
    versions = ", ".join(f"{name} {value}" for name, value in record["versions"].items())
    facts = Table("This run", [], [["parameters", given], ["versions", versions]]).html()
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head>'
        f'<body><h1>{title}</h1>{facts}<ul style="list-style:none;padding:0">{contents}</ul>{body}</body></html>\n'
    )


def _folded(cell: Any) -> list[Any]:
    """An exercise's answer, with its code and its result behind one click."""
    for data in (output.get("data", {}) for output in cell.outputs):
        if "text/html" in data:
            data["text/html"] = data["text/html"].replace("<details>", "<details open>", 1)
    cell.source = cell.source.partition("\n")[2]  # without the line that says to click
    opening, closing = map(nbformat.v4.new_raw_cell, _FOLD)
    return [opening, cell, closing]


def typeset(tex: str, inline: bool) -> str:
    """A formula as SVG outlines, which look the same in every browser."""
    ziamath.config.svg2 = False  # shared glyph definitions would clash between the formulas of one page
    ziamath.config.precision = 2
    formula = ziamath.Latex(" ".join(tex.split()).replace("&", r"\; & \;"), size=17, inline=inline)
    place = f'style="vertical-align:{formula.getyofst():.1f}px"' if inline else 'class="equation"'
    return f'<span role="img" aria-label="{html.escape(tex)}" {place}>{formula.svg()}</span>'
