"""What programs import, and what scripts get from the command."""

import subprocess
import sys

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


def test_every_public_name_is_there_and_no_other():
    assert len(fmjs.__all__) > 50 and all(getattr(fmjs, name) is not None for name in fmjs.__all__)
    with pytest.raises(AttributeError, match="synthesise"):
        _ = fmjs.synthesise
