"""Equations, bounds and targets as people type them, and the errors that point at a mistake."""

import numpy as np
import pytest
from scipy.optimize import brentq

import fmjs_core as fmjs

from conftest import TESTS


def plant(*equations, inputs=("u",), bounds=("abs(x) <= 2",), **keys):
    return fmjs.from_dynamics(equations, inputs, bounds=bounds, **{"dt": 0.1, "sampling": "euler"} | keys)


@pytest.mark.parametrize(
    "equations",
    [
        ["x' = -x^2 + 2*u"],
        ["dx/dt = -x**2 + 2*u"],
        ["d/dt x = −x² + 2·u"],
        ["x’ = \u00a0–(x*x) + 2 × u\u200b"],
        ["x'(t) = -x(t)^2 + u(t)/0.5"],
        ["x+ = x + 0.1*(2*u - x^2)"],
        ["x⁺ = x + 1e−1*(2*u - |x|^2)"],
        ["x[k+1] = x[k] - 0.1*x[k]^2 + 0.2*u[k]"],
        ["x(k + 1) = x(k) - 0.1*x(k)^2 + 2^-1*0.4*u(k)"],
        ["x' = drag + push", "push = gain*u", "drag = -x^2", "gain = ln(e^2)"],
    ],
)
def test_the_ways_of_writing_one_equation(equations):
    assert plant(*equations).step([1.5], [1], 0) == pytest.approx([1.5 + 0.1 * (2 - 2.25)], abs=1e-15)


def test_powers_and_quotients_group_as_in_mathematics():
    assert plant("x+ = 2**3**2/8/4*u - 1 - -1 - -x").step([1], [1], 0) == [17]


def test_names_that_mean_something_elsewhere_are_plain_names():
    names = {"E": 2, "I": 3, "S": 5, "N": 7, "gamma": 11, "lambda": 13, "e": 17, "µ": 19}
    assert plant("x+ = E*I*S*N*gamma*lambda*e*μ*u", parameters=names).step([0], [1], 0) == [9699690]


@pytest.mark.parametrize(
    "bounds",
    [
        ["-1 <= x <= 3", "abs(u) <= 2"],
        ["3 ≥ x ≥ −1", "|u| < 2"],
        ["abs(x - 1) <= 2", "2*u <= 4", "-u <= 2"],
        ["x >= -1", "x <= 5", "x/3 <= 1", "0 <= abs(u) <= limit"],
    ],
)
def test_the_ways_of_writing_one_box(bounds):
    found = plant("x' = u", bounds=bounds, parameters={"limit": 2})
    assert np.r_[found.Phi[0], found.x_min, found.x_max, found.u_min, found.u_max] == pytest.approx([1, -1, 3, -2, 2])


def test_a_coupled_bound_is_a_half_space():
    cruise = fmjs.load_plant("cruise")
    assert cruise.breaks_bounds(np.array([20, 35.9])) and not cruise.breaks_bounds(np.array([20, 36.1]))


def test_the_rest_of_the_target_is_solved_for_in_each_mode():
    reactor, rate = fmjs.load_plant("reactor"), 7.2e10 * np.exp(-8750 / 350)
    coolant = [350 - 5e4 / 239 * rate / (1 + rate) * 23900 / UA for UA in (5e4, 4.5e4)]
    assert reactor.target == pytest.approx(np.tile([1 / (1 + rate), 350], (2, 1)), rel=1e-13)
    assert reactor.holding_input[:, 0] == pytest.approx(coolant, rel=1e-13)
    currents = [brentq(lambda i, load: 12 * i - 0.1 * i**2 - 24**2 / load, 0, 8, (load,)) for load in (24, 12)]
    assert fmjs.load_plant("boost").target[:, 0] == pytest.approx(currents, rel=1e-11)


def test_an_input_can_be_the_target_and_a_disturbance_rests_at_its_middle():
    found = plant("x' = u - x + w", disturbances=["w"], bounds=["1 <= w <= 2"], target={"u": "2*pi"})
    assert found.target[0] == pytest.approx([2 * np.pi + 1.5]) and found.w_max == [0.5]
    assert 1 <= (w := fmjs.simulate(found, found.target[0], steps=5).w).min() < w.max() <= 2


