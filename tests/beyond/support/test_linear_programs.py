"""The exact linear programs, against a search over all corners."""

from fractions import Fraction
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from fmjs_core.beyond.support import solvers
from fmjs_core.beyond.support.solvers import highest


def polytope(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    rows = np.vstack([rng.normal(size=(2 + seed % 9, n)), np.eye(n), -np.eye(n)])
    return rng.normal(size=n), rows, rng.uniform(0.5, 2, len(rows))


def by_corners(way, rows, limits):
    meeting = (list(each) for each in combinations(range(len(rows)), len(way)))
    corners = [np.linalg.solve(rows[k], limits[k]) for k in meeting if abs(np.linalg.det(rows[k])) > 1e-9]
    return max(way @ corner for corner in corners if (rows @ corner <= limits + 1e-9).all())


@pytest.mark.parametrize("seed", range(18))
def test_the_value_is_that_of_the_best_corner_in_any_units(seed):
    way, rows, limits = polytope(seed)
    units = 10 ** np.random.default_rng(seed).uniform(-20, 20, len(way))
    found = highest(way / units, rows / units, limits)
    assert found.value == pytest.approx(by_corners(way, rows, limits), rel=1e-11)
    certified = sum(Fraction(str(weight)) * Fraction(limits[k]) for k, weight in found.weights.items())
    assert np.nextafter(found.value, -np.inf) < certified <= found.value


@pytest.mark.parametrize("success", [True, False])
def test_a_wrong_or_failed_suggestion_changes_nothing(monkeypatch, success):
    way, rows, limits = polytope(8)
    expected, order = highest(way, rows, limits).value, np.arange(len(rows))
    answer = SimpleNamespace(success=success, slack=order, ineqlin=SimpleNamespace(marginals=order))
    monkeypatch.setattr(solvers, "linprog", lambda *_, **__: answer)
    assert rows.size > solvers.FEW and highest(way, rows, limits).value == expected


def test_no_bound_and_no_point():
    slab = np.array([[1, -1e-30], [-1, 1e-30]])
    assert highest(np.array([1, 0]), slab, np.ones(2)).value == np.inf
    assert highest(slab[0], slab, np.ones(2)).value == 1
    assert highest(np.zeros(2), slab, np.array([1, -1 - 1e-15])).value == -np.inf
