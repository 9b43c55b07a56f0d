"""The memberships are proved over the region, and a verified design holds for the equations themselves."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import arm_design, case, seeds

SPIKE = "0.5 + 2*exp(-(9000*(x1 - 0.4137))^2)"  # leaves [0, 1] on a stretch of 0.0003
TERMS = {
    "sin(x1)/x1": lambda x: np.sinc(x[0] / np.pi),
    "cos(x2)": lambda x: np.cos(x[1]),
    "x1^2 + x2^2": lambda x: x[0] ** 2 + x[1] ** 2,
    "x1*x2": lambda x: x[0] * x[1],
    "(exp(x1) - 1)/x1": lambda x: np.expm1(x[0]) / x[0] if x[0] else 1.0,
    "tanh(x1 - 2*x2)": lambda x: np.tanh(x[0] - 2 * x[1]),
    "abs(x1) + x2^4": lambda x: abs(x[0]) + x[1] ** 4,
    "exp(-(40*(x1 - 0.31))^2 - (40*(x2 + 0.22))^2)": lambda x: np.exp(
        -1600 * ((x[0] - 0.31) ** 2 + (x[1] + 0.22) ** 2)
    ),
}


def with_term(term, low, high, **fields):
    return fmjs.from_equations(lambda z: [[0, 1], [z[0], -1]], [0, 1], [(term, low, high)], dt=0.1, x_max=1, **fields)


def proved(design):
    report = design.verify()
    return report.ok and report.checks[-1].name.endswith("(proved)") and "sampling" not in report.guaranteed


@pytest.mark.parametrize("method", ["dpo", "empc", "online", "polytope"])
def test_the_arm_is_proved_and_called_a_discretisation(method):
    assert proved(arm_design(method)) and "discretisation, by Euler's rule at 0.1 s" in str(arm_design(method).verify())


def test_a_saved_model_is_still_called_a_discretisation(tmp_path):
    fmjs.save_plant(with_term("x1", -1, 1), tmp_path / "p.json")
    fmjs.synthesize(fmjs.load_plant(tmp_path / "p.json"), "dpo").save(tmp_path / "d.npz")
    assert "not for the continuous plant" in " ".join(fmjs.load_design(tmp_path / "d.npz").verify().notes)
    assert not fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo").verify().notes


@pytest.mark.parametrize(
    "term",
    [
        ("(exp(x1)-1)/x1", 0.6, 1.8),
        ("(1-cos(x1))/x1^2", 0.45, 0.5),
        ("sin(x1)*cos(x1)", -0.5, 0.5),
        ("x2*sin(x1)/x1", -1, 1),
        ("sin(x1-x2)/(x1-x2)", 0.4, 1),
        ("sqrt(x1^2+x2^2)", 0, 1.5),
    ],
    ids=lambda term: term[0],
)
def test_terms_that_cancel_or_touch_their_bounds(term):
    assert proved(design := fmjs.synthesize(with_term(*term), guarantee="every-path")) and design.area(0) > 3


@pytest.mark.parametrize(
    "memberships",
    [
        ["max(0, -x1)", "max(0, 1 - abs(x1))", "max(0, x1)"],
        ["cos(x1)^2", "sin(x1)^2", "0"],
        ["1/(2 + x1^2)"] * 2 + ["x1^2/(2 + x1^2)"],
    ],
    ids=["triangles", "sine and cosine", "normalised"],
)
def test_sums_that_are_identities(memberships):
    plant = fmjs.Plant([[[1, 0.1], [0.05 * k, 0.9]] for k in range(3)], [0, 0.1], memberships=memberships, x_max=1)
    assert proved(fmjs.synthesize(plant, "dpo"))


@pytest.mark.parametrize("method", ["dpo", "online", "polytope"])
def test_a_bad_patch_that_sampling_misses_is_found(method):
    blind = fmjs.synthesize(
        with_term("0.5 + 0*x1", 0, 1), method, "every-path", sectors="given", sigma=None if method == "polytope" else 9
    )
    report = replace(blind, plant=with_term(SPIKE, 0, 1)).verify()
    assert [failure.name for failure in report.failures] == ["memberships valid (sampled)"]
    design = fmjs.synthesize(with_term(SPIKE, 0, 1), method, "every-path")
    assert proved(design) and design.contains([0.2, 0], 0) and not design.contains([0.4137, -0.1], 0)


def test_a_bad_sum_that_sampling_misses_is_found():
    design = fmjs.synthesize(with_term("0.5 + 0*x1", 0, 1), "dpo")
    assert (
        not replace(design, plant=design.plant.replace(memberships=["0.5", SPIKE.replace("9000", "90000")])).verify().ok
    )


def test_the_polytope_stays_in_a_curved_sector():
    design = fmjs.synthesize(case("ball_sector"), "polytope")
    assert proved(design) and np.linalg.norm(design.vertices[0], axis=1).max() <= 1
    for x in design.vertices[0]:
        assert design.contains(design.plant.step(x, design.controller()(x, 0), 0), 0)
    assert not design.certificate.shrunk(1.05 / np.linalg.norm(design.vertices[0], axis=1).max()).verified().ok


@pytest.mark.parametrize(
    ("term", "cause"), [(lambda x: np.cos(x[0]), "callables"), ("(sin(x1) - sin(x2))/(x1 - x2)", "could not decide")]
)
def test_without_a_proof_the_guarantee_says_so(term, cause):
    report = fmjs.synthesize(with_term(term, 0, 1.01), guarantee="every-path", sectors="given").verify()
    assert report.ok and report.guaranteed.startswith("Conditional") and "sampling" in report.guaranteed
    assert cause in report.guaranteed


def test_sampling_takes_in_the_vertices():
    design = fmjs.synthesize(with_term("0.5 + 0*x1", 0, 1), "polytope", sectors="given")
    for vertex in design.vertices[0]:
        bad = design.plant.replace(
            x_max=2, memberships=lambda x, v=vertex: [2, -1] if np.allclose(x, v) else [0.5, 0.5]
        )
        assert not replace(design, plant=bad).verify().ok


@pytest.mark.parametrize("seed", seeds(7, 14))
def test_no_verified_design_is_left_when_the_equations_are_stepped(seed):
    """The sector bounds are each term's range within a radius, and no state bound says where they end."""
    rng = np.random.default_rng(seed)
    names = list(rng.choice(list(TERMS), 1 + seed % 2, replace=False))
    disc = rng.uniform(-1, 1, (200, 2)) * rng.uniform(0.5, 1.5)
    values = np.array([[TERMS[name](x) for name in names] for x in [np.zeros(2), *disc]])
    terms = [
        (name, low, high * rng.uniform(0.6, 1) + 1e-3 if low == 0 else high)
        for name, low, high in zip(names, values.min(0), values.max(0))
    ]
    A0, slopes, pushes = (
        rng.normal(size=(2, 2, 2)),
        0.4 * rng.normal(size=(len(names), 2, 2)),
        0.1 * rng.normal(size=(len(names), 2)),
    )
    A = [lambda z, i=i: A0[i] * [[0.2, 0], [1, 1]] + [[0, 1], [0, 0]] + np.tensordot(z, slopes, 1) for i in range(2)]

    def B(z):
        return np.array([0, 1]) + z @ pushes

    plant = fmjs.from_equations(A, B, terms, dt=0.2, P=[[0.7, 0.3], [0.4, 0.6]], u_max=5, R=0.1)
    method, premises = ("dpo", "polytope", "empc")[seed % 3], ("unmatched", "matched")[seed // 7]
    design = fmjs.synthesize(plant, method, "every-path", premises, horizon=2, progress=False)
    assert proved(design)
    for mode in range(2):
        for x in np.vstack([design.boundary(mode, 150), getattr(design, "vertices", np.empty((2, 0, 2)))[mode]]):
            z, (u,) = np.array([TERMS[name](x) for name in names]), design.controller()(x, mode)
            after = x + 0.2 * (A[mode](z) @ x + B(z) * u)
            assert abs(u) <= 5 and design.contains(after, 0) and design.contains(after, 1)
