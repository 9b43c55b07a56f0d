"""The benchmark's own measure must be right, and able to fail."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest

import fmjs_core as fmjs

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks.textbook.disguises import cases
from benchmarks.textbook.limit import Estimate
from benchmarks.textbook.measure import broken_runs

MASS = cases(held_out=False)["double_integrator"]


def test_the_estimate_is_a_little_above_a_limit_that_is_known():
    """The heavy mass stops within v^2, so it loses 18 of the box's 60. One period as the light one wins 0.9 back."""
    assert 1 <= Estimate(MASS, MASS.rest()).held.mean() / (42.9 / 60) < 1.08


def test_hostile_runs_break_a_design_for_another_plant():
    design = fmjs.synthesize(MASS.plant(), "polytope")
    assert broken_runs(MASS, design) == 0 < broken_runs(replace(MASS, parameters={"m": [1, 4]}), design)


@pytest.mark.parametrize("held_out", [False, True])
def test_every_plant_has_its_states_and_its_input_in_the_box(held_out):
    for case in cases(held_out).values():
        assert [equation.split(" = ")[0][:-1] for equation in case.equations] + ["u"] == list(case.box)
