"""The files in tests/saved/format4 were written by version 0.2.2, and must never be regenerated."""

import json

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import TESTS

STORED = TESTS / "saved/format4"
RESULTS = json.loads((STORED / "results.json").read_text())
#: The designs that were made from text which is now an error, or is read in another way; and the reason for each.
MISREAD = {
    "late_key": "parameters has x_error, R, x0",
    "tolerance": "without a tolerance",
    "tolerance_in_format3": "without a tolerance",
    "e_dot": "e_dot was read as an intermediate, but it is the rate of e",
    "m_dot": "m_dot was read as the rate of m, but it is an intermediate",
    "powers": "Add the brackets",
    "parameter_e": "e may be the constant or your parameter",
    "powers_in_memberships": "Add the brackets",
}


def saved_again(design, folder):
    design.save(folder / "again.npz")
    with np.load(folder / "again.npz") as stored:
        assert json.loads(str(stored["header"]))["version"] == 5
    return fmjs.load_design(folder / "again.npz")


@pytest.mark.parametrize("name", RESULTS)
def test_each_kind_has_its_region_and_repeats_its_run(name, tmp_path):
    released, loaded = RESULTS[name], fmjs.load_design(STORED / f"{name}.npz")
    for design in (loaded, saved_again(loaded, tmp_path)):
        assert design.verify().ok and design.certificate.title == released["title"]
        assert design.area(0, terminal=design.certificate.solves_online) == pytest.approx(released["area"], rel=1e-9)
        control = design.controller(estimate=None if design.plant.outputs is None else released["start"])
        for y, u in released["run"]:
            np.testing.assert_allclose(
                control(y, 0), u, rtol=1e-2 if design.certificate.solves_online else 1e-7, atol=1e-12
            )


@pytest.mark.parametrize("name", MISREAD)
def test_a_misread_design_loads_and_fails_with_the_reason(name, tmp_path):
    loaded = fmjs.load_design(STORED / "misread" / f"{name}.npz")
    for design in (loaded, saved_again(loaded, tmp_path)):
        (failure,) = design.verify().failures
        assert MISREAD[name] in failure.rule and design.area(0) > 0


def test_the_plant_of_a_misread_design_is_read_again_for_a_new_one():
    plant = fmjs.load_design(STORED / "misread/e_dot.npz").plant
    assert plant.states == 1 and fmjs.synthesize(plant, "slopes").plant.labels[:2] == ("e", "v")
    for name in ("tolerance", "powers_in_memberships", "late_key"):
        with pytest.raises(fmjs.PlantError, match=MISREAD[name]):
            fmjs.synthesize(fmjs.load_design(STORED / "misread" / f"{name}.npz").plant)


@pytest.mark.parametrize("kind", ["equations", "matrices"])
def test_a_plant_file_opens(kind):
    plant = fmjs.load_plant(STORED / f"plant_with_{kind}.json")
    assert plant.step([0, 1], [1], 0) == pytest.approx([0.105, 1.1]) and plant.outputs.tolist() == [[1, 0]]
