"""The reference, the examples of the manual, and the site."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fmjs_core as fmjs

ROOT = Path(__file__).parent.parent
NAMES = [name for name in fmjs.__all__ if callable(getattr(fmjs, name))]


@pytest.mark.parametrize("name", NAMES)
def test_each_public_name_is_described_and_its_example_runs(name, tmp_path, monkeypatch):
    named = getattr(fmjs, name)
    text = inspect.cleandoc(named.__doc__)
    is_error = inspect.isclass(named) and issubclass(named, Exception)
    assert "\n" in text and (is_error or re.search("^(Parameters|Attributes|Returns)\n-+$", text, re.MULTILINE))
    if inspect.isfunction(named):
        assert [each for each in inspect.signature(named).parameters if not re.search(rf"\b{each}\b", text)] == []
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"fmjs": fmjs}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_example_on_uncertainty_runs():
    found = {}
    exec(re.search("```python\n(.*?)```", (ROOT / "docs/uncertainty.md").read_text(), re.DOTALL)[1], found)
    assert len(found["plant"].uncertainties()) == 3 and not found["runs"].violations.any()


def test_the_examples_of_equations_run():
    found = {}
    for block in re.findall("```python\n(.*?)```", (ROOT / "docs/equations.md").read_text(), re.DOTALL):
        exec(block, found)
    assert found["design"].verify().ok and found["slow_valve"].states == found["late_valve"].states == 2


def test_the_map_of_the_paper_names_files_and_functions_that_exist():
    page = (ROOT / "docs/paper-to-code.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|[^|]+\|[^|]+\| `(\S+)\.py` \| (.+) \|$", page, re.MULTILINE)
    assert len(rows) > 15
    for path, names in rows:
        module = importlib.import_module(f"fmjs_core.{path.replace('/', '.')}")
        assert [name for name in re.findall(r"\w+", names) if not hasattr(module, name)] == []
    for path in re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page):
        assert any((ROOT / start / path).exists() for start in ("", "fmjs_core", "fmjs_core/beyond")) or "build" in path


def test_the_site_builds_without_warnings_and_needs_no_network(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/build.py", "--no-run", "--out", tmp_path / "site"], check=True)
    pages = {path.name: path.read_text() for path in (tmp_path / "site").rglob("*.html")}
    assert not [
        name for name, page in pages.items() if re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', page)
    ]
    assert [name for name in NAMES if f'id="fmjs_core.{name}"' not in pages["reference.html"]] == []
    assert pages["proofs.html"].count('role="img"') > 50 and "Lemma 3" in pages["03_region_expansion.html"]
