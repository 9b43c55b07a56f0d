"""The one derivative, against differences of the values."""

import numpy as np
import pytest

from fmjs_core.beyond.formulas.evaluation import FUNCTIONS, Formulas
from fmjs_core.beyond.formulas.expressions import Expression
from fmjs_core.beyond.formulas.tree import derivative

CALLS = [f"{name}({', '.join(['x1*x2', 'x1 - x2/4'][: function.nin])})" for name, function in FUNCTIONS.items()]


@pytest.mark.parametrize("text", [*CALLS, "x1^x2", "x1^3/x2 - x1^-0.5"])
def test_each_operation_has_its_slope(text):
    tree, x = Expression(text, 2).tree, np.random.default_rng(0).uniform(0.1, 0.9, (2, 20))
    for k, step in enumerate(1e-6 * np.eye(2)[..., None]):
        difference = (Formulas([tree])(x + step) - Formulas([tree])(x - step)) / 2e-6
        assert Formulas([derivative(tree, k)])(x) == pytest.approx(difference, rel=1e-6, abs=1e-8)
