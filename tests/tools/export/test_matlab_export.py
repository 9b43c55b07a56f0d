"""The exported MATLAB function, run in Octave."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main

from conftest import arm_design
from exported import DESIGNS, FILTER_CASES, made, octave


@pytest.mark.parametrize("case", DESIGNS)
def test_it_agrees_with_python_across_the_region(tmp_path, case):
    design = made(case)
    fmjs.export_matlab(design, tmp_path, "arm")
    depths, points = (0, 0.1, 0.5, 0.8, 0.95, 0.9999, 1.5), []
    for mode in range(design.plant.modes):
        edge, last = design.boundary(mode, 12), np.eye(design.plant.states)[-1]
        near_zero = last / design.level(last, mode) ** 0.5 / 2 + np.outer(np.geomspace(1e-18, 1e-2, 9), last[::-1])
        points += [(x, mode) for x in (*np.concatenate([depth * edge for depth in depths]), *near_zero)]
    x, modes = map(np.array, zip(*points))
    script = "for k = 1:numel(modes), [u(k, :), status(k)] = arm_control(x(k, :), modes(k)); end"
    found, expected = octave(tmp_path, script, x=x, modes=modes + 1), fmjs.simulate(design, x, modes, steps=1)
    np.testing.assert_array_equal(found["status"][0], ~expected.inside[:, 0])
    np.testing.assert_allclose(found["u"], expected.u[:, 0], atol=1e-9 * np.abs(expected.u).max())


@pytest.mark.parametrize("case", FILTER_CASES)
def test_a_filter_agrees_with_python_along_runs(tmp_path, case):
    """Both see Python's states."""
    design, rng, runs, steps = made(case, True), np.random.default_rng(0), 6, 55
    plant, x0 = design.plant, design.boundary(0, runs)
    fmjs.export_matlab(design, tmp_path, "arm")
    scale = np.max([np.abs(design.controller()(x, 0)) for x in x0], axis=0)
    wanted = 2 * scale * rng.normal(size=(runs, steps, plant.inputs))
    first = {} if plant.detector is None else {"readings": 0}
    met = fmjs.simulate(design, x0, 0, steps, w="extremes" if plant.disturbed else None, **first)
    told = met.reading if met.reading.size else met.mode[:, :-1]
    theta, x = rng.dirichlet(np.ones(plant.rules)) if plant.memberships is None else None, x0
    controls, states, expected = [design.controller() for _ in x0], [], []
    for k in range(steps):
        asked = [wanted[run, k] if run % 2 else None for run in range(runs)]
        u = np.array([controls[run](x[run], told[run, k], wanted=asked[run]) for run in range(runs)])
        states, expected = [*states, x], [*expected, u]
        pushes = met.w[:, k] if plant.disturbed else [None] * runs
        x = np.array([plant.step(*each, theta, w) for *each, w in zip(x, u, met.mode[:, k], pushes)])
    script = """
        for run = 1:size(x, 2)
            memory = [];
            for k = 1:size(x, 1)
                asked = squeeze(wanted(run, k, :));
                if mod(run, 2), asked = []; end
                state = squeeze(x(k, run, :));
                [u(k, run, :), status(k, run), memory] = arm_control(state, told(run, k), asked, memory);
            end
        end"""
    found = octave(tmp_path, script, x=np.array(states), told=told + 1, wanted=wanted)
    u = found["u"].reshape(np.shape(expected))
    assert not found["status"].any()
    np.testing.assert_allclose(u / scale, expected / scale, atol=1e-6)
    for k, run in np.ndindex(steps - 1, runs):
        w = met.w[run, k] if plant.disturbed else None
        assert design.contains(plant.step(states[k][run], u[k, run], met.mode[run, k], theta, w), told[run, k + 1])


def test_the_command_and_bad_arguments(tmp_path, dpo):
    dpo.save(tmp_path / "arm.npz")
    assert main(["export-matlab", str(tmp_path / "arm.npz"), "--out", str(tmp_path), "--name", "arm"]) == 0
    script = """
        calls = {{[1; 0], 0}, {[1; 0], 5}, {[1; 0], 1.5}, {[NaN; 0], 1}, {[1 2 3], 1}, {'ab', 1}};
        calls{7} = {single([1 0]), int8(1)};
        for k = 1:numel(calls), [u(k), status(k)] = arm_control(calls{k}{:}); end
        try, arm_control([1; 0], 1, 3); catch failure, said = failure.message; end
        clear failure"""
    found = octave(tmp_path, script)
    assert found["status"].tolist() == [[2, 2, 2, 3, 3, 3, 0]] and "no filter" in found["said"][0]
    np.testing.assert_allclose(found["u"][0], [*[0] * 6, *dpo.controller()([1, 0], 0)])


def test_the_exported_start_is_a_column(tmp_path, arm, dpo):
    dpo.save(tmp_path / "arm.mat")
    found = octave(tmp_path, "load arm.mat; next = plant.A{1,1} * x0; row = plant.x0; clear -x next row")
    assert found["next"].ravel().tolist() == pytest.approx(arm.A[0, 0] @ arm.x0) and found["row"].shape == (1, 2)


def test_octaves_own_syntax_would_be_noticed(tmp_path):
    (tmp_path / "arm_control.m").write_text("function u = arm_control(x)\nu = x != 1;\nend\n")
    with pytest.raises(AssertionError, match="extension"):
        octave(tmp_path, "1")


def test_what_cannot_be_exported(tmp_path, dpo):
    with pytest.raises(fmjs.PlantError, match="exported to MATLAB"):
        fmjs.export_matlab(arm_design("online"), tmp_path)
    with pytest.raises(fmjs.PlantError, match="identifier"):
        fmjs.export_matlab(dpo, tmp_path, "a'; system('b')")
    assert not list(tmp_path.iterdir())
