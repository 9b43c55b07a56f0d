"""The reference, the examples of the manual, and the site."""

import doctest
import importlib
import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main

from conftest import program
from exported import octave

ROOT = Path(__file__).parent.parent
WITHOUT_MAKE = {name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "MFLAGS"))}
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


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: What each page says of the results of its code.
SAID = {
    "tutorial": lambda found: 7.5 < found["design"].area(0) < 8.5 and found["x"][0] == pytest.approx(0.62, abs=0.02),
    "designs": lambda found: found["safe"] == pytest.approx(-15, abs=1),
    "uncertainty": lambda found: len(found["plant"].uncertainties()) == 3 and not found["runs"].violations.any(),
    "simulation": lambda found: found["case"].found and not found["pumped"].violations.any(),
    "recipes": lambda found: (
        found["radius"] < 1 and found["goal"] == 6 and found["x"][0] == pytest.approx(6, abs=0.05) and found["timed"]
    ),
}


def blocks(page):
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language != "{eval-rst}"]


def run_line(line):
    """A make target takes minutes, or never ends, so make only says what it would do."""
    program_name, *words = shlex.split(line, comments=True)
    if program_name == "fmjs":
        assert main(words) == 0, line
    elif program_name == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True, env=WITHOUT_MAKE)
    else:
        subprocess.run([program("cc", "gcc") if program_name == "cc" else program_name, *words], check=True)


def shape_of(text):
    return re.sub(r"\d+", "0", " ".join(text.split()))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_every_block_of_the_manual_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    found, printed = {}, ""
    for language, code in blocks(page):
        if language == "python":
            exec(code, found)
            printed = capsys.readouterr().out
        elif language == "text":  # what the block before it prints, apart from its numbers
            assert shape_of(code) in shape_of(printed)
        elif language == "sh":
            for line in code.splitlines():
                run_line(line)
        elif language == "c":  # the next block compiles it
            Path("main.c").write_text(code)
        elif language == "matlab":
            assert not octave(tmp_path, code + "done = 1")["status"].any()
        else:
            (path := Path(code.split()[1])).write_text(code)
            assert language == "toml" and fmjs.synthesize(fmjs.load_plant(path), "dpo").holds_start()
    assert SAID.get(page.stem, lambda _: True)(found)


@pytest.mark.parametrize(
    "suggested",
    [
        {"fmjs.synthesize(plant)": 'fmjs.synthesize(plant, guarantee="every-path")'},
        {"fmjs.robot_arm()": 'fmjs.load_plant("angular_positioning")'},
    ],
)
def test_the_example_of_a_design_runs_with_what_its_comments_suggest(tmp_path, monkeypatch, suggested):
    monkeypatch.chdir(tmp_path)
    ((old, new),), code = suggested.items(), "".join(code for _, code in blocks(ROOT / "docs/designs.md"))
    assert old in code and f"# or {new.removesuffix(')')}" in code
    exec(code.replace(old, new), found := {})
    assert found["safe"] < 39


def test_the_map_of_the_paper_names_files_and_functions_that_exist():
    page = "".join((ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("paper-to-code", "developing"))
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