@pytest.mark.parametrize(
    ("equations", "keys", "message", "marked"),
    [
        (["x' = -dampng*x + u"], {"parameters": {"damping": 1}}, "Did you mean 'damping'", "dampng"),
        (["x' = speed + u"], {}, "If it is a state, it needs an equation", "speed"),
        (["x' = a + u", "a = 2*b", "b = x + a"], {}, "a -> b -> a", "a"),
        (["x' = u", "unused = nothing"], {}, "Unknown name", "nothing"),
        (["x' = u", "x' = 1"], {}, r"already defined in equations\[0\]", "x'"),
        (["x' = u", "u = 1"], {}, "already defined in inputs", "u"),
        (["x += u"], {}, "two things", "x +"),
        (["2*x = u"], {}, "The left side", "2*x"),
        (["x' = u"], {"dt": None}, "needs dt", "x'"),
        (["x' = 2x + u"], {}, r"A product needs a \*", "x"),
        (["x' = 0,5*x + u"], {}, "decimal mark", ","),
        (["x' = (x + u"], {}, "the line ends", " "),
        (["x+ = x[k-1] + u"], {}, "a state of its own", "["),
        (["x' = sine(x) + u"], {}, "Did you mean 'sin'", "sine"),
        (["x' = __import__('os').getpid()"], {}, "Unknown function", "__import__"),
        (["x' = sign(x) + u"], {}, "jumps", "sign(x)"),
        (["x' = u/m"], {"parameters": {"m": [1, 0]}, "P": np.eye(2)}, "divides by zero in mode 1", "u/m"),
        (["x' = u + x/(x - 1.25)"], {}, "divides by zero within the bounds, near x = 1.25", "x/(x - 1.25)"),
        (["x' = u + x/(x - 1/3)^2"], {}, "divides by zero within the bounds, near x = 0.333", "x/(x - 1/3)^2"),
        (["x' = u + sqrt(1 + x)"], {}, "square root of a negative", "sqrt(1 + x)"),
        (["x' = u + tan(x)"], {}, "pole within the bounds, near x = -?1.57", "tan(x)"),
        (["x' = u + sqrt(abs(x))"], {}, "slope", "sqrt(abs(x))"),
        (["x' = x + tanh(u)"], {}, "u needs a bound on each side", "tanh(u)"),
        (["x' = u"], {"bounds": ["x^2 <= 1"]}, "must be linear", "x^2"),
        (["x' = u"], {"bounds": ["abs(x) >= 1"]}, "hole", "abs(x)"),
        (["x' = u"], {"bounds": ["x <= 1", "x >= 2"]}, "no room", "x >= 2"),
        (["x' = u + w"], {"bounds": ["x + w <= 1"], "disturbances": ["w"]}, "any other variable", "x + w <= 1"),
        (["x' = u"], {"bounds": ["x = 1"]}, "an inequality", "="),
        (["x' = u"], {"bounds": ["x <= m"], "parameters": {"m": [1, 2]}, "P": np.eye(2)}, "every mode", "m"),
        (["x' = u", "y' = x"], {"bounds": ["x <= 1", "y <= 1", "x + y >= 3"]}, "No state meets", "x + y >= 3"),
        (["x' = u"], {"target": {"x": "2*u"}}, "must be a constant", "2*u"),
    ],
)
def test_an_error_quotes_the_line_and_points_at_the_place(equations, keys, message, marked):
    with pytest.raises(fmjs.PlantError, match=message) as caught:
        plant(*equations, **keys)
    line, marks = str(caught.value).splitlines()[-2:]
    assert line.ljust(len(marks))[marks.index("^") : len(marks)] == marked


