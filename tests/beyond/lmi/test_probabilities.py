"""Uncertain transition probabilities."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pytest
from scipy.stats import binomtest

import fmjs_core as fmjs
from fmjs_core.beyond.plant import transitions

from conftest import arm_design, slow
from random_plants import random_plant


def widened(plant, width):
    return plant.replace(P_min=(plant.P - width).clip(0), P_max=(plant.P + width).clip(max=1))


def greedy(low, high, order):
    """The row within the bounds that gives the most to the first of this order, then to the second, and so on."""
    row = low.copy()
    for j in order:
        row[j] += min(high[j] - low[j], 1 - row.sum())
    return row


@cache
def robust_arm(guarantee):
    return fmjs.synthesize(widened(fmjs.robot_arm(), 0.15), guarantee=guarantee)


@pytest.mark.parametrize("guarantee", ["mean-square", "every-path"])
@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_the_interval_conditions_agree_with_enumerated_vertices(monkeypatch, seed, guarantee):
    nominal = random_plant(seed, (2, 2), (1, 1), (3, 4), (1, 2), memberships=False)
    bounds = widened(nominal, 0.1)
    vertices = [
        [greedy(*row, order) for row in zip(bounds.P_min, bounds.P_max)] for order in permutations(range(nominal.modes))
    ]
    listed = fmjs.synthesize(nominal.replace(P_vertices=vertices), guarantee=guarantee)
    by_corners = fmjs.synthesize(bounds, guarantee=guarantee)
    assert by_corners.size() == pytest.approx(listed.size(), abs=1e-3)
    assert by_corners.start_cost_bound() == pytest.approx(listed.start_cost_bound(), rel=1e-2)
    monkeypatch.setattr(transitions, "MAX_LISTED", 0)
    by_duality = fmjs.synthesize(widened(nominal, 0.1), guarantee=guarantee)  # sufficient, and not always necessary
    assert by_duality.cost_multipliers is not None and listed.cost_multipliers is None
    assert by_duality.size() == pytest.approx(listed.size(), abs=0.05)
    assert by_duality.area(0, terminal=True) == pytest.approx(listed.area(0, terminal=True), rel=0.05)
    for P in vertices:  # each vertex by itself, as a plant with known probabilities
        assert replace(by_duality, plant=nominal.replace(P=P)).verify().ok


@pytest.mark.slow
def test_twenty_modes(tmp_path):
    rng = np.random.default_rng(0)
    A = [[[1, 0.1], [slope, 1]] for slope in np.linspace(-0.3, 0.3, 20)]
    nominal = fmjs.Plant(A, [0, 0.1], rng.dirichlet(np.full(20, 5), 20), u_max=10, x_max=[2, 5])
    design = fmjs.synthesize(plant := widened(nominal, 0.03), "dpo")
    design.save(tmp_path / "d.npz")
    assert plant.transitions.corners is None and fmjs.load_design(tmp_path / "d.npz").verify().ok
    for _ in range(5):
        P = [greedy(*row, rng.permutation(20)) for row in zip(plant.P_min, plant.P_max)]
        assert replace(design, plant=nominal.replace(P=P)).verify().ok
    assert not replace(design, plant=widened(nominal, 0.04)).verify().ok
    hidden = {name: -1e3 * np.abs(getattr(design, name)) for name in ("terminal_multipliers", "cost_multipliers")}
    assert not replace(design, plant=widened(nominal, 0.04), **hidden).verify().ok


@pytest.mark.parametrize("guarantee", ["mean-square", "every-path"])
def test_mean_costs_stay_below_the_bound_when_an_adversary_changes_the_chain(guarantee):
    """At each step the adversary gives the most probability to the modes in which the next state is dearest."""
    A, B = [[[1.1]], [[0.5]], [[0.8]]], [[[0.2]], [[1]], [[0.5]]]
    nominal = fmjs.Plant(A, B, np.tile([0.2, 0.5, 0.3], (3, 1)), u_max=5)
    plant, rng = widened(nominal, 0.2), np.random.default_rng(0)

    def mean_cost(design):
        mode, x, cost, law = np.zeros(20_000, int), np.ones((1, 20_000)), 0, design.certificate.law()
        rows = np.array([greedy(*row, np.argsort(-design.Psi[:, 0, 0])) for row in zip(plant.P_min, plant.P_max)])
        for k in range(40):
            step = law.step(x, mode, None, law.start(len(mode)))
            assert step.inside.all()
            cost, x = cost + x[0] ** 2 + step.u[0] ** 2, plant.A[mode, 0, 0, 0] * x + plant.B[mode, 0, 0, 0] * step.u
            chances = rows if k % 7 < 6 else nominal.P
            mode = (rng.random(len(mode))[:, None] > chances.cumsum(axis=1)[mode, :-1]).sum(axis=1)
        return cost.mean()

    robust, trusting = (fmjs.synthesize(each, guarantee=guarantee) for each in (plant, nominal))
    assert 0.9 * robust.cost_bound(1, 0) < mean_cost(robust) < 1.01 * robust.cost_bound(1, 0)  # the bound is tight
    assert mean_cost(trusting) > 1.1 * trusting.cost_bound(1, 0)


def test_the_arms_cost_bound_holds_under_changing_probabilities():
    design, rng = robust_arm("every-path"), np.random.default_rng(0)
    bounds = list(zip(design.plant.P_min, design.plant.P_max))
    for orders in ([(3, 2, 1, 0)] * 60, [(0, 1, 2, 3)] * 60, [rng.permutation(4) for _ in range(60)]):
        runs = fmjs.simulate(design, runs=2000, P=[[greedy(*row, order) for row in bounds] for order in orders])
        assert runs.mean_cost + runs.cost_half_width < design.start_cost_bound() and not runs.left_region.any()
    assert "between P_min and P_max" in design.verify().guaranteed


def test_the_simulator_follows_a_given_chain(arm):
    runs = fmjs.simulate(arm, steps=3, P=[np.eye(4)[[1, 2, 3, 0]], np.eye(4), np.eye(4)[[3, 3, 3, 3]]])
    assert (runs.mode == [0, 1, 1, 3]).all()
    with pytest.raises(fmjs.PlantError, match="P must have shape"):
        fmjs.simulate(arm, P=np.eye(3))


@pytest.mark.parametrize("method", ["dpo", "polytope", "cells"])
def test_a_transition_that_may_happen_counts_on_every_path(method):
    plant = fmjs.Plant([0.5, 2], 1, np.eye(2), u_max=1, x_max=10)
    areas = [fmjs.synthesize(each, method, "every-path").area(0) for each in (plant, widened(plant, 1e-9))]
    assert areas == pytest.approx([20, 8], rel=0.01)  # |x / 2| - 1 must be at most 1, which is all that mode 2 holds


def test_a_jump_system_is_stable_up_to_its_analytic_limit():
    """Mode 1 doubles the state and no input reaches it; mode 2 resets it. That is stable while 4 p < 1."""

    def staying(p):
        return fmjs.Plant([2, 0], [0, 1], np.tile([0.1, 0.9], (2, 1)), P_max=[[p, 1], [p, 1]], x_max=1)

    assert fmjs.synthesize(staying(0.245), "dpo").verify().ok
    with pytest.raises(fmjs.InfeasibleError, match="set of probabilities is too wide"):
        fmjs.synthesize(staying(0.255), "dpo")


def test_the_margin_is_where_the_certificate_fails(arm, dpo):
    for design, width in ((dpo, 0), (robust_arm("mean-square"), 0.15)):
        margin = fmjs.probability_margin(design)
        assert (
            margin.certificate == pytest.approx(width, abs=1e-3)
            and margin.certificate <= margin.stability < margin.terminal_gains
        )
        verdicts = [replace(design, plant=widened(arm, k * margin.certificate)).verify().ok for k in (1, 1.01)]
        assert verdicts == [True, False]
    assert fmjs.probability_margin(arm_design("polytope")).certificate == 1


def test_the_margin_of_stability_is_no_more_than_the_true_one():
    plant = fmjs.Plant([2, 0.1], [0, 0], np.tile([0.1, 0.9], (2, 1)), x_max=1)
    margin = fmjs.probability_margin(fmjs.synthesize(plant, "dpo")).stability
    worst = plant.replace(P=np.tile([0.1 + margin, 0.9 - margin], (2, 1)))
    assert 0.5 < fmjs.mean_square_radius(worst) < 1


def test_the_estimates_intervals_are_clopper_and_pearsons():
    estimate = fmjs.estimate_transitions([[0, 0, 1, 0], [1, 1, 0, 0, 0]], modes=3, confidence=0.91)
    assert estimate.counts.tolist() == [[3, 1, 0], [2, 1, 0], [0, 0, 0]]
    for i, j in np.ndindex(2, 3):
        interval = binomtest(estimate.counts[i, j], estimate.counts[i].sum()).proportion_ci(0.99)
        assert (estimate.P_min[i, j], estimate.P_max[i, j]) == pytest.approx(interval)
    assert (estimate.P_min[2] == 0).all() and (estimate.P_max[2] == 1).all() and "mode 3" in str(estimate)


def test_the_estimate_covers_the_chain_as_often_as_it_says(arm):
    logs = fmjs.simulate(arm, [0, 0], steps=300, runs=400).mode
    estimates = [fmjs.estimate_transitions(log, 4, confidence=0.8) for log in logs]
    covered = np.mean([((each.P_min <= arm.P) & (each.P_max >= arm.P)).all() for each in estimates])
    assert 0.8 <= covered < 1
    assert fmjs.synthesize(arm.replace(**fmjs.estimate_transitions(logs).fields()), "dpo").verify().ok


@pytest.mark.parametrize("sequence", [[], [0], [0, 1.5], [0, -1], [[0], [1]][:1], "01", [[[0, 1]]]])
def test_what_is_no_sequence_of_modes(sequence):
    with pytest.raises(fmjs.PlantError, match="sequence"):
        fmjs.estimate_transitions(sequence)


def test_wide_intervals_behind_a_detector():
    P = np.random.default_rng(0).dirichlet(np.full(7, 5), 7)
    fields = {"P_min": P / 2, "P_max": 1.5 * P, "u_max": 1, "x_max": 9, "detector": np.eye(2)[np.arange(7) % 2]}
    plant = fmjs.Plant(np.linspace(0.6, 1.2, 7), np.linspace(1, 0.8, 7), P, **fields)
    design = fmjs.synthesize(plant, guarantee="every-path")
    assert design.model.transitions.corners is None and not fmjs.worst_case(design).found
    for order in (range(7), [0, 2, 4, 6, 1, 3, 5], [1, 3, 5, 0, 2, 4, 6]):
        extreme = [greedy(*row, order) for row in zip(plant.P_min, plant.P_max)]
        assert replace(design, plant=plant.replace(P=extreme, P_min=None, P_max=None)).verify().ok
