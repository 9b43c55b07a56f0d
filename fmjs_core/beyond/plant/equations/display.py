"""What a plant with equations shows of itself: its equilibrium, and the model that was derived."""

import html
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.writing import as_latex, as_text, latex_name, latex_number
from ...support.tables import Table
from .derivation import Derivation
from .rules import Rules
from .target import describe
from .terms import Term

SHOWN_MODES = 6
WEIGHTS = (
    "Δ is the distance from the target. There is a rule for each corner of the terms' sectors. Its weight is the "
    "product, over the terms, of (z - lowest) / (highest - lowest) at an upper end, or of 1 less that at a lower end."
)
ASSUMED = (
    "The plant is its differential equations. It is assumed that each input acts as soon as its state is measured, and "
    "that the input and the mode stay the same for the period of {dt:g}."
)
UNKNOWN = "The terms v depend on an input or a disturbance, so a design allows for every value in their sectors."


def facts(source: dict[str, Any]) -> list[list[str]]:
    rows = [["equation", text] for text in source["equations"]] + [["bound", text] for text in source.get("bounds", [])]
    return rows + [["parameter", f"{name} = {value}"] for name, value in source.get("parameters", {}).items()]


def equilibria(derivation: Derivation) -> str:
    if not np.ptp(derivation.points, axis=0).any():
        return f"The plant rests at {describe(derivation.system.names, derivation.points[0])}."
    listed = enumerate(derivation.points[:SHOWN_MODES])
    return " ".join(f"Mode {i + 1} rests at {describe(derivation.system.names, point)}." for i, point in listed)


def target_table(derivation: Derivation) -> Table:
    rows = [[i + 1, *point] for i, point in enumerate(derivation.points + 0.0)]
    return Table("The target, and the input that holds it", ["mode", *derivation.system.names], rows)


def without_a_model(derivation: Derivation) -> Table | None:
    """Why the equations have no rules, if they have none."""
    try:
        _ = derivation.terms
    except PlantError as error:
        return Table("The plant can be simulated, but has no Takagi-Sugeno model", [], [], [str(error)])
    return None


def terms_table(derivation: Derivation) -> Table:
    rows = []
    for rules in derivation.rules:
        names = [prefix + name for prefix, name in zip(_prefixes(rules, "Δ"), derivation.system.names)]
        of_mode = f" of mode {next(iter(rules.points)) + 1}" if derivation.apart else ""
        for letter, k, term in _numbered(rules):
            formula = as_text(term.tree, names, lambda number: f"{number:.5g}")
            rows.append([f"{letter}{k}{of_mode}", formula, term.low, term.high])
    if not rows:
        return Table("The derived model", [], [], ["The equations are linear, so it has one rule."])
    return Table("The terms of the derived model", ["term", "formula", "lowest", "highest"], rows, _notes(derivation))


def model_html(derivation: Derivation, exact: bool) -> str:
    """Formulas for a notebook. Of the user's text they hold only the names."""
    formulas = [formula for rules in derivation.rules[:SHOWN_MODES] for formula in _formulas(rules, exact)]
    notes = _notes(derivation) if any(map(_numbered, derivation.rules)) else ["Δ is the distance from the target."]
    if derivation.system.modes > SHOWN_MODES:
        notes.append(f"Only the first {SHOWN_MODES} modes are shown.")
    paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in [*(f"$${each}$$" for each in formulas), *notes])
    return f'<div class="jp-RenderedHTMLCommon"><b>The derived Takagi-Sugeno model</b>{paragraphs}</div>'


def _notes(derivation: Derivation) -> list[str]:
    return [WEIGHTS, UNKNOWN] if any(rules.terms.unknown for rules in derivation.rules) else [WEIGHTS]


def _numbered(rules: Rules) -> list[tuple[str, int, Term]]:
    sides = {"z": rules.terms.known, "v": rules.terms.unknown}
    return [(letter, k + 1, term) for letter, terms in sides.items() for k, term in enumerate(terms)]


def _prefixes(rules: Rules, delta: str) -> list[str]:
    return [delta if moved else "" for moved in np.any(list(rules.points.values()), axis=0)]


def _formulas(rules: Rules, exact: bool) -> list[str]:
    """Of the rates where the sampling is exact, and otherwise of the next values."""
    system, coefficients = rules.system, rules.terms.coefficients.copy()
    flows = [exact and each.kind == "rate" for each in system.equations]
    for row in np.flatnonzero(flows):
        coefficients[0, 0, :, row, row] -= 1
        coefficients[:, :, :, row] /= system.dt
    names = [prefix + latex_name(name) for prefix, name in zip(_prefixes(rules, r"\Delta "), system.names)]
    edges = [0, system.states, system.states + system.inputs, len(names)]
    formulas = []
    for place, mode in enumerate(list(rules.points)[:SHOWN_MODES]):
        products = [
            _matrix(
                [[_entry(coefficients[:, :, place, row, k]) for k in range(first, last)] for row in range(edges[1])]
            )
            + _matrix([[name] for name in names[first:last]])
            for first, last in zip(edges, edges[1:])
            if first < last
        ]
        title = rf"\text{{Mode {mode + 1}:}}\quad " if system.modes > 1 else ""
        left = _matrix([[f"{{{name}}}" + ("'" if own else "^+")] for name, own in zip(names, flows)])
        formulas.append(f"{title}{left} = {' + '.join(products)}")
    for letter, k, term in _numbered(rules):
        formulas.append(
            rf"{letter}_{k} = {as_latex(term.tree, names)} \in [{latex_number(term.low)},\ {latex_number(term.high)}]"
        )
    return formulas


def _matrix(rows: list[list[str]]) -> str:
    return r"\begin{bmatrix}" + r" \\ ".join(map(" & ".join, rows)) + r"\end{bmatrix}"


def _entry(coefficients: Array) -> str:
    """From [1 + z, 1 + v]."""
    summands = [
        latex_number(coefficients[z, v]) + (rf"\,z_{z}" if z else "") + (rf"\,v_{v}" if v else "")
        for z, v in np.argwhere(coefficients)
    ]
    return " + ".join(summands).replace("+ -", "- ") or "0"
