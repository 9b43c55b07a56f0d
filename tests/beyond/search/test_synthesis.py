"""Synthesis against answers from other routes, and on hard plants."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import fmjs_core as fmjs
from fmjs_core.beyond.methods.ellipsoids.certificate import EllipsoidCertificate
from fmjs_core.lmi import solver

from random_plants import random_plant


def test_samuelson():
    plant = fmjs.load_plant("samuelson")
    published = [[2.31718, -2.33169], [4.16845, -3.71315], [-5.16574, 5.79334]]
    riccati = fmjs.coupled_riccati(plant)
    np.testing.assert_allclose(riccati.K[:, 0], published, atol=2e-5)
    np.testing.assert_allclose(fmjs.synthesize(plant, "dpo").K[:, 0, 0], published, atol=2e-4)
    assert fmjs.mean_square_radius(plant) == pytest.approx(24.72, abs=5e-3)
    assert fmjs.mean_square_radius(plant, riccati.K) == pytest.approx(0.4609, abs=5e-5)


@pytest.mark.parametrize("seed", range(3))
def test_unconstrained_one_rule_plants_get_the_riccati_gains(seed):
    rng = np.random.default_rng(seed)
    S, R = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 2, 2))
    A, B = 0.7 * rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3, 2))
    plant = fmjs.Plant(A, B, [[0.3, 0.7], [0.6, 0.4]], S @ S.mT + np.eye(3), R @ R.mT + np.eye(2))
    riccati, design = fmjs.coupled_riccati(plant), fmjs.synthesize(plant, "dpo")
    np.testing.assert_allclose(design.K[:, 0], riccati.K, atol=1e-3)
    np.testing.assert_allclose(design.P_terminal[:, 0], riccati.X, atol=1e-3 * riccati.X.max())


def test_angular_positioning():
    plant = fmjs.load_plant("angular_positioning")
    design = fmjs.synthesize(plant, "dpo")
    assert design.verify().ok and design.contains(plant.x0, 0)
    assert "capped" in str(design.verify())
    runs = fmjs.simulate(design, steps=200)
    assert not runs.left_region.any() and np.abs(runs.x_final).max() < 1e-4
    assert fmjs.synthesize(plant, "dpo", cap=[0.2, 5]).extent(0)[0] == pytest.approx(0.2, rel=1e-3)


def test_truck_trailer():
    plant = fmjs.load_plant("truck_trailer")
    K = fmjs.coupled_riccati(plant, rule=0).K[0]
    np.testing.assert_allclose(K[0], [1.2837, -0.4139, 0.0201], atol=1e-4)  # printed to four places
    design = fmjs.synthesize(plant, "dpo")
    assert design.verify().ok and design.contains(plant.x0, 0)
    assert np.abs(design.boundary(0, 5000) @ [-2 / 11, 1, 0]).max() <= np.pi
    assert "memberships" in str(design)


def test_cross_term():
    plant = fmjs.load_plant("cross_term")
    gains = [[[[-5, -3.75]], [[-1.72, 0.43]]]]
    assert fmjs.check_gains(plant, gains, premises="matched").ok
    assert not fmjs.check_gains(plant, gains).ok
    assert fmjs.mean_square_radius(plant, gains) ** 0.5 == pytest.approx(1.636, abs=5e-4)
    with pytest.raises(fmjs.InfeasibleError, match="premises='matched'"):
        fmjs.synthesize(plant, "dpo", gains=gains)
    design = fmjs.synthesize(plant, "dpo", premises="matched", gains=gains)
    assert np.abs(fmjs.simulate(design, steps=200).x_final).max() < 1e-6
    with pytest.raises(fmjs.PlantError, match="theta"):
        design.controller()([1, 1], 0)
    assert design.controller()([1, 1], 0, theta=[1, 0]) == pytest.approx(-8.75)


def test_stable_modes():
    plant = fmjs.load_plant("stable_modes")
    assert fmjs.mean_square_radius(plant) == pytest.approx(1.0214, abs=5e-5)
    with pytest.raises(fmjs.InfeasibleError, match="OP2.*1.0214"):
        fmjs.synthesize(plant, "dpo")
    with pytest.raises(fmjs.InfeasibleError):
        fmjs.coupled_riccati(plant)


def test_unstable_modes():
    plant = fmjs.load_plant("unstable_modes")
    assert fmjs.mean_square_radius(plant) == pytest.approx(0.6798, abs=5e-5)
    assert fmjs.synthesize(plant, "dpo").contains(plant.x0, 0)
    for options in ({"guarantee": "every-path"}, {"method": "polytope"}):
        with pytest.raises(fmjs.InfeasibleError, match="only in mean square"):
            fmjs.synthesize(plant, **options)


@pytest.mark.parametrize(("units", "u_unit"), [([1e3, 1e3], 1e-3), ([1e2, 1e-2], 1.0)])
def test_units_do_not_matter(arm, dpo, units, u_unit):
    to, back = np.diag(units), np.diag(1 / np.array(units))
    scaled = arm.replace(
        A=to @ arm.A @ back,
        B=to @ arm.B / u_unit,
        S=back @ arm.S @ back,
        R=arm.R / u_unit**2,
        u_max=40 * u_unit,
        x_max=np.pi * units[0],
        x0=to @ arm.x0,
        memberships=[text.replace("x1", f"(x1/{units[0]})") for text in arm.memberships.texts],
    )
    design = fmjs.synthesize(scaled, "dpo")
    for mode in range(4):
        np.testing.assert_allclose(design.certificate.region(mode).levels(to @ dpo.boundary(mode).T), 1, rtol=0.01)


def test_a_start_beyond_the_largest_region_is_held_if_it_can_be(arm, dpo):
    x0 = 1.03 * dpo.boundary(0, 8)[1]
    assert not fmjs.synthesize(arm.replace(x0=x0), "dpo", hold_x0=False).contains(x0, 0)
    assert fmjs.synthesize(arm.replace(x0=x0), "dpo").contains(x0, 0)
    assert "holds x0" in str(fmjs.synthesize(arm.replace(x0=[3, 30]), "dpo"))


@pytest.mark.parametrize(
    "P",
    [
        [[0.5, 0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]],
        np.eye(4),
        np.roll(np.eye(4), 1, axis=1),
        np.full((4, 4), 1e-9) + (1 - 4e-9) * np.eye(4),
    ],
)
def test_absorbing_and_periodic_chains(arm, P):
    assert fmjs.synthesize(arm.replace(P=P), "dpo").verify().ok


@pytest.mark.parametrize("method", ["dpo", "empc", "online", "polytope"])
def test_scalar_plant_reaches_the_exact_limit(method):
    # With x+ = 2 x + u and |u| <= 1, no input can hold a state beyond 1.
    design = fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, x0=0.99), method, horizon=12)
    assert design.contains(0.99, 0) and not design.contains(1.001, 0)
    X = solve_discrete_are(2, 1, 1, 1).item()
    if method != "empc":  # which needs gentler gains to reach this far
        assert design.K.item() == pytest.approx(-2 * X / (1 + X), rel=1e-3)


def test_the_cap_does_not_keep_the_start_out():
    # The first state can be held up to 5, and the second is stable and unbounded.
    plant = fmjs.Plant(np.diag([1.2, 0.5]), [1, 0], S=[0, 1], u_max=1, x0=[4.9, 100])
    assert fmjs.synthesize(plant, "dpo").contains(plant.x0, 0)


def test_a_slow_plant_needs_no_tuning():
    plant = fmjs.Plant([[0.99995, 0], [1e-4, 1.0001]], [0, 1e-4], u_max=1, x0=[0.2, 0.2])
    assert fmjs.synthesize(plant, "dpo").contains(plant.x0, 0)


def holds_up(seed):
    """Whether there is a design. One that is returned must be right at states and blends drawn at random."""
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    try:
        design = fmjs.synthesize(plant, "dpo")
    except (fmjs.SolverError, fmjs.InfeasibleError):
        return False
    assert design.verify().ok and design.contains(plant.x0, 0)
    for mode in range(plant.modes):
        for x in design.boundary(mode, 10):
            u = design.controller()(x, mode)
            assert (np.abs(u) <= plant.u_max).all() and (np.abs(plant.Phi @ x) <= plant.x_max).all()
            if design.in_terminal_set(x, mode):
                continue
            theta, eta = rng.dirichlet(np.ones(plant.rules)), design.eta(x, mode)
            after = [np.r_[plant.step(x, u, mode, theta), np.tensordot(theta, A, 1) @ eta] for A in design.A_eta[mode]]
            assert plant.P[mode] @ [xi @ P @ xi for xi, P in zip(after, design.P_region)] <= 1
    return True


@pytest.mark.parametrize("seed", range(8))
def test_random_plants(seed):
    assert holds_up(seed)


@pytest.mark.slow
def test_two_hundred_random_plants():
    failed = [seed for seed in range(200) if not holds_up(seed)]
    assert len(failed) <= 2, failed


def test_results_do_not_depend_on_earlier_solves(arm, dpo):
    fmjs.synthesize(arm.replace(u_max=7, R=3), "dpo")
    np.testing.assert_array_equal(fmjs.synthesize(arm, "dpo").P_region, dpo.P_region)


def test_a_change_of_probabilities_builds_nothing_again(arm):
    fmjs.synthesize(arm, "dpo")
    built = solver._compiled.cache_info().misses
    fmjs.synthesize(arm.replace(P=np.full((4, 4), 0.25)), "dpo")
    assert solver._compiled.cache_info().misses == built


def test_solver_failure_is_not_infeasibility(arm, monkeypatch):
    def fail(self, **options):
        assert options["solver"] == "CLARABEL"
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(fmjs.SolverError, match="OP2"):
        fmjs.synthesize(arm, "dpo")


def test_an_answer_whose_feasibility_cannot_be_restored_is_a_solver_error(monkeypatch):
    def useless(*arguments, real=solver.solve, **options):
        found = real(*arguments, **options)
        return found | {"K_tilde": 0 * found["K_tilde"]}

    monkeypatch.setattr(solver, "solve", useless)
    with pytest.raises(fmjs.SolverError, match="degenerate"):
        fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo")


@pytest.mark.parametrize(("field", "condition"), [("P_region", "region: input bound"), ("Psi", "cost bound: decrease")])
def test_a_wrong_answer_from_the_solver_is_never_returned(monkeypatch, field, condition):
    """The answer is spoilt as it becomes a design, after all repairs, so that only the verifier can stop it."""

    def spoilt(**fields):
        return EllipsoidCertificate(**fields | {field: fields[field] / 2})

    monkeypatch.setattr("fmjs_core.beyond.methods.ellipsoids.synthesis.EllipsoidCertificate", spoilt)
    with pytest.raises(fmjs.SolverError, match=f"The solution fails '{condition}"):
        fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo")


def test_mosek_without_a_licence_explains_itself_in_one_line(tmp_path):
    command = [sys.executable, "-m", "fmjs_core", "design", "robot_arm", "--solver", "MOSEK"]
    unlicensed = {"HOME": str(tmp_path), "MOSEKLM_LICENSE_FILE": str(tmp_path / "none.lic")}
    result = subprocess.run(command, capture_output=True, text=True, env=unlicensed)
    assert result.returncode == 4
    assert len(result.stderr.splitlines()) == 1 and "MOSEK" in result.stderr and "clarabel" in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dop"}, "Did you mean 'dpo'"),
        ({"guarantee": "every_path"}, "Did you mean 'every-path'"),
        ({"sigma": -1}, "sigma"),
        ({"horizon": 2.5}, "horizon"),
        ({"gains": np.zeros((3, 2))}, "gains"),
        ({"gains": fmjs.PUBLISHED_GAINS, "controller_rules": 3}, "disagree"),
        ({"controller_memberships": ["0.5", "0.6"]}, "controller_memberships"),
        ({"method": "online", "cost_limit": 5}, "cost_limit"),
    ],
)
def test_bad_options(arm, options, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.synthesize(arm, **options)


def test_problems_past_the_limits_are_refused():
    with pytest.raises(fmjs.PlantError, match="too large"):
        fmjs.synthesize(fmjs.Plant(np.zeros((30, 30, 30)), np.ones(30), np.full((30, 30), 1 / 30)), "dpo")
    with pytest.raises(fmjs.PlantError, match="limit of 4 states"):
        fmjs.synthesize(fmjs.Plant(np.eye(5), np.ones(5)), "polytope")
