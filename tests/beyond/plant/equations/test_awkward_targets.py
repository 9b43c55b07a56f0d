"""A target that is rounded, that is on a bound, or at which no linear gain can hold the plant."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq

import fmjs_core as fmjs

from conftest import CASES


def tank(**target):
    return fmjs.from_dynamics(["h' = u - sqrt(h)"], ["u"], bounds=["0.1 <= h <= 9", "0 <= u <= 5"], target=target, dt=1)


def test_a_steady_state_as_it_is_printed_gives_the_one_that_rounds_to_it():
    reactor, area = fmjs.load_plant(CASES / "rounded_target.toml"), np.pi * 0.219**2
    true = brentq(lambda c: 0.1 * (1 - c) / (area * 0.65901) - 7.2e10 * np.exp(-8750 / 324.5) * c, 0.5, 1)
    assert reactor.target[0] == pytest.approx([true, 324.5, 0.659], rel=1e-10)
    assert "c = 0.878 is taken as rounded" in str(reactor)


def test_the_note_on_a_rounded_target_is_in_the_report_of_a_saved_design(tmp_path):
    fmjs.synthesize(tank(h=2, u=1.41), "dpo").save(tmp_path / "design.npz")
    report = fmjs.load_design(tmp_path / "design.npz").verify()
    assert report.ok and any("u = 1.41 is taken as rounded" in note and "1.41421356" in note for note in report.notes)
    assert not tank(h=2.25, u=1.5).derivation.notes


@pytest.mark.parametrize("target", [{"h": 2, "u": 1.42}, {"h": 2, "u": 1}, {"h": 0.2, "u": 0.4}])
def test_a_target_that_is_wrong_in_a_digit_or_has_too_few_is_still_refused(target):
    with pytest.raises(fmjs.PlantError, match="No equilibrium"):
        tank(**target)


def test_a_target_whose_input_is_on_its_bound_is_answered_with_one_that_works():
    with pytest.raises(fmjs.PlantError, match="nearest target") as caught:
        fmjs.load_plant(CASES / "fishing.toml")
    offered = {
        name: float(value) for name, value in re.findall(r"(\w+) = ([\d.]*\d)", str(caught.value).split("room")[1])
    }
    assert offered == {"prey": 1.02, "pred": 0.96, "u": 0.1}
    bounds = ["0.1 <= prey <= 2", "0.1 <= pred <= 2", "0 <= u <= 1"]
    assert fmjs.synthesize(fmjs.load_plant(CASES / "fishing.toml", target=offered, bounds=bounds), "dpo").verify().ok


def test_a_linearisation_that_cannot_be_stabilised_is_told_with_its_state():
    with pytest.raises(fmjs.InfeasibleError, match="cannot be stabilised.* motion in y that .* does not decay"):
        fmjs.synthesize(fmjs.load_plant(CASES / "unicycle.toml"), "auto")


@pytest.mark.parametrize("options", [{"method": "auto", "resolution": 4000}, {"method": "polytope"}])
def test_so_it_is_under_a_disturbance(options):
    with pytest.raises(fmjs.FmjsError, match="cannot be stabilised.* motion in x that") as caught:
        fmjs.synthesize(fmjs.load_plant(CASES / "pursuit.toml"), **options)
    assert "wider bounds" not in str(caught.value).lower()


def test_but_the_cells_need_no_linear_gain_under_a_disturbance():
    keys = {"disturbances": ["w"], "bounds": ["abs(x) <= 1", "abs(u) <= 1", "abs(w) <= 0.01"], "dt": 0.1}
    design = fmjs.synthesize(fmjs.from_dynamics(["x' = u^3 + w"], ["u"], **keys), "auto")
    assert design.verify().ok and design.area(0) > 1.9
