"""Bisection and interpolation, against SciPy's other ways to do them."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from fmjs_core.beyond.support.bisection import bisected, geometric_mean
from fmjs_core.beyond.support.grids import Interpolant, interpolation


def test_a_bisection_ends_on_the_side_that_holds():
    squares = np.random.default_rng(0).uniform(1, 100, 50)
    below = bisected(lambda x: x**2 <= squares, np.zeros(50), np.full(50, 10.0), 30)
    above = [bisected(lambda x, s=s: x**2 >= s, 1e3, 1e-3, 32, geometric_mean) for s in squares]
    assert (below**2 <= squares).all() and (squares <= np.square(above)).all()
    np.testing.assert_allclose([below, above], [np.sqrt(squares)] * 2, rtol=1e-8)
    assert bisected(lambda x: False, 1.0, 2.0, 9) == bisected(pytest.fail, 1.0, 2.0, 9, lambda *_: None) == 1


@pytest.mark.parametrize("shape", [(2,), (5, 3), (4, 2, 6)])
@pytest.mark.parametrize("highest", [-0.9, 1.5])
def test_interpolation_is_multilinear_and_level_beyond_the_grid(shape, highest):
    rng = np.random.default_rng(1)
    axes = [np.linspace(-1, 1, count) ** 3 for count in shape]
    values, x = rng.normal(size=shape), rng.uniform(-1.5, highest, (len(shape), 200))
    expected = RegularGridInterpolator(axes, values)(x.T.clip(-1, 1))
    np.testing.assert_allclose(interpolation(axes, x) @ values.ravel(), expected, atol=1e-12)
    np.testing.assert_allclose(Interpolant(axes, values)(x), expected, atol=1e-12)
