"""The paper's results on the robot arm, and our LMIs against a plain transcription of the paper's."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import fmjs_core as fmjs
from fmjs_core.lmi.decrease import MeanSquare
from fmjs_core.study import evidence
from fmjs_core.tools.study import transcription

from conftest import arm_design


def test_the_start_is_outside_the_terminal_set_and_inside_the_region(arm, dpo):
    assert not dpo.in_terminal_set(arm.x0, 0)
    assert dpo.contains(arm.x0, 0)
    assert dpo.area(0) >= 85
    assert dpo.K.shape == (4, 1, 1, 2)


def test_regions_are_nested_in_every_mode(dpo):
    empc = arm_design("empc")
    for mode in range(4):
        assert dpo.area(mode, terminal=True) < empc.area(mode) < dpo.area(mode)
        assert all(empc.contains(x, mode) for x in dpo.boundary(mode, 40, terminal=True))
        assert all(dpo.contains(x, mode) for x in empc.boundary(mode, 40))
    assert arm_design("empc", horizon=2).area(0) < empc.area(0)


def test_area_matches_counting(dpo):
    points = np.random.default_rng(0).uniform([-4, -12], [4, 12], (200_000, 2))
    assert (dpo.certificate.region(0).levels(points.T) <= 1).mean() * 8 * 24 == pytest.approx(dpo.area(0), rel=0.01)


def test_mean_cost(arm, dpo):
    runs = fmjs.simulate(dpo, x0=[1.5, -1.5], mode0=0, steps=60, runs=1000, seed=0)
    assert runs.mean_cost <= 45
    assert runs.mean_cost < dpo.cost_bound(arm.x0, 0)


def test_same_optimum_as_the_plain_transcription():
    # A bound inside the memberships' range, which the transcription knows nothing of.
    arm = fmjs.robot_arm(x_max=3.1)
    design = fmjs.synthesize(arm, "dpo", sigma=15)
    K, W, _ = transcription.op2(arm, 15, rules=1)
    np.testing.assert_allclose(design.K, K, rtol=2e-3)
    np.testing.assert_allclose(np.linalg.det(15 * np.linalg.inv(design.P_terminal)), np.linalg.det(W), rtol=2e-3)
    plain = transcription.op3(arm, design.K, 0.999, MeanSquare.core_weight)
    areas = np.pi * np.sqrt(np.linalg.det(plain.L[:, 0]))
    np.testing.assert_allclose([design.area(mode) for mode in range(4)], areas, rtol=2e-3)


def test_op4_has_the_optimum_of_the_plain_transcription(arm, dpo):
    """OP3 does not fix the prediction dynamics uniquely, so both are solved on ours."""
    law, P = np.concatenate([dpo.K, dpo.C], axis=3), dpo.P_region[:, None]
    Xi = np.zeros((4, 4, 2, 4, 4))  # (31): [mode, next mode, rule]
    Xi[..., :2, :], Xi[..., 2:, 2:] = (arm.A @ np.eye(2, 4) + arm.B @ law)[:, None], dpo.A_eta
    Q = np.linalg.inv(P)
    _, least = transcription.op4(arm, transcription.Prediction(Q[..., :2, :2], P, Xi[:, :, :, None, None], law))
    assert np.einsum("iab,iba->i", dpo.Psi, Q[:, 0]).mean() == pytest.approx(least, rel=1e-3)


def test_op4_on_a_linear_plant_is_the_lyapunov_equation():
    """With one mode and one rule, the least Psi that is block diagonal is above the prediction's exact cost."""
    plant = fmjs.Plant([[1.1, 0.3], [0, 0.9]], [0, 1], u_max=1, x_max=5)
    design = fmjs.synthesize(plant, "dpo")
    law = np.hstack([design.K[0, 0], design.C[0, 0]])
    Xi = np.block([[plant.A[0, 0] @ np.eye(2, 4) + plant.B[0, 0] @ law], [np.zeros((2, 2)), design.A_eta[0, 0, 0]]])
    exact = solve_discrete_lyapunov(Xi.T, np.diag([1.0, 1, 0, 0]) + law.T @ law)
    assert np.linalg.eigvalsh(design.Psi[0] - exact).min() > 0
    # K is the Riccati gain here, so the exact cost is block diagonal too, and OP4 must find it.
    np.testing.assert_allclose(design.Psi[0], exact, atol=0.01 * np.abs(exact).max())


def test_the_papers_area_depends_on_our_weight_on_the_core(arm, dpo):
    """The manual quotes both areas."""
    assert dpo.area(0) == pytest.approx(90.6, abs=0.05)
    plain = transcription.op3(arm.replace(x_max=3.1313), dpo.K, 0.999, 1e-3)
    assert np.pi * np.sqrt(np.linalg.det(plain.L[0, 0])) == pytest.approx(106.4, abs=0.1)


def test_lemma_1_as_printed_does_not_give_the_decrease():
    printed, corrected = evidence.lemma1_as_printed().rows
    assert printed[-1] > 0.9
    assert corrected[-1] < 1e-4


def test_published_gains_with_other_controller_rules(arm):
    shapes = ["1/(1 + x2^2)", "1 - 1/(1 + x2^2)"]
    design = fmjs.synthesize(arm, "dpo", gains=fmjs.PUBLISHED_GAINS, controller_memberships=shapes)
    np.testing.assert_array_equal(design.K, fmjs.PUBLISHED_GAINS)
    assert design.verify().ok and design.contains(arm.x0, 0)
    x = np.array([0.1, 0.5])
    np.testing.assert_allclose(design.controller()(x, 0), (0.8 * design.K[0, 0] + 0.2 * design.K[0, 1]) @ x)


def test_more_unmatched_rules_reach_the_same_optimum(arm, dpo):
    design = arm_design(controller_rules=3)
    assert design.K.shape == (4, 3, 1, 2) and design.verify().ok
    x = 0.9 * dpo.boundary(1)[7]
    np.testing.assert_array_equal(design.controller()(x, 1), dpo.controller()(x, 1))


@pytest.mark.parametrize(
    ("method", "guarantee"), [("dpo", "mean-square"), ("dpo", "every-path"), ("empc", "mean-square")]
)
def test_cost_limit_trades_region_for_the_bound(method, guarantee):
    limited, free = arm_design(method, guarantee, cost_limit=100), arm_design(method, guarantee)
    assert limited.area(0) < free.area(0)
    assert max(free.cost_bound(x, 0) for x in free.boundary(0, 30)) > 100
    assert all(limited.cost_bound(x, mode) <= 100 for mode in range(4) for x in limited.boundary(mode, 30))


def test_online_mpc_beats_the_bound_of_fixed_gains(arm, dpo):
    online = arm_design("online")
    assert online.contains(arm.x0, 0) and not online.contains([3, 9], 0)
    assert online.cost_bound(arm.x0, 0) < dpo.cost_bound(arm.x0, 0)
    control = online.controller()
    for x in ([1e-2, 0], [1e-9, -1e-9], [0, 0]):  # where the problem itself degenerates
        assert np.abs(control(x, 2)) <= 30 * np.abs(x).sum()
    with pytest.raises(fmjs.OutsideRegionError):
        online.controller()([3, 9], 0)
