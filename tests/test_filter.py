"""The safety filter gives the nearest input that keeps the guarantee, and runs settle."""

import numpy as np
import pytest
from scipy.optimize import minimize

import fmjs_core as fmjs

from conftest import arm_design, case, every_path_arm, sine_step
from random_plants import random_plant

FILTERS = ["dpo", "matched", "filter", "polytope", "cells"]


def pump(x, mode):
    """Push in the direction of motion, with more than the bound allows."""
    return 100 * np.sign(x[:, 1])


@pytest.mark.parametrize("name", FILTERS)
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
        gauge = np.sqrt(np.max([design.levels(after, j) for j in range(4)], axis=0))
        for wanted in (-40, 40):
            (u,) = design.controller()(x, 1, wanted=wanted)
            assert all(design.contains(sine_step(x, u, 1), j) for j in range(4))
            # The promise costs up to 1% of the gauge, and an unmatched design allows for other weights too.
            clearly_safe = grid[gauge <= (0.9 if design.premises == "unmatched" else 0.985)]
            assert abs(u - wanted) <= np.abs(clearly_safe - wanted).min(initial=80) + 0.1


@pytest.mark.parametrize("method", ["dpo", "polytope"])
def test_with_two_inputs_it_agrees_with_a_general_solver(method):
    plant, rng = random_plant(0, (2, 2), (2, 2), (3, 3), (1, 1), memberships=False), np.random.default_rng(0)
    design = fmjs.synthesize(plant.replace(u_max=None), method, "every-path")
    plant, pace = design.plant, design.filter().pace
    for x in 0.5 * design.boundary(0, 6):
        own = design.controller()(x, 0)
        wanted = own + 20 * np.linalg.norm(own) * rng.normal(size=2)
        u, scale = design.controller()(x, 0, wanted=wanted), np.linalg.norm(wanted)

        def room(v, x=x, scale=scale):
            return [pace - design.level(plant.step(x, v * scale, 0), j) ** 0.5 for j in np.flatnonzero(plant.P[0])]

        distance = lambda v, goal=wanted / scale: np.sum((v - goal) ** 2)  # noqa: E731
        best = minimize(distance, own / scale, method="SLSQP", constraints={"type": "ineq", "fun": room}, tol=1e-12)
        assert min(room(u / scale)) > -1e-6 and distance(u / scale) <= best.fun * (1 + 1e-3) and best.fun > 0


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
        fmjs.synthesize(arm, law="filter")
    with pytest.raises(fmjs.PlantError, match="wanted"):
        arm_design("polytope").controller()([0, 0], 0, wanted=np.nan)
    with pytest.raises(fmjs.PlantError, match="shape"):
        fmjs.simulate(arm_design("polytope"), wanted=lambda x, mode: x)
