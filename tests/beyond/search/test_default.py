"""With no method and no guarantee named, a design keeps its bounds on every path."""

import json

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main

from conftest import arm_design

#: A mode that cannot be controlled grows, and may last. It is rare enough for a design in mean square.
LOSSY = fmjs.Plant(A=[1.2, 1.2], B=[1, 0], P=[[0.9, 0.1], [0.9, 0.1]], u_max=1)


def from_the_rim(design):
    starts = [(0.99 * design.boundary(mode, 200), mode) for mode in range(4)]
    runs = [fmjs.simulate(design, x0, mode) for x0, mode in starts]
    return sum(each.left_region.sum() for each in runs), sum(np.count_nonzero(each.violations) for each in runs)


def test_no_run_of_the_arm_leaves_the_region_as_those_of_the_papers_method_do(arm):
    assert from_the_rim(fmjs.synthesize(arm, progress=False)) == (0, 0)
    assert min(from_the_rim(arm_design("dpo"))) > 0


@pytest.mark.parametrize(
    ("options", "method", "guarantee"),
    [
        ({}, "polytope", "every-path"),
        ({"method": "dpo"}, "dpo", "mean-square"),
        ({"guarantee": "mean-square"}, "dpo", "mean-square"),
        ({"guarantee": "every-path"}, "dpo", "every-path"),
        ({"method": "empc"}, "empc", "mean-square"),
        ({"gains": [[-1.5]]}, "dpo", "every-path"),
        ({"cost_limit": 2}, "dpo", "every-path"),
        ({"op3_weight": 0.5}, "dpo", "every-path"),
        ({"controller_rules": 2}, "dpo", "every-path"),
        ({"controller_memberships": ["0.5", "0.5"]}, "dpo", "every-path"),
    ],
)
def test_what_each_call_gives(options, method, guarantee):
    design = fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, u_min=-2), **options)
    assert (design.method, design.guarantee) == (method, guarantee)


def test_without_such_a_design_the_error_names_the_papers_method():
    with pytest.raises(fmjs.InfeasibleError, match="keeps the bounds on every path.*paper's method, method='dpo'"):
        fmjs.synthesize(LOSSY)
    assert fmjs.synthesize(LOSSY, "dpo").verify().ok
    with pytest.raises(fmjs.InfeasibleError, match="cannot allow for w_max") as caught:
        fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, w_max=2))
    assert 0 < caught.value.share < 0.5


def test_the_command_and_a_sweep_have_the_same_default(tmp_path, capsys):
    fmjs.save_plant(fmjs.Plant(2, 1, u_max=1), path := tmp_path / "plant.json")
    assert main(["design", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["guarantee"] == "every-path"
    sweep = {"plant": LOSSY, "grid": {"u_max": [1]}, "runs": 0, "workers": 1}
    assert fmjs.sweep(**sweep, method="dpo").rows[0]["status"] == "ok"
    assert "method='dpo'" in fmjs.sweep(**sweep).rows[0]["message"]


def test_an_export_on_average_says_so_in_its_header(tmp_path):
    for design, says in ((arm_design("dpo"), True), (arm_design("dpo", "every-path"), False)):
        for path in (*fmjs.export_c(design, tmp_path, quiet=True)[:2], fmjs.export_matlab(design, tmp_path)):
            assert ("A run can leave the region and break a bound" in path.read_text()[:400]) == says
