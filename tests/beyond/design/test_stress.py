"""The guarantee holds for the controller that runs: at rest, on the rim, for long, in any units, whatever is wanted."""

import numpy as np
import pytest

from fmjs_core.beyond.proof.filter import filter as safety_filter, nearest

import stress
from conftest import every_path_arm, seeds


@pytest.mark.parametrize("seed", seeds(len(stress.METHODS), 500))
def test_no_hostile_run_of_a_random_plant_fails(tmp_path, seed):
    check_every_path(stress.random_trial(seed), tmp_path, seed)


@pytest.mark.parametrize("seed", seeds(1, 140))
def test_nor_does_one_with_uneven_bounds(tmp_path, seed):
    check_every_path(stress.random_trial(seed, uneven=True), tmp_path, seed)


def check_every_path(trial, tmp_path, seed):
    design = trial.design
    assert design.verify().ok and "Conditional" not in design.verify().guaranteed
    assert not stress.faults(trial, stress.in_python(design), seed)
    assert not stress.faults(trial, stress.in_a_batch(design), seed + 1000, long=False)
    if design.certificate.law().filters:
        assert not stress.faults(trial, stress.in_c(design, tmp_path), seed + 2000)
        assert not stress.faults(trial, stress.in_c(design, tmp_path, converge=False), seed + 3000, long=False)
    if not design.certificate.solves_online:
        assert not stress.faults(trial, stress.in_python(design, converge=False), seed + 4000, long=False)


def test_the_stress_notices_a_controller_that_only_clips():
    design = every_path_arm("polytope")
    trial = stress.Trial(design, design.plant.memberships, design.plant.u_max)

    def clipping(x, mode, wanted):
        return design.controller()(x, mode) if wanted is None else np.clip(wanted, -40, 40)

    assert stress.faults(trial, lambda: clipping, 0, long=False)
    assert not stress.faults(trial, stress.in_python(design), 0, long=False)


@pytest.mark.parametrize("seed", seeds(2, 70))
def test_the_certified_input_takes_over_when_the_search_finds_nothing(tmp_path, monkeypatch, seed):
    trial = stress.random_trial(seed)
    monkeypatch.setattr(nearest, "CUTS", 0)
    monkeypatch.setattr(safety_filter, "INSIDE", 0.0)
    taken, certified = [], safety_filter.Filter.certified_input
    monkeypatch.setattr(safety_filter.Filter, "certified_input", lambda *given: taken.append(1) or certified(*given))
    assert not stress.faults(trial, stress.in_python(trial.design), seed, long=False)
    assert taken or seed >= 2  # in some of the further plants, no input can do any harm
    if trial.design.certificate.law().filters:
        assert not stress.faults(trial, stress.in_c(trial.design, tmp_path), seed, long=False)
