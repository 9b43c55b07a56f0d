import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import arm_design
from random_plants import random_plant


def assert_same(a, b):
    for field in fields(a)[3:]:
        np.testing.assert_array_equal(getattr(a, field.name), getattr(b, field.name), field.name)


@pytest.mark.parametrize(
    "options", [{}, {"method": "empc"}, {"premises": "matched"}, {"method": "polytope"}, {"cost_limit": 150}]
)
def test_the_batch_equals_a_plain_loop_on_the_arms_equation(options):
    design = arm_design(**options)
    runs = fmjs.simulate(design, 0.8 * design.boundary(0, 5), steps=20)
    assert runs.x.shape == (5, 21, 2) and runs.u.shape == (5, 20, 1) and runs.mode.shape == (5, 21)
    for path, modes, total in zip(runs.x, runs.mode, runs.cost):
        control, x, cost = design.controller(), path[0], 0
        for mode in modes[:-1]:
            (u,) = control(x, mode)
            cost += x @ x + 0.01 * u**2
            x = x + 0.1 * np.array([x[1], -4.905 * np.sin(x[0]) + (u - 2 * x[1]) / [1, 5, 10, 15][mode]])
        np.testing.assert_allclose(path[-1], x, atol=1e-9)
        assert total == pytest.approx(cost)


def test_results_do_not_depend_on_chunks_or_workers(dpo):
    plant = random_plant(0, (2, 2), (2, 2), (3, 3), (2, 2), memberships=False)
    for design in (dpo, fmjs.synthesize(plant, "empc", horizon=2), fmjs.synthesize(plant, "polytope")):
        starts = 0.99 * design.boundary(0, 23)
        whole = fmjs.simulate(design, starts, steps=12)
        for options in ({"chunk": 1}, {"chunk": 7}, {"workers": 2}):
            assert_same(whole, fmjs.simulate(design, starts, steps=12, **options))
        summary = fmjs.simulate(design, starts, steps=12, keep="summary", chunk=5)
        assert summary.x.size == 0 and summary.summary() == whole.summary()
        np.testing.assert_array_equal(summary.x_range, [whole.x.min(axis=0), whole.x.max(axis=0)])


def test_controllers_share_their_mode_sequences(arm, dpo):
    modes = fmjs.simulate(dpo, seed=3).mode
    np.testing.assert_array_equal(fmjs.simulate(arm, seed=3).mode, modes)
    np.testing.assert_array_equal(fmjs.simulate(arm_design("empc"), seed=3, runs=7, steps=9).mode, modes[:7, :10])
    assert (fmjs.simulate(dpo, seed=4).mode != modes).any()


def test_modes_follow_the_transition_matrix(arm):
    P = np.array([[0, 0.3, 0.7, 0], [0.5, 0.5, 0, 0], [0, 0, 0.1, 0.9], [1, 0, 0, 0]])
    modes = fmjs.simulate(arm.replace(P=P), runs=2000).mode
    counts = np.zeros((4, 4))
    np.add.at(counts, (modes[:, :-1], modes[:, 1:]), 1)
    assert not counts[P == 0].any()
    np.testing.assert_allclose(counts / counts.sum(axis=1, keepdims=True), P, atol=0.015)


def test_the_mean_cost_is_the_riccati_cost():
    plant = fmjs.Plant([0.8, 1.3], [1, 0.5], [[0.7, 0.3], [0.4, 0.6]], S=[1, 3], R=[2, 1], x0=1)
    runs = fmjs.simulate(fmjs.synthesize(plant, "dpo"), runs=20_000)
    assert abs(runs.mean_cost - fmjs.coupled_riccati(plant).X[0].item()) < 2 * runs.cost_half_width < 0.02


def test_a_run_outside_the_region_goes_on_saturated_and_is_counted(dpo):
    runs = fmjs.simulate(dpo, [3, 12], 3, runs=10)
    assert runs.left_region.all() and (runs.u[:, 0] == -40).all() and not runs.inside[:, 0].any()
    np.testing.assert_array_equal(runs.state_violations, (np.abs(runs.x[:, :, 0]) > np.pi).sum(axis=1))
    assert runs.state_violations.all() and runs.mean_cost == runs.cost.mean()


@pytest.mark.parametrize("method", ["dpo", "online", "polytope"])
def test_a_run_that_overflows_is_kept_with_an_infinite_cost(method):
    runs = fmjs.simulate(fmjs.synthesize(fmjs.Plant(50, 1, u_max=1), method), [[0], [100]], steps=250)
    assert runs.cost.tolist() == [0, np.inf] and runs.mean_cost == np.inf
    assert runs.left_region.tolist() == [False, True]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_runs_fit_in_500_megabytes(dpo, tmp_path):
    dpo.save(tmp_path / "arm.npz")
    script = (
        "import fmjs_core as fmjs\n"
        "print(len(fmjs.simulate(fmjs.load_design('arm.npz'), runs=10**6, steps=12, keep='summary')))\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    runs, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split())
    assert runs == 10**6 and kilobytes < 500_000


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"x0": [1, 2, 3]}, "x0"),
        ({"x0": np.zeros((3, 2)), "runs": 5}, "x0"),
        ({"mode0": 4}, "mode0"),
        ({"modes": [0, 1.5]}, "modes"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**8}, "limit"),
        ({"seed": -1}, "seed"),
        ({"keep": "all"}, "keep"),
        ({"theta": [0.5, 0.5]}, "theta"),
    ],
)
def test_bad_arguments(dpo, options, field):
    with pytest.raises(fmjs.PlantError, match=field):
        fmjs.simulate(dpo, **options)
