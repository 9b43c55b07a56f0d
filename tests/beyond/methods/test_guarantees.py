"""Every-path designs keep their promise, and the same checks break the mean-square design."""

import numpy as np
import pytest
from scipy.optimize import minimize, nnls

import fmjs_core as fmjs
from fmjs_core.beyond.lmi.loop import vertex_weights
from fmjs_core.beyond.proof.filter.nearest import least_distance

from conftest import arm_design, every_path_arm, seeds, sine_step, slow
from random_plants import random_plant

PREMISES = ["unmatched", "matched"]


def from_the_boundary(design, runs, steps):
    each = runs // design.plant.modes
    starts = np.vstack([design.boundary(mode, each) for mode in range(design.plant.modes)])
    modes = np.repeat(np.arange(design.plant.modes), each)
    return fmjs.simulate(design, starts, modes, steps, keep="summary", progress=False)


def assert_safe(design, runs, length, **search):
    result = from_the_boundary(design, runs, length)
    assert not result.left_region.any() and not result.violations.any()
    assert not fmjs.worst_case(design, **search).found


def test_areas_on_the_given_rules(arm):
    matched = arm_design("dpo", "every-path", "matched", sectors="given")
    polytope = arm_design("polytope", sectors="given")
    assert arm_design("dpo", "every-path", sectors="given").area(0) >= 17.5
    assert matched.area(0) >= 31 and matched.contains(arm.x0, 0)
    assert polytope.area(0) >= 52 and polytope.contains(arm.x0, 0)
    assert polytope.guarantee == "every-path"


def test_the_grid_recovers_a_known_kernel_and_cost():
    # The first state is x+ = 2 x + u with |u| <= 1, so it can be held exactly while |x| <= 1.
    plant = fmjs.Plant([[2, 0], [0, 0.5]], [1, 0], u_max=1, x_max=[1.5, 1])
    limit = fmjs.grid_limit(plant, [1.6, 1.1], 161)
    assert limit.area(0) == pytest.approx(4, rel=0.04)
    x = np.array([0.3, 0.5])
    assert limit.cost(x, 0) == pytest.approx(x @ fmjs.coupled_riccati(plant).X[0] @ x, rel=1e-3)


def test_the_grid_settles_although_states_outside_the_kernel_are_stuck():
    """Path tracking, from Wu, Clark, Kantaros and Vorobeychik (NeurIPS 2023), about its steady steering of 0.1."""
    terms = [("sin(x2)/x2", 0.04, 1), ("(0.2 - cos(x2)/(5 - sin(x2)))/x2", -0.15, 0.2)]
    plant = fmjs.from_equations(lambda z: [[0, 2 * z[0]], [0, z[1]]], [0, 2], terms, dt=0.05, x_max=3, u_max=0.74)
    limit, x = fmjs.grid_limit(plant, [3.15, 3.15], 151), np.array([0.1, 0.1])
    assert limit.area(0) == pytest.approx(29, abs=0.3) and limit.cost([0, 2.5], 0) < np.inf
    assert limit.cost(x, 0) == pytest.approx(x @ limit.X[0] @ x, rel=0.05)


def test_a_state_that_can_be_held_but_not_brought_home_has_an_area_and_no_cost():
    # Beyond abs(x1) = 0.5 the first state stays where it is, whatever the input.
    stuck = "min(1, max(0, 10*abs(x1) - 4))"
    A, B = [np.diag([0.5, 0.5]), np.diag([1, 0.5])], [[[[1], [0]], [[0], [0]]]]
    plant = fmjs.Plant(A, B, u_max=1, x_max=1, S=[1e-3, 1], memberships=[f"1 - {stuck}", stuck])
    limit = fmjs.grid_limit(plant, [1.1, 1.1], 45)
    assert limit.area(0) == pytest.approx(4, rel=0.02) and limit.cost([0.2, 0], 0) < 1
    with pytest.raises(fmjs.SolverError, match="never brought"):
        limit.cost([0.8, 0], 0)


@pytest.mark.parametrize(
    ("method", "premises"), [("empc", "unmatched"), ("empc", "matched"), slow("polytope", "matched")]
)
def test_no_run_from_the_boundary_fails_on_the_arm(method, premises):
    assert_safe(arm_design(method, "every-path", premises), 100_000, 15)


