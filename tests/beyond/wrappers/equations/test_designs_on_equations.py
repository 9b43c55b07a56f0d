"""Every method and every analysis on plants with equations, in the user's coordinates."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import arm_design, slow, with_parts
from equation_plants import COARSE, DESIGNS, TANK, design, plant, rim, sizes

each_design = pytest.mark.parametrize("case", DESIGNS)


def tank_step(x, u):
    return x + 0.25 * np.array([x[1] - 0.5 * np.sqrt(x[0]), 2 * (u[0] - x[1])])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dpo"},
        {"guarantee": "every-path", "premises": "matched"},
        {"method": "empc"},
        {"method": "online"},
        {"method": "polytope"},
        {"method": "cells", "resolution": 4000},
    ],
    ids=str,
)
def test_each_method_brings_the_tank_to_its_level(options):
    found = fmjs.synthesize(plant("tank"), progress=False, **options)
    control, x = found.controller(), np.array([2.0, 1.0])
    assert found.verify().ok and found.contains(x, 0) and not found.contains([0.9, 1], 0)
    assert found.level([4, 1], 0) == 0 and found.controller()([4, 1], 0) == pytest.approx([1], abs=1e-6)
    for _ in range(60):
        u = control(x, 0)
        x = tank_step(x, u)
        assert 0 <= u[0] <= 3 and 1 <= x[0] <= 9 and 0 <= x[1] <= 3
    assert x == pytest.approx([4, 1], abs=1e-3)


def test_the_simulator_steps_the_equations_and_costs_the_distance():
    runs = fmjs.simulate(design("tank, polytope"), steps=10, runs=1)
    x, u = runs.x[0], runs.u[0]
    np.testing.assert_allclose(x[1:], [tank_step(*each) for each in zip(x, u)], rtol=1e-14)
    assert runs.cost[0] == pytest.approx(((x[:-1] - [4, 1]) ** 2).sum() + ((u - 1) ** 2).sum())
    assert fmjs.simulate(plant("tank"), steps=400, runs=1).x_final[0] == pytest.approx([4, 1], abs=1e-4)


@pytest.mark.parametrize("case", [slow(name) if name == "reactor, cells" else name for name in DESIGNS])
def test_no_run_from_the_rim_fails_and_the_search_finds_none(case):
    found = design(case)
    runs = fmjs.simulate(found, rim(found), 0, steps=60)
    assert not (runs.violations.any() or runs.left_region.any() or runs.diverged.any())
    assert not fmjs.worst_case(found, steps=6, width=30).found


def test_the_search_and_the_simulator_show_a_plant_that_differs():
    found, leaky = design("tank, polytope"), plant("tank").replace(parameters={"outlet": 2.5}, target={"inflow": 2.6})
    assert fmjs.simulate(found, rim(found), plant=leaky).violations.any()
    assert fmjs.worst_case(found, plant=leaky, steps=6, width=30).found


def test_a_refusal_names_the_bound_in_the_users_words():
    with pytest.raises(fmjs.OutsideRegionError, match=r"1 <= level <= 9 \(it is 9.5\)"):
        design("tank, polytope").controller()([9.5, 1], 0)


def test_a_safe_wanted_input_passes_to_the_last_digit():
    control = design("tank, polytope").controller(converge=False)
    assert control([5, 1], 0, wanted=[0.1 + 0.2]) == [0.1 + 0.2] and control([8.7, 2], 0, wanted=[3]) < 3


def test_modes_that_rest_apart_settle_while_each_stays():
    found = design("heater, modes apart")
    assert found.plant.target[:, 1] == pytest.approx([1.59, 2.49]) and "while a mode stays" in found.verify().guaranteed
    runs = fmjs.simulate(found, rim(found), modes=[0] * 100 + [1] * 101)
    np.testing.assert_allclose(runs.x[:, [100, 200]], np.broadcast_to(found.plant.target, (8, 2, 2)), atol=1e-6)
    with pytest.raises(fmjs.PlantError, match="rest at different states.*Mode 2 rests at θ = 50, heat = 2.49"):
        fmjs.synthesize(found.plant, "dpo")


def test_verify_fails_if_the_modes_hold_different_cells():
    found = design("heater, modes apart")
    ranks = found.parts[1].ranks.copy()
    ranks[ranks == ranks[ranks < 65535].max()] = 65535  # that mode's own certificate still holds
    report = with_parts(found, found.parts[0], replace(found.parts[1], ranks=ranks)).verify()
    assert [check.name for check in report.failures] == ["all modes hold the same cells"]


def test_verify_starts_from_the_equations():
    found = design("tank, polytope")
    weaker = plant("tank").replace(equations=[TANK["equations"][0], "inflow' = 0.2 * (valve - inflow)"])
    assert not replace(found, plant=weaker).verify().ok


def test_verify_allows_for_the_targets_residual_and_fails_on_a_large_one():
    found = design("tank, polytope")

    def with_holding_input(off):
        points = found.plant.derivation.points + [0, 0, off]
        return replace(found, plant=type(found.plant)(found.plant.fields(), points=points)).verify()

    assert with_holding_input(1e-13).ok
    stricter = with_parts(found, found.certificate.inner.shrunk(1e-13)).verify()
    assert [check.name for check in stricter.failures] == ["rounding and the target's residual fit in the margins"]
    assert not with_holding_input(1e-2).ok


def test_a_detector_and_uncertain_probabilities():
    arm = fmjs.load_plant("swing_up")
    unsure = arm.replace(detector=[[1, 0], [0.2, 0.8], [0, 1], [0, 1]], P_min=arm.P / 2, x0=[3, 0])
    found = fmjs.synthesize(unsure, guarantee="every-path", progress=False)
    runs = fmjs.simulate(found, steps=400, runs=10)
    assert not runs.violations.any() and np.abs(runs.x_final - [np.pi, 0]).max() < 1e-2


def test_a_disturbance_that_is_not_centred_leaves_runs_in_the_final_set():
    found = design("magnet, terms in the input")
    assert found.plant.holding_input[0] == pytest.approx(0.02 * np.sqrt((9.81 + 0.025) / 0.004))
    runs = fmjs.simulate(found, rim(found), steps=600, w="extremes")
    assert set(runs.w.round(12).ravel()) == {0, 0.05} and not runs.violations.any()
    assert max(found.final_level(x, 0) for x in runs.x_final) <= 1


@pytest.mark.slow
def test_the_grid_limit_is_just_above_the_design():
    found = design("reactor, cells")
    limit = fmjs.grid_limit(found.plant, [0.53, 73], 81)
    assert found.area(0) < limit.area(0) < 85 and limit.cost(found.plant.target[0], 0) == pytest.approx(0, abs=1e-6)


def test_the_analyses_are_about_the_target():
    arm, jacobian = fmjs.load_plant("swing_up", sampling="euler"), np.array([[1, 0.1], [0.4905, 0.8]])
    np.testing.assert_allclose(arm.linearised()[0][0], jacobian, atol=1e-9)
    near = fmjs.synthesize(arm.replace(x0=[3, 0]), "dpo", progress=False)
    assert fmjs.check_gains(arm, near.K).ok and not fmjs.check_gains(arm, 0 * near.K).ok
    assert fmjs.mean_square_radius(arm, near.K) < 1 < fmjs.mean_square_radius(arm)
    assert len(fmjs.risk(near, runs=10, steps=10).records()) == 5 and fmjs.probability_margin(near)


@pytest.mark.parametrize("sampling", ["euler", "exact"])
def test_the_papers_arm_as_equations_loses_no_region(sampling):
    by_hand = fmjs.robot_arm()
    typed = fmjs.load_plant("swing_up").replace(
        bounds=["abs(angle) <= pi", "abs(torque) <= 40"],
        target=None,
        sampling=sampling,
        **{k: getattr(by_hand, k) for k in ("S", "R", "x0")},
    )
    found = fmjs.synthesize(typed, "dpo", progress=False)
    assert all(found.area(i) >= 0.95 * arm_design().area(i) for i in range(4))


def test_a_bound_on_the_inputs_rate_as_an_extra_state():
    limited = fmjs.from_dynamics(
        ["level' = valve - 0.5 * sqrt(level)", "valve+ = valve + change"],
        inputs=["change"],
        bounds=["1 <= level <= 9", "0 <= valve <= 3", "abs(change) <= 0.1"],
        target={"level": 4},
        dt=0.25,
    )
    runs = fmjs.simulate(fmjs.synthesize(limited, **COARSE), [2, 0.5], steps=150, runs=1)
    assert 0.09 < np.abs(np.diff(runs.x[0, :, 1])).max() <= 0.1 + 1e-15
    assert runs.x_final[0] == pytest.approx([4, 1], abs=1e-6)


def test_an_input_delay_as_an_extra_state():
    delayed = fmjs.from_dynamics(
        ["level' = applied - 0.5 * sqrt(level)", "applied+ = valve"],
        inputs=["valve"],
        bounds=["1 <= level <= 9", "0 <= applied <= 3", "0 <= valve <= 3"],
        target={"level": 4},
        dt=0.25,
        sampling="euler",
    )
    control, level, applied = fmjs.synthesize(delayed, **COARSE).controller(), 8.0, 1.0
    for _ in range(100):
        (valve,) = control([level, applied], 0)
        level, applied = level + 0.25 * (applied - 0.5 * np.sqrt(level)), valve
        assert 1 <= level <= 9
    assert level == pytest.approx(4, abs=1e-6)


@pytest.mark.slow
def test_the_arm_swings_up_from_every_mode():
    found = fmjs.synthesize(plant("swing_up"), "auto", progress=False)
    assert found.area(0) >= 106 and all(found.contains([0, 0], mode) for mode in range(4))
    runs = fmjs.simulate(found, mode0=np.arange(40) % 4, steps=100)
    assert not runs.violations.any() and np.abs(runs.x_final - [np.pi, 0]).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "area"),
    {"swing_up": 102, "path_tracking": 26.4, "reactor": 74, "boost": 150, "cruise": 2700, "four_tanks": 0.6}.items(),
)
def test_the_gallery_by_eulers_rule_settles_in_any_mode_that_stays(name, area):
    found = fmjs.synthesize(plant(name).replace(sampling="euler"), "auto", progress=False)
    assert found.verify().ok and found.area(0) >= area
    for mode in range(found.plant.modes):
        runs = fmjs.simulate(found, rim(found, mode), modes=[mode] * 4001, progress=False)
        assert not (runs.violations.any() or runs.left_region.any())
        assert (np.abs(runs.x_final - found.plant.target[mode]) < 1e-4 * sizes(found.plant)[0]).all()


def test_auto_holds_as_much_of_four_tanks_by_eulers_rule_as_it_does_exactly():
    plant = fmjs.load_plant("four_tanks", sampling="euler")
    assert np.exp(fmjs.synthesize(plant, "auto", progress=False).size()) > 0.9 * np.prod(plant.x_max - plant.x_min)
