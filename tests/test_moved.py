"""The import paths that the releases showed, and the list of public names."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import fmjs_core as fmjs
from fmjs_core._moved import MOVED

PACKAGE = Path(fmjs.__file__).parent
STUDY = ["comparison", "evidence", "limits", "notebooks", "report", "reproduction", "robustness", "settings"]


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_the_very_module_and_has_no_file_left(old, new):
    module = importlib.import_module(f"fmjs_core.{old}")
    assert module is importlib.import_module(f"fmjs_core.{new}") and module.__spec__.name == f"fmjs_core.{new}"
    place = PACKAGE.joinpath(*old.split("."))
    assert not place.with_suffix(".py").exists() and not list(place.rglob("*.py"))


@pytest.mark.parametrize(
    "program",
    [
        f"from fmjs_core.study import {', '.join(STUDY)}; limits.grid_limit",
        "import fmjs_core.view.figures, fmjs_core.study.limits; fmjs_core.view.figures.render; fmjs_core.study.limits",
        "import fmjs_core as fmjs; from fmjs_core.methods import METHODS; METHODS['mine'] = METHODS['dpo'];"
        "assert fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), 'mine').method == 'mine'",
        "from fmjs_core import view; from fmjs_core.lmi import loop; from fmjs_core.design import law; law.Law",
        "import fmjs_core as fmjs; fmjs.study.evidence.limit_around; fmjs.study.comparison.table1",
    ],
)
def test_each_way_to_import_one_in_a_new_process(program):
    done = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("path", ["nothing", "view.nothing", "study.limits.nothing"])
def test_a_path_that_never_was_is_still_not_found(path):
    with pytest.raises(ModuleNotFoundError, match="nothing"):
        importlib.import_module(f"fmjs_core.{path}")


def test_type_checkers_see_the_names_that_programs_get():
    (block,) = (node for node in ast.parse((PACKAGE / "__init__.py").read_text()).body if isinstance(node, ast.If))
    seen = {name.asname: line.module for line in block.body for name in line.names}
    assert seen == fmjs._HOMES and sorted(seen) == fmjs.__all__
