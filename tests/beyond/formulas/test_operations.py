"""Every operation, through every evaluator, enclosure and exporter, against mpmath."""

import ctypes
import subprocess

import casadi
import mpmath as mp
import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.formulas.balls import Ball
from fmjs_core.beyond.formulas.enclosure import Enclosure, taylor_range
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.formulas.expressions import Expression
from fmjs_core.beyond.formulas.operations import OPERATIONS, derivative, in_one_form
from fmjs_core.beyond.formulas.writing import as_latex, as_text
from fmjs_core.beyond.plant.equations.field import Field
from fmjs_core.beyond.proof.export.formulas import memberships_code
from fmjs_core.beyond.wrappers.observer.predictor import Prediction
from fmjs_core.tools.export.c_writer import CWriter
from fmjs_core.tools.export.matlab_export import MatlabWriter

from conftest import CASES, TESTS, program
from exported import octave

ANY, POSITIVE, UNIT = (-3, 3), (0.05, 3), (-0.95, 0.95)
#: Written again in mpmath, with a range for each operand on which it is defined.
TRUE = {
    "+": (lambda a, b: a + b, ANY, ANY),
    "-": (lambda a, b: a - b, ANY, ANY),
    "*": (lambda a, b: a * b, ANY, ANY),
    "/": (lambda a, b: a / b, ANY, POSITIVE),
    "pow": (mp.power, POSITIVE, ANY),
    **{name: (getattr(mp, name), ANY) for name in ("sin", "cos", "sinh", "cosh", "tanh", "atan", "exp", "sign")},
    "tan": (mp.tan, (-1.4, 1.4)),
    "asin": (mp.asin, UNIT),
    "acos": (mp.acos, UNIT),
    "log": (mp.log, POSITIVE),
    "sqrt": (mp.sqrt, POSITIVE),
    "atan2": (mp.atan2, ANY, ANY),
    "abs": (abs, ANY),
    "min": (min, ANY, ANY),
    "max": (max, ANY, ANY),
}
every = pytest.mark.parametrize("kind", TRUE)


def written(kind, a="x1", b="x2"):
    if kind in ("+", "-", "*", "/", "pow"):
        return f"({a}) {kind.replace('pow', '^')} ({b})"
    return f"{kind}({a}, {b})" if len(TRUE[kind]) == 3 else f"{kind}({a})"


def true(kind, *point):
    with mp.workdps(40):
        return TRUE[kind][0](*map(mp.mpf, point[: len(TRUE[kind]) - 1]))


def points(kind, count, seed=0):
    """[operand, point], always with two operands."""
    low, high = np.transpose([*TRUE[kind][1:], ANY][:2])
    return np.random.default_rng(seed).uniform(low, high, (count, 2)).T


def boxes(kind, count=60):
    """Their lowest corners and their highest, from wide to very narrow."""
    first, second = points(kind, count), points(kind, count, 1)
    second = first + (second - first) * np.logspace(0, -8, count) ** np.linspace(0, 1, count)
    return np.minimum(first, second), np.maximum(first, second)


def within(low, high, seed):
    shares = np.random.default_rng(seed).choice([0, 1, 0.1, 0.37, 0.5, 0.81], low.shape)
    return np.clip(low + shares * (high - low), low, high)


def enclosures(tree, low, high):
    """By both arithmetics, each as [2, box]."""
    with np.errstate(all="ignore"):
        ball = Field([[tree]], 2).values([Ball.between(a[None], b[None]) for a, b in zip(low, high)])
    return [np.array(Enclosure(low, high)(tree)), np.array([ball.low[0, 0], ball.high[0, 0]])]


def test_no_operation_is_left_out_and_an_unknown_one_is_an_error():
    assert set(TRUE) == set(OPERATIONS)
    tree, box = ("erf", ("state", 0)), np.zeros((2, 1))
    uses = [
        lambda: Formulas([tree])(box),
        lambda: Enclosure(box, box)(tree),
        lambda: taylor_range(tree, 0.0, 1.0, 0.5),
        lambda: Field([[tree]], 2)(box, np.zeros(1, int)),
        lambda: Field([[tree]], 2).values([Ball(box[:1])] * 2),
        lambda: derivative(tree, 0),
        lambda: CWriter().call("erf", ["x"]),
        lambda: MatlabWriter().call("erf", ["x"]),
    ]
    for use in uses:
        with pytest.raises(fmjs.FmjsError, match="unknown operation 'erf'"):
            use()


