"""The polytope: its size, its convergence and its check."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.proof.filter.convergence import OVERSHOOT

from conftest import SAVED, arm_design


def test_the_polytope_is_close_to_the_gridded_optimum(arm):
    limit, polytope = fmjs.grid_limit(arm, [3.3, 15]), arm_design("polytope")
    runs = fmjs.simulate(polytope, runs=20_000, keep="summary")
    assert 0.99 <= runs.mean_cost / limit.cost(arm.x0, 0) <= 1.03
    np.testing.assert_allclose([limit.area(mode) for mode in range(4)], [123.3, 68.7, 62.8, 60.9], atol=0.2)
    assert all(limit.cost(x, mode) < np.inf for mode in range(4) for x in polytope.boundary(mode, 20))


def test_the_polytope_converges_even_when_its_gain_would_not():
    design = fmjs.synthesize(fmjs.Plant(1.5, 1, u_max=1), "polytope", gains=0)
    runs = fmjs.simulate(design, [0.01], steps=3000, runs=1)
    gauge = np.sqrt(design.certificate.region(0).levels(runs.x[0].T))
    assert (gauge <= OVERSHOOT * gauge[0] * design.contraction ** np.arange(3001) * (1 + 1e-9)).all()
    assert runs.cost[0] <= design.cost_bound([0.01], 0)


def test_the_polytopes_verdict_does_not_rest_on_a_margin():
    # Each rule can be steered, but one input cannot serve both.
    with pytest.raises(fmjs.InfeasibleError, match="No polytope"):
        fmjs.synthesize(fmjs.Plant([1.2, 1.2], [1, -1], u_max=1), "polytope")
    assert fmjs.synthesize(fmjs.Plant([0.999999, 0.999999], [1e-3, -1e-3], u_max=1, x_max=1), "polytope").area(0) > 1.99


def test_a_polytope_in_three_states_is_not_cut_short_by_its_contraction():
    """A car with an engine lag closes a gap of 15 by 0.5 a step, which is less than the first try asks for."""
    equations, bounds = ["e' = v", "v' = -a", "a' = (u - a)/0.5"], ["abs(e) <= 15", "abs(v) <= 5", "abs(a) <= 3"]
    car = fmjs.from_dynamics(equations, ["u"], bounds=[*bounds, "abs(u) <= 3"], dt=0.1)
    assert fmjs.synthesize(car, "polytope").volume(0) > 0.8 * 30 * 10 * 6


def test_a_polytope_with_a_missing_vertex_fails_verification():
    design = fmjs.load_design(SAVED / "polytope.npz")
    kept = np.arange(design.vertices.shape[1]) != np.abs(design.vertices[0]).sum(axis=1).argmax()
    assert not replace(design, vertices=design.vertices[:, kept], vertex_inputs=design.vertex_inputs[:, kept]).verify()


@pytest.mark.parametrize("seed", range(4))
def test_with_one_state_it_is_the_interval_that_the_inputs_can_hold(seed):
    """Under x+ = a x + u, the state x > 0 can be held only while (a - 1) x <= -u_min."""
    a, below, above = np.random.default_rng(seed).uniform([1.2, 0.5, 0.5], [3, 2, 2])
    design = fmjs.synthesize(fmjs.Plant(a, 1, u_min=-below, u_max=above), "polytope")
    shares = design.certificate.region(0).interval() / (np.array([-above, below]) / (a - 1))
    assert (shares < 1).all() and (shares > 0.98).all()