@pytest.mark.parametrize("steps", [15, slow(100)])
@pytest.mark.parametrize("name", ["dpo", "matched", "filter", "polytope", "cells"])
def test_no_run_from_the_edge_fails_on_the_sine_equations(arm, name, steps):
    design, rng = every_path_arm(name), np.random.default_rng(0)
    law, mode = design.certificate.law(), np.repeat(np.arange(4), 25_000)
    x, memory = np.vstack([design.boundary(i, 25_000) for i in range(4)]).T, law.start(len(mode))
    for _ in range(steps):
        step = law.step(x, mode, None, memory)
        x, mode, memory = sine_step(x, step.u[0], mode), rng.integers(4, size=len(mode)), step.memory
        assert step.inside.all() and not step.clipped.any() and np.abs(x[0]).max() <= np.pi
    assert not fmjs.worst_case(design).found


@pytest.mark.slow
def test_no_run_of_online_mpc_fails_on_the_arm():
    assert_safe(arm_design("online", "every-path"), 8, 4, steps=1, width=2)


@pytest.mark.slow
@pytest.mark.parametrize("premises", PREMISES)
@pytest.mark.parametrize("method", ["dpo", "empc", "polytope", "online"])
def test_no_long_run_from_the_boundary_fails_on_the_arm(method, premises):
    assert_safe(arm_design(method, "every-path", premises), 100 if method == "online" else 100_000, 60)


@pytest.mark.parametrize("target", ["region", "bounds"])
def test_the_search_breaks_the_mean_square_design(arm, dpo, target):
    case = fmjs.worst_case(dpo, target)
    assert case.found and case.left_region and (case.broke_bound or target == "region")
    assert case.probability == pytest.approx(np.prod([arm.P[pair] for pair in zip(case.modes, case.modes[1:])]))
    assert dpo.contains(case.x0, case.modes[0])
    control, x = dpo.controller(), case.x0
    with pytest.raises(fmjs.OutsideRegionError):
        for mode in case.modes:
            x = arm.step(x, control(x, mode), mode)


def test_runs_from_the_boundary_break_the_mean_square_design(dpo):
    result = from_the_boundary(dpo, 4000, 30)
    assert result.left_region.any() and result.state_violations.any()
    assert result.input_violations.any() and not result.input_violations[~result.left_region].any()


@pytest.mark.parametrize("premises", PREMISES)
@pytest.mark.parametrize("method", ["dpo", "empc", "polytope", "online"])
@pytest.mark.parametrize("seed", seeds(1, 2))
def test_random_plants_with_several_inputs_and_sparse_chains(seed, method, premises):
    states = (2, 2) if method == "polytope" else (2, 3)
    plant = random_plant(seed, states, inputs=(2, 2), modes=(3, 3), rules=(2, 2), memberships=bool(seed))
    assert (plant.P == 0).any() and np.ptp(plant.B, axis=1).all()
    design = fmjs.synthesize(plant, method, "every-path", premises, horizon=2)
    assert design.contains(plant.x0, 0)
    if method == "online":
        assert_safe(design, 3, 3, steps=1, width=1)
        return
    assert_safe(design, 900, 10, steps=8, width=30)
    runs = fmjs.simulate(design, runs=200, steps=30)
    assert runs.mean_cost <= design.cost_bound(plant.x0, 0)


def test_the_cost_bound_falls_by_the_stage_cost_in_expectation(arm):
    for design in (arm_design("dpo", "every-path", "matched"), arm_design("dpo", "every-path", cost_limit=150)):
        for mode in range(4):
            for x in design.boundary(mode, 11) * np.linspace(0.1, 1, 11)[:, None]:
                u = design.controller()(x, mode)
                following = [design.cost_bound(arm.step(x, u, mode), j) for j in range(4)]
                assert arm.P[mode] @ following + x @ x + 0.01 * u @ u <= design.cost_bound(x, mode)


@pytest.mark.parametrize("rules", [2, 3, 5])
def test_the_matched_vertices_span_every_blend(rules):
    rng = np.random.default_rng(rules)
    vertices = vertex_weights(rng.normal(size=(1, rules, 1, 1)), rules, True).reshape(-1, rules**2)
    for theta in rng.dirichlet(np.full(rules, 0.4), 50):
        assert nnls(vertices.T, np.outer(theta, theta).ravel())[1] < 1e-12


@pytest.mark.parametrize("seed", range(10))
def test_least_distance_agrees_with_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(25, 3))
    h = G @ rng.normal(size=3) * 3 + rng.random(25)
    constraint = {"type": "ineq", "fun": lambda w: h - G @ w}
    reference = minimize(lambda w: w @ w, np.zeros(3), method="SLSQP", constraints=constraint, tol=1e-12)
    np.testing.assert_allclose(least_distance(G, h), reference.x, atol=1e-6)
