"""Small plants on which a right certificate once met a wrong controller, or a needless refusal."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.proof.filter import nearest

import stress
from conftest import TESTS, case, designed, seeds, slow
from exported import octave

SAVED = TESTS / "saved/format2"


def gaussian_weights(x, width=0.058):
    second = (1 + np.tanh((x[0] - 1) / width**2)) / 2
    return np.array([1 - second, second])


def run(design, control, x, wanted_inputs, weights=None):
    """The states and the inputs, with the modes in turn."""
    trial, states, inputs = stress.Trial(design, weights, None), [np.array(x, float)], []
    for k, wanted in enumerate(wanted_inputs):
        mode = k % design.plant.modes
        inputs.append(control(states[-1], mode, wanted))
        states.append(stress.next_state(trial, states[-1], inputs[-1], mode, np.random.default_rng(0)))
    return np.array(states), np.array(inputs)


def made_or_saved(name, method):
    """The saved ones were written by version 0.2.0 and must never be regenerated."""
    return fmjs.load_design(SAVED / f"{name}.npz") if method == "saved" else designed(name, method)


@pytest.mark.parametrize("method", ["auto", "polytope", "cells", "empc", slow("saved")])
def test_the_filter_works_at_rest(method):
    design = made_or_saved("at_rest", method)
    start_run = stress.in_python(design)
    states, _ = run(design, start_run(), [0], [[0], None, [5], [5]])
    assert np.abs(states).max() <= (1 if method == "cells" else 1e-200)  # the cells first have a budget to spend
    states, _ = run(design, start_run(), [0.5], [[5]] * 12_000 if method == "saved" else [[5]] * 1100)
    assert np.abs(states).max() <= 1 and (method != "saved" or abs(states[-1, 0]) < 1e-200)


def test_the_first_two_calls_at_rest():
    control = designed("at_rest", "auto").controller()
    assert control([0], 0) == 0 and abs(control([0], 0, wanted=[5])) < 1e-200


@pytest.mark.parametrize("wanted", [[0.01, 1000], [1.3e9, 9e8], [1e300, -1e300], [1.7e308, 1e-300]])
@pytest.mark.parametrize("method", ["polytope", "dpo", "saved"])
def test_the_bound_holds_in_any_units(method, wanted):
    design = made_or_saved("units", method)
    states, inputs = run(design, stress.in_python(design)(), [0.1, 0.1], [wanted] * 60)
    assert np.abs(states).max() <= 2 and (np.abs(inputs) <= [0.01, 1000]).all() and np.abs(states).max() > 0.5


@pytest.mark.parametrize("width", [slow(0.058), 0.01])
@pytest.mark.parametrize("method", ["cells", "auto", "polytope"])
def test_narrow_gaussians_get_a_design_that_holds(method, width):
    """At the width 0.01, both Gaussians underflow from x1 = 0.39 to 1.61."""
    plant = case("gaussians")
    plant = plant.replace(memberships=[text.replace("0.058", str(width)) for text in plant.memberships.texts])
    design = fmjs.synthesize(plant, method, progress=False)
    assert design.verify().ok and design.verify().checks[-1].name == "memberships valid (proved)"
    starts = [x for x in np.r_[np.linspace(-1.5, 1.5, 61), np.linspace(0.99, 1.01, 101)] if design.contains([x], 0)]
    assert len(starts) > {"polytope": 12, "auto": 75}.get(method, 90)
    for x in starts:
        for wanted in (None, [0.4], [-0.4]):
            states, _ = run(design, stress.in_python(design)(), [x], [wanted], lambda x: gaussian_weights(x, width))
            assert design.contains(states[1], 0)


def test_saved_cells_whose_proof_was_unsound_load_and_fail_verification():
    design = fmjs.load_design(SAVED / "unsound_cells.npz")
    assert [failure.name for failure in design.verify().failures] == ["cells: the rank falls on every path"]
    with pytest.raises(fmjs.OutsideRegionError, match="unsound or damaged"):
        design.controller()([1.0012], 0)


@pytest.mark.parametrize(
    ("name", "method", "x0", "wanted"),
    [
        ("at_rest", "auto", [0], [None, *[[5]] * 5]),
        ("at_rest", "auto", [0.5], [[5]] * 1100),
        ("gaussians", "cells", [0.998], [None, *[[0.4]] * 40]),
        ("units", "polytope", [0.1, 0.1], [[0.01, 1000]] * 40 + [[1.3e9, 9e8]] * 10 + [[1e300, -1e300]] * 10),
        ("units", "auto", [0.1, 0.1], [[0.01, 1000]] * 30 + [None] * 10),
        ("units", "polytope", [0.1, 0.1], "no search"),
    ],
    ids=["at rest", "for long", "gaussians", "units", "units, auto", "the certified input"],
)
def test_c_and_matlab_agree_with_python(tmp_path, monkeypatch, name, method, x0, wanted):
    design = designed(name, method)
    if wanted == "no search":
        monkeypatch.setattr(nearest, "CUTS", 0)
        wanted = [[0.01, 1000]] * 30
    plant, weights = design.plant, gaussian_weights if name == "gaussians" else None
    states, expected = run(design, stress.in_python(design)(), x0, wanted, weights)
    # Each input is compared on its own scale, however small that has become.
    scale = plant.u_max * np.maximum(np.abs(expected / plant.u_max).max(axis=1, keepdims=True), 1e-300)

    in_c, modes = stress.in_c(design, tmp_path)(), np.arange(len(wanted)) % plant.modes
    found = [in_c(x, int(mode), asked) for x, mode, asked in zip(states, modes, wanted)]
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-5)

    fmjs.export_matlab(design, tmp_path, "arm")
    script = """
        memory = [];
        for k = 1:numel(modes)
            asked = wanted(k, :);
            [u(k, :), status(k), memory] = arm_control(x(k, :), modes(k), asked(~isnan(asked)), memory);
        end"""
    asked = np.array([[np.nan] * plant.inputs if each is None else each for each in wanted], float)
    found = octave(tmp_path, script, x=states, modes=modes + 1, wanted=asked)
    assert not found["status"].any()
    np.testing.assert_allclose(found["u"] / scale, expected / scale, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "polytope"])
def test_a_start_on_a_bound_is_held(method):
    design = designed("start_on_bound", method)
    assert design.holds_start() and design.contains([0, 2], 0) and design.verify().ok
    assert not design.contains([-7, np.nextafter(-2, -3)], 0)
    runs = fmjs.simulate(design, w="extremes", runs=50, wanted=lambda x, mode: -np.ones(len(x)))
    assert not runs.violations.any() and not runs.left_region.any()


@pytest.mark.parametrize(
    ("method", "bounds", "x0"),
    [
        ("cells", {"x_max": [2, 1]}, [-0.5, 1]),
        ("cells", {"x_max": [2, 1]}, [2, -0.5]),
        ("auto", {"Phi": [[1, 0], [1, 2]], "x_max": [2, 2]}, [0.5, 0.75]),
    ],
)
def test_a_start_on_a_bound_of_a_nonlinear_plant_is_held(tmp_path, method, bounds, x0):
    terms = [("sin(x1)/x1", 0.4, 1)]
    plant = fmjs.from_equations(lambda z: [[0, 1], [3 * z[0], 0]], [0, 1], terms, dt=0.2, u_max=6, x0=x0, **bounds)
    design = fmjs.synthesize(plant, method, resolution=20_000, progress=False)
    runs = fmjs.simulate(design, runs=1, wanted=lambda x, mode: 9 * np.sign(x[:, 1]))
    assert design.holds_start() and not runs.violations.any() and not runs.left_region.any()
    assert stress.in_c(design, tmp_path)()(x0, 0, None) == pytest.approx(design.controller()(x0, 0))


@pytest.mark.parametrize("seed", seeds(2, 20))
def test_a_start_that_a_gain_is_known_to_keep_is_held_on_any_bound(seed):
    """The gain contracts the unit ball, whose touching point with the bound is the start."""
    rng = np.random.default_rng(seed)
    loop, B, K, x0 = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), rng.normal(size=(1, 2)), rng.normal(size=2)
    x0, units = x0 / np.linalg.norm(x0), 10 ** rng.uniform(-3, 3, 2)
    A = units[:, None] * (0.99 * loop / np.linalg.norm(loop, 2) - B @ K) / units
    fields = {"S": units**-2, "u_max": 1.001 * np.linalg.norm(K), "Phi": [x0 / units], "x0": x0 * units}
    plant = fmjs.Plant(A, units[:, None] * B, x_max=abs((x0 / units) @ (x0 * units)), **fields)
    assert fmjs.synthesize(plant, "polytope").holds_start()
