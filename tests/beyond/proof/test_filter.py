"""The safety filter gives the nearest input that keeps the guarantee, and runs settle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import fmjs_core as fmjs
from fmjs_core.beyond.proof.filter import nearest

from conftest import arm_design, case, designed, every_path_arm, sine_step, slow
from random_plants import random_plant

FILTERS = ["dpo", "matched", "filter", "polytope", "cells"]


def pump(x, mode):
    """Push in the direction of motion, with more than the bound allows."""
    return 100 * np.sign(x[:, 1])


@pytest.mark.parametrize("name", [slow(name) if name in ("polytope", "cells") else name for name in FILTERS])
def test_a_wanted_input_that_pumps_energy_in_breaks_no_bound(name):
    design = every_path_arm(name)
    for mode in (0, 3):
        runs = fmjs.simulate(design, design.boundary(mode, 60), mode, steps=400, wanted=pump, progress=False)
        assert not runs.left_region.any() and not runs.violations.any() and np.abs(runs.x_final).max() < 0.5
    x = runs.x[0, 0]
    for _ in range(20):  # without the filter it does
        x = sine_step(x, 40 * np.sign(x[1]), 0)
    assert abs(x[0]) > np.pi


@pytest.mark.parametrize("name", FILTERS)
def test_runs_settle_with_each_mode_held_for_ever(name):
    design = every_path_arm(name)
    starts, modes = np.vstack([design.boundary(i, 24) for i in range(4)]), np.repeat(np.arange(4), 24)
    runs = fmjs.simulate(design, starts, modes=np.tile(modes[:, None], 601), keep="summary", progress=False)
    assert np.abs(runs.x_final).max() < 0.5


@pytest.mark.parametrize("name", ["matched", "filter", "polytope", "cells"])
def test_the_input_is_the_nearest_safe_one_by_brute_force(name):
    design, grid = every_path_arm(name), np.linspace(-40, 40, 801)
    assert design.controller()([0.2, 0.1], 0, wanted=3.0) == 3 and design.controller()([0, 0], 1, wanted=-2) == -2
    for x in 0.8 * design.boundary(1, 12):
        after = np.array([sine_step(x, u, 1) for u in grid]).T
        gauge = np.sqrt(np.max([design.certificate.region(j).levels(after) for j in range(4)], axis=0))
        for wanted in (-40, 40):
            (u,) = design.controller()(x, 1, wanted=wanted)
            assert all(design.contains(sine_step(x, u, 1), j) for j in range(4))
            # The convergence bound costs up to 1% of the gauge, and an unmatched design allows for other weights too.
            clearly_safe = grid[gauge <= (0.9 if design.premises == "unmatched" else 0.985)]
            assert abs(u - wanted) <= np.abs(clearly_safe - wanted).min(initial=80) + 0.1


@pytest.mark.parametrize("method", ["dpo", "polytope"])
def test_with_two_inputs_it_agrees_with_a_general_solver(method):
    """In multiples of the bounds, which differ by a factor of 100,000."""
    design, rng = fmjs.synthesize(case("units"), method, "every-path"), np.random.default_rng(0)
    plant, pace, moved = design.plant, design.certificate.filter().pace, 0
    for x in 0.5 * design.boundary(0, 12):
        goal = 2 * rng.normal(size=2)
        found = design.controller()(x, 0, wanted=goal * plant.u_max) / plant.u_max

        def room(v, x=x):
            after = plant.step(x, v * plant.u_max, 0)
            facets = np.vstack(design.facets) @ after if method == "polytope" else None
            return pace - (np.sqrt([design.level(after, j) for j in range(2)]) if facets is None else facets)

        def distance(v, goal=goal):
            return np.sum((v - goal) ** 2)

        constraint = {"type": "ineq", "fun": room}
        best = minimize(distance, np.zeros(2), method="SLSQP", bounds=[(-1, 1)] * 2, constraints=constraint, tol=1e-10)
        assert min(room(found)) >= 0 and np.abs(found).max() <= 1
        np.testing.assert_allclose(found, best.x, atol=2e-3)
        moved += (found != np.clip(goal, -1, 1)).any()
    assert moved > 3


@pytest.mark.parametrize("u_max", [[0.01, 1000], [np.inf, 1000], [np.inf, np.inf]])
@pytest.mark.parametrize("method", ["dpo", "polytope", "cells"])
def test_the_input_does_not_depend_on_its_units(method, u_max):
    options = {"resolution": 2000} if method == "cells" else {}
    design = fmjs.synthesize(case("units", u_max=u_max), method, "every-path", law="filter", **options)
    plant, rng, units = design.plant, np.random.default_rng(0), np.array([1e7, 1e-9])
    by_row = dict.fromkeys(("K", "C", "good_gain"), units[:, None])
    by_column = dict.fromkeys(["vertex_inputs", "inputs", "correction"], units)
    factors = by_row | by_column | {"curvature": 1 / np.outer(units, units)}
    rescaled = replace(
        design,
        plant=plant.replace(B=plant.B / units, R=plant.R / np.outer(units, units), u_max=plant.u_max * units),
        **{name: getattr(design, name) * factor for name, factor in factors.items() if hasattr(design, name)},
    )
    for x in 0.9 * design.boundary(0, 30):
        wanted = rng.normal(size=2) * [0.01, 1000] * 10 ** rng.uniform(-1, 9)
        expected, found = design.controller()(x, 0, wanted=wanted), rescaled.controller()(x, 0, wanted=wanted * units)
        np.testing.assert_allclose(found / units / [0.01, 1000], expected / [0.01, 1000], atol=1e-6)


@pytest.mark.parametrize("answer", [np.nan, 1e300, 0.999, None])
@pytest.mark.parametrize("method", ["dpo", "polytope"])
@pytest.mark.parametrize("inputs", [1, 2])
def test_whatever_the_search_answers_the_run_is_safe(monkeypatch, inputs, method, answer):
    design = designed("at_rest" if inputs == 1 else "units", method, law="filter")
    plant, law = design.plant, design.certificate.filter()
    found = None if answer is None else answer * plant.u_max
    ends = (np.inf, -np.inf) if answer is None else (found, found)
    monkeypatch.setattr(nearest, "nearest_by_cuts", lambda *_: found)
    monkeypatch.setattr(type(law), "interval", lambda _, terms, level: [end + 0 * level for end in ends])
    runs = fmjs.simulate(design, design.boundary(0, 12), 0, 30, wanted=lambda x, mode: 1e9 * x)
    assert runs.solved.any() and not runs.left_region.any() and not runs.violations.any()
    gauges = np.sqrt([design.level(x, mode) for x, mode in zip(runs.x_final, runs.mode[:, -1])])
    assert gauges.max() <= law.contraction**30 * (1 + 1e-9)


@pytest.mark.parametrize("memory", [np.nan, np.inf, 1e9, 1.5, -3.0])
@pytest.mark.parametrize("name", ["filter", "polytope", "cells"])
def test_neither_a_spoilt_memory_nor_a_nan_gets_an_input_past_the_check(name, memory):
    design = every_path_arm(name)
    x = np.tile(design.boundary(3, 40).T, 3)
    wanted = np.repeat([[1e300, -1e300, np.nan]], 40, axis=1)
    step = design.certificate.filter().guard(
        x, np.full(120, 3), None, design.certificate.filter().unpacked(np.full(120, memory)), wanted
    )
    assert step.inside.all() and np.abs(step.u).max() <= 40
    assert all(design.contains(after, j) for after in sine_step(x, step.u[0], 3).T for j in range(4))


def test_a_design_whose_certificate_is_false_gives_no_input():
    design = designed("at_rest", "polytope", law="filter")
    weakened = replace(design, plant=design.plant.replace(u_max=0.01))
    assert not weakened.verify().ok
    with pytest.raises(fmjs.OutsideRegionError, match="unsound or damaged"):
        weakened.controller()([0.9], 0)


@pytest.mark.parametrize("method", ["dpo", "empc", "polytope", "online"])
def test_random_wanted_inputs_on_a_plant_with_several(method):
    plant = random_plant(1, (2, 2), (2, 2), (3, 3), (2, 2), memberships=True)
    design, rng = fmjs.synthesize(plant, method, "every-path", horizon=2, sectors="given"), np.random.default_rng(0)
    scale = 3 * np.abs(design.controller()(plant.x0, 0))
    runs = fmjs.simulate(design, runs=6, steps=40, wanted=lambda x, mode: scale * rng.normal(size=(len(x), 2)))
    assert runs.solved.any() and not runs.left_region.any() and not runs.violations.any()


def test_a_controller_that_was_given_a_wanted_input_stays_a_filter():
    control = every_path_arm("dpo").controller()
    own = control([1, 0], 0)
    control([1, 0], 0, wanted=0)
    assert control([1, 0], 0) == pytest.approx(every_path_arm("filter").controller()([1, 0], 0)) != own


def test_the_filter_keeps_the_region_and_lowers_the_cost():
    own, filtered = every_path_arm("dpo"), every_path_arm("filter")
    runs = [fmjs.simulate(design, runs=500) for design in (own, filtered)]
    assert filtered.area(0) == own.area(0) and runs[1].mean_cost < 0.9 * runs[0].mean_cost
    assert (
        runs[1].cost.max() < filtered.cost_bound([1.5, -1.5], 0) and "there is none" in filtered.verify().not_guaranteed
    )


def test_the_built_in_input_suits_a_plant_whose_input_weakens():
    design = fmjs.synthesize(case("cart_pendulum"), "dpo", "every-path", "matched", law="filter")
    assert fmjs.simulate(design, steps=3000, runs=1).mean_cost < 4e6


def test_what_cannot_be_filtered(arm, dpo):
    with pytest.raises(fmjs.PlantError, match="every-path"):
        dpo.controller()([0, 0], 0, wanted=1)
    with pytest.raises(fmjs.PlantError, match="every-path"):
        fmjs.synthesize(arm, "dpo", law="filter")
    with pytest.raises(fmjs.PlantError, match="wanted"):
        arm_design("polytope").controller()([0, 0], 0, wanted=np.nan)
    with pytest.raises(fmjs.PlantError, match="shape"):
        fmjs.simulate(arm_design("polytope"), wanted=lambda x, mode: x)
