"""A controller can be copied at any step, and starts afresh at a state that cannot follow from its last one."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest

import fmjs_core as fmjs

import stress
from conftest import SAVED, slow
from exported import octave

KINDS = sorted(path.stem for path in SAVED.glob("*.npz"))
FILTERS = ["dpo_filter", "polytope_disturbed", "cells", "euler_apart", "flow_slanted", "flow_final_cells"]
FILTERS += ["flow_apart_held", slow("flow_held"), slow("dpo_errors"), slow("euler_input_terms"), slow("euler_cells")]
COPIES = [copy.copy, copy.deepcopy, lambda control: pickle.loads(pickle.dumps(control))]


@cache
def saved(name):
    return fmjs.load_design(SAVED / f"{name}.npz")


def out_at(design, point, depth):
    target = design.plant.target[0]
    return target + depth * (design.boundary(0, 7, terminal=design.certificate.solves_online)[point] - target)


def run(design, control, x, wanted, steps):
    """The states that the controller saw, its inputs, and the state after them. The mode stays."""
    states, inputs = [], []
    for _ in range(steps):
        states.append(x)
        inputs.append(control(x, 0, wanted))
        x = design.plant.step(x, inputs[-1], 0)
    return np.array(states), np.array(inputs), x


def asked(control):
    return lambda x, mode, wanted: control(x, mode, wanted=wanted)


def hostile(design):
    return design.plant.u_max if design.guarantee == "every-path" else None


@pytest.mark.parametrize("name", KINDS)
def test_a_copy_in_the_middle_of_a_run_goes_on_alone(name):
    design = saved(name)
    steps, wanted, start = 2 if design.certificate.solves_online else 15, hostile(design), out_at(design, 1, 0.9)
    expected = run(design, asked(design.controller()), start, wanted, 2 * steps)[1][steps:]
    control = design.controller()
    x = run(design, asked(control), start, wanted, steps)[2]
    for each in [*(make(control) for make in COPIES), control]:
        np.testing.assert_allclose(run(design, asked(each), x, wanted, steps)[1], expected, rtol=1e-9)


@pytest.mark.parametrize("name", KINDS)
def test_a_controller_that_is_used_again_acts_as_a_new_one(name):
    design = saved(name)
    control, steps = design.controller(), 2 if design.certificate.solves_online else 60
    run(design, asked(control), out_at(design, 1, 0.02), hostile(design) if "dpo" in name else None, steps)
    for start, wanted in ((out_at(design, 4, 0.6), hostile(design)), (out_at(design, 1, 0.3), None)):
        new, used = (run(design, asked(each), start, wanted, steps)[1] for each in (design.controller(), control))
        np.testing.assert_array_equal(used, new)


@pytest.mark.parametrize("name", FILTERS)
def test_c_and_matlab_start_afresh_too(tmp_path, name):
    design, far = saved(name), 1e3 * saved(name).boundary(0, 1)
    first = run(design, asked(design.controller()), out_at(design, 1, 0.02), None, 60)
    second = run(design, asked(design.controller()), out_at(design, 4, 0.6), wanted := hostile(design), 40)
    # A state outside the region, in the middle of the second run, fails and changes nothing.
    x, is_far = np.vstack([first[0], second[0][:20], far, second[0][20:]]), np.arange(101) == 80
    expected, tolerance = np.vstack([first[1], second[1]]), 1e-6 * np.abs(second[1]).max()
    for control in (stress.in_python(design)(), stress.in_c(design, tmp_path)()):
        found = [control(state, 0, None if k < 60 else wanted) for k, state in enumerate(x[:80])]
        with pytest.raises(fmjs.OutsideRegionError):
            control(x[80], 0, wanted)
        np.testing.assert_allclose(found + [control(state, 0, wanted) for state in x[81:]], expected, atol=tolerance)
    fmjs.export_matlab(design, tmp_path, "arm")
    call = "[u(k, :), status(k), memory] = arm_control(x(k, :), 1, wanted(1:(k > 60) * end), memory)"
    done = octave(tmp_path, f"memory = []; for k = 1:101, {call}; end", x=x, wanted=wanted)
    assert done["status"][0].tolist() == is_far.tolist()
    np.testing.assert_allclose(done["u"][~is_far], expected, atol=tolerance)


@pytest.mark.slow
def test_a_held_input_is_dropped_at_once_for_a_state_of_another_move(tmp_path):
    bounds = ["abs(x) <= 1", "abs(v) <= 2", "abs(u) <= 5"]
    plant = fmjs.from_dynamics(["x' = v", "v' = 4*sin(x) + u"], ["u"], bounds=bounds, dt=0.002)
    design, x, states = fmjs.synthesize(plant, "auto", resolution=20_000, progress=False), np.zeros(2), []
    control = design.controller()
    while len(states) < 3000 and not (control._state.inner.left > 3):  # until it holds an input
        states.append(x)
        x = plant.step(x, held := control(x, 0, wanted=[5]), 0)
    jumps = np.array([[0.9, -1.97], [0, 0], [0.99, 1.9], x + [0, 0.003]])
    expected = [design.controller()(each, 0, wanted=[5]) for each in jumps[:2]]
    assert held < 0 < np.min(expected) and not any(design.contains(each, 0) for each in jumps[2:])
    for start_run in (stress.in_python(design), stress.in_c(design, tmp_path)):
        for jump, fresh in zip(jumps, [*expected, None, None]):
            control = start_run()
            assert [control(each, 0, [5]) for each in states][-1] == pytest.approx(held)
            if fresh is None:
                with pytest.raises(fmjs.OutsideRegionError):
                    control(jump, 0, [5])
            else:
                seen, inputs, _ = run(design, control, jump, [5], 60)
                assert inputs[0] == pytest.approx(fresh) and not plant.breaks_bounds(seen)
    fmjs.export_matlab(design, tmp_path, "arm")
    script = """
        memory = [];
        for k = 1:size(x, 1), [~, ~, memory] = arm_control(x(k, :), 1, 5, memory); end
        for k = 1:4, [u(k, 1), status(k)] = arm_control(jumps(k, :), 1, 5, memory); end"""
    done = octave(tmp_path, script, x=np.array(states), jumps=jumps)
    assert done["status"].tolist() == [[0, 0, 1, 1]] and done["u"][:2] == pytest.approx(np.array(expected))


def test_a_simulated_run_that_is_knocked_aside_starts_afresh_as_the_controller_does():
    design, w = saved("flow_held"), np.zeros((80, 2))
    w[40] = -2, -1
    runs = fmjs.simulate(design, [0.1, 0], 0, 80, 1, w=w, wanted=lambda x, mode: np.full(len(x), 2.0))
    control = design.controller()
    np.testing.assert_allclose([control(x, i, wanted=[2]) for x, i in zip(runs.x[0, :-1], runs.mode[0])], runs.u[0])


def test_slight_noise_does_not_keep_a_run_from_converging():
    design, rng = fmjs.synthesize(fmjs.Plant(0.9, 1, u_max=1, x_max=1), "polytope"), np.random.default_rng(0)
    control, x = design.controller(), np.array([0.9])
    for _ in range(600):
        x = design.plant.step(x, control(x + 1e-4 * rng.uniform(-1, 1), 0, wanted=[2]), 0)
    assert np.abs(x).max() < 0.01