@pytest.mark.parametrize(
    ("equations", "keys", "message"),
    [
        (["x' = u - x"], {"bounds": ["abs(u) <= 1"], "target": {"x": 3}}, "rests at x = 3, u = 3, which is not"),
        (["x' = 1 + x^2 + 0*u"], {}, "No equilibrium with x = 0.*default target"),
        (["x' = u - x^2"], {"target": {"u": 1}}, "2 equilibria.*x = -1, u = 1; x = 1, u = 1.*differ in x"),
        (["x' = u + v - x"], {"inputs": ["u", "v"], "target": {"x": 1}}, "endlessly many.*differ in u, v"),
        (["x' = u"], {"bounds": ["0 <= x <= 1"]}, "strictly within its bounds"),
        (["x' = u"], {"target": {"y": 1}}, "Unknown state or input 'y'"),
        (["x' = u + w"], {"disturbances": ["w"]}, "disturbance w needs a bound"),
        (["x' = u*m"], {"parameters": {"m": [1, 2]}}, "2 values.*1 mode.*need P"),
        (["x' = u"], {"inputs": ["u v"]}, "must be a name"),
        (["y = 1"], {}, "none for a state"),
        (["x' = u - m"], {"parameters": {"m": [1, 2]}, "P": np.eye(2), "detector": [[1], [1]]}, "Behind a detector"),
        (["x' = u + " + "(" * 99 + "x" + ")" * 99], {}, "limit of 40"),
        (["x' = u" + " + x" * 2400], {}, "limit of 2000"),
        (["x' = u + a40", "a0 = x", *(f"a{k + 1} = a{k}*a{k}" for k in range(40))], {}, "limit of 2000"),
    ],
)
def test_other_bad_input_names_its_cause(equations, keys, message):
    with pytest.raises(fmjs.PlantError, match=message):
        plant(*equations, **keys)


def test_replace_takes_keys_numeric_bounds_and_single_parameters():
    arm = fmjs.load_plant("swing_up", sampling="euler")
    assert arm.replace(x0=[1, 0], R=1).derivation is arm.derivation
    assert arm.replace(u_max=30, x_min=[-1, -10]).fields()["bounds"] == [
        "-1.0 <= angle <= 4.5",
        "-10.0 <= speed <= 10.0",
        "-30.0 <= torque <= 30.0",
    ]
    assert arm.replace(parameters={"J": 2}).step([0, 0], [1], 3) == pytest.approx([0, 0.05])
    with pytest.raises(fmjs.PlantError, match="Unknown parameter 'j'. Did you mean 'J'"):
        arm.replace(parameters={"j": 2})


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        (["k+ = s(k) + u"], {"parameters": {"s": 0.5}}),
        (["k(k+1) = s(k) + u"], {"parameters": {"s": 0.5}}),
        (["x' = c(k)*x + u"], {"parameters": {"c": 2, "k": 3}}),
        (["x' = x(k) + u"], {"parameters": {"k": 3}}),
        (["t' = u(t) - t"], {}),
        (["k+ = f(n) + u", "n = 2*k", "f(k) = k/3"], {}),
        (["x+ = e(k) + u"], {}),
        (["k+ = u"], {"parameters": {"s": 0.5}, "bounds": ["k <= 1 + s(k)"]}),
    ],
)
def test_a_bracket_that_may_be_a_factor_is_not_taken_for_the_time(equations, keys):
    with pytest.raises(fmjs.PlantError, match=r"Unknown function .* A product needs a \*"):
        plant(*equations, **{"bounds": []} | keys)


@pytest.mark.parametrize(
    "equations",
    [
        ["x(k+1) = a(k)*x(k) + k*u(k)"],
        ["x+ = a[n]*x[k] + k*u(k)"],
        ["x+ = f(k) + k*u", "f(k) = a*x"],
        ["x' = 10*((a(t) - 1)*x(t) + k*u(t))"],
    ],
)
def test_one_that_is_sure_to_be_the_time_is(equations):
    assert plant(*equations, parameters={"a": 0.5, "k": 3}).step([2], [1], 0) == pytest.approx([4])


def test_a_design_that_was_saved_for_a_misread_equation_opens_and_fails_with_the_reason():
    report = fmjs.load_design(TESTS / "saved/format3/misread_product.npz").verify()
    assert not report.ok and "A product needs a *. k+ = s(k) + u" in report.failures[0].rule
