"""The guarantee holds for the controller that runs: at rest, on the rim, for long, in any units, whatever is wanted."""

import numpy as np
import pytest

import stress
from conftest import every_path_arm, seeds


@pytest.mark.parametrize("seed", seeds(14, 500))
def test_no_hostile_run_of_a_random_plant_fails(tmp_path, seed):
    trial = stress.random_trial(seed)
    design = trial.design
    assert design.verify().ok and "Conditional" not in design.verify().guaranteed
    assert not stress.faults(trial, stress.in_python(design), seed)
    assert not stress.faults(trial, stress.in_a_batch(design), seed + 1000, long=False)
    if design.law().filters:
        assert not stress.faults(trial, stress.in_c(design, tmp_path), seed + 2000)


def test_the_stress_notices_a_controller_that_only_clips():
    design = every_path_arm("polytope")
    trial = stress.Trial(design, design.plant.memberships, design.plant.u_max)

    def clipping(x, mode, wanted):
        return design.controller()(x, mode) if wanted is None else np.clip(wanted, -40, 40)

    assert stress.faults(trial, lambda: clipping, 0, long=False)
    assert not stress.faults(trial, stress.in_python(design), 0, long=False)
