"""The notebooks, `fmjs reproduce` and the packaging."""

import ast
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import numpy as np
import pytest
import yaml
from packaging.requirements import Requirement

import fmjs_core as fmjs
from fmjs_core.tools.study import notebooks, results

from conftest import TESTS

ROOT = TESTS.parent
QUICK = {"runs": 2, "steps": 3, "grid": 61}


@pytest.mark.parametrize(
    "text", ["(1, -1)", "(1,-1,)", "[ 1. -1.]", "[1; -1]", "np.array([1, -1])", str(tuple(np.array([1.0, -1])))]
)
def test_a_start_as_people_and_papermill_write_it(text):
    assert fmjs.Study(x0=text).plant.x0.tolist() == [1, -1]


@pytest.mark.parametrize("write", [str, repr, lambda P: str(tuple(map(tuple, P)))])
def test_a_matrix_that_papermill_has_turned_into_text(arm, write):
    P = arm.P[::-1]
    np.testing.assert_array_equal(fmjs.Study(P=write(P), x_max="(None,)").plant.P, P)


def test_reproduce_from_an_installed_wheel(tmp_path):
    """The wheel is installed outside the checkout, and the user's own "python3" kernel is a broken one.

    Both folders have braces in their names, which papermill would take for a template.
    """
    site, home, quiet = tmp_path / "si{te}", tmp_path / "jupyter", {"check": True, "capture_output": True}
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], **quiet)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel], **quiet
    )
    (home / "kernels/python3").mkdir(parents=True)
    (home / "kernels/python3/kernel.json").write_text('{"argv": ["false"], "display_name": "x", "language": "python"}')
    (out := tmp_path / "{figures}").mkdir()
    (out / "mine.txt").write_text("kept")
    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "JUPYTER_PATH": str(home)}, "check": True}

    subprocess.run([site / "bin/fmjs", "lab", "--copy-only"], **where)
    assert len(list((tmp_path / "fmjs-notebooks").iterdir())) == 9
    changed = QUICK | {"R": "2e-2", "sectors": "given"}
    parameters = [word for name, value in changed.items() for word in ("-p", name, str(value))]
    subprocess.run([site / "bin/fmjs", "reproduce", "--out", out.name, *parameters], **where)

    for name in (*(f"fig{k}" for k in range(1, 7)), "counterexample", "limits", "result"):
        assert all((out / file).stat().st_size for file in (f"{name}.png", f"{name}.pdf", f"data/{name}.csv"))
    assert (out / "side_by_side.gif").stat().st_size
    assert (out / "mine.txt").read_text() == "kept" and not list(out.glob(".*"))
    record = json.loads((out / "record.json").read_text())
    assert record["parameters"]["R"] == 0.02 and record["versions"]["cvxpy"]
    table = {row["Quantity"]: row for row in csv.DictReader((out / "table1.csv").read_text().splitlines())}
    runs = fmjs.simulate(fmjs.synthesize(fmjs.robot_arm(R=0.02), "dpo", sectors="given"), runs=2, steps=3)
    assert float(table["Mean cost"]["DPO-MPC"]) == pytest.approx(runs.mean_cost, rel=1e-9)
    np.testing.assert_allclose(fmjs.simulate(fmjs.load_design(out / "design.npz"), runs=2, steps=3).cost, runs.cost)
    assert "limit, on a grid" in (out / "methods.csv").read_text()
    assert r"\toprule" in (out / "table1.tex").read_text()
    report = (out / "report.html").read_text()
    assert not re.search(r'<script|<link|src="http|FORMULA\d', report) and str(tmp_path) not in report
    assert report.count("A still of the explorer") == 4 and report.count("<svg") > 50
    assert report.count("<summary>Answer</summary>") == 12


def test_the_tutorial_runs_alone():
    with notebooks.own_kernel():
        command = [sys.executable, "-m", "papermill", notebooks.notebooks()[6], "-", "-p", "runs", "5"]
        command += ["-p", "steps", "4", "-p", "resolution", "20000"]
        executed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "conditions hold" in executed and "data:image/gif" in executed and "mine_keep_safe" in executed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["samuelson", "truck_trailer", "angular_positioning", "unstable_modes", "scalar"])
def test_the_notebooks_take_another_plant(tmp_path, name):
    plant = fmjs.Plant(1.5, 1, u_max=1, name="scalar") if name == "scalar" else fmjs.load_plant(name)
    fmjs.save_plant(plant, path := tmp_path / "plant.json")
    parameters = [word for key, value in (QUICK | {"plant": path}).items() for word in ("-p", key, str(value))]
    subprocess.run([sys.executable, "-m", "fmjs_core", "reproduce", *parameters], cwd=tmp_path, check=True)
    assert plant.name in (tmp_path / "figures/table1.tex").read_text()
    with notebooks.own_kernel():
        for path in notebooks.notebooks()[6:]:
            subprocess.run([sys.executable, "-m", "papermill", path, tmp_path / path.name, *parameters], check=True)


def test_a_failure_while_publishing_is_rolled_back(tmp_path):
    draft, out = tmp_path / "draft", tmp_path / "out"
    draft.mkdir()
    for name in "abc":
        (draft / name).write_text("new")
    shutil.copytree(draft, out / "c")
    (out / "a").write_text("old")
    with pytest.raises(fmjs.PlantError, match="not changed"):
        results.publish(draft, out, tmp_path / "backup")
    assert (out / "a").read_text() == "old" and not (out / "b").exists()


def test_the_dependency_lists_agree():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.split("[>=]", line)[0] for line in project["dependencies"] + project["optional-dependencies"]["mosek"]}
    conda = [
        line
        for line in yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
        if "==" in line
    ]
    assert {line.split("==")[0] for line in conda} == needed
    assert {line.split(";")[0] for line in conda} <= set((ROOT / "constraints.txt").read_text().lower().split())


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for name in ("mosek", "control", "dask") for line in project["optional-dependencies"][name]]
    declared = {Requirement(line).name.lower() for line in project["dependencies"] + extras} | {"distributed"}
    imported = set()
    for path in (ROOT / "fmjs_core").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            imported |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
            imported |= {node.module} if isinstance(node, ast.ImportFrom) and not node.level else set()
    libraries, providers = (
        {name.partition(".")[0] for name in imported} - {*sys.stdlib_module_names, "fmjs_core"},
        packages_distributions(),
    )
    assert {"numpy", "IPython", "daqp"} <= libraries
    assert [name for name in libraries if not declared & {each.lower() for each in providers[name]}] == []


def test_mosek_does_not_block_an_install_on_an_intel_mac():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    lines = [
        *extras["mosek"],
        *extras["dev"],
        *yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"],
    ]
    markers = [Requirement(line).marker for line in lines if line.startswith("mosek")]
    for machine, installs in (("x86_64", False), ("arm64", True)):
        assert [each.evaluate({"sys_platform": "darwin", "platform_machine": machine}) for each in markers] == [
            installs
        ] * 3
