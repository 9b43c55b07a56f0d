"""The exact solution of OP5, against a general solver and against bisection in 60-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.algorithms import kernel
from fmjs_core.lmi.perturbation import GeneralOP5

from conftest import arm_design


def definite(rng, size, condition):
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    M = rotation * np.geomspace(1, condition, size) @ rotation.T
    return (M + M.T) / 2


def precise_eta(P, Psi, x):
    """The optimality conditions in the original coordinates, with the multiplier found by bisection."""
    n = len(x)
    with localcontext(prec=60):
        P, Psi, x = (np.vectorize(Decimal, otypes=[object])(M) for M in (P, Psi, x))

        def at(mu):
            M = (Psi + mu * P)[n:]
            system = np.column_stack([M[:, n:], -M[:, :n] @ x])
            for k in range(len(system)):
                system[k] = system[k] / system[k, k]
                for row in set(range(len(system))) - {k}:
                    system[row] = system[row] - system[row, k] * system[k]
            xi = np.concatenate([x, system[:, -1]])
            return system[:, -1], xi @ P @ xi

        low, high = Decimal("1e-30"), Decimal("1e30")
        for _ in range(70):
            middle = (low * high).sqrt()
            low, high = (middle, high) if at(middle)[1] > 1 else (low, middle)
        return at(high)[0].astype(float)


@pytest.mark.parametrize("condition", [10, 1e4, 1e8])
@pytest.mark.parametrize("seed", range(12))
def test_eta_matches_a_precise_reference(seed, condition):
    rng = np.random.default_rng(seed)
    n, q = rng.integers(1, 5), rng.integers(1, 7)
    P, Psi = definite(rng, n + q, condition), definite(rng, n + q, condition)
    if seed % 2:
        Psi[:n, n:] = Psi[n:, :n] = 0
    exact = kernel.Kernel.of(P[None], Psi[None], n)
    direction = rng.normal(size=n)
    direction /= np.linalg.norm(exact.level[0] @ direction)
    for depth in (0.1, 0.8, 0.999):
        eta, reference = exact.eta(depth * direction, 0), precise_eta(P, Psi, depth * direction)
        np.testing.assert_allclose(eta, reference, atol=1e-6 * np.abs(reference).max() + 1e-15)
    for depth in (0.8, 1 - 1e-12, 1):
        xi = np.r_[depth * direction, exact.eta(depth * direction, 0)]
        assert xi @ P @ xi <= 1 + 1e-15 * condition + 1e-14


@pytest.mark.parametrize("options", [{}, {"method": "empc"}, {"cost_limit": 150}])
def test_op5_agrees_with_a_general_solver(options):
    design, rng = arm_design(**options), np.random.default_rng(0)
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)  # tighter only makes Clarabel stall
    general = GeneralOP5(design.P_region, design.Psi, 2, **tight)
    for mode in range(4):
        for x in design.boundary(mode, 9) * rng.uniform(0.6, 0.999, (9, 1)):
            eta = design.eta(x, mode)
            np.testing.assert_allclose(eta, general(x, mode), atol=2e-5)
            np.testing.assert_allclose(eta, precise_eta(design.P_region[mode], design.Psi[mode], x), atol=1e-9)
            u = design.K[mode, 0] @ x + design.C[mode, 0] @ eta
            np.testing.assert_allclose(design.controller()(x, mode), u, atol=1e-9)


def test_on_the_boundary_eta_is_the_one_feasible_point(dpo):
    control, P = dpo.controller(), dpo.P_region[3]
    for x in dpo.boundary(3, 200):
        np.testing.assert_allclose(dpo.eta(x, 3), -np.linalg.solve(P[2:, 2:], P[2:, :2] @ x), atol=1e-6)
        assert dpo.contains(x, 3) and abs(control(x, 3)) <= 40
        with pytest.raises(fmjs.OutsideRegionError):
            control(x * (1 + 1e-8), 3)


def test_extreme_spectra_settle_well_within_the_iteration_limit(monkeypatch):
    rng = np.random.default_rng(0)
    d, r = 10 ** rng.uniform(-16, 0, (8, 3000)), 10 ** rng.uniform(-8, 0, 3000)
    g = rng.normal(size=d.shape) * d ** rng.uniform(0.5, 1.2, d.shape) * (rng.random(d.shape) < 0.8)
    y = kernel.solve_many(g, d, r)
    monkeypatch.setattr(kernel, "ITERATIONS", kernel.ITERATIONS // 2)
    np.testing.assert_array_equal(kernel.solve_many(g, d, r), y)
    single = np.array([kernel.solve_one(*column) for column in zip(g.T.tolist(), d.T.tolist(), r.tolist())])
    np.testing.assert_allclose(single.T / r, y / r, atol=1e-9)
    monkeypatch.setattr(kernel, "ITERATIONS", 1)  # even cut short, the answer is feasible
    assert (np.linalg.norm(kernel.solve_many(g, d, r), axis=0) <= r * (1 + 1e-14)).all()


@pytest.mark.parametrize(
    ("x", "mode", "field"),
    [
        ([0, 0], 4, "mode"),
        ([0, 0], -1, "mode"),
        ([0, 0], 0.5, "mode"),
        ([0, 0], True, "mode"),
        ([0, 0, 0], 0, "state"),
        (np.array([np.nan, 0]), 0, "state"),
        (np.array([np.inf, 0]), 0, "state"),
        (["1", "2"], 0, "state"),
    ],
)
def test_bad_arguments_to_a_controller(dpo, x, mode, field):
    with pytest.raises(fmjs.PlantError, match=field):
        dpo.controller()(x, mode)
