from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.design.design import Design

from observed import PLANTS, design_of, faults, period, random_design

slow = pytest.mark.slow


def pendulum():
    return design_of("angle_only", "slopes")


@slow
@pytest.mark.parametrize(("name", "least"), [("angle_only", 12.5), ("encoder", 105), ("noise", 50), ("cart", 20)])
def test_auto_holds_a_large_region_that_hostile_runs_do_not_break(name, least):
    design = design_of(name)
    assert design.volume(0) >= least
    assert not faults(design, PLANTS[name][1], np.random.default_rng(0), runs=24, steps=120)


@pytest.mark.parametrize(
    ("name", "method"), [("angle_only", "slopes"), ("linear", "polytope"), pytest.param("rules", "auto", marks=slow)]
)
def test_hostile_runs_keep_the_bounds_and_the_band(name, method):
    assert not faults(design_of(name, method), PLANTS[name][1], np.random.default_rng(0))


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(100), marks=slow)], ids=["1", "100"])
def test_hostile_runs_on_random_plants(seeds):
    refused, broken = [], {}
    for seed in seeds:
        try:
            design, rates, w_max = random_design(seed)
        except fmjs.SolverError:
            refused.append(seed)
            continue
        if found := faults(design, rates, np.random.default_rng(seed), w_max=w_max):
            broken[seed] = found
    print("refused:", refused)
    assert not broken
    assert len(refused) <= len(seeds) // 10


def test_the_hostile_runs_notice_more_noise_than_was_stated():
    design, rates, w_max = random_design(1)
    assert design.plant.y_error.all()
    assert faults(design, rates, np.random.default_rng(0), w_max=w_max, louder=30)


def test_without_noise_the_first_error_fades_and_the_run_converges():
    design, rng = design_of("linear", "polytope"), np.random.default_rng(0)
    control, x = design.controller(estimate=[2, 0]), np.array([2, 0.2])
    for _ in range(800):
        x = period(design.plant, None, x, control(x[:1], 0), 0, rng)[:, -1]
    assert np.abs(x).max() < 1e-7
    assert (control.error < 1e-6).all()  # what it allows for rounding
    assert "the first error has no part" in design.verify().guaranteed


def test_simulate_and_worst_case_apply_the_errors():
    design = random_design(1)[0]
    start = design.plant.origin + 0.9 * (design.boundary(0, 8) - design.plant.origin)
    runs = fmjs.simulate(design, start, steps=60, error="extremes", progress=False)
    errors = np.abs(runs.x[:, :-1] - runs.estimate)
    np.testing.assert_allclose(errors[:, 0], np.tile(design.plant.x0_error, (len(errors), 1)), rtol=1e-6)
    assert (errors <= runs.estimate_error).all()
    assert (errors[:, -10:] > 0).all()
    assert not runs.violations.any()
    assert not fmjs.worst_case(design, steps=4, width=10).found
    assert fmjs.plot_states(runs).collections


def test_slopes_that_vary_widely_get_a_high_gain():
    bounds, sensors = ["abs(x) <= 2", "abs(x') <= 3", "abs(u) <= 4"], {"y_error": 0.001, "x0_error": [0.001, 0.1]}
    plant = fmjs.from_dynamics(
        ["x'' = (1 - x^2) * x' - x + u"], ["u"], bounds=bounds, dt=0.05, outputs=["x"], **sensors
    )
    design = fmjs.synthesize(plant, "slopes", progress=False)
    assert not faults(design, lambda x, u, *_: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]], np.random.default_rng(0))


def test_a_state_that_cannot_be_observed_is_named():
    plant = fmjs.Plant([[1, 0.1], [0, 1]], [0, 0.1], u_max=1, x_max=5, outputs=[[0, 1]], x0_error=0.1)
    with pytest.raises(fmjs.InfeasibleError, match="cannot observe x1"):
        fmjs.synthesize(plant, "auto")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outputs": ["height"]}, "height"),
        ({"outputs": [[1, 0, 0]]}, "outputs"),
        ({"y_error": -1}, "y_error"),
        ({"x0_error": [1, 2, 3]}, "x0_error"),
        ({"x_error": 0.1}, "x_error"),
    ],
)
def test_bad_sensors_are_named(keys, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.load_plant("angle_only").replace(**keys)


def test_a_saved_design_gives_the_same_inputs(tmp_path):
    design = pendulum()
    design.save(tmp_path / "design.npz")
    loaded = fmjs.load_design(tmp_path / "design.npz")
    assert loaded.verify().ok
    controls = [each.controller(estimate=[0.2, 0]) for each in (design, loaded)]
    for y in (0.2, 0.2, 0.199):
        np.testing.assert_array_equal(*(control([y], 0) for control in controls))


@pytest.mark.parametrize("key", ["L", "rate", "pushes", "margin"])
def test_an_altered_observer_fails_to_verify(key):
    own = pendulum().certificate
    assert not Design(replace(own, **{key: 0.2 * getattr(own, key)})).verify().ok


def test_a_larger_first_error_fails_to_verify():
    own = pendulum().certificate
    assert not Design(replace(own, plant=own.plant.replace(x0_error=[0, 0.7]))).verify().ok


@slow
def test_a_plan_is_followed_from_the_estimate():
    plant = PLANTS["cart"][0]().replace(x0_error=[1e-4, 2e-3, 1e-4, 2e-3], y_error=1e-5, x0=[-1, 0, 0.5, 0])
    assert not fmjs.synthesize(plant, "slopes", progress=False).holds_start()
    design, rng = fmjs.synthesize(plant, "planned", progress=False), np.random.default_rng(0)
    control, x = design.controller(estimate=plant.x0), plant.x0 + 0.999 * plant.x0_error
    for _ in range(500):
        u = control(plant.outputs @ x + 0.999 * plant.y_error * rng.choice([-1, 1], 2), 0)
        states = period(plant, PLANTS["cart"][1], x, u, 0, rng)
        assert (np.abs(x - control.estimate) <= control.error).all()
        assert not any(map(plant.breaks_bounds, states.T))
        x = states[:, -1]
    assert np.abs(x).max() < 0.05


@pytest.mark.parametrize("kind", ["equations", "matrices"])
def test_a_design_needs_the_first_error_of_what_the_outputs_do_not_give(kind, tmp_path):
    if kind == "equations":
        plant = fmjs.from_dynamics(["x1' = x2", "x2' = u"], ["u"], bounds=["abs(u) <= 1"], dt=0.1, outputs=["x1"])
    else:
        plant = fmjs.Plant([[1, 0.1], [0, 1]], [0.005, 0.1], u_max=1, outputs=["x1"])
    fmjs.save_plant(plant, tmp_path / "plant.json")
    for each in (plant, plant.replace(y_error=0.01), fmjs.load_plant(tmp_path / "plant.json")):
        with pytest.raises(fmjs.PlantError, match=r"x0_error is needed, since the outputs do not give x2\."):
            fmjs.synthesize(each, "polytope")
