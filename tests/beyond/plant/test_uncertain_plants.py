"""The fields that make a plant uncertain or continuous: what they mean, and what is refused."""

import json

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import fmjs_core as fmjs
from fmjs_core.beyond.support import solvers

P = [[0.9, 0.1], [0.3, 0.7]]
TWO = {"A": [[[0, 1], [2, -0.5]], [[0, 1], [-3, 0]]], "B": [[0], [1]]}
RATES = [[-2, 2], [0.5, -0.5]]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"P_min": [[0.95, 0], [0, 0]], "P_max": 0.92}, r"P_min\[0\]\[0\].*empty"),
        ({"P_min": 0.6}, r"P_min\[0\] sums to 1.2"),
        ({"P_max": 0.4}, r"P_max\[0\] sums to 0.8"),
        ({"P_max": 1.5}, "P_max has 1.5"),
        ({"P_min": [0, 0]}, "P_min must be a number or have the shape"),
        ({"P_min": 0.2}, r"P\[0\]\[1\], the nominal 0.1, is outside"),
        ({"P_vertices": [np.eye(2)]}, r"P\[0\], the nominal row, is outside"),
        ({"P_vertices": [P, [[0.5, 0.4], [0, 1]]]}, r"P_vertices\[1\]\[0\] sums to 0.9"),
        ({"P_vertices": [np.eye(3)]}, "P_vertices must have shape"),
        ({"P_vertices": [P], "P_min": 0}, "not as both"),
        ({"detector": [[0.5, 0.2], [0, 1]]}, r"detector\[0\] sums to 0.7"),
        ({"detector": [[1, 0], [1, 0]]}, "detector has a reading that no mode gives"),
        ({"detector": np.eye(3)}, "detector must have shape"),
        ({"detector": [[2, -1], [0, 1]]}, r"detector\[0\]\[1\] is -1"),
        ({"E": [0, 1]}, "w_max"),
        ({"E": [0, 1, 0], "w_max": 1}, "E must have shape"),
        ({"w_max": [1, 1, 1]}, "w_max must have shape"),
        ({"w_max": -1}, "w_max cannot be negative"),
        ({"w_max": np.inf}, "w_max is inf"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"dt": 1e4}, "dt = 10000 is too long"),
        ({"dt": 0.1, "rates": RATES}, "as P or as rates"),
        ({"P": None, "rates": RATES}, "rates needs dt"),
        ({"P": None, "dt": 0.1, "rates": [[-1, 2], [1, -1]]}, r"rates\[0\] sums to 1"),
        ({"P": None, "dt": 0.1, "rates": [[1, -1], [1, -1]]}, r"rates\[0\]\[1\] is -1"),
        ({"P": None, "dt": 0.1, "rates": np.transpose(RATES)}, "rates.*transpose"),
    ],
)
def test_bad_input_names_its_field(fields, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.Plant(**TWO | {"P": P} | fields)


def test_a_continuous_file_is_held_exactly(tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps(TWO | {"dt": 0.2, "rates": RATES, "w_max": [0.1, 0.3]}))
    plant, x, u, w = fmjs.load_plant(path), np.array([1, -2]), 0.7, np.array([0.1, -0.2])
    for mode, A in enumerate(np.array(TWO["A"])):
        path_of_x = solve_ivp(lambda _, x, A=A: A @ x + [0, u] + w, (0, 0.2), x, rtol=1e-11, atol=1e-12).y
        np.testing.assert_allclose(plant.step(x, u, mode, w=w), path_of_x[:, -1], rtol=1e-8)
    forward = solve_ivp(lambda _, p: p @ np.array(RATES), (0, 0.2), [1, 0], rtol=1e-11, atol=1e-12).y
    np.testing.assert_allclose(plant.P[0], forward[:, -1], rtol=1e-8)
    fmjs.save_plant(plant, path := tmp_path / "saved.json")
    np.testing.assert_array_equal(fmjs.load_plant(path).E, plant.E)
    systems = [control.ss(A, TWO["B"], np.eye(2), 0) for A in TWO["A"]]
    same = fmjs.from_statespace(systems, dt=0.2, rates=RATES, w_max=[0.1, 0.3])
    for name in ("A", "B", "E", "P"):
        np.testing.assert_allclose(getattr(same, name), getattr(plant, name), atol=1e-14)


def test_several_rules_are_sampled_as_equations_are():
    shared = {"dt": 0.05, "rates": RATES, "E": [0, 2], "w_max": 1}
    equations = fmjs.from_equations(lambda z: [[0, 1], [z[0], 0]], [0, 1], [("cos(x1)", -1, 1)], **shared)
    rules = fmjs.Plant([[[[0, 1], [z, 0]] for z in (1, -1)]] * 2, [0, 1], **shared)
    for name in ("A", "B", "E", "P", "discretisation"):
        np.testing.assert_array_equal(getattr(rules, name), getattr(equations, name))
    assert rules.E[0, 0].tolist() == [[0], [0.1]]


def test_rates_decide_which_transitions_can_happen():
    plant = fmjs.Plant([0, 0, 0], 1, rates=[[-1e-3, 1e-3, 0], [0, -1e-3, 1e-3], [0, 0, 0]], dt=1e-9)
    np.testing.assert_array_equal(plant.transitions.possible, np.triu(np.ones((3, 3))))


@pytest.mark.parametrize("modes", [2, 3, 5, 9])
def test_the_highest_mean_over_intervals_is_a_linear_program(modes):
    rng = np.random.default_rng(modes)
    nominal, values = rng.dirichlet(np.ones(modes), modes), rng.normal(size=(modes, modes))
    low, high = nominal * rng.random(nominal.shape), np.minimum(nominal + 0.3 * rng.random(nominal.shape), 1)
    found = fmjs.Plant(np.ones(modes), 1, nominal, P_min=low, P_max=high).transitions.highest_mean(values)
    for i in range(modes):
        program = linprog(-values[i], A_eq=np.ones((1, modes)), b_eq=1, bounds=list(zip(low[i], high[i])))
        assert found[i] == pytest.approx(-program.fun)


def test_a_transition_is_possible_if_any_matrix_of_the_set_has_it():
    def possible(**fields):
        return fmjs.Plant([1, 1], 1, np.eye(2), **fields).transitions.possible.tolist()

    assert possible(P_max=[[1, 1e-6], [0, 1]]) == [[True, True], [False, True]]
    assert possible(P_min=np.eye(2)) == [[True, False], [False, True]]  # the rows leave nothing over
    assert possible(P_vertices=[np.eye(2), [[1, 0], [0.1, 0.9]]]) == [[True, False], [True, True]]


def test_a_nominal_p_outside_the_vertices_is_refused_whatever_residual_scipy_reports(monkeypatch):
    """That of SciPy 1.15 can be too small."""
    solve = solvers.nnls
    monkeypatch.setattr(solvers, "nnls", lambda *given, **options: (solve(*given, **options)[0], 0.0))
    vertices = [[[0.9, 0.1], [0.5, 0.5]], [[0.8, 0.2], [0.4, 0.6]]]
    assert fmjs.Plant([1, 2], 1, P=np.mean(vertices, axis=0), P_vertices=vertices).uncertainties()
    with pytest.raises(fmjs.PlantError, match="outside the hull"):
        fmjs.Plant([1, 2], 1, P=[[0.5, 0.5], [0.5, 0.5]], P_vertices=vertices)
