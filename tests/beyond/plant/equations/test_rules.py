"""The derived rules against the equations, written again in NumPy."""

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import seeds
from random_equations import RandomSystem


def by_the_rules(plant, x, u, mode, w=()):
    theta = plant.rule_weights(x, u, mode, w if len(w) else None)
    assert theta.min() >= 0 and theta.sum() == pytest.approx(1)
    moved = plant.A[mode] @ (x - plant.target[mode]) + plant.B[mode] @ (u - plant.holding_input[mode])
    return plant.target[mode] + theta @ (moved + plant.E[mode] @ (w - plant.w_centre) if len(w) else moved)


@pytest.mark.parametrize("seed", seeds(25, 100))
def test_the_rules_reproduce_random_equations(seed):
    system, rng = RandomSystem(seed, apart=seed % 10 == 9), np.random.default_rng(seed)
    plant, n, m = system.plant(), system.n, system.m
    for nearness in [*[1] * 20, 1e-3, 1e-6, 1e-9, 1e-13, 0]:
        mode, anywhere = rng.integers(plant.modes), rng.uniform(*system.box)
        anywhere = np.where(rng.random(len(anywhere)) < 0.2, system.box[rng.integers(2)], anywhere)
        anywhere[n : n + m] *= 0.8  # the modes' holding inputs differ, and the rules cover the room that all have
        x, u, w = np.split((system.rest[mode] + nearness * (anywhere - system.rest[mode])) * system.units, [n, n + m])
        expected = system.step(x, u, mode, w) / system.units[:n]
        assert by_the_rules(plant, x, u, mode, w) / system.units[:n] == pytest.approx(expected, abs=1e-9)
        assert plant.step(x, u, mode, w=w if len(w) else None) / system.units[:n] == pytest.approx(expected, abs=1e-12)


def terms_of(*equations, inputs=("u",), **keys):
    bounds = [f"abs({name}) <= 1" for name in ("x", "y", *inputs)]
    plant = fmjs.from_dynamics([*equations, "y+ = 0.5*y"], inputs, bounds=bounds, **keys)
    terms = plant.derivation.rules[0].terms
    return len(terms.known), len(terms.unknown)


@pytest.mark.parametrize(
    ("equation", "counts"),
    [
        ("x+ = 2*x - (y + u)/3", (0, 0)),
        ("x+ = sin(x) + 3*sin(x)/7 + x^3 + u", (1, 0)),
        ("x+ = x*y + u", (1, 0)),
        ("x+ = x + cos(x)*u", (1, 0)),
        ("x+ = x + tanh(u)", (0, 1)),
        ("x+ = x*abs(x) + u", (1, 0)),
        ("x+ = x*y - y*x + u", (0, 0)),
    ],
)
def test_it_takes_as_few_terms_as_by_hand(equation, counts):
    assert terms_of(equation) == counts


def test_a_sector_is_proved_and_tight():
    """The least of sin(t)/t is -0.217234, at the first root of tan(t) = t."""
    (term,) = fmjs.load_plant("swing_up").derivation.rules[0].terms.known
    assert -0.225 < term.low <= -0.217234 and 1 <= term.high < 1.005


def test_a_narrow_peak_is_within_the_sector():
    """No sample of the bounds would meet it."""
    plant = fmjs.from_dynamics(["x+ = x*exp(-((x - 0.7123)/1e-7)^2) + u"], ["u"], bounds=["abs(x) <= 1"])
    assert plant.A.max() >= 1 and by_the_rules(plant, np.array([0.7123]), np.zeros(1), 0) == pytest.approx(0.7123)


def test_a_pole_beyond_a_slanted_bound_does_no_harm():
    bounds = ["abs(x) <= 1", "abs(y) <= 1", "x + y <= 1"]
    plant = fmjs.from_dynamics(["x+ = x/(1.5 - x - y) + u", "y+ = x"], ["u"], bounds=bounds)
    assert by_the_rules(plant, np.array([0.5, 0.5]), np.zeros(1), 0) == pytest.approx([1, 0.5])


def test_the_model_shows_as_formulas_and_names_stay_text():
    plant = fmjs.from_dynamics(
        ["θ' = ω_1", "ω_1' = sin(θ) + τ"], ["τ"], bounds=["abs(θ) < 2"], dt=0.1, name="<script>$x"
    )
    page = plant._repr_html_()
    assert r"\frac{\operatorname{sin}\left(\mathit{\theta }\right)}{\mathit{\theta }}" in page
    assert r"\mathit{\omega \_1}" in page and "<script>" not in page
    assert "sin(θ)/θ" in repr(plant) and plant.labels == ("θ", "ω_1", "τ")