@every
def test_values(kind):
    tree, x = Expression(written(kind), 2).tree, points(kind, 50)
    expected, field, symbols = [float(true(kind, *each)) for each in x.T], Field([[tree]], 2), casadi.SX.sym("x", 2)
    operations = in_one_form(lambda operation: getattr(casadi, operation.in_casadi))
    in_casadi = casadi.Function("f", [symbols], field.computed(casadi.vertsplit(symbols), 0, operations))
    found = {
        "arrays": Formulas([tree])(x)[0],
        "floats": [Formulas([tree]).at(each)[0] for each in x.T.tolist()],
        "steps": field(x, np.zeros(50, int))[0],
        "casadi": in_casadi(x).full()[0],
        "text": Expression(as_text(tree, ["x1", "x2"]), 2)(x),
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, expected, rtol=1e-13, atol=1e-15, err_msg=name)
    assert "x" in as_latex(tree, ["x", "y"])


def test_the_exports(tmp_path):
    """All at once, since the compiler and Octave are slow to start."""
    x, operands = np.vstack([points(kind, 20) for kind in TRUE]), 2 * len(TRUE)
    texts = [written(kind, f"x{2 * k + 1}", f"x{2 * k + 2}") for k, kind in enumerate(TRUE)]
    formulas = Formulas([Expression(text, operands).tree for text in texts])
    expected = [[float(true(kind, *each[2 * k :])) for k, kind in enumerate(TRUE)] for each in x.T]
    code, calls = memberships_code(formulas, operands), "double weights[N_RULES]; rule_weights(x, value, weights);"
    source = f"#include <math.h>\n#define N_X {operands}\n#define N_RULES {len(TRUE)}\n{CWriter().text(code, 'f')}"
    (tmp_path / "f.c").write_text(f"{source} void f(double *x, double *value) {{ {calls} }}")
    subprocess.run([program("cc", "gcc"), "-shared", "-fPIC", "f.c", "-lm", "-o", "f.so"], cwd=tmp_path, check=True)
    for each, values in zip(x.T, expected):
        given, found = np.r_[each, np.zeros(operands)], np.zeros(len(TRUE))
        ctypes.CDLL(str(tmp_path / "f.so")).f(given.ctypes, found.ctypes)
        np.testing.assert_allclose(found, values, rtol=1e-13, atol=1e-15)
    functions = (MatlabWriter().text(each, "f") for each in (code, code.values["operations"]))
    (tmp_path / "rule_weights.m").write_text("".join(functions))
    found = octave(tmp_path, "for k = 1:20, found(k, :) = rule_weights(x(:, k)); end", x=x)["found"]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)


@every
def test_enclosures_hold_the_values_and_close_in_on_them(kind):
    low, high = boxes(kind)
    for least, greatest in enclosures(Expression(written(kind), 2).tree, low, high):
        for seed in range(8):
            assert all(a <= true(kind, *x) <= b for a, b, x in zip(least, greatest, within(low, high, seed).T))
        assert greatest[-1] - least[-1] < 1e-5


@every
def test_series_hold_the_values(kind):
    (low, other), (high, _), known = *boxes(kind), 0
    for a, b, second in zip(low.tolist(), high.tolist(), other.tolist()):
        least, greatest = taylor_range(Expression(written(kind, b=repr(second)), 1).tree, a, b, (a + b) / 2)
        known += np.isfinite(least)
        assert np.isnan(least) or all(least <= true(kind, t, second) <= greatest for t in np.linspace(a, b, 5))
    assert known > 10


@every
@pytest.mark.parametrize("variable", [0, 1])
def test_a_slope_that_is_enclosed_holds_every_secant(kind, variable):
    """So across a jump there must be none."""
    low, high = boxes(kind, 150)
    for least, greatest in enclosures(derivative(Expression(written(kind), 2).tree, variable), low, high):
        assert np.isfinite(greatest - least)[-20:].sum() > 17 and np.nanmin(greatest - least) < 1e-5
        for k in np.flatnonzero(np.isfinite(greatest - least)):
            start, end = within(low, high, k)[:, [k, k]].T
            start[variable], end[variable] = low[variable, k], high[variable, k]
            with mp.workdps(40):
                secant = (true(kind, *end) - true(kind, *start)) / (mp.mpf(end[variable]) - start[variable])
                assert least[k] - 1e-25 <= secant <= greatest[k] + 1e-25


