"""Draw the manual's own pictures, from the code of the tutorial and of notebooks 7 to 9: `make pictures`."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

import nbformat

from fmjs_core.tools.study.notebooks import notebooks

DOCS = Path(__file__).resolve().parent


def shown_by(path, cells):
    """What these code cells of a notebook display, and the value of the last line."""
    shown = []
    sources = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    namespace = {"display": shown.append}
    for source in (source for k, source in enumerate(sources) if cells(k, source)):
        exec(source.replace("\nfmjs.figures.", "\nlast = fmjs.figures."), namespace)
    return shown, namespace.get("last")


def main():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        tutorial = {}
        for block in re.findall("```python\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL):
            exec(block, tutorial)
    tutorial["figure"].savefig(DOCS / "pendulum.png", dpi=120)
    shown, _ = shown_by(notebooks()[6], lambda k, _: k < 5)
    (DOCS / "swing_up.gif").write_bytes(shown[-1].gif)
    _, picture = shown_by(notebooks()[7], lambda k, source: k < 2 or "reckless_figure" in source)
    picture.figure.savefig(DOCS / "reactor.png", dpi=120)
    shown, _ = shown_by(notebooks()[8], lambda k, source: k < 2 or "swings" in source)
    (DOCS / "cart_swing.gif").write_bytes(shown[-1].gif)


if __name__ == "__main__":
    main()
