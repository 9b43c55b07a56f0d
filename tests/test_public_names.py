"""What programs import, and what scripts get from the command."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli import commands, main


@pytest.mark.parametrize(
    "program",
    [
        "import fmjs_core.figures; fmjs_core.figures.regions_figure",
        "from fmjs_core.figures import Picture",
        "from fmjs_core.study.evidence import limit_around",
        "import fmjs_core as fmjs; assert fmjs.study.evidence is fmjs.evidence and fmjs.figures.panels",
    ],
)
def test_the_modules_of_the_reference_import_in_a_new_process(program):
    done = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_type_checkers_see_the_names_that_programs_get():
    (block,) = (node for node in ast.parse(Path(fmjs.__file__).read_text()).body if isinstance(node, ast.If))
    seen = {name.asname: line.module for line in block.body for name in line.names}
    assert seen == fmjs._HOMES | {"figures": None} and sorted(seen) == fmjs.__all__


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (fmjs.FmjsError, 1),
        (fmjs.PlantError, 2),
        (fmjs.InfeasibleError, 3),
        (fmjs.SolverError, 4),
        (fmjs.OutsideRegionError, 5),
        (KeyboardInterrupt, 130),
    ],
)
def test_exit_codes(monkeypatch, error, code):
    def fail(arguments):
        raise error

    monkeypatch.setattr(commands, "verify", fail)
    assert main.main(["verify", "any.npz"]) == code
