"""Build the site from the README, the manual, the executed notebooks and the docstrings: `make docs`."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

from fmjs_core.beyond.support.progress import REPRODUCING
from fmjs_core.tools.study.execution import execute, read_notebook
from fmjs_core.tools.study.notebooks import notebooks, own_kernel, static_outputs

ROOT = Path(__file__).parent.parent
PAGES = {
    "Getting started": ["install", "tutorial", "choosing", "glossary"],
    "Describing a plant": ["equations", "plants", "many-states", "uncertainty", "recipes"],
    "Using a design": ["designs", "simulation", "export", "command-line"],
    "The paper": ["results", "notebooks", "claims", "paper-to-code"],
    "Further": ["proofs", "performance", "reference", "developing"],
}


def contents(caption, pages):
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"


def as_a_page(notebook):
    """Its outputs as they are without a kernel, with the parameters and the answers folded."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = static_outputs(cell)
        for tag, prompt in (("parameters", "the parameters"), ("answer", "the answer")):
            if tag in cell.metadata.get("tags", []):
                cell.metadata["tags"] = ["hide-input"]
                cell.metadata["mystnb"] = {"code_prompt_show": f"Show {prompt}", "code_prompt_hide": f"Hide {prompt}"}
    notebook.metadata.pop("widgets", None)
    return notebook


def stage(source, run):
    """The repository's own layout, so that the same links work here and where it is hosted."""
    shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    shutil.copytree(ROOT / "figures", source / "figures", ignore=shutil.ignore_patterns("README.md"))
    for name in ("CITATION.cff", "CHANGELOG.md"):
        shutil.copy(ROOT / name, source)
    (source / "notebooks").mkdir()
    for path in notebooks():
        notebook = execute(path.stem, read_notebook(path), {}, source, progress=True) if run else nbformat.read(path, 4)
        nbformat.write(as_a_page(notebook), source / "notebooks" / path.name)
    sections = {caption: [f"docs/{page}" for page in pages] for caption, pages in PAGES.items()}
    sections["Further"].append("CHANGELOG")
    sections["Notebooks"] = [f"notebooks/{path.stem}" for path in notebooks()]
    index = (ROOT / "README.md").read_text(encoding="utf-8") + "".join(contents(*each) for each in sections.items())
    (source / "index.md").write_text(index, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default=ROOT / "build" / "docs")
    parser.add_argument(
        "--no-run", action="store_true", help="show the notebooks without their outputs, which is quick"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, own_kernel(**{REPRODUCING: "1"}):
        stage(source := Path(folder, "source"), run=not arguments.no_run)
        places = ["-c", ROOT / "docs", "-d", Path(folder, "cache"), source, arguments.out]
        failed = build_main(["--quiet", "--fail-on-warning", *map(str, places)])
    print("The site has warnings or errors." if failed else f"Open {Path(arguments.out, 'index.html')}")
    return failed


if __name__ == "__main__":
    sys.exit(main())
