"""No answer of LAPACK or Qhull enters a proof unchecked. Here they are made to lie."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from scipy.spatial import QhullError

import fmjs_core as fmjs
from fmjs_core import checked
from fmjs_core.algorithms.kernel import Kernel
from fmjs_core.beyond.methods.polytope import geometry, spill
from fmjs_core.beyond.models.readings import _above
from fmjs_core.beyond.proof.disturbed_step import longest
from fmjs_core.beyond.support import solvers

from conftest import TESTS

SAVED = TESTS / "saved/format3/kinds"


def forms(seed):
    after, before = (M @ M.T for M in np.random.default_rng(seed).normal(size=(2, 4, 5)))
    with mpmath.workdps(40):
        ratios = mpmath.eig(mpmath.inverse(mpmath.matrix(before)) * mpmath.matrix(after), right=False)
    return after, before, float(max(each.real for each in ratios))


def spoilt(routine, part, size=1e-3):
    """With a seeded error in one part of its answer."""

    def lying(*arguments, **options):
        answer = routine(*arguments, **options)
        parts = [answer] if part is None else list(answer)
        parts[part or 0] = parts[part or 0] * (1 - size * np.random.default_rng(0).random(parts[part or 0].shape))
        return parts[0] if part is None else parts

    return lying


@pytest.mark.parametrize("seed", range(8))
def test_the_growth_is_right_in_any_units(seed):
    (after, before, true), units = forms(seed), 10 ** np.random.default_rng(seed).uniform(-12, 12, 4)
    assert checked.growth(*(M * np.outer(units, units) for M in (after, before))) == pytest.approx(true, rel=1e-10)


@pytest.mark.parametrize(("name", "part"), [("eigh", 0), ("eigh", 1), ("inv", None), ("cholesky", None)])
def test_a_wrong_answer_never_lowers_the_growth(monkeypatch, name, part):
    monkeypatch.setattr(np.linalg, name, spoilt(getattr(np.linalg, name), part))
    for after, before, true in map(forms, range(4)):
        assert true * (1 - 1e-12) <= checked.growth(after, before) < 1.2 * true


@pytest.mark.parametrize("part", range(3))
def test_nor_the_reach_under_a_disturbance(monkeypatch, part):
    M, b = np.split(np.random.default_rng(0).normal(size=(20, 2, 3)), [2], axis=2)
    angle = np.linspace(0, 2 * np.pi, 5000)
    by_search = np.linalg.norm(M @ [np.cos(angle), np.sin(angle)] + b, axis=1).max(axis=1)
    assert longest(M, b[..., 0]) == pytest.approx(by_search, rel=1e-6)
    monkeypatch.setattr(np.linalg, "svd", spoilt(np.linalg.svd, part))
    assert (longest(M, b[..., 0]) >= by_search).all()


def test_the_weight_behind_a_detector_is_above_each_in_any_units():
    weights, units = np.array(forms(0)[:2]), np.array([1e-9, 1, 1e9, 1e-4])
    above = _above(weights * np.outer(units, units)) / np.outer(units, units)
    assert np.linalg.eigvalsh(above - weights).min() > -1e-12 * above.max()


@pytest.mark.parametrize("table", ["level", "centre", "basis"])
def test_wrong_tables_of_the_online_step_fail_verification(monkeypatch, table):
    def wrong(*arguments, right=Kernel.of):
        kernel = right(*arguments)
        return replace(kernel, **{table: 0.999 * getattr(kernel, table)})

    monkeypatch.setattr(Kernel, "of", wrong)
    failures = fmjs.load_design(SAVED / "dpo.npz").verify().failures
    assert {each.name for each in failures} == {"the online step's tables fit these sets"}


@pytest.mark.parametrize("states", [1, 2, 3, 4])
def test_a_cube_spills_over_its_own_corners_by_rounding_alone(states):
    units = 10.0 ** np.array([-8, 8, 0, 3])[:states]
    rows = np.vstack([np.eye(states), -np.eye(states)]) / units
    corners = np.array(list(product((-1, 1), repeat=states))) * units
    assert 1 <= spill.spill(rows, corners) < 1 + 1e-12
    assert spill.spill(rows, 0.5 * corners) == pytest.approx(2)


@pytest.mark.parametrize("lie", ["a hole", "twice around", "beside the origin"])
def test_a_surface_that_does_not_close_around_the_origin_is_refused(monkeypatch, lie):
    points = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 1]])
    order = np.unique(points, axis=0, return_inverse=True)[1]
    around = [[0, 1], [1, 2], [2, 3], [3, 0]]
    faces = {"a hole": around[1:], "twice around": 2 * around, "beside the origin": [[0, 1], [1, 4], [4, 0]]}[lie]
    monkeypatch.setattr(spill, "ConvexHull", lambda *_, **__: SimpleNamespace(simplices=order[faces]))
    with pytest.raises(fmjs.SolverError, match="no closed surface"):
        spill.closed_surface(points)


def test_the_filter_keeps_a_facet_that_qhull_takes_for_redundant(monkeypatch):
    square, cut, idle = np.vstack([np.eye(2), -np.eye(2)]), [0.51, 0.51], [0.4, 0.4]
    true_hull = spill.hull
    monkeypatch.setattr(spill, "hull", lambda points: true_hull(points[:4]))
    assert spill.shared_rows([square, np.array([idle, cut])]).tolist() == [*square.tolist(), cut]


@pytest.mark.parametrize(
    ("module", "name", "error"),
    [(solvers, "nnls", RuntimeError), (geometry, "ConvexHull", QhullError), (spill, "ConvexHull", QhullError)],
)
def test_a_routine_that_fails_gives_an_error_of_ours(monkeypatch, module, name, error):
    def fail(*_, **__):
        raise error("It gave up.")

    monkeypatch.setattr(module, name, fail)
    plant = fmjs.from_dynamics(["x' = v", "v' = u"], ["u"], bounds=["|x| <= 1", "|v| <= 1", "|u| <= 1"], dt=0.5)
    with pytest.raises(fmjs.SolverError):
        fmjs.synthesize(plant, "polytope")
