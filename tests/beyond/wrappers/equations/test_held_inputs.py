"""Modes that rest apart, at a period so short that the mode may jump while an input is being held."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.law import CellLaw
from fmjs_core.beyond.wrappers.equations import common_cells

import stress
import true_plants
from conftest import shared, slow, with_parts
from exported import octave

#: A cart between two walls. Its spring's anchor jumps, so each mode has its own target and its own holding input.
CART = {
    "equations": ["x' = v", "v' = -sin(x - anchor) - 0.2 * v + u"],
    "inputs": ["u"],
    "parameters": {"anchor": [-0.3, 0.3]},
    "P": [[0.7, 0.3], [0.3, 0.7]],
    "bounds": ["abs(x) <= 1", "abs(v) <= 3", "abs(u) <= 1"],
    "target": {"x": "anchor / 2"},
}
STEPS = 150


def rates(x, u, mode, w):
    return [x[1], -np.sin(x[0] - (-0.3, 0.3)[mode]) - 0.2 * x[1] + u[0]]


def cart(dt=0.01, **keys):
    return designed(dt, **keys)


@shared
def designed(dt, **keys):
    return fmjs.synthesize(fmjs.from_dynamics(**CART, dt=dt, **keys), "auto", resolution=12_000, progress=False)


def towards_a_wall(found, control):
    """The states, modes and inputs of a run from the rim, in which the mode jumps at every other step."""
    x, rows = found.boundary(0, 8)[2], []
    for step in range(STEPS):
        mode = step // 2 % 2
        rows.append((x, mode, u := control(x, mode, [1.0])))
        x = found.plant.step(x, u, mode)
    return [np.array(column) for column in zip(*rows)]


def failures(found, designs):
    return {check.name for check in with_parts(found, *designs).verify().failures}


@pytest.mark.parametrize("dt", [0.01, *map(slow, (0.15, 0.1, 0.05, 1e-4))])
def test_the_region_does_not_shrink_with_the_period(dt):
    """At the longer of these, a step is a few cells long. Single periods would give a region, but a smaller one."""
    assert cart(dt).area(0) > 0.97 * cart(0.3).area(0) > 4
    assert (
        cart(dt).certificate.filter().holds_inputs
        and "one controller must serve the whole run" in cart(dt).verify().guaranteed
    )


@pytest.mark.parametrize("keys", [{}, slow({"x_error": 0.001})], ids=str)
def test_no_hostile_run_fails(tmp_path, keys):
    found = cart(**keys)
    trial = stress.Trial(found, None, np.ones(1), true_plants.integrated(rates, found.plant))
    assert found.certificate.filter().holds_inputs
    assert not stress.faults(trial, stress.in_python(found), 0, long=False)
    assert not stress.faults(trial, stress.in_c(found, tmp_path, converge=False), 1, long=False)


def test_a_run_converges_once_the_mode_stays():
    found = cart()
    runs = fmjs.simulate(found, found.boundary(0, 6), modes=[0, 1] * 50 + [1] * 1200, progress=False)
    assert not (runs.violations.any() or runs.left_region.any())
    assert np.abs(runs.x_final - found.plant.target[1]).max() < 1e-3


@pytest.mark.parametrize("converge", [True, slow(False)])
def test_every_form_of_the_controller_goes_on_holding_after_a_jump(tmp_path, converge):
    found = cart()
    x, modes, expected = towards_a_wall(found, stress.in_python(found, converge)())
    assert any(not found.contains(state, 0) for state in x[2::2])
    for start_run in (stress.in_a_batch(found, converge), stress.in_c(found, tmp_path, converge)):
        control = start_run()
        np.testing.assert_allclose([control(*each, [1.0]) for each in zip(x, modes.tolist())], expected, atol=1e-6)
    fmjs.export_matlab(found, tmp_path, "arm")
    call = f"[u(k, 1), status(k), memory] = arm_control(x(k, :), modes(k), 1, memory, {int(converge)})"
    done = octave(tmp_path, f"memory = []; for k = 1:{STEPS}, {call}; end", x=x, modes=modes + 1.0)
    assert not done["status"].any()
    np.testing.assert_allclose(done["u"], expected, atol=1e-6)


def test_a_controller_that_forgets_its_input_at_a_jump_is_lost(monkeypatch):
    afresh = CellLaw.taking_over
    monkeypatch.setattr(CellLaw, "taking_over", lambda law, run: afresh(law, run._replace(held=0, left=0)))
    with pytest.raises(fmjs.OutsideRegionError):
        towards_a_wall(cart(), stress.in_python(cart(), converge=False)())


def test_moves_that_ignore_the_jumps_fail_verification():
    found = cart()
    careless = map(
        fmjs.Design, common_cells._fixed_point(found.certificate.parts, [part.grid for part in found.certificate.parts])
    )
    assert failures(found, careless) == {"a held input is safe if the mode jumps"}


def test_the_modes_must_have_the_same_moves():
    found = cart()
    first, second = found.parts
    assert "all modes have the same inputs" in failures(
        found, [first, replace(second, inputs=second.inputs * (1 - 1e-7))]
    )
    assert "moves of the same length" in with_parts(found, first, replace(second, periods=2)).certificate.misfit()


def test_a_saved_design_verifies_and_runs_the_same(tmp_path):
    cart().save(tmp_path / "d.npz")
    loaded = fmjs.load_design(tmp_path / "d.npz")
    assert loaded.verify().ok
    np.testing.assert_array_equal(*(towards_a_wall(each, stress.in_python(each)())[2] for each in (cart(), loaded)))
