"""Bounded disturbances, and a mode that is seen through a detector."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.proof.disturbed_step import longest

from conftest import arm_design, sine_step, slow, uncertain_arm
from random_plants import random_plant

METHODS = ["dpo", "polytope", "auto"]


@pytest.mark.parametrize(
    ("kind", "method", "area"),
    [("disturbed", "dpo", 22), slow("disturbed", "auto", 105), ("unseen", "dpo", 16), slow("unseen", "auto", 52)],
)
def test_areas_on_the_arm(kind, method, area):
    design = uncertain_arm(kind, method)
    assert design.area(0) >= area and "(proved)" in str(design.verify()) and design.verify().ok


@pytest.mark.parametrize(("runs", "steps"), [(3_000, 12), slow(100_000, 100)])
@pytest.mark.parametrize(
    ("kind", "method"),
    [*(("all", each) for each in METHODS), *(slow(kind, each) for kind in ("disturbed", "unseen") for each in METHODS)],
)
def test_no_run_from_the_edge_fails_on_the_sine_equations(kind, method, runs, steps):
    """With every possible mode and reading equally likely, and the torque disturbance at its extremes."""
    design, rng = uncertain_arm(kind, method), np.random.default_rng(0)
    plant, law = design.plant, design.certificate.law()
    modes, readings = np.nonzero(np.eye(4) if plant.detector is None else plant.detector)
    pair, push = np.arange(runs) % len(modes), 0 if plant.w_max is None else plant.w_max[0]
    edges = np.array([design.boundary(reading, runs) for reading in range(plant.readings)])
    x, memory = edges[readings[pair], np.arange(runs)].T, law.start(runs)
    for _ in range(steps):
        step = law.step(x, readings[pair], None, memory)
        x = sine_step(x, step.u[0] + push * rng.choice([-1, 1], runs), modes[pair])
        pair, memory = rng.integers(len(modes), size=runs), step.memory
        assert step.inside.all() and not step.clipped.any() and np.abs(x[0]).max() <= np.pi
    assert not fmjs.worst_case(design, width=runs // 500).found


def test_a_nominal_design_fails_where_the_robust_one_holds():
    nominal = arm_design("dpo", "every-path")
    disturbed, confused = uncertain_arm("disturbed").plant, fmjs.robot_arm(detector=np.full((4, 4), 0.25))
    for plant in (disturbed, confused):
        case = fmjs.worst_case(nominal, plant=plant)
        assert case.found and case.left_region and not replace(nominal, plant=plant).verify().ok
    assert np.abs(fmjs.worst_case(nominal, plant=disturbed).w).max() == 4 and case.readings is not None


@pytest.mark.parametrize("method", [slow("dpo"), "polytope", slow("auto")])
def test_runs_end_in_the_final_set_whatever_is_wanted(method):
    design = uncertain_arm("disturbed", method)
    assert design.final_scale < 0.7 and "final set" in design.verify().guaranteed
    starts = design.boundary(0, 40)
    for w in ("extremes", 4):
        runs = fmjs.simulate(design, starts, steps=1200, w=w, wanted=lambda x, _: 40 * np.sign(x[:, 1]))
        levels = [design.final_level(x, mode) for x, mode in zip(runs.x_final, runs.mode[:, -1])]
        assert not runs.left_region.any() and 0.5 < max(levels) <= 1 < design.final_level(starts[0], 0)


@pytest.mark.parametrize("method", ["dpo", "polytope", "cells"])
@pytest.mark.parametrize(
    ("a", "u_max", "x_max", "limit"), [(2, 1, None, 0.5), (1.05, 2, 50, 2 / 1.05), (0.5, 1, 3, 2.5)]
)
def test_a_scalar_plant_has_a_design_up_to_its_limit(method, a, u_max, x_max, limit):
    """|x| <= c is invariant for x+ = a x + u + w exactly if max(a c - u_max, 0) + w_max <= c."""

    def design(w_max):
        return fmjs.synthesize(fmjs.Plant(a, 1, u_max=u_max, x_max=x_max, w_max=w_max), method, "every-path")

    w_max = 0.98 * limit
    half, exact = design(w_max).area(0) / 2, (u_max - w_max) / (a - 1) if a > 1 else x_max
    assert w_max < half <= exact and half > 0.95 * exact  # the margin of contraction takes the rest
    with pytest.raises(fmjs.InfeasibleError, match="largest share") as caught:
        design(1.02 * limit)
    assert 0.97 <= 1.02 * caught.value.share <= 1 and design(caught.value.share * 1.02 * limit).verify().ok


@pytest.mark.parametrize("method", ["dpo", "polytope"])
def test_the_caps_leave_room_for_a_large_disturbance(method):
    design = fmjs.synthesize(fmjs.Plant(0.9, 1, u_max=0.01, w_max=500), method, "every-path")
    assert design.final_scale * design.area(0) / 2 == pytest.approx(5000, rel=0.02)


@pytest.mark.parametrize(
    ("method", "guarantee"),
    [("dpo", "mean-square"), ("dpo", "every-path"), ("empc", "mean-square"), slow("polytope", "every-path")],
)
def test_no_uncertainty_gives_the_nominal_design(arm, method, guarantee):
    certain = arm.replace(E=arm.B, w_max=0, P_min=arm.P, P_max=arm.P, detector=np.eye(4))
    design, nominal = fmjs.synthesize(certain, method, guarantee), arm_design(method, guarantee)
    np.testing.assert_array_equal(design.boundary(0), nominal.boundary(0))
    np.testing.assert_array_equal(fmjs.simulate(design).u, fmjs.simulate(nominal).u)
    assert design.verify().guaranteed == nominal.verify().guaranteed


def test_a_detector_that_only_renames_the_modes_renames_the_regions(arm):
    order = [2, 0, 3, 1]
    design = fmjs.synthesize(arm.replace(detector=np.eye(4)[order]), guarantee="every-path", sectors="given")
    nominal = arm_design("dpo", "every-path", sectors="given")
    np.testing.assert_allclose([design.area(k) for k in order], [nominal.area(i) for i in range(4)], rtol=1e-3)


def test_the_controller_gets_nothing_but_the_reading():
    design = uncertain_arm("all")
    runs = fmjs.simulate(design, [0.5, 0], 1, steps=40, runs=400)
    assert design.K.shape[0] == 2 and (runs.reading[runs.mode[:, :-1] == 1] == 0).mean() == pytest.approx(0.2, abs=0.02)
    control = design.controller()
    np.testing.assert_allclose([control(x, told) for x, told in zip(runs.x[0], runs.reading[0])], runs.u[0])
    with pytest.raises(fmjs.PlantError, match="reading .* from 0 to 1"):
        control([0, 0], 2)


@pytest.mark.parametrize("mode", range(2))
def test_the_cost_bound_holds_for_each_true_mode_behind_a_reading(mode):
    plant = fmjs.Plant(
        [1.2, 0.4], [1, 0.7], [[0.9, 0.1], [0.5, 0.5]], S=[1, 30], R=[5, 1], u_max=1, detector=[[0.7, 0.3], [0.1, 0.9]]
    )
    design = fmjs.synthesize(plant, guarantee="every-path")
    for reading in range(2):
        x = 0.9 * design.boundary(reading, 1, terminal=True)[0]
        runs = fmjs.simulate(design, x, mode, runs=2000, readings=reading, keep="summary")
        assert design.cost_bound(x, reading) / 30 < runs.mean_cost < design.cost_bound(x, reading)


def test_modes_that_need_opposite_inputs_must_be_told_apart():
    plant = fmjs.Plant([1.5, 1.5], [1, -1], np.full((2, 2), 0.5), u_max=1, detector=[[0.99, 0.01], [0, 1]])
    with pytest.raises(fmjs.InfeasibleError, match="detector is the obstacle"):
        fmjs.synthesize(plant, "auto")


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"w_max": 0.1}, {"method": "dpo"}, "mean-square.*w_max"),
        ({"w_max": 0.1}, {"method": "empc", "guarantee": "every-path"}, "empc.*w_max"),
        ({"P_min": 0}, {"method": "online"}, "online.*P_min"),
        ({"w_max": 0.1}, {"guarantee": "every-path", "cost_limit": 9}, "cost_limit.*w_max"),
    ],
)
def test_other_combinations_are_refused(fields, options, message):
    plant = fmjs.robot_arm(**fields)
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.synthesize(plant, **options)
    for refuses in (lambda: fmjs.grid_limit(plant, [3, 9]), lambda: fmjs.Study(plant=plant)):
        with pytest.raises(fmjs.PlantError, match=next(iter(fields))):
            refuses()


@pytest.mark.parametrize("method", METHODS)
def test_the_verifier_notices_a_larger_disturbance_and_a_smaller_final_set(method):
    design = uncertain_arm("disturbed", method)
    assert not replace(design, plant=design.plant.replace(w_max=4.2)).verify().ok
    assert {each.name for each in replace(design, final_scale=0.95 * design.final_scale).verify().failures} == {
        "final set: invariant under the disturbance"
    }


@pytest.mark.slow
def test_the_cells_own_check_allows_for_the_disturbance_and_the_candidate_modes():
    for kind in ("disturbed", "unseen"):
        design, nominal = uncertain_arm(kind, "auto"), arm_design("cells")
        cells = {name: getattr(nominal, name) for name in ("half_width", "inputs")}
        cells |= {name: getattr(nominal, name)[: design.plant.readings] for name in ("ranks", "choice")}
        assert "cells: the rank falls on every path" in {
            each.name for each in replace(design, **cells).verify().failures
        }


def test_the_bound_on_a_disturbed_ellipsoid_is_tight():
    rng, angle = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 20_000)
    M, b = rng.normal(size=(60, 2, 2)), rng.normal(size=(60, 2)) * np.geomspace(1e-9, 10, 60)[:, None]
    M[0], b[1], (M[2], b[2]) = 0, 0, (np.diag([2, 1]), [0, 0.1])  # the last is the S-lemma's hard case
    sampled = np.linalg.norm(M @ [np.cos(angle), np.sin(angle)] + b[..., None], axis=1).max(axis=1)
    assert (longest(M, b) >= sampled * (1 - 1e-14)).all()
    np.testing.assert_allclose(longest(M, b), sampled, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_with_every_uncertainty(seed):
    """Each mode has a twin with a little less drive, and the detector cannot tell the two apart."""
    half = random_plant(seed, (1, 2 if seed % 2 else 3), (1, 2), (1, 2), (1, 2))
    P, twice = np.kron(np.full((2, 2), 0.5), half.P), {name: np.tile(getattr(half, name), (2, 1, 1)) for name in "SR"}
    plant = half.replace(
        A=np.concatenate([half.A, half.A]),
        B=np.concatenate([half.B, 0.99 * half.B]),
        P=P,
        P_min=0.7 * P,
        P_max=np.minimum(1.5 * P, 1),
        detector=np.tile(np.eye(half.modes), (2, 1)),
        w_max=0.002 * np.abs(half.x0),
        **twice,
    )
    design = fmjs.synthesize(plant, "polytope" if seed % 2 else "dpo", "every-path", sectors="given")
    runs = fmjs.simulate(design, design.boundary(0, 30), 0, steps=15, w="extremes")
    assert design.verify().ok and not runs.left_region.any() and not runs.violations.any()
    assert not fmjs.worst_case(design, steps=4, width=8).found


def test_more_disturbances_than_corners_can_list():
    plant = fmjs.Plant(1.1, 1, u_max=1, E=np.ones((1, 9)), w_max=0.01)
    design = fmjs.synthesize(plant, guarantee="every-path")
    assert design.area(0) / 2 == pytest.approx((1 - 0.09) / 0.1, rel=0.02)
    assert not fmjs.worst_case(design).found
    with pytest.raises(fmjs.PlantError, match="limit of 6 disturbances"):
        fmjs.synthesize(plant, "cells")


def test_the_simulator_takes_or_draws_the_disturbance():
    plant = fmjs.Plant(0.5, 1, E=[[1, 2]], w_max=[1, 0.1], x0=0)
    assert fmjs.simulate(plant, steps=2, runs=1, w=[[1, 0], [0, 3]]).x[0, :, 0].tolist() == [0, 1, 6.5]
    assert fmjs.simulate(plant.replace(w_max=None), steps=2, w=[[1, 0], [0, 3]]).x_final.tolist() == [[0.5], [3]]
    drawn, extreme = (fmjs.simulate(plant, w=w) for w in (None, "extremes"))
    np.testing.assert_allclose(drawn.w.std(axis=(0, 1)), plant.w_max / 3**0.5, rtol=0.03)
    assert (np.abs(extreme.w) == plant.w_max).all() and abs(extreme.w[..., 0].mean()) < 0.05
    np.testing.assert_array_equal(fmjs.simulate(plant, w=drawn.w, chunk=7).x, drawn.x)
    with pytest.raises(fmjs.PlantError, match="w must have shape"):
        fmjs.simulate(plant, w=[1, 2, 3])
