"""The ellipsoid without rules."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import program, seeds, slow, with_parts
from exported import STRICT, octave
from many_states import RATES, design_of, flown, named, random_trial, trial_of
from stress import faults, in_a_batch, in_c, in_python


def without_plans(name):
    design = design_of(name)
    return fmjs.Design(design.certificate.inner)


@pytest.mark.parametrize(
    ("name", "volume"), [("cart_pole", 26), ("quadrotor", 5.5), slow("two_link", 0.5), slow("drone", 1)]
)
def test_auto_has_a_region_where_rules_are_too_many(name, volume):
    design = design_of(name)
    assert design.method == "slopes" and design.volume(0) > volume and design.verify().ok
    assert "It skipped" in design.notes[0]


@pytest.mark.parametrize("name", ["cart_pole", "quadrotor", *map(slow, ["two_link", "drone", "reactor_four_states"])])
def test_the_bound_on_the_next_gauge_holds_on_another_integrator(name):
    design, rng = without_plans(name), np.random.default_rng(0)
    own, plant, ratios = design.parts[0].certificate, design.plant, []
    for x in design.boundary(0, 60):
        mode, distance = rng.integers(plant.modes), x - plant.target[0]
        v = own.K[mode, 0] @ distance
        following = flown(RATES[name], x, plant.holding_input[mode] + v, mode, plant.dt)
        bound = np.linalg.norm(own.bound.a[mode, 0] @ distance + own.bound.b[mode, 0] @ v)
        ratios.append(design.level(following, 0) ** 0.5 / bound)
    assert (0.85 if name == "reactor_four_states" else 0.97) < max(ratios) <= 1  # its steep rates loosen the bound


def test_for_a_linear_plant_it_is_the_interval_that_is_known_by_hand():
    """x+ = 2 x + u with abs(u) <= 1 can be held within abs(x) < 1."""
    plant = fmjs.from_dynamics(["x+ = 2*x + u"], ["u"], bounds=["abs(u) <= 1", "abs(x) <= 5"])
    assert 1.98 < fmjs.synthesize(plant, "slopes").area(0) < 2


@pytest.mark.parametrize(
    ("name", "runner"), [("cart_pole", in_python), ("quadrotor", in_a_batch), slow("two_link", in_python)]
)
def test_hostile_runs_keep_the_bounds_between_the_samples(name, runner):
    design = without_plans(name)
    assert faults(trial_of(design, RATES[name]), runner(design), 0, long=False) == []


def test_those_runs_find_a_plant_that_differs():
    design = without_plans("cart_pole")
    weak = trial_of(design, lambda x, u, mode, w: RATES["cart_pole"](x, 0.6 * u, mode, w))
    assert faults(weak, in_python(design), 0, long=False)


@pytest.mark.parametrize("seed", [6, *map(slow, [5, *range(7, 30)])])
def test_hostile_runs_on_random_plants_in_python_and_in_c(seed, tmp_path):
    trial = random_trial(seed, "slopes")
    for start_run in (in_c(trial.design, tmp_path), in_python(trial.design, converge=False)):
        assert faults(trial, start_run, seed, long=False) == []


@pytest.mark.parametrize("name", ["cart_pole", "quadrotor"])
def test_a_controller_the_simulator_and_the_exports_give_the_same_inputs(name, tmp_path):
    design = without_plans(name)
    runs, control = fmjs.simulate(design, 0.999 * design.boundary(0, 3)[1], steps=40, runs=1), design.controller()
    x, modes, u = runs.x[0, :-1], runs.mode[0, :-1], runs.u[0]
    in_c_too = in_c(design, tmp_path)()
    for each in (control, lambda x, mode: in_c_too(x, mode, None)):
        np.testing.assert_allclose([each(*pair) for pair in zip(x, modes.tolist())], u, atol=1e-6)
    subprocess.run([program("cc", "gcc"), *STRICT, "-c", "fmjs.c"], cwd=tmp_path, check=True)
    fmjs.export_matlab(design, tmp_path, "arm")
    script = "m = []; for k = 1:40, [u(:, k), s(k), m] = arm_control(x(k, :), modes(k), [], m); end"
    found = octave(tmp_path, script, x=x, modes=modes + 1.0)
    np.testing.assert_allclose(found["u"].T, u, atol=1e-6)


def test_a_long_run_comes_to_rest():
    design = without_plans("cart_pole")
    runs = fmjs.simulate(design, 0.999 * design.boundary(0, 4), steps=1500)
    assert not runs.left_region.any() and np.abs(runs.x_final).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "factor"), [("W", 1.05), ("K", 0.9), ("multipliers", 3), ("envelope", 0.9), ("multipliers", -1)]
)
def test_an_altered_certificate_fails(name, factor):
    design = without_plans("cart_pole")
    part = replace(design.parts[0], **{name: factor * getattr(design.parts[0], name)})
    assert not with_parts(design, part).verify().ok


def test_states_that_enter_nonlinearly_need_no_bounds():
    free = named("cart_pole").replace(bounds=["abs(x) <= 2.4", "abs(force) <= 10"], x0=None)
    design = fmjs.synthesize(free, "auto", progress=False)
    assert design.volume(0) > 26 and design.plant.fields()["bounds"] == free.fields()["bounds"]


@pytest.mark.parametrize("method", ["slopes", "planned"])
def test_matrices_are_refused_with_the_reason(method, arm):
    with pytest.raises(fmjs.PlantError, match="given by its equations"):
        fmjs.synthesize(arm, method)


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_a_disturbed_run_ends_in_the_final_set(seed):
    plant = fmjs.from_dynamics(
        ["a' = b", f"b' = sin(a) + u + {0.05 * (seed + 1)}*w"],
        ["u"],
        disturbances=["w"],
        bounds=["abs(a) <= 1", "-2 <= b <= 3", "abs(u) <= 3", "abs(w) <= 1"],
        dt=0.1,
    )
    design = fmjs.synthesize(plant, "slopes", progress=False)
    runs = fmjs.simulate(design, 0.999 * design.boundary(0, 8), steps=1500, w=[1], wanted=lambda x, _: 3 + 0 * x[:, 0])
    assert not runs.violations.any() and max(design.final_level(x, 0) for x in runs.x_final) <= 1
