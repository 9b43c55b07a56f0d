from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.design.design import Design


def lossy(loss, **keys):
    return fmjs.Plant(A=[1.2, 1.2], B=[1, 0], P=[[1 - loss, loss]] * 2, detector=[[1], [1]], **keys)


@pytest.mark.parametrize("loss", [0.3, 0.65, 0.69])
def test_a_loss_below_the_critical_one_has_a_design(loss):
    design = fmjs.synthesize(lossy(loss), "dpo")
    by_hand = (1 - loss) * (1.2 + design.K.item()) ** 2 + loss * 1.2**2
    assert fmjs.mean_square_radius(design.plant, design.K) == pytest.approx(by_hand)
    assert by_hand < 1
    assert design.verify().ok


def test_a_loss_above_the_critical_one_is_refused():
    assert 0.72 > 1 / 1.2**2
    with pytest.raises(fmjs.InfeasibleError):
        fmjs.synthesize(lossy(0.72), "dpo")


def test_no_design_holds_on_every_path():
    with pytest.raises(fmjs.InfeasibleError):
        fmjs.synthesize(lossy(0.3), guarantee="every-path")


def test_the_cost_bound_is_above_the_expected_cost():
    design, loss = fmjs.synthesize(lossy(0.4), "dpo"), 0.4
    gain, (S, R) = design.K.item(), (design.plant.S.flat[0], design.plant.R.flat[0])
    later = (S + R * gain**2) / (1 - (1 - loss) * (1.2 + gain) ** 2 - loss * 1.2**2)
    worst = S + R * gain**2 + 1.2**2 * later  # the first packet is lost
    assert worst <= design.cost_bound([1], 0) <= 3 * worst


def test_a_saved_design_verifies_and_an_altered_one_does_not(tmp_path):
    fmjs.synthesize(lossy(0.65, u_max=1), "dpo").save(tmp_path / "design.npz")
    design = fmjs.load_design(tmp_path / "design.npz")
    assert design.verify().ok
    assert abs(design.controller()(design.boundary(0, 2)[0], 0)) <= 1
    assert not Design(replace(design.certificate, K=design.K / 2)).verify().ok


def test_the_arm_with_a_detector_that_errs():
    plant = fmjs.robot_arm(detector=[[1, 0], [0.2, 0.8], [0, 1], [0, 1]])
    design = fmjs.synthesize(plant, "dpo")
    assert design.verify().ok
    runs = fmjs.simulate(design, 0.5 * design.boundary(0, 1)[0], runs=200, steps=150, keep="summary")
    assert np.abs(runs.x_final).max() < 0.05


def test_differential_equations_get_the_widest_envelope_that_serves():
    keys = {"parameters": {"g": [1, 0]}, "P": [[0.8, 0.2]] * 2, "detector": [[1], [1]], "dt": 0.1}
    plant = fmjs.from_dynamics(["x' = sin(x) + g * u"], ["u"], bounds=["abs(x) <= 1", "abs(u) <= 3"], **keys)
    assert fmjs.synthesize(plant, "dpo").area(0) == pytest.approx(2, rel=1e-3)


def test_the_margin_of_the_gains_behind_a_detector_is_that_of_the_whole_design():
    """It has no perturbation. If the unstable mode lasts, and is misread, the gains do not hold it."""
    plant = fmjs.Plant(A=[2, 0.5], B=1, P=[[0.2, 0.8], [0.2, 0.8]], u_max=1, detector=[[0.7, 0.3], [0.3, 0.7]])
    margin = fmjs.probability_margin(fmjs.synthesize(plant, "dpo"))
    assert margin.terminal_gains == margin.stability < 1
