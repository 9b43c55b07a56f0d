"""The integrator, the enclosure of the flow and the rules that enclose it, against SciPy's integrator."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

import fmjs_core as fmjs
from fmjs_core.beyond.formulas.balls import Ball
from fmjs_core.beyond.models.derived import on_the_whole_bounds
from fmjs_core.beyond.models.envelope import overshoots, whole_envelope
from fmjs_core.beyond.models.validated_flow import enclose

import true_plants
from conftest import seeds
from equation_plants import plant
from random_equations import RandomFlow

SPRING = {"equations": ["x' = v", "v' = -x + u"], "inputs": ["u"], "dt": 1, "bounds": ["x <= 1"]}


@pytest.mark.parametrize("name", ["reactor", "boost", "four_tanks"])
def test_a_step_agrees_with_scipy(name):
    own, rng = plant(name), np.random.default_rng(0)
    for x in rng.uniform(own.x_min, own.x_max, (12, own.states)):  # the reactor runs away from some of these
        u, mode = rng.uniform(own.u_min, own.u_max), rng.integers(own.modes)
        expected = true_plants.path(getattr(true_plants, name), x, u, mode, own.fields()["dt"])[:, -1]
        assert (np.abs(own.step(x, u, mode) - expected) < 1e-7 * (own.x_max - own.x_min)).all()


def test_a_run_does_not_depend_on_its_batch():
    starts = np.random.default_rng(0).uniform([0, 300], [1, 370], (9, 2))
    whole, apart = (fmjs.simulate(plant("reactor"), starts, steps=3, chunk=chunk) for chunk in (9, 2))
    np.testing.assert_array_equal(whole.x, apart.x)


def test_a_bound_that_is_passed_only_between_samples_is_counted():
    spring, start = fmjs.from_dynamics(**SPRING), np.array([np.cos(0.5), np.sin(0.5)])  # its peak is half-way
    runs = fmjs.simulate(spring, np.outer([0.999, 1.001], start), steps=1)
    assert runs.x[..., 0].max() < 0.9 and runs.state_violations.tolist() == [0, 1]


def test_a_run_that_escapes_stays_in_the_results():
    runaway = fmjs.from_dynamics(["x' = x^2 + u"], ["u"], bounds=["abs(x) <= 1"], dt=1)
    runs = fmjs.simulate(runaway, [[0.1], [2]], steps=2)
    assert (
        runs.x_final[0] == pytest.approx(0.125) and runs.cost[1] == np.inf and runs.diverged.tolist() == [False, True]
    )


def test_a_linear_plant_gets_one_rule_which_is_its_zero_order_hold():
    spring, held = fmjs.from_dynamics(**SPRING), expm([[0, 1, 0], [-1, 0, 1], [0, 0, 0]])[:2]
    for A, B in (spring.linearised(), (on_the_whole_bounds(spring).A[0], on_the_whole_bounds(spring).B[0])):
        np.testing.assert_allclose(np.concatenate([A, B], axis=2), [held], atol=1e-13)


def true_path(system, point, distances, turns, rng):
    """In the distances from the target. Each turn is a period in a mode, under a disturbance that jumps."""
    n, m, pieces = system.n, system.m, [(point[0, : system.n] + distances[: system.n])[:, None]]
    for mode in turns:
        pushes = system.units[n + m :] * rng.integers(2, size=(3, 1))
        u = point[mode, n : n + m] + distances[n:]
        pieces.append(true_plants.path(system.rates, pieces[-1][:, -1], u, mode, system.dt, pushes, system.units[:n]))
    return np.hstack(pieces) - point[0, :n, None]


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("seed", seeds(3, 40))
def test_the_enclosure_holds_each_path_and_is_tight(seed, periods, curved):
    system, rng = RandomFlow(seed), np.random.default_rng(seed)
    (flow,), units = (own := system.plant()).flows(), system.units[: system.n + system.m, None]
    centres, radii = 0.6 * units * rng.uniform(-1, 1, (len(units), 6)), 0.02 * units
    (centre, slope, radius), _, speed = enclose(
        flow, centres, radii, 2048 if system.stiff else 32, periods, curved=curved
    )
    for box in range(6):
        d, turns = radii[:, 0] * rng.choice([-1, 1], len(units)), rng.integers(own.modes, size=periods)
        start, end = true_path(system, own.derivation.points, centres[:, box] + d, turns, rng)[:, [0, -1]].T
        at = (..., turns[0] * (periods == 1), box)
        assert (np.abs(end - centre[at] - slope[at] @ d) <= radius[at] + 1e-9 * units[: system.n, 0]).all()
        assert (np.abs(end - start) <= periods * speed[at]).all()
        assert (radius[at] < (0.02 if periods == 1 else 3) * units[: system.n, 0]).all()  # modes that take turns differ


@pytest.mark.parametrize(
    ("term", "gain"), [("x^2", 3.5), ("x*y", 1.8), ("x*u", 1.8), ("u^2", 3.5), ("exp(x/4 - y/4)", 1.5), ("abs(x)*y", 1)]
)
def test_second_derivatives_tighten_a_wide_box_and_still_hold_its_paths(term, gain):
    """The corners and the middles of the faces are where a tangent is furthest off."""
    bounds = ["abs(x) <= 3", "abs(y) <= 3", "abs(u) <= 3"]
    own = fmjs.from_dynamics(["x' = u - x", f"y' = {term} - 2*y"], ["u"], bounds=bounds, dt=0.01, target={"u": 0})
    centres, radii = np.array([[0.2, -0.4, 0.5]]).T, np.full((3, 1), 0.3)
    plain, (centre, slope, radius) = (enclose(own.flows()[0], centres, radii, 8, curved=on).end for on in (False, True))
    point, errors = own.derivation.points[0], []
    for d in 0.3 * np.array(list(product([-1, 0, 1], repeat=3))):
        end = own.step(*np.split(point + centres[:, 0] + d, [2]), 0) - point[:2]
        errors.append(abs(end[1] - centre[1, 0, 0] - slope[1, :, 0, 0] @ d))
    assert max(errors) <= radius[1].item() <= plain.radius[1].item() / gain
    assert gain == 1 or radius[1].item() < 2 * max(errors)


def test_no_path_bends_further_than_the_enclosure_says():
    spring = fmjs.from_dynamics(**SPRING)
    _, bend, _ = enclose(spring.flows()[0], np.array([[np.cos(0.5), np.sin(0.5), 0]]).T, np.full((3, 1), 1e-3), 64)
    assert 1 - np.cos(0.5) <= bend.item() / 4 <= 1.1 * (1 - np.cos(0.5))
    assert enclose(spring.flows()[0], np.array([[0.5, 0.1, 0]]).T, np.full((3, 1), 1e-3), 64).bend == 0


def is_a_blend(model, mode, distances, end):
    """By a linear program, in the envelope's units."""
    images = np.concatenate([model.A[mode], model.B[mode]], axis=2) @ distances
    units = np.array(model.envelope.units()[: model.states])
    rows = np.vstack([(images - end).T / units[:, None], (end - images).T / units[:, None]])
    slack = np.tile(model.sampled.push[mode] / units, 2) + 1e-9
    return linprog(np.zeros(model.rules), rows, slack, np.ones((1, model.rules)), [1]).success


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_the_rules_hold_each_period_that_stays_in_their_envelope(seed):
    system, rng = RandomFlow(seed), np.random.default_rng(seed)
    model, compared = on_the_whole_bounds(own := system.plant()), 0
    box, envelope = model.envelope.box()[:, : system.n + system.m], whole_envelope(model.flow)
    below, above = overshoots(model.flow, model.sampled, envelope)[:, : system.n]
    for distances in rng.uniform(*box, (12, len(box.T))):
        mode = rng.integers(own.modes)
        path = true_path(system, own.derivation.points, distances, [mode], rng)
        if ((box[0, : system.n] <= path.T) & (box[1, : system.n] >= path.T)).all():
            compared, ends = compared + 1, path[:, [0, -1]]
            assert is_a_blend(model, mode, distances, path[:, -1])
            assert not is_a_blend(model, mode, distances, path[:, -1] + 2 * system.units[: system.n])
            assert (path.max(axis=1) <= ends.max(axis=1) + above).all()
            assert (path.min(axis=1) >= ends.min(axis=1) - below).all()
    assert compared


