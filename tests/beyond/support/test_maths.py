"""A user's formulas reach LaTeX only if they are plain, and whatever reaches it compiles."""

import random
import shutil
import subprocess

import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.support.latex import escape

PLAIN = [r"$x_1$ (rad)", r"$H_\infty$ and $\dot\theta_{i,j}^2$", r"$\frac{1}{2} v'$", r"$\mathrm{kg}\,m^{-2}$"]
HOSTILE = [r"$\input{a}$", r"$^^5cinput$", "$x_1_2$", "$x^2'$", "$a & b$", "$x%$", "${$", "$}{$", r"$\frac{1}$", "$x_$"]
HOSTILE += ["from $5 to $10", "$x$ and $", r"$\\$", r"$x_\,$", "$" + "{" * 5000 + "}" * 5000 + "$"]


@pytest.mark.parametrize("text", PLAIN)
def test_a_plain_formula_is_kept(text):
    assert escape(text + " & 5%") == text + r" \& 5\%"


@pytest.mark.parametrize("text", HOSTILE, ids=lambda text: text[:20])
def test_any_other_stays_text(text):
    assert "$" not in escape(text).replace(r"\$", "")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_of_random_formulas_compile(tmp_path):
    pieces = [*"xy12{}{}__^^'(|, ", r"\frac", r"\dot", r"\sqrt", r"\mathrm", r"\alpha ", r"\,", r"\sin ", r"\leq "]
    chance = random.Random(0)
    texts = [f"${''.join(chance.choices(pieces, k=chance.randint(1, 7)))}$" for _ in range(6000)]
    kept = [text for text in texts if escape(text) == text]
    assert len(kept) > 500
    texts = [*PLAIN, *HOSTILE[:-1], "Δθ ≤ 3 μm ± 2°, m³/h", *texts[:200], *kept]
    tables = [fmjs.Table(texts[k], ["a"], [[text] for text in texts[k : k + 30]]) for k in range(0, len(texts), 30)]
    body = "\\clearpage\n".join(table.latex() for table in tables)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-600:]
