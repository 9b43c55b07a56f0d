"""The range that slanted bounds leave a variable: how it is found and checked, and the files that had it wrong."""

import json

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.plant.equations import bounds
from fmjs_core.beyond.support.solvers import Highest, highest
from fmjs_core.beyond.wrappers.equations import checks

from conftest import TESTS
from equation_plants import steep

UNSOUND = TESTS / "saved/format3/unsound_range.npz"


def slanted_swing():
    limits = ["abs(x + v/2) <= 1", "abs(v) <= 1", "abs(u) <= 3"]
    return fmjs.from_dynamics(["x' = v", "v' = sin(x) + u"], ["u"], bounds=limits, dt=0.1)


def read_as(path):
    with np.load(path) as stored:
        return json.loads(str(stored["header"])).get("read_as")


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1e-4, 1e6), (1e-8, 1e8), (1e8, 1e-8)])
def test_a_range_is_the_same_in_any_units(a, b):
    assert steep(a, b).derivation.bounds.box()[:, 0] == pytest.approx([-a, 2 * a], rel=1e-14, abs=0)


def test_no_step_from_the_region_breaks_the_slanted_bound():
    def breaks_it(design):
        states = [x for x in [[1.99e-4, 0.999e6], *design.boundary(0, 40)] if design.contains(x, 0)]
        steps = [design.plant.step(x, design.controller()(x, 0, wanted=[0.3]), 0) for x in states]
        return len(steps) < 40 or design.plant.breaks_bounds(np.array(steps))

    assert breaks_it(fmjs.load_design(UNSOUND)) and not breaks_it(fmjs.synthesize(steep(1e-4, 1e6), "polytope"))


@pytest.mark.parametrize("factor", [1e-7, 1e-12, 1e-25])
def test_a_tiny_share_of_a_free_state_leaves_a_state_free(factor):
    plant = fmjs.from_dynamics(["x+ = x^3 + u", "p+ = p/2"], ["u"], bounds=[f"abs(x - {factor}*p) <= 1", "abs(u) <= 1"])
    with pytest.raises(fmjs.PlantError, match="x needs a bound on each side"):
        plant.centred()


def test_a_coefficient_is_never_lost_to_underflow():
    with pytest.raises(fmjs.PlantError, match="too far apart"):
        fmjs.from_dynamics(["x+ = u", "p+ = p/2"], ["u"], bounds=["1e200*x + 1e-200*p <= 1"])


def test_a_file_with_an_unsound_range_opens_and_fails_with_the_reason(tmp_path):
    design = fmjs.load_design(UNSOUND)
    assert design.area(0) == pytest.approx(250, rel=1e-3)
    assert "leaves out x above 0.0001003, but the bounds let that reach 0.0002" in str(design.verify())
    with pytest.raises(fmjs.PlantError, match="not exported"):
        fmjs.export_c(design, tmp_path)
    design.save(tmp_path / "again.npz")
    assert read_as(tmp_path / "again.npz") == 3 and not fmjs.load_design(tmp_path / "again.npz").verify()


def test_designing_again_for_its_plant_takes_the_true_range(tmp_path):
    fmjs.synthesize(fmjs.load_design(UNSOUND).plant, "polytope").save(tmp_path / "new.npz")
    design = fmjs.load_design(tmp_path / "new.npz")
    assert read_as(tmp_path / "new.npz") is None and design.verify().ok and design.area(0) < 150


@pytest.mark.parametrize("make", [lambda: steep(1, 1), slanted_swing], ids=["rules", "flow"])
def test_the_verifier_takes_no_range_on_trust(monkeypatch, make):
    def too_low(way, rows, limits):
        found = highest(way, rows, limits)
        return Highest(0.999 * found.value, found.weights)

    monkeypatch.setattr(bounds, "highest", too_low)
    monkeypatch.setattr(checks, "highest", too_low)
    with pytest.raises(fmjs.SolverError, match="covers all that the bounds allow"):
        fmjs.synthesize(make(), "polytope")


def test_a_file_of_format_3_with_a_free_state_opens_on_the_model_that_it_was_made_for(tmp_path):
    design = fmjs.load_design(TESTS / "saved/format3/free_state.npz")
    fmjs.synthesize(design.plant, guarantee="every-path").save(tmp_path / "new.npz")
    new = fmjs.load_design(tmp_path / "new.npz")
    assert design.verify().ok and new.verify().ok and read_as(tmp_path / "new.npz") is None
    assert design.plant.derivation.bounds.units()[1] == 1 and new.plant.derivation.bounds.units()[1] > 100
