import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import fmjs_core as fmjs
from fmjs_core.beyond.formulas.expressions import Expression
from fmjs_core.beyond.plant.probabilities import with_probabilities
from fmjs_core.model import riccati

from conftest import arm_design

HALVES = [[0.5, 0.5], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("fields", "shape"),
    [
        ({"A": 1.1, "B": 1, "S": 2, "R": 3, "u_max": 1, "x_max": 2, "x0": 0.1}, (1, 1, 1, 1)),
        ({"A": [0.5, 1.2], "B": [1, 2], "P": HALVES, "R": [1, 2]}, (2, 1, 1, 1)),
        ({"A": np.eye(2), "B": [0, 1], "S": [1, 0], "Phi": [1, 0], "x_max": 1}, (1, 1, 2, 1)),
        ({"A": np.zeros((3, 2, 2)), "B": np.ones((3, 2, 1))}, (1, 3, 2, 1)),
        ({"A": np.zeros((2, 3, 3)), "B": np.ones((3, 2)), "P": HALVES, "u_max": [None, 1]}, (2, 1, 3, 2)),
        ({"A": np.zeros((2, 3, 2, 2)), "B": np.ones((2, 2, 1)), "P": HALVES}, (2, 3, 2, 1)),
    ],
)
def test_natural_shapes(fields, shape):
    plant = fmjs.Plant(**fields)
    assert plant.B.shape == shape == plant.replace().B.shape


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.zeros((4, 2, 2, 3))}, "A must be square"),
        ({"A": [[1, 2], [3]]}, "A is not rectangular"),
        ({"A": np.full((4, 2, 2, 2), np.nan)}, r"A\[0\]\[0\]\[0\]\[0\] is nan"),
        ({"A": np.ones((4, 2, 2, 2), complex)}, "A must hold real numbers"),
        ({"B": np.ones((3, 1))}, r"B must have shape \(4, 2, 2, inputs\), found \(3, 1\)"),
        ({"P": None}, "P is missing"),
        ({"P": np.full((4, 4), 0.3)}, r"P\[0\] sums to 1.2"),
        ({"P": fmjs.robot_arm().P.T}, "column-stochastic"),
        ({"P": 2 * np.eye(4) - 0.25}, "negative"),
        ({"S": [[1, 2], [2, 1]]}, "S must be positive semidefinite"),
        ({"S": [[0, 1], [1, 1]]}, "S must be positive semidefinite"),
        ({"S": [[1, 1], [0, 1]]}, "S must be symmetric"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": [1, 1, -1, 1]}, r"R\[2\]"),
        ({"u_max": -1}, "u_max must be positive"),
        ({"u_max": "40"}, "u_max must hold real numbers"),
        ({"x_max": [1, 2, 3]}, "x_max"),
        ({"Phi": [[1, 0, 0]]}, "Phi"),
        ({"x0": [1]}, "x0"),
        ({"mode0": 4}, "mode0"),
        ({"umax": 1}, "Did you mean 'u_max'"),
        ({"memberships": ["1"]}, "memberships has 1"),
        ({"memberships": ["1 - x1", "x1"]}, "go negative"),
        ({"memberships": ["1", "x1^2"]}, "do not sum to 1"),
        ({"memberships": ["1/x1", "1 - 1/x1"]}, "undefined"),
        ({"memberships": lambda x: 1 / 0}, "memberships failed"),
    ],
)
def test_bad_fields_are_named(arm, changes, message):
    with pytest.raises(fmjs.PlantError, match=message):
        arm.replace(**changes)


def test_rounded_rows_are_normalised_with_a_warning():
    with pytest.warns(fmjs.FmjsWarning, match="normalised") as caught:
        plant = fmjs.Plant([1, 2, 3], 1, np.full((3, 3), 0.33))
    assert caught[0].filename == __file__
    np.testing.assert_allclose(plant.P, 1 / 3)


