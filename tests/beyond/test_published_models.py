"""Models as their authors give them: with kinks, fast lags, joint bounds, and states that have no bounds."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.models.stiff_flow import enclose_stiff
from fmjs_core.beyond.wrappers.observer.estimate import prediction_of
from fmjs_core.beyond.wrappers.observer.midpoint import Midpoint

from many_states import design_of, named
from true_plants import path


def flown_from_its_start(design, rates, steps):
    """The cost, the last state, and [state and input, time] the whole path, on SciPy's integrator."""
    plant, control, cost, paths = design.plant, design.controller(), 0.0, []
    x = np.array(plant.x0)
    for _ in range(steps):
        u = control(x, 0)
        d, v = x - plant.target[0], u - plant.holding_input[0]
        cost += d @ plant.S[0] @ d + v @ plant.R[0] @ v
        states = path(rates, x, u, 0, plant.dt)
        x = states[:, -1]
        paths.append(np.vstack([states, np.repeat(u[:, None], states.shape[1], axis=1)]))
    return cost, x, np.hstack(paths)


def crane(x, u, mode, w):
    _, vC, xL, vL, uC, uL, theta, omega = x
    aC, aL = (0.047418203070092 * uC - vC) / 0.012790605943772, (0.034087337273386 * uL - vL) / 0.024695192379264
    return [vC, aC, vL, aL, *u, omega, (-9.81 * np.sin(theta) - aC * np.cos(theta) - 2 * vL * omega) / xL]


def aircraft(x, u, mode, w):
    (side, thrust), cos, sin = u, np.cos(x[4]), np.sin(x[4])
    along, up = side * cos - thrust * sin - 0.05 * x[1], side * sin + thrust * cos - 39.2 - 0.05 * x[3]
    return [x[1], along / 4, x[3], up / 4, x[5], 0.25 * side / 0.0475]


@pytest.mark.slow
def test_a_crane_with_fast_motors_holds_its_start():
    """An MPC of ten steps, which proves nothing, costs 3.75. The plan costs about a tenth more."""
    design = design_of("crane")
    cost, last, whole = flown_from_its_start(design, crane, 200)
    assert np.abs(whole[1]).max() <= 0.3 and np.abs(whole[4:6]).max() <= 10 and cost < 1.15 * 3.75
    np.testing.assert_allclose(last, design.plant.target[0], atol=1e-2)


def test_an_aircraft_keeps_its_side_force_within_a_tenth_of_its_thrust():
    """An MPC with the same bounds costs about 339, as an integral."""
    cost, _, whole = flown_from_its_start(design_of("vectored_thrust"), aircraft, 500)
    assert 0.099 < np.abs(whole[6] / whole[7]).max() <= 0.1 and 0.01 * cost == pytest.approx(339, rel=0.02)


def test_a_slope_is_bounded_through_a_kink():
    plant = fmjs.from_dynamics(
        ["x' = u - 0.5*min(abs(x), 0.4)"], ["u"], bounds=["-1.3 <= x <= 1.7", "abs(u) <= 1"], dt=0.1
    )
    assert fmjs.synthesize(plant, progress=False).volume(0) > 0.99 * 3


@pytest.mark.parametrize("term", ["min(abs(x), 0.4)", "sin(0.3*atan(9*atan(x)))", "tanh(3*max(x, -0.2))"])
def test_the_rules_give_such_terms_exactly(term):
    plant = fmjs.from_dynamics([f"x+ = u + {term}"], ["u"], bounds=["-1.3 <= x <= 1.7", "abs(u) <= 1"])
    x = np.linspace(-1.3, 1.7, 600)
    names = {"min": np.minimum, "max": np.maximum, "abs": np.abs, "sin": np.sin, "atan": np.arctan, "tanh": np.tanh}
    secants = eval(term, names | {"x": x}) / x  # noqa: S307, the test's own text
    low, high = np.sort(plant.centred().A.ravel())[[0, -1]]
    assert low <= secants.min() and secants.max() <= high and high - low < 1.5 * np.ptp(secants)


def test_slanted_bounds_fix_a_sign():
    np.testing.assert_allclose(named("three_tanks").target[0], [1.68, 1.27, 1.48], atol=0.006)


def test_an_error_points_at_the_term_that_has_no_slope():
    with pytest.raises(fmjs.PlantError, match=r"slope(?s:.*)\n {13,}\^"):
        plant = fmjs.from_dynamics(
            ["x' = sin(x) + sqrt(abs(x)) + u"], ["u"], bounds=["abs(x) <= 1", "abs(u) <= 3"], dt=0.1
        )
        fmjs.synthesize(plant, "dpo")


@pytest.mark.slow
def test_a_fast_motor_costs_an_observer_no_more_in_equations_than_in_matrices():
    plant = named("fast_motor_observer")
    A, B = [[0, 1, 0], [-12, -0.3, 12], [0, 0, -100]], [0, 0, 100]
    keys = {"outputs": [[1, 0, 0]], "y_error": [0.03], "x0_error": [0.5] * 3, "x_max": [10, 50, 10], "u_max": 5}
    sampled = fmjs.synthesize(fmjs.Plant(A, B, dt=0.1, **keys), progress=False)
    assert fmjs.synthesize(plant, progress=False).volume(0) > 0.8 * sampled.volume(0)


def stiff(rng):
    """A pendulum whose torque lags by up to a hundredth of the period."""
    lag, gravity = 10 ** rng.uniform(-3, -1.5), rng.uniform(1, 9)
    equations = ["x' = v", f"v' = {gravity!r}*sin(x) - v^3 + m", f"m' = (u - m)/{lag!r}"]
    bounds = ["abs(x) <= 2", "abs(v) <= 2", "abs(m) <= 9", "abs(u) <= 9"]

    def rates(x, u, mode, w):
        return [x[1], gravity * np.sin(x[0]) - x[1] ** 3 + x[2], (u[0] - x[2]) / lag]

    return fmjs.from_dynamics(equations, ["u"], bounds=bounds, dt=0.1), rates


@pytest.mark.parametrize("seed", range(4))
def test_the_enclosure_of_a_stiff_flow_holds_its_paths_closely(seed):
    plant, rates = stiff(rng := np.random.default_rng(seed))
    centres, radii = rng.uniform(-1, 1, (4, 5)), 10 ** rng.uniform(-5, -2, (4, 5))
    centre, slope, radius = enclose_stiff(plant.flow, centres, radii, 16).end
    for k, away in zip([*range(5)] * 4, rng.choice([-1, 1], (20, 4))):
        start = centres[:, k] + (away := away * radii[:, k])
        end = path(rates, start[:3], start[3:], 0, 0.1)[:, -1]
        assert (np.abs(end - centre[:, 0, k] - slope[:, :, 0, k] @ away) <= radius[:, 0, k] + 1e-9).all()
    assert radius.max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_an_observer_predicts_a_stiff_flow_to_within_its_slip(seed):
    plant, rates = stiff(rng := np.random.default_rng(seed))
    x, u = rng.uniform(-1, 1, (3, 6)), rng.uniform(-9, 9, (1, 6))
    ends = np.transpose([path(rates, start, held, 0, 0.1)[:, -1] for start, held in zip(x.T, u.T)])
    predict = Midpoint(prediction_of(plant), 16, exact_linear=True)
    assert (np.abs(predict(x, u, np.zeros(6, int)) - ends).max(axis=1) <= predict.slip + 1e-8).all()
    assert predict.slip.max() < 0.2 < Midpoint(prediction_of(plant), 2, exact_linear=False).slip.max()
