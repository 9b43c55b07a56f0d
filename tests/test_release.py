"""Programs and notebooks written for a release keep working. The files in release1 to 3 are never regenerated."""

import json
from pathlib import Path

import nbformat
import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli import commands, main
from fmjs_core.tools.study.notebooks import notebooks

import surface
from conftest import arm_design, run_cells

STORED = Path(__file__).parent / "release1"
RESULTS = json.loads((surface.SAVED / "results.json").read_text())
POSITIONAL = "POSITIONAL_OR_KEYWORD"


@pytest.fixture(params=["release1", "release2", "release3"])
def released(request):
    return json.loads((STORED.with_name(request.param) / "surface.json").read_text())


def breaks(old, new, where=""):
    """What a program that was written against `old` could trip over in `new`."""
    if new is None:
        return [f"{where} is gone"]
    found = [f"{where} is no {base}" for base in old.get("bases", []) if base not in new["bases"]]
    if "arguments" in old:
        before, now = old["arguments"], new.get("arguments", [])
        found += [f"{where} lost or changed {argument}" for argument in before if argument not in now]
        order = [argument for argument in before if argument[1] == POSITIONAL]
        found += [f"{where} has its arguments in another order"] * (now[: len(order)] != order)
        needed = [argument for argument in now if argument[2] is None and not argument[1].startswith("VAR")]
        found += [f"{where} now needs {argument}" for argument in needed if argument not in before]
    for name, member in old.get("members", {}).items():
        found += breaks(member, new["members"].get(name), f"{where}.{name}")
    return found


def all_breaks(old, new):
    return breaks({"members": old}, {"members": new})


def test_the_comparison_notices_each_kind_of_break():
    def released(a, b=1):
        pass

    old = {"f": surface.describe(released)}
    assert not all_breaks(old, {"f": surface.describe(lambda a, b=1, c=2: None)})
    assert all_breaks(old, {})
    for changed in (lambda a: 0, lambda a, b=2: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0, lambda x, b=1: 0):
        assert all_breaks(old, {"f": surface.describe(changed)})


def test_public_names_and_their_arguments(released):
    assert not all_breaks(released["names"], surface.names())


def test_attributes_of_results(released):
    assert not all_breaks(released["objects"], surface.objects(arm_design) | surface.later_objects(arm_design))


def test_members_of_each_kind_of_design_with_its_plant_and_its_controller():
    released = json.loads((surface.SAVED.parent / "surface.json").read_text())
    assert not all_breaks(released["saved"], surface.saved_objects())


@pytest.mark.parametrize("name", RESULTS)
def test_each_kind_of_saved_design_has_its_region_and_repeats_its_runs(name):
    design, released = fmjs.load_design(surface.SAVED / f"{name}.npz"), RESULTS[name]
    assert design.verify().ok and (design.title, list(design.notes)) == (released["title"], released["notes"])
    assert design.area(0, terminal=design.solves_online) == pytest.approx(released["area"], rel=1e-9)
    for run in released["runs"]:
        control = design.controller()
        for x, told, wanted, u in run:
            np.testing.assert_allclose(control(x, told, wanted=wanted), u, rtol=1e-2 if design.solves_online else 1e-7)


@pytest.mark.parametrize("name", surface.NOTEBOOK_MODULES)
def test_modules_that_the_notebooks_import(released, name):
    """Three of them also imported the class of the paper's design for their own use. No release showed that name."""
    offered = {key: value for key, value in released["modules"][name].items() if key != "EllipsoidDesign"}
    assert not all_breaks(offered, surface.module(name))


def test_flags(released):
    for command, old in released["commands"].items():
        new = surface.commands()[command]
        for flag, before in old.items():
            assert set(before["choices"]) <= set(new[flag]["choices"]), (command, flag)
            assert {**before, "choices": []} == {**new[flag], "choices": []}, (command, flag)
        assert not any(new[flag]["required"] for flag in new.keys() - old.keys())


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


def code_of(path):
    return {cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"}


def released_notebooks():
    """One whose cells, bar one, are in a notebook of today is run by that notebook's tests. Here it counts as slow.

    So do the long ones, from the sixth on.
    """
    today = [code_of(path) for path in notebooks()]
    return [
        pytest.param(
            path,
            id=f"{path.parents[1].name}-{path.stem}",
            marks=[pytest.mark.slow] * (path.stem >= "06" or any(len(code_of(path) - cells) <= 1 for cells in today)),
        )
        for path in sorted(STORED.parent.glob("release?/notebooks/*.ipynb"))
    ]


@pytest.mark.parametrize("path", released_notebooks())
def test_the_released_notebooks_run(path):
    left = run_cells(path, runs=2, steps=3, grid=41)
    assert left["study"].settings.runs == 2 if "study" in left else left["design"].verify().ok


def test_a_released_notebooks_own_variables_are_no_parameters():
    study = fmjs.Study.from_parameters({"runs": 7, "law": print, "method": "mine", "cap": -1})
    assert (study.settings.runs, study.settings.method, study.settings.cap) == (7, "dpo", None)
