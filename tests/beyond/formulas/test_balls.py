"""Middles and radii against Arb, and derivatives against difference quotients."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from fmjs_core.beyond.formulas import intervals
from fmjs_core.beyond.formulas.balls import Ball, exponential_above, geometric_sum
from fmjs_core.beyond.formulas.expressions import Expression
from fmjs_core.beyond.formulas.operations import IN_BALLS, OPERATIONS
from fmjs_core.beyond.plant.equations.field import Field


@pytest.mark.parametrize("kind", IN_BALLS)
def test_a_ball_holds_what_arb_finds_at_its_points(kind):
    rng, count = np.random.default_rng(0), 300
    operands = [
        Ball(rng.normal(size=count) * 10 ** rng.uniform(-3, 1.5, count), 10 ** rng.uniform(-18, 0.5, count))
        for _ in range(OPERATIONS[kind].operands)
    ]
    with np.errstate(all="ignore"):
        found, compared = IN_BALLS[kind](*operands), 0
        for share in (-0.999, -0.3, 0, 0.999):
            points = [each.middle + share * each.radius * (each.radius > 1e-12) for each in operands]
            exact = OPERATIONS[kind].in_intervals(*(intervals.Interval(x, x) for x in points))
            known = np.isfinite(found.radius + found.middle)
            assert (found.low <= exact.low)[known].all() and (exact.high <= found.high)[known].all()
            compared += known.sum()
    assert compared > count


def test_a_product_of_matrices_holds_the_exact_one():
    a, b = np.random.default_rng(0).normal(size=(2, 6, 6)) * 10.0 ** np.arange(6)
    exact, found = np.vectorize(Fraction)(a) @ np.vectorize(Fraction)(b), Ball(a) @ Ball(b)
    assert (found.low <= exact).all() and (exact <= found.high).all() and (found.middle != exact).any()


def test_a_geometric_sum_is_bounded_only_if_it_converges():
    K = np.array([[0.5, 1e6], [0, 0.25]])
    np.testing.assert_allclose(geometric_sum(K), np.linalg.inv(np.eye(2) - K), rtol=1e-5)
    assert (geometric_sum(K) >= np.linalg.inv(np.eye(2) - K)).all() and geometric_sum(2 * K) is None


@pytest.mark.parametrize(
    "text",
    [
        "sin(x1*x2) + cos(x1)/tan(1 + x2)",
        "sinh(x1)*cosh(x2) - tanh(3*x1)",
        "asin(x1) * acos(x2) + atan(x1/(2 + x2))",
        "exp(-x1^2)*log(2 + x2) + sqrt(1 + x1)",
        "(1 + x1)^1.5 + (2 + x1)^x2 + (1 + x2)^-2 + (1 + x2)^0.3",
        "abs(x1 - x2) + min(x1, 0.1) * max(x2, x1)",
    ],
)
def test_the_jacobian_on_a_box_holds_each_difference_quotient_in_it(text):
    field, rng = Field([[Expression(text, 2, "").tree]], 2), np.random.default_rng(0)
    middle, mode = rng.uniform(-0.4, 0.4, (2, 400)), np.zeros(400, int)
    J = field.jacobian([Ball(each[None], 0.02) for each in middle])
    for k, step in enumerate(0.02 * np.eye(2)[..., None]):
        quotient = (field(middle + step, mode) - field(middle - step, mode)) / 0.04
        assert (np.abs(quotient - J.middle[:, k, 0]) <= J.radius[:, k, 0] + 1e-12).all()
    assert np.median(J.radius) < 0.3


@pytest.mark.parametrize("seed", range(6))
def test_the_exponential_of_a_matrix_is_bounded_closely_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, 4)
    M = 10.0 ** (seed - 4) * rng.random((4, 4)) * (rng.random((4, 4)) < 0.6) * units[:, None] / units
    with mpmath.workdps(60):
        true = np.array(mpmath.expm(mpmath.matrix(M)).tolist(), float)
    assert (true <= exponential_above(M)).all() and (exponential_above(M) <= 1.0001 * true).all()
