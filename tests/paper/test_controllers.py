"""The paper's three controllers, on systems other than the arm too."""

import doctest
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from fmjs_core import controllers
from fmjs_core.algorithms.law import Law
from fmjs_core.controllers import dpo_mpc, efficient_mpc, online_mpc
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.model.arm import VALID_ANGLE, X0, arm, memberships
from fmjs_core.model.system import JumpSystem
from fmjs_core.simulator import Chance, closed_loop, costs

from conftest import sine_step


def linear(A, B, u_max, x_max=()):
    n, m = np.shape(B)
    one = (np.array(M, float)[None, None] for M in (A, B))
    bounds = np.array(u_max, float), np.eye(len(x_max), n), np.array(x_max, float)
    return JumpSystem(*one, np.ones((1, 1)), np.eye(n)[None], np.eye(m)[None], *bounds)


@pytest.mark.parametrize(("make", "x"), [(dpo_mpc, 0.9), (efficient_mpc, 0.7), (online_mpc, 0.99)])
def test_a_scalar_system_gets_most_of_what_its_input_can_hold(make, x):
    """x+ = 2 x + u with abs(u) <= 1 can hold abs(x) <= 1, and has no state bound."""
    control = make(linear([[2]], [[1]], [1])).one_run()
    assert abs(2 * x + control(np.array([x]), 0)[0]) < x
    assert control(np.array([1.001]), 0) is None


@pytest.mark.parametrize("u_max", [1, np.inf])
@pytest.mark.parametrize("make", [dpo_mpc, online_mpc])
def test_near_the_origin_a_linear_system_costs_what_the_riccati_equation_says(make, u_max):
    A, B, x0 = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0], [1]]), np.array([0.01, -0.02])
    system = linear(A, B, [u_max], [5, 5])
    optimal = x0 @ solve_discrete_are(A, B, np.eye(2), np.eye(1)) @ x0
    assert costs(system, make(system), x0, 0, steps=60, runs=1)[0] == pytest.approx(optimal, rel=1e-4)


def test_a_system_without_bounds_has_no_largest_region():
    with pytest.raises(PlantError, match="No bound"):
        dpo_mpc(linear([[2]], [[1]], [np.inf]))


@pytest.mark.parametrize(
    ("spoil", "condition"),
    [
        (lambda found: replace(found, P=0.99 * found.P), "region: (input|state) bound"),
        (lambda found: replace(found, A_eta=1.05 * found.A_eta), "decrease"),
        (lambda found: replace(found, Psi=0.9 * found.Psi), "cost bound: decrease"),
        (lambda found: replace(found, terminal=replace(found.terminal, P=0.99 * found.terminal.P)), "terminal set"),
    ],
)
def test_a_wrong_solution_is_never_returned(monkeypatch, spoil, condition):
    monkeypatch.setattr(controllers, "algorithm1", lambda problem, real=controllers.algorithm1: spoil(real(problem)))
    with pytest.raises(SolverError, match=condition):
        dpo_mpc(arm())


def test_the_arms_bound_is_where_its_memberships_end():
    angles = np.linspace(-VALID_ANGLE, VALID_ANGLE, 10_001)
    assert memberships(angles[None]).min() >= 0 > memberships(np.array([[VALID_ANGLE + 1e-4]])).min()


def test_the_closed_loop_is_algorithm_2_on_the_arms_own_equation():
    system = arm()
    law = dpo_mpc(system)
    x, mode = 0.9 * np.array([[2.0, -3, 0.1], [3, 1, 0]]), np.array([0, 0, 2])
    for move in closed_loop(law, Chance(system, 0, range(3)), x, mode, 30):
        u = np.array([law.step_one(state, i)[0] for state, i in zip(x.T, mode)])
        np.testing.assert_allclose(move.x, sine_step(x, u, mode), atol=1e-10)
        np.testing.assert_allclose(move.cost, (x**2).sum(axis=0) + 0.01 * u**2)
        x, mode = move.x, move.mode
    assert costs(system, law, X0, 0, 60, 200).mean() < costs(system, Law(system.u_max), X0, 0, 60, 200).mean()


def test_the_example_at_the_top_of_the_file():
    found = doctest.testmod(controllers)
    assert found.attempted > 0 == found.failed
