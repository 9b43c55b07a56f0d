"""Formulas in floats and in intervals, against mpmath."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from fmjs_core.beyond.formulas.enclosure import Enclosure
from fmjs_core.beyond.formulas.evaluation import Formulas
from fmjs_core.beyond.formulas.expressions import Expression
from fmjs_core.beyond.formulas.identity import excess

from conftest import seeds

UNARY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "exp", "log", "sqrt", "sign"]
EXACT = {
    **{name: getattr(mpmath, name) for name in [*UNARY, "atan2"]},
    **{"+": mpmath.fadd, "-": mpmath.fsub, "*": mpmath.fmul, "/": mpmath.fdiv, "pow": mpmath.power},
    **{"abs": abs, "min": min, "max": max},
}
#: Each with a point at which it is singular.
REMOVABLE = {
    "sin(x1)/x1": [0, 0],
    "(exp(x1) - 1)/x1": [0, 0.3],
    "(1 - cos(x1))/x1^2": [0, 0],
    "(x1 - sin(x1))/x1^3": [0, 0],
    "(cos(x1) - 1 + x1^2/2)/x1^4": [0, 0],
    "log(1 + x1)/x1": [0, 0],
    "x1/(exp(x1) - 1)": [0, 0],
    "(sqrt(1 + x1^2) - 1)/x1^2": [0, 0],
    "(sin(x1 + 0.5) - sin(0.5))/x1": [0, 0],
    "(sin(x1 + 0.5) - sin(0.5) - cos(0.5)*x1)/x1^2": [0, 0],
    "(exp(-1/(x1 + 3)) - exp(-1/3))/x1": [0, 0],
    "(log(x1 + sqrt(2)) - log(sqrt(2)))/x1": [0, 0],
    "(exp(x1/1000) - 1)/(x1/1000)": [0, 0],
    "(1 - cos(500*x1))/(500*x1)^2": [0, 0],
    "(exp(2*x1 - 1) - 1)/(2*x1 - 1)": [0.5, 0],
    "(1 - abs(x1))*((1 - cos(x1))/x1^2)": [0, 0],
    "abs(x2)*tanh(x1)/x1": [0, 0],
    "(exp(x1) - 1)*x1^-1": [0, 0],
    "(exp(x1 - x2) - 1)/(x1 - x2)": [2, 2],
    "(1 - cos(x1*x2))/(x1*x2)^2": [0, 0],
}
BEYOND_INTERVALS = {"(sin(x1) - sin(x2))/(x1 - x2)": [1, 1], "exp(x1)/x1 - 1/x1": [0, 0]}


def exact(tree, x):
    """Raises an ArithmeticError where the formula is undefined."""
    kind, *operands = tree
    if kind in ("number", "state"):
        return mpmath.mpf(operands[0] if kind == "number" else x[operands[0]])
    value = EXACT[kind](*(exact(operand, x) for operand in operands))
    if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value):
        raise ArithmeticError
    return value


def random_formula(rng, depth=3):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x1", "x1", "x2", "pi", f"{rng.uniform(0, 3):.3f}"])
    a, b = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    shapes = [
        f"({a} {rng.choice(list('+-*/'))} {b})",
        f"({a} {rng.choice(list('+-*/'))} {b})",
        f"{rng.choice([*UNARY, 'abs'])}({a})",
        f"{rng.choice(['min', 'max', 'atan2'])}({a}, {b})",
        f"({a})^{rng.choice(['2', '3', '-1', '-2', '0.5', '1.7', 'x2'])}",
        f"({rng.choice(list(REMOVABLE)[:9]).replace('x1', f'({a})')})",
    ]
    return shapes[rng.integers(len(shapes))]


def extreme_formula(rng):
    """With parts far beyond the range of floats, whose result is often within it."""

    def gaussian(state):
        shape = rng.choice(["exp({})", "e^({})", "3*exp({})", "exp({}/2)^2"])
        return shape.format(f"-({state} - {rng.uniform(-3, 3):.2f})^2/{10 ** rng.uniform(-4, -1):.1e}")

    small, other = (f"1e{rng.choice([-300, -150, -70, -61, 70, 300])}" for _ in range(2))
    a, b = random_formula(rng, 1), random_formula(rng, 1)
    bells = [gaussian("x1") for _ in range(3)]
    hills = [f"{bell}*{gaussian('x2')}" for bell in bells]
    shapes = [
        f"{bells[0]}/({bells[0]} + {bells[1]})",
        f"({bells[0]} - 2*{bells[2]})/({' + '.join(bells)})",
        f"{hills[1]}/({' + '.join(hills)})",
        f"{small}*(2 + sin(x1))/({small}*(3 + x1*x1))",
        f"({small} + sin(x1)*{other})/({other}*x1 + {small}*2)",
        f"(sin(x1) + {small})/(x1 + 2*{small})",
        f"({a}*{small}*{other})/({b}*{other})/{small}",
        "exp(900*x1)/(1 + exp(900*x1))",
        f"log(exp(-800*x1^2) + {small})*{a}",
        f"tanh({other}*{a})*sqrt({small}*x1^2)/sqrt({small})",
    ]
    return shapes[rng.integers(len(shapes))]


def escapes(enclose, seed, formula=random_formula, digits=120):
    """How many values lie outside their enclosures, and how many were compared."""
    rng, outside, compared = np.random.default_rng(seed), 0, 0
    for _ in range(40):
        tree = Expression(formula(rng), 2).tree
        centre = rng.normal(size=(2, 6)) * 10 ** rng.uniform(-3, 0.5, (2, 6))
        low, high = (centre + side * 10 ** rng.uniform(-6, 0.3, (2, 6)) for side in (-1, 1))
        for box, (least, greatest) in enumerate(zip(*enclose(low, high, tree))):
            if not np.isfinite(greatest - least):
                continue
            for share in ([0, 0], [1, 1], [0, 1], *rng.random((2, 2))):
                x = np.clip(low[:, box] + share * (high - low)[:, box], low[:, box], high[:, box])
                with mpmath.workdps(digits):
                    try:
                        value = exact(tree, x)
                    except ZeroDivisionError:  # a removable singularity, hit exactly
                        continue
                    noise = mpmath.mpf(10) ** (60 - digits)
                    outside, compared = outside + (not least - noise <= value <= greatest + noise), compared + 1
    return outside, compared


@pytest.mark.parametrize("seed", range(12))
def test_enclosures_hold_the_exact_values(seed):
    outside, compared = escapes(lambda low, high, tree: Enclosure(low, high)(tree), seed)
    assert outside == 0 and compared > 400


@pytest.mark.parametrize("seed", seeds(6, 60))
def test_enclosures_hold_when_parts_are_very_small_or_very_large(seed):
    outside, compared = escapes(lambda low, high, tree: Enclosure(low, high)(tree), seed, extreme_formula, digits=700)
    assert outside == 0 and compared > 400


@pytest.mark.parametrize("text", ["(sin(x1) + 1e-70)/x1", "(sin(x1 + 0.5) + 1e-90 - sin(0.5))/x1", "x1/(x1 + 1e-80)"])
def test_a_pole_is_not_taken_for_removable_because_it_is_weak(text):
    assert np.isnan(Enclosure(np.array([[-1e-3]]), np.array([[1e-3]]))(Expression(text, 1).tree)).all()


@pytest.mark.parametrize("shape", ["exp({})", "e^({})", "exp({})/(0.002*sqrt(2*pi))", "exp({}/2)*exp({}/2)"])
@pytest.mark.parametrize("width", [0.058, 0.01, 1e-4])
def test_normalised_gaussians_are_right_where_they_underflow(shape, width):
    left, right = (shape.replace("{}", f"-(x1 - {centre})^2/(2*{width}^2)") for centre in (0, 2))
    expression = Expression(f"{left}/({left} + {right})", 1)
    x = np.r_[np.linspace(-1.5, 3, 19), 1 + width**2 * np.linspace(-3, 3, 7)][None]
    with mpmath.workdps(60):
        expected = np.array([float(exact(expression.tree, state)) for state in x.T])
    np.testing.assert_allclose(expression(x), expected, atol=1e-7)
    np.testing.assert_allclose([Formulas([expression.tree]).at([value])[0] for value in x[0]], expected, atol=1e-7)
    least, greatest = Enclosure(x - 1e-3 * width**2, x + 1e-3 * width**2)(expression.tree)
    assert ((least <= expected) & (expected <= greatest) & (greatest < least + 0.01)).all()


def test_a_remainder_of_the_sum_is_enclosed_with_its_exact_coefficients():
    trees = tuple(Expression(text, 1).tree for text in ("x1/3", "1 - 0.3333333*x1"))
    (least,), (greatest,) = Enclosure(np.ones((1, 1)), np.ones((1, 1)))(excess(trees))
    assert least < Fraction(1, 3) - Fraction(0.3333333) < greatest < least * (1 + 1e-14)


def test_that_check_notices_an_enclosure_that_is_one_float_too_narrow():
    def narrowed(low, high, tree):
        least, greatest = Enclosure(low, high)(tree)
        return np.nextafter(least, np.inf), greatest

    assert escapes(narrowed, 0)[0] > 0


@pytest.mark.parametrize("text", REMOVABLE)
def test_an_enclosure_across_a_removable_singularity_is_tight(text):
    tree, point = Expression(text, 2).tree, np.array(REMOVABLE[text], float)[:, None]
    (least,), (greatest,) = Enclosure(point - 1e-6, point + 2e-6)(tree)
    with mpmath.workdps(120):
        assert least <= exact(tree, point[:, 0] + [1e-9, 3e-9]) <= greatest < least + 1e-4


@pytest.mark.parametrize("text", ["1/x1", "cos(x1)/x1", "sin(x1)/x1^2", "abs(x1)/x1", "sin(log(x1))", "0*tan(2*x1)"])
def test_a_formula_that_may_be_undefined_has_no_enclosure(text):
    assert np.isnan(Enclosure(np.array([[-1.0]]), np.array([[1.0]]))(Expression(text, 1).tree)).all()


@pytest.mark.parametrize(("text", "point"), (REMOVABLE | BEYOND_INTERVALS).items())
def test_floats_are_right_near_a_removable_singularity(text, point):
    offsets = np.r_[0, 1e-300, 1e-160, np.geomspace(1e-20, 0.3, 60)]
    x = np.array(point)[:, None] + np.outer([1, -0.7], np.r_[offsets, -offsets])
    expression = Expression(text, 2)
    with mpmath.workdps(1500):
        nudged = [[mpmath.mpf(a) + mpmath.mpf(10) ** -320, mpmath.mpf(b) + mpmath.mpf(10) ** -321] for a, b in x.T]
        expected = [float(exact(expression.tree, state)) for state in nudged]
    np.testing.assert_allclose(expression(x), expected, atol=1e-9)
