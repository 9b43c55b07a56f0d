import json
import os
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from scipy.io import loadmat

import fmjs_core as fmjs

from conftest import SAVED, TESTS, arm_design, slow, uncertain_arm

STORED = TESTS / "saved/format1"


def test_a_new_process_gives_the_same_inputs_without_cvxpy(tmp_path):
    designs = [arm_design(), arm_design("empc"), arm_design("polytope"), arm_design("dpo", "every-path", "matched")]
    designs.append(arm_design("cells"))
    for k, design in enumerate(designs):
        design.save(tmp_path / f"{k}.npz")
    script = (
        "import sys, fmjs_core as fmjs\n"
        "designs = [fmjs.load_design(f'{k}.npz') for k in range(5)]\n"
        "assert all(d.verify().ok and fmjs.simulate(d, runs=2).cost.all() for d in designs)\n"
        "print([d.controller()([1.5, -1.5], 0).tolist() for d in designs])\n"
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    printed = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    assert printed == [design.controller()([1.5, -1.5], 0).tolist() for design in designs]


@pytest.mark.parametrize("method", ["dpo", "empc", "online", "polytope"])
def test_files_of_format_version_1_still_open(method):
    """These files were written by version 0.1.0 and must never be regenerated."""
    design = fmjs.load_design(STORED / f"{method}.npz")
    assert design.method == method and design.verify().ok
    for x, mode, u in json.loads((STORED / "inputs.json").read_text())[method]:
        np.testing.assert_allclose(design.controller()(x, mode), u, rtol=1e-2 if method == "online" else 1e-9)


@pytest.mark.parametrize("name", ["narrowed", "filter", "online", "polytope", "cells"])
def test_files_of_format_version_2_still_open(name):
    """These files were written by version 0.2.0 and must never be regenerated."""
    design = fmjs.load_design(STORED.with_name("format2") / f"{name}.npz")
    assert design.sector is not None and design.plant.discretisation and design.verify().ok
    for x, mode, wanted, u in json.loads((STORED.with_name("format2") / "inputs.json").read_text())[name]:
        np.testing.assert_allclose(
            design.controller()(x, mode, wanted=wanted), u, rtol=1e-2 if name == "online" else 1e-9
        )


@pytest.mark.parametrize("name", ["uncertain_dpo", "uncertain_polytope", "intervals"])
def test_uncertain_files_of_format_version_2_still_open(name):
    """These files were written by version 0.2.0 and must never be regenerated."""
    design = fmjs.load_design(STORED.with_name("format2") / f"{name}.npz")
    assert design.plant.uncertainties() and design.verify().ok
    for x, told, u in json.loads((STORED.with_name("format2") / "uncertain_inputs.json").read_text())[name]:
        np.testing.assert_allclose(design.controller()(x, told), u, rtol=1e-9)


@pytest.mark.parametrize("name", json.loads((STORED.with_name("format3") / "inputs.json").read_text()))
def test_files_of_format_version_3_still_open(name):
    """These files must never be regenerated."""
    design = fmjs.load_design(STORED.with_name("format3") / f"{name}.npz")
    assert design.verify().ok
    for x, mode, wanted, u in json.loads((STORED.with_name("format3") / "inputs.json").read_text())[name]:
        np.testing.assert_allclose(design.controller()(x, mode, wanted=wanted), u, rtol=1e-9)


KINDS = json.loads((SAVED / "results.json").read_text())


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_design_of_version_0_2_1_has_its_region_and_repeats_its_runs(name):
    design, released = fmjs.load_design(SAVED / f"{name}.npz"), KINDS[name]
    assert design.verify().ok and (design.certificate.title, list(design.notes)) == (
        released["title"],
        released["notes"],
    )
    assert design.area(0, terminal=design.certificate.solves_online) == pytest.approx(released["area"], rel=1e-9)
    for run in released["runs"]:
        control = design.controller()
        for x, told, wanted, u in run:
            np.testing.assert_allclose(
                control(x, told, wanted=wanted), u, rtol=1e-2 if design.certificate.solves_online else 1e-7
            )


def test_a_saved_plant_with_equations_keeps_its_sampling():
    plant = fmjs.load_plant(STORED.with_name("format3") / "plant.json")
    assert plant.step([30, 1], [2], 0) == pytest.approx([30.245, 1.5])


def test_a_plant_file_of_version_0_1_still_opens(arm):
    np.testing.assert_allclose(fmjs.simulate(fmjs.load_plant(STORED / "plant.json")).x, fmjs.simulate(arm).x, atol=1e-9)


def test_matlab_export(tmp_path, dpo):
    dpo.save(tmp_path / "arm.mat")
    exported = loadmat(tmp_path / "arm.mat")
    np.testing.assert_array_equal(exported["K"][2, 0], dpo.K[2, 0])
    np.testing.assert_array_equal(exported["P_region"][0, 3], dpo.P_region[3])
    plant = fmjs.load_plant(tmp_path / "arm.mat")
    np.testing.assert_array_equal(plant.A, dpo.plant.A)
    assert plant.memberships.texts == dpo.plant.memberships.texts


@pytest.mark.parametrize("method", [slow("dpo"), slow("polytope"), "auto"])
def test_files_carry_the_uncertainties(tmp_path, method):
    design = uncertain_arm("all", method)
    for name in ("d.npz", "d.mat"):
        design.save(tmp_path / name)
    loaded = fmjs.load_design(tmp_path / "d.npz")
    assert loaded.verify().guaranteed == design.verify().guaranteed and loaded.verify().ok
    np.testing.assert_array_equal(fmjs.simulate(loaded, runs=5).u, fmjs.simulate(design, runs=5).u)
    assert loadmat(tmp_path / "d.mat")["final_scale"] == design.final_scale
    exported = fmjs.load_plant(tmp_path / "d.mat")
    for name in ("E", "w_max", "P_min", "P_max", "detector"):
        np.testing.assert_array_equal(getattr(exported, name), getattr(design.plant, name))


def test_callables_are_not_saved_but_can_be_given_again(tmp_path):
    def weights(x):
        return [np.cos(x[0]) ** 2, np.sin(x[0]) ** 2]

    design = fmjs.synthesize(fmjs.Plant([1.1, 0.5], 1, u_max=1, memberships=weights), "dpo", premises="matched")
    with pytest.warns(fmjs.FmjsWarning, match="memberships"):
        design.save(tmp_path / "d.npz")
    with pytest.warns(fmjs.FmjsWarning, match="any blend"):
        assert fmjs.load_design(tmp_path / "d.npz").verify().ok
    assert fmjs.load_design(tmp_path / "d.npz", memberships=weights).controller()(1, 0) == design.controller()(1, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "format version 99"),
        ({"format": "other"}, "not a saved design"),
        ({"guarantee": "always"}, "guarantee"),
        ({"sigma": "big"}, "sigma"),
        ({"K": np.zeros((4, 1, 1, 3))}, "K must have shape"),
        ({"Psi": np.full((4, 4, 4), np.nan)}, "Psi"),
        ({"P_region": -np.ones((4, 4, 4))}, "damaged"),
        ({"C": None}, "missing"),
    ],
)
def test_altered_files(tmp_path, changes, message):
    with np.load(STORED / "dpo.npz") as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays.pop("header")))
    for name, value in changes.items():
        (header if name in header else arrays)[name] = value
    np.savez(tmp_path / "d.npz", header=json.dumps(header), **{k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.load_design(tmp_path / "d.npz").controller()


DAMAGES = {
    "missing": lambda value: None,
    "zero": lambda value: 0 * value,
    "negative": lambda value: -value,
    "ones": lambda value: 0 * value + 1,
    "huge": lambda value: 1e25 * value,
}


@pytest.mark.parametrize("name", ["filter", "online", "polytope", "cells", "uncertain_dpo", "uncertain_polytope"])
def test_a_damaged_file_is_refused_or_fails_verification_or_runs(tmp_path, name):
    with np.load(STORED.with_name("format2") / f"{name}.npz") as stored:
        arrays = dict(stored)
    header, noticed = json.loads(str(arrays.pop("header"))), 0
    numbers = {key: value for key, value in header.items() if isinstance(value, float)} | arrays
    for key, damage in product((key for key in numbers if not key.startswith("plant.")), DAMAGES.values()):
        fields = {
            key: value for key, value in (header | arrays | {key: damage(numbers[key])}).items() if value is not None
        }
        own = {key: fields.pop(key) for key in header if key in fields}
        np.savez(tmp_path / "d.npz", header=json.dumps(own), **fields)
        try:
            design = fmjs.load_design(tmp_path / "d.npz")
        except fmjs.PlantError:
            noticed += 1
            continue
        if report := design.verify():
            x = design.boundary(0, 3, terminal=design.certificate.solves_online)[0] / 2
            assert np.isfinite(design.controller()(x, 0, wanted=np.ones(1))).all(), key
        else:
            assert "Nothing is guaranteed" in str(report)
            noticed += 1
    assert noticed >= 15


def test_a_failed_save_keeps_the_old_file(tmp_path, dpo, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    arm_design("empc").save(path := tmp_path / "d.npz")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fmjs.PlantError, match="No space"):
        dpo.save(path)
    assert fmjs.load_design(path).method == "empc" and list(tmp_path.iterdir()) == [path]
