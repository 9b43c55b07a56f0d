"""What the mean-square guarantee does not cover is measured, and said."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main

from conftest import CASES, arm_design, case
from random_plants import random_plant


def test_a_design_that_diverges_warns_and_shows_its_risk():
    with pytest.warns(fmjs.FmjsWarning, match="diverged.*every-path"):
        design = fmjs.synthesize(case("diverges"), "dpo")
    runs = fmjs.simulate(design, runs=1000, steps=80)
    np.testing.assert_array_equal(runs.diverged, np.abs(runs.x_final).max(axis=1) > 1e6)
    assert 200 < runs.diverged.sum() < runs.left_region.sum() and runs.input_violations[runs.diverged].all()
    page = design._repr_html_()
    assert all(text in page for text in (f">{runs.diverged.sum()}<", "boundary of mode 3", "every-path"))


def test_the_remedy_works():
    design = fmjs.synthesize(case("diverges"), guarantee="every-path")
    runs = fmjs.simulate(design, runs=4000, steps=80)
    assert not runs.left_region.any() and not runs.violations.any() and "risk" not in str(design)
    assert runs.mean_cost == pytest.approx(0.1284, rel=0.05)  # as its source reports


@pytest.mark.filterwarnings("default")
def test_the_command_gives_the_risk(capsys):
    assert main(["design", str(CASES / "diverges.json"), "--method", "dpo", "--json"]) == 0
    out, err = capsys.readouterr()
    assert "diverged" in err and [row["runs_diverged"] > 100 for row in json.loads(out)["risk"]] == [True] * 4


@pytest.mark.parametrize("method", ["dpo", "polytope", "several inputs"])
def test_clipped_inputs_are_counted(method):
    if method == "several inputs":
        design = fmjs.synthesize(random_plant(0, (2, 2), (2, 2), (3, 3), (2, 2), memberships=False), "polytope")
    else:
        design = arm_design(method, "every-path")
    weaker = replace(design, plant=design.plant.replace(u_max=(0.75 if method == "dpo" else 0.2) * design.plant.u_max))
    first, second = (fmjs.simulate(d, 0.999 * design.boundary(2, 100), 2, steps=1) for d in (design, weaker))
    assert not first.input_violations.any() and second.input_violations.any()
    assert (np.abs(second.u) <= weaker.plant.u_max).all()


def test_heavy_tails_are_named_where_the_interval_fails(dpo):
    plant = fmjs.load_plant("unstable_modes")
    design, exact = fmjs.synthesize(plant, "dpo"), plant.x0 @ fmjs.coupled_riccati(plant).X[0] @ plant.x0
    batches = [fmjs.simulate(design, seed=seed, keep="summary") for seed in range(30)]
    missed = [runs for runs in batches if abs(runs.mean_cost - exact) > runs.cost_half_width]
    assert len(missed) > 3 and all("too narrow" in str(runs) for runs in missed)
    assert not any(fmjs.simulate(dpo, seed=seed, keep="summary").heavy_tailed for seed in range(10))


def test_runs_from_the_boundary_start_in_every_mode(dpo):
    ((_, left, broke, _, *by_mode),) = fmjs.evidence.from_the_boundary({"dpo": dpo}, 1000, 60, 0).rows
    assert left == sum(by_mode) and broke > 0
    np.testing.assert_allclose(np.array(by_mode) / 1000, [0.004, 0.12, 0.25, 0.30], atol=0.03)