def in_a_plant(kind):
    """Of x1 and x2 within [-1, 1], as text and as a function. It is off any jump."""
    ranges = {"sign": [POSITIVE], "pow": [(0.5, 2), ANY], "atan2": [ANY, POSITIVE]}.get(kind, TRUE[kind][1:])
    lines = [((high - low) / 2.2, (high + low) / 2) for low, high in [*ranges, ANY][:2]]
    text = written(kind, *(f"{slope!r}*x{k + 1} + {middle!r}" for k, (slope, middle) in enumerate(lines)))
    return text, lambda x: float(true(kind, *(slope * each + middle for each, (slope, middle) in zip(x, lines))))


def holds_its_steps(plant, step):
    """Its own steps, and the bound on how far an observer's prediction can be off."""
    rng, model = np.random.default_rng(0), Prediction(plant, *[plant.derivation.system] if plant.has_equations else [])
    slopes = model.slopes
    for x, estimate in rng.uniform(-1, 1, (40, 2, 2)):
        np.testing.assert_allclose(plant.step(x, [0], 0), step(x), rtol=1e-11, atol=1e-12)
        left = step(x) - step(estimate) - slopes.middle[0] @ (x - estimate)
        assert (np.abs(left) <= slopes.radius[0] @ np.abs(x - estimate) + 1e-11).all()


@every
def test_in_equations(kind):
    text, function = in_a_plant(kind)
    at_rest, bounds = function([0, 0]), ["abs(x1) <= 1", "abs(x2) <= 1", "abs(u) <= 1"]
    plant = fmjs.from_dynamics(["x1+ = x2", f"x2+ = u + {text} - {at_rest!r}"], ["u"], bounds=bounds)
    holds_its_steps(plant, lambda x: np.array([x[1], function(x) - at_rest]))
    for x in np.random.default_rng(1).uniform(-1, 1, (20, 2)):
        weights = plant.rule_weights(x, [0], 0)
        assert weights.min() > -1e-9 and weights @ plant.A[0][:, 1] @ x == pytest.approx(
            function(x) - at_rest, abs=1e-8
        )


@every
def test_in_memberships(kind):
    text, function = in_a_plant(kind)
    weight, A = f"0.5 + ({text})/100", np.array([[[0.5, 0.1], [0, 0.9]], [[0.1, 0.1], [0.4, 0.3]]])
    plant = fmjs.Plant(A, [0, 1], x_max=[1, 1], u_max=1, memberships=[weight, f"1 - ({weight})"])
    holds_its_steps(plant, lambda x: (A[1] + (0.5 + function(x) / 100) * (A[0] - A[1])) @ x)


@pytest.mark.parametrize("weight", ["(1 + sign(x1))/2", "0.5 + atan2(x1, -1)/7", "0.5 + sign(x1*x2)/4"])
def test_an_observer_refuses_a_jump(weight):
    plant = fmjs.load_plant(CASES / "observer_sign.toml", memberships=[weight, f"1 - ({weight})"])
    with pytest.raises(fmjs.PlantError, match="may jump within the bounds"):
        fmjs.synthesize(plant, "polytope", premises="matched")


def test_an_angle_has_the_slopes_of_the_arc_tangent():
    by_angle = fmjs.load_plant(CASES / "observer_atan2.toml")
    by_arc = by_angle.replace(memberships=["0.5 + atan(x1)/1.6", "0.5 - atan(x1)/1.6"])
    first, second = (Prediction(plant).slopes for plant in (by_angle, by_arc))
    np.testing.assert_allclose([first.low, first.high], [second.low, second.high], atol=1e-3)
    assert first.low[0, 1, 1] < 0.51 and first.high[0, 1, 1] > 0.69
    assert fmjs.synthesize(by_angle, "polytope", premises="matched").verify().ok


@pytest.mark.parametrize("name", ["observer_sign", "observer_atan2"])
def test_the_false_designs_of_version_0_2_2_load_and_fail(name):
    assert not fmjs.load_design(TESTS / f"saved/format4/misread/{name}.npz").verify().ok