@pytest.mark.parametrize(
    ("text", "x", "value"),
    [
        ("-x1^2 + 2*x2^3", [3, 2], 7),
        ("2**3**2", [0, 0], 512),
        ("max(0, min(1, 1 - abs(x1)/pi))", [-np.pi / 2, 0], 0.5),
        ("sin(x1)/x1", [0, 5], 1),
        ("sin(1000*x1)/(1000*x1)", [0, 0], 1),
        ("(1 - cos(x1))/x1^2", [0, 0], 0.5),
        ("sin(x1 - x2)/(x1 - x2)", [2, 2], 1),
        ("1/x1", [0, 0], np.nan),
        ("1/x1^2", [0, 0], np.nan),
        ("abs(x1)/x1", [0, 0], np.nan),
        ("ln(x1²) + arctan(x2)/π − |x2|", [1, 1], -0.75),
        ("1_000 * min(x1, x2,)", [1, 2], 1000),
        ("(" * 100 + "x1" + ")" * 100, [3, 0], 3),
        ("9**9**9**9", [0, 0], np.nan),
    ],
)
def test_expressions(text, x, value):
    np.testing.assert_allclose(Expression(text, 2)(np.array(x, float)[:, None]), value, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getcwd()", "x1.real", "[x1][0]", "lambda: 1", "x3", "x0", "sinn(x1)", "sin(x1, x2)", "2 x1"]
    + ["", "e(k)", "1e999", "1 # and more", "True", "(" * 500 + "1" + ")" * 500, "+".join("1" * 400), "1" * 20_000],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(fmjs.PlantError, match="memberships"):
        fmjs.Plant(np.eye(2), [0, 1], memberships=[text])


def test_callable_memberships_give_the_same_runs(arm):
    def first(x):
        return (np.sinc(x[0] / np.pi) - 0.01 / np.pi) / (1 - 0.01 / np.pi)

    expected = fmjs.simulate(arm, runs=3).x
    for memberships in ([first, lambda x: 1 - first(x)], lambda x: [first(x), 1 - first(x)]):
        np.testing.assert_allclose(fmjs.simulate(arm.replace(memberships=memberships), runs=3).x, expected, atol=1e-12)


def test_the_region_keeps_to_where_curved_memberships_hold():
    plant = fmjs.Plant([0.5 * np.eye(2), 0.6 * np.eye(2)], [0, 1], memberships=["1 - x1^2 - x2^2", "x1^2 + x2^2"])
    assert 0.8 < np.linalg.norm(fmjs.synthesize(plant, "dpo").boundary(0, 2000), axis=1).max() <= 1


def test_the_arm_from_its_differential_equation(arm):
    built = fmjs.from_equations(
        A=[lambda z, J=J: [[0, 1], [-9.81 * 0.5 * z[0], -2 / J]] for J in (1, 5, 10, 15)],
        B=[[[0], [1 / J]] for J in (1, 5, 10, 15)],
        terms=[("sin(x1)/x1", 0.01 / np.pi, 1)],
        dt=0.1,
        P=arm.P,
    )
    np.testing.assert_allclose(built.A, arm.A, atol=1e-15)
    np.testing.assert_allclose(built.B, arm.B, atol=1e-15)
    x = np.array([np.linspace(-3, 3, 7), np.ones(7)])
    np.testing.assert_allclose(built.memberships(x), arm.memberships(x), atol=1e-12)


@pytest.mark.parametrize("second", ["x2^2", lambda x: x[1] ** 2])
def test_a_sector_model_equals_its_equations(second):
    terms = [("cos(x1)", -1, 1), (second, 0, 4)]
    plant = fmjs.from_equations(lambda z: [[z[0], 1], [0, -z[1]]], lambda z: [0, 2 + z[0]], terms, x_max=2)
    for a, b, u in np.random.default_rng(0).uniform(-2, 2, (10, 3)):
        np.testing.assert_allclose(plant.step([a, b], u, 0), [a * np.cos(a) + b, -(b**3) + (2 + np.cos(a)) * u])
    with pytest.raises(fmjs.PlantError, match="not affine"):
        fmjs.from_equations(lambda z: [[z[0] * z[1], 1], [0, 1]], [0, 1], terms)
    with pytest.raises(fmjs.PlantError, match="go negative"):
        fmjs.from_equations(lambda z: [[z[0], 1], [0, z[1]]], [0, 1], terms, x_max=3)


def test_from_python_control():
    slow, fast = (control.ss(a, 1, 1, 0) for a in (-1, -2))
    plant = fmjs.from_statespace([slow, fast], dt=0.1, P=HALVES)
    np.testing.assert_allclose(plant.A.ravel(), np.exp([-0.1, -0.2]))
    with pytest.raises(fmjs.PlantError, match="dt"):
        fmjs.from_statespace(slow)
    with pytest.raises(fmjs.PlantError, match="periods"):
        fmjs.from_statespace([slow.sample(0.1), fast.sample(0.2)], P=HALVES)


@pytest.mark.parametrize("method", ["dpo", "polytope"])
def test_the_controller_closes_the_loop_in_python_control(arm, method):
    design = arm_design(method)
    runs = fmjs.simulate(design, 0.9 * design.boundary(0)[40], runs=1, steps=10)
    plant = control.nlsys(
        lambda t, x, u, params: arm.step(x, u[0], int(u[1])),
        inputs=["u[0]", "mode"],
        outputs=["x[0]", "x[1]"],
        states=2,
        dt=True,
    )
    controller = fmjs.to_iosystem(design)
    loop = control.interconnect([plant, controller], inputs="mode", outputs=["x[0]", "x[1]"])
    start = np.r_[runs.x[0, 0], np.zeros(controller.nstates)]
    response = control.input_output_response(loop, np.arange(11), runs.mode[0], start)
    np.testing.assert_allclose(response.outputs.T, runs.x[0], atol=1e-9)


def test_stationary_distribution(arm):
    np.testing.assert_allclose(fmjs.stationary_distribution(arm), np.linalg.matrix_power(arm.P, 99)[0])
    split = arm.replace(P=[[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    np.testing.assert_allclose(fmjs.stationary_distribution(split), [0, 0.2, 0.4, 0.4])


def test_one_mode_riccati_is_scipys():
    A, B, S = np.array([[1.2, 1], [0, 1.1]]), np.array([[0], [1.0]]), np.diag([0.0, 1])
    np.testing.assert_allclose(
        fmjs.coupled_riccati(fmjs.Plant(A, B, S=S)).X[0], solve_discrete_are(A, B, S, 1), rtol=1e-7
    )


def test_the_paths_for_large_plants_agree_with_the_dense_ones(monkeypatch):
    plant = fmjs.load_plant("samuelson")
    radius, X = fmjs.mean_square_radius(plant), fmjs.coupled_riccati(plant).X
    monkeypatch.setattr(riccati, "DENSE", 0)
    assert fmjs.mean_square_radius(plant) == pytest.approx(radius)
    np.testing.assert_allclose(fmjs.coupled_riccati(plant).X, X)


def test_setting_a_probability_keeps_the_row_stochastic(arm):
    np.testing.assert_allclose(with_probabilities(arm.P, {(1, 3): 0.7})[1], [0.05, 0.1, 0.15, 0.7])
    certain = with_probabilities(arm.P, {(1, 3): 1})
    assert certain[1].tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(with_probabilities(certain, {(1, 3): 0.4})[1], [0.2, 0.2, 0.2, 0.4])
    with pytest.raises(fmjs.PlantError, match="sum"):
        with_probabilities(arm.P, {(0, 0): 0.6, (0, 1): 0.6})
