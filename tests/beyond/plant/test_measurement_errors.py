"""Plants given by matrices whose states are measured with errors."""

import numpy as np
import pytest
from scipy.io import savemat

import fmjs_core as fmjs
from fmjs_core.beyond.models.model import Model
from fmjs_core.beyond.models.seen import as_seen

from conftest import arm_design, slow

ERROR = [0.01, 0.05]
SCALAR = {"A": 2, "B": 1, "u_max": 1, "x_max": 5}


def test_the_region_of_a_scalar_plant_is_that_found_by_hand():
    """The next measurement is 2 (y - e) + u + e', so the largest interval has 2 c + 3 e - 1 = c."""
    found = fmjs.synthesize(fmjs.Plant(**SCALAR, x_error=0.1), "polytope")
    assert 0.69 < found.certificate.region(0).interval()[1] <= 0.7 and "true state" in found.verify().guaranteed
    with pytest.raises(fmjs.InfeasibleError, match="x_error") as refusal:
        fmjs.synthesize(fmjs.Plant(**SCALAR, x_error=1), guarantee="every-path")
    assert refusal.value.share == pytest.approx(1 / 6, rel=0.03)


def test_the_measured_model_holds_each_true_step_of_the_arm():
    arm, rng = fmjs.robot_arm(x_error=ERROR), np.random.default_rng(0)
    model = as_seen(Model.of(arm))
    push, used = model.candidate_modes.E[:, 0].diagonal(axis1=2, axis2=3), np.zeros(2)
    for y in rng.uniform([-3.13, -9], [3.13, 9], (300, 2)):
        before, after = ERROR * rng.choice([-1, 1], (2, 2))
        missed = np.abs(arm.step(y - before, [7], 0) + after - arm.step(y, [7], 0))
        used = np.maximum(used, missed / (arm.memberships(y) @ push[0]))
    assert 0.8 < used.min() <= used.max() <= 1 and model.x_max < np.pi - 0.01


@pytest.mark.parametrize(
    "options", [{"guarantee": "every-path"}, slow({"method": "cells", "resolution": 20_000})], ids=str
)
def test_errors_break_a_nominal_design_and_not_one_that_allows_for_them(tmp_path, options):
    noisy = fmjs.robot_arm(x_error=[0.004, 0.02])
    nominal, robust = (fmjs.synthesize(each, progress=False, **options) for each in (fmjs.robot_arm(), noisy))
    assert fmjs.worst_case(nominal, plant=noisy, steps=6).found and not fmjs.worst_case(robust, steps=6).found
    driven = {"wanted": lambda y, _: 40 * np.sign(y[:, 1]), "converge": False, "error": "extremes"}
    runs = fmjs.simulate(robust, robust.boundary(0, 50) * (1 - 1e-9), **driven)
    assert not (runs.violations.any() or runs.left_region.any())
    assert not runs.error[:, 0].any() and (np.abs(runs.error[:, 1:]) == noisy.x_error).all()
    robust.save(tmp_path / "d.npz")
    assert (loaded := fmjs.load_design(tmp_path / "d.npz")).verify().ok and loaded.plant.noisy


def test_errors_combine_with_a_disturbance_and_a_detector():
    arm = fmjs.robot_arm()
    plant = arm.replace(x_error=[0.002, 0.01], E=arm.B, w_max=0.5, detector=[[1, 0], [0, 1], [0, 1], [0, 1]])
    found = fmjs.synthesize(plant, "polytope", sectors="given", progress=False)
    assert found.verify().ok and not fmjs.worst_case(found, steps=5, width=40).found


def test_given_errors_reach_the_controller():
    found = arm_design()
    runs = fmjs.simulate(found, [0.1, 0], steps=1, runs=1, error=[0.05, 0])
    assert runs.u[0, 0] == pytest.approx(found.controller()([0.15, 0], 0)) and runs.x[0, 0, 0] == 0.1


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "dpo"}, "mean-square' cannot allow for the plant's x_error"),
        ({}, {"method": "empc", "guarantee": "every-path"}, "cannot allow for the plant's x_error"),
        ({"x_max": None}, {"method": "auto"}, r"angle \(rad\) needs a bound"),
        ({"memberships": lambda x: [0.5, 0.5]}, {"method": "auto"}, "memberships as expressions"),
    ],
)
def test_what_cannot_allow_for_them_says_so(changes, options, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.synthesize(fmjs.robot_arm(x_error=ERROR, **changes), **options)


def test_a_matlab_file_gives_its_bound_and_not_a_record_of_errors(tmp_path):
    given = {"A": [[1, 0.1], [0, 1]], "B": [[0], [0.1]]}
    savemat(tmp_path / "p.mat", given | {"x_error": ERROR})
    assert fmjs.load_plant(tmp_path / "p.mat").x_error.tolist() == ERROR
    savemat(tmp_path / "p.mat", given | {"x_error": np.ones((2, 30))})
    with pytest.warns(fmjs.FmjsWarning, match="x_error"):
        assert fmjs.load_plant(tmp_path / "p.mat").x_error is None
