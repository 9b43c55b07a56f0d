from dataclasses import replace

import numpy as np
import pytest

from conftest import arm_design


def scaled(array, factor, mode=2):
    array = array.copy()
    array[mode] *= factor
    return array


@pytest.mark.parametrize(
    ("method", "field", "factor", "condition"),
    [
        ("dpo", "K", 1.5, "terminal set: cost decrease"),
        ("dpo", "K", np.nan, "finite"),
        ("dpo", "P_terminal", 0.99, "terminal set: cost decrease"),
        ("dpo", "P_terminal", -1, "positive definite"),
        ("dpo", "C", -1, "region: mean decrease"),
        ("dpo", "A_eta", 1.05, "region: mean decrease"),
        ("dpo", "P_region", 0.999, "region: input bound"),
        ("dpo", "P_region", 0.9, "region: state bound"),
        ("dpo", "Psi", 0.9, "cost bound: decrease"),
        ("empc", "P_region", 0.999, "region: input bound"),
        ("online", "K", 0, "terminal set: cost decrease"),
        ("polytope", "facets", 0.99, "polytope: input bound"),
        ("polytope", "facets", 0, "bounded"),
        ("polytope", "vertices", 0.9, "polytope: input bound"),
        ("polytope", "vertex_inputs", 0.5, "polytope: contracts"),
        ("polytope", "curvature", 1e-3, "at least R"),
    ],
)
def test_a_corrupted_design_is_rejected(method, field, factor, condition):
    design = arm_design(method)
    assert design.verify().ok
    report = replace(design, **{field: scaled(getattr(design, field), factor)}).verify()
    assert not report.ok
    assert any(condition in failure.name for failure in report.failures)
    assert "Nothing is guaranteed" in str(report)


def test_a_claim_that_was_not_designed_for_is_rejected(arm, dpo):
    assert not replace(dpo, guarantee="every-path").verify().ok
    assert (
        not replace(arm_design("dpo", "every-path", "matched"), premises="unmatched", A_eta=np.zeros((4, 4, 4, 2, 2)))
        .verify()
        .ok
    )
    assert not replace(dpo, plant=arm.replace(u_max=39)).verify().ok
    assert not replace(dpo, sigma=100 * dpo.sigma).verify().ok
    assert not replace(arm_design(cost_limit=150), cost_limit=100).verify().ok


def test_the_report_names_each_mode_and_rule_and_says_what_holds(dpo):
    report = dpo.verify()
    decrease = [c for c in report.conditions if "eq:4-3" in c.name]
    assert [(c.mode, c.rule) for c in decrease] == [(i, f"rule {h}") for i in range(4) for h in (1, 2)]
    assert len(report.details().rows) == len(report.conditions)
    assert "may leave" in report.not_guaranteed
    assert "stays in the region" in arm_design("dpo", "every-path").verify().guaranteed


def test_the_margin_is_what_sampling_finds(arm, dpo):
    x = dpo.boundary(1, 20_000, terminal=True)
    u = x @ dpo.K[1, 0].T
    after, P = x @ arm.A[1, 0].T + u @ arm.B[1, 0].T, dpo.P_terminal
    expected = np.einsum("j,jlab,ka,kb->lk", arm.P[1], P, after, after).max(axis=0)
    ratio = (expected + (x**2).sum(axis=1) + 0.01 * u[:, 0] ** 2) / np.einsum("ab,ka,kb->k", P[1, 0], x, x)
    (condition,) = (c for c in dpo.verify().conditions if "eq:3-18" in c.name and (c.mode, c.rule) == (1, "rule 1"))
    assert 1 - ratio.max() == pytest.approx(condition.margin, abs=1e-7)
