"""The work of a search is counted and limited, so it ends, and with the same design every time."""

import time

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.support.budget import OutOfWork, count, limited_to, spend, work_left
from fmjs_core.model import riccati

from conftest import slow
from many_states import named


def pendulum(**changes):
    keys = {"bounds": ["abs(x) <= 2", "abs(v) <= 3", "abs(u) <= 1.5"], "dt": 0.1} | changes
    return fmjs.from_dynamics(["x' = v", "v' = 2*sin(x) - 0.5*v + u"], ["u"], **keys)


def test_work_counts_against_every_budget_around_it():
    with limited_to(10) as outer:
        with limited_to(4, "a plan"):
            spend(3)
            with pytest.raises(OutOfWork):
                spend(2)
            assert work_left() == 0
        count(1)
        assert (work_left(), outer.cut_short) == (6, ["a plan"])
    assert work_left() == np.inf


def test_with_little_effort_the_best_design_so_far_comes_back_and_says_so():
    hasty, usual = (fmjs.synthesize(pendulum(), effort=effort, progress=False) for effort in (0.03, 1))
    assert hasty.verify().ok and 0 < hasty.volume(0) < usual.volume(0)
    assert "effort=0.12 might give a larger region" in hasty.notes[-1]
    assert not any("effort" in note for note in usual.notes)


def test_the_design_depends_on_no_clock_and_on_no_earlier_search(monkeypatch):
    plant = pendulum()
    first = fmjs.synthesize(plant, effort=0.03, progress=False)
    for name in ("monotonic", "perf_counter", "process_time"):
        monkeypatch.setattr(time, name, lambda clock=getattr(time, name): 100 * clock())  # noqa: B008
    second = fmjs.synthesize(plant, effort=0.03, progress=False)
    assert "effort" in first.notes[-1] and (first.volume(0), first.notes) == (second.volume(0), second.notes)


@pytest.mark.parametrize("effort", [0, -1, np.nan, "much"])
def test_effort_must_be_a_positive_number(effort):
    with pytest.raises(fmjs.PlantError, match="effort"):
        fmjs.synthesize(pendulum(), effort=effort)


@pytest.mark.parametrize("name", [slow("quintic"), slow("two_rule_cart"), slow("tyre")])
def test_plants_with_very_large_lmis_get_a_design(name):
    design = fmjs.synthesize(named(name), progress=False)
    assert design.verify().ok and (design.plant.x0 is None or design.holds_start())


def test_many_rules_that_change_the_input_s_effect_still_get_cells():
    equations = ["x' = x*(1 - x/4) - x*y/(1 + x)", "y' = y*(x/(1 + x) - 0.2 - u)"]
    bounds = ["0.2 <= x <= 4", "0.2 <= y <= 3.5", "0 <= u <= 0.6"]
    plant = fmjs.from_dynamics(equations, ["u"], bounds=bounds, target={"x": 1}, dt=0.2, sampling="euler")
    design = fmjs.synthesize(plant.replace(P=[[0.9, 0.1], [0.2, 0.8]]), resolution=20_000, progress=False)
    assert (plant.rules, design.method, design.premises) == (32, "cells", "unmatched")


def test_a_state_that_can_never_rest_is_named_before_any_solve(monkeypatch):
    monkeypatch.setattr("fmjs_core.lmi.solver.run", None)
    with pytest.raises(fmjs.InfeasibleError, match="No input reaches x2, "):
        fmjs.synthesize(named("constant_state"))
    with pytest.raises(fmjs.PlantError, match="clock"):
        fmjs.from_dynamics(["x' = u", "clock' = 1"], ["u"], dt=0.1)


@pytest.mark.parametrize("dt", [1e-3, 1e-5, 1e-7])
def test_riccati_s_iteration_takes_no_more_steps_at_a_shorter_period(dt, monkeypatch):
    """For x' = x + u with unit weights, the gain is -1 - sqrt(2)."""
    steps = []
    monkeypatch.setattr(riccati, "symmetric", lambda X: steps.append(X) or X)
    one = np.ones((1, 1, 1))
    found = riccati.riccati(np.exp(dt) * one, np.expm1(dt) * one, one[0], one, one)
    assert found.K.item() == pytest.approx(-1 - np.sqrt(2), rel=5e-3) and len(steps) < 300


def test_wider_bounds_and_none_give_no_smaller_region():
    narrow, wide, free = (
        fmjs.synthesize(fmjs.from_dynamics(["x' = x^3 - x + u"], ["u"], bounds=bounds, dt=0.1), progress=False)
        for bounds in (["abs(u) <= 1", "abs(x) <= 1"], ["abs(u) <= 1", "abs(x) <= 30"], ["abs(u) <= 1"])
    )
    limit = 2 * np.roots([1, 0, -1, -1]).real.max()
    assert narrow.volume(0) < 2.001 and 0.95 * limit < min(wide.volume(0), free.volume(0)) < limit


@pytest.mark.slow
def test_a_plant_holds_no_less_without_its_disturbance():
    keys = {"parameters": {"g": [1, 0.7]}, "P": [[0.9, 0.1], [0.2, 0.8]], "dt": 0.2}
    bounds = ["-300 <= x <= 2000", "-2 <= u <= 3"]
    calm = fmjs.from_dynamics(["x' = sin(3*x) + g*u"], ["u"], bounds=bounds, **keys)
    pushed = calm.replace(equations=["x' = sin(3*x) + g*u + w"], disturbances=["w"], bounds=[*bounds, "abs(w) <= 0.05"])
    assert fmjs.synthesize(calm, progress=False).volume(0) >= fmjs.synthesize(pushed, progress=False).volume(0)