def test_the_rules_for_four_states_hold_each_period():
    tanks, rng = plant("four_tanks"), np.random.default_rng(0)
    model, point = on_the_whole_bounds(tanks), tanks.derivation.points[0]
    for distances in 0.9 * model.envelope.box()[rng.integers(2, size=(10, 6)), np.arange(6)]:
        end = true_plants.path(true_plants.four_tanks, *np.split(point + distances, [4]), 0, 5)[:, -1]
        assert is_a_blend(model, 0, distances, end - point[:4])


@pytest.mark.parametrize(
    ("right", "gain"),
    [
        ("17.76*x - 103.79*x^2 + 229.62*x^3 - 226.31*x^4 + 83.72*x^5", 20),
        ("x^2*u/(1 + x^2)", 1),
        ("x^2*abs(x - 0.7)", 1),
    ],
)
def test_the_centred_jacobian_holds_every_slope_and_is_tighter_where_terms_cancel(right, gain):
    plant = fmjs.from_dynamics([f"x' = {right} + u"], ["u"], bounds=["abs(x) <= 1", "abs(u) <= 1"], dt=1)
    rates, chance = plant.flows()[0].rates, np.random.default_rng(0)
    centres = chance.uniform(0.5, 0.9, (2, 1, 400))
    plain, centred = (rates.jacobian([Ball(each, 0.003) for each in centres], flag) for flag in (False, True))
    assert (centred.radius <= plain.radius).all() and np.median(plain.radius[0, 0] / centred.radius[0, 0]) >= gain
    for x in (centres + 0.0029 * chance.choice([-1, 0.2, 1], (9, *centres.shape)))[:, :, 0]:
        ahead, behind = (rates(x + [[h], [0]], np.zeros(400, int))[0] for h in (1e-6, -1e-6))
        assert (np.abs((ahead - behind) / 2e-6 - centred.middle[0, 0, 0]) <= centred.radius[0, 0, 0] + 1e-6).all()
