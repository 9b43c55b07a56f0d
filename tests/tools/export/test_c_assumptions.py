"""An export does not compile where its assumptions fail, and takes no name that would break it."""

import re
import subprocess

import pytest

import fmjs_core as fmjs

from conftest import SAVED, program
from exported import STRICT


def compiled(design, folder, *flags, name="arm"):
    source = fmjs.export_c(design, folder, name)[1]
    command = [program("cc", "gcc", "clang"), "-fsyntax-only", f"-I{folder}", *flags, source]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def cells():
    return fmjs.load_design(SAVED / "flow_slanted_cells.npz")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("-Ofast", "need NaN"),
        ("-O2 -ffast-math", "need NaN"),
        ("-ffinite-math-only", "need NaN"),
        ("-D_M_FP_FAST", "need NaN"),
        ("-U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24", "double of 64 bits"),
        ("-Ddouble=float", "double_of_64_bits"),
        ("-U__INT_MAX__ -D__INT_MAX__=32767", "int of 32 bits"),
    ],
)
def test_it_does_not_compile_and_says_why(tmp_path, cells, flags, reason):
    done = compiled(cells, tmp_path, *flags.split())
    assert done.returncode and reason in done.stderr


@pytest.mark.parametrize("flags", ["-O3", "-Os -std=c11", "-Ofast -fno-fast-math"])
def test_it_compiles_where_they_hold(tmp_path, cells, flags):
    assert compiled(cells, tmp_path, *flags.split()).stderr == ""


@pytest.mark.parametrize("name", ["math", "Float", "stdio", "string", "features", "con", "NUL", "com1", "lpt9"])
def test_a_name_of_a_header_or_of_a_device_is_refused(tmp_path, dpo, name):
    with pytest.raises(fmjs.PlantError, match="standard header|device on Windows"):
        fmjs.export_c(dpo, tmp_path, name)
    assert not list(tmp_path.iterdir()) and fmjs.export_matlab(dpo, tmp_path, name).exists()


@pytest.mark.parametrize("kind", ["flow_slanted_cells", "flow_apart_held"])
def test_a_name_that_begins_one_of_the_codes_own_compiles_or_is_refused(tmp_path, kind):
    design = fmjs.load_design(SAVED / f"{kind}.npz")
    header, source, _ = (path.read_text() for path in fmjs.export_c(design, tmp_path, "zzz"))
    endings = "|".join(set(re.findall(r"(?i)\bzzz(_\w+)", header)))
    names = {name.lower() for name in re.findall(rf"\b(\w+?)(?:{endings})(?:_\d+)?\b", source)} - {"zzz"}
    refused = []
    for name in [*names, "console", "maths"]:
        try:
            assert compiled(design, tmp_path, *STRICT, name=name).stderr == ""
        except fmjs.PlantError:
            refused.append(name)
    assert names and len(refused) <= 1
