"""Hostile runs on differential equations, by an integrator that shares no code with the proof."""

from functools import cache

import numpy as np
import pytest

import fmjs_core as fmjs

import stress
import true_plants
from conftest import slow
from equation_plants import sizes
from random_equations import RandomFlow

METHODS = [
    {"method": "auto", "resolution": 3000},
    {"method": "cells", "resolution": 3000},
    {"method": "polytope"},
    {"method": "cells", "resolution": 3000},
    {"method": "dpo", "law": "filter"},
]


def assert_no_fault(design, true_plant, folder, seed):
    trial = stress.Trial(design, None, sizes(design.plant)[1], true_plant)
    assert design.verify().ok and "between samples" in design.verify().guaranteed
    assert not stress.faults(trial, stress.in_python(design, converge=seed % 2 == 1), seed, long=False)
    assert not stress.faults(trial, stress.in_c(design, folder, converge=seed % 2 == 0), seed + 1000, long=False)


def any_flow(seed):
    return RandomFlow(seed, apart=seed % 20 == 5), METHODS[seed % len(METHODS)]


def apart_at_a_short_period(seed):
    system = RandomFlow(4 * seed, apart=True)  # none of these is stiff
    system.dt = 0.01
    return system, {"method": "auto", "resolution": {1: 200, 2: 3000}[system.n]}


def put_under_stress(make, batch, folder):
    """A refusal breaks no guarantee, and nor does a speck of a region. But they test none, so a tenth may be such."""
    untested = []
    for seed in batch:
        system, options = make(seed)
        try:
            design = fmjs.synthesize(plant := system.plant(), guarantee="every-path", progress=False, **options)
        except (fmjs.SolverError, fmjs.InfeasibleError) as refusal:
            assert "does not show" in str(refusal), seed
            untested.append(seed)
            continue
        (own := folder / str(seed)).mkdir()
        assert_no_fault(design, system.true_plant(), own, seed)
        untested += [seed] * bool(np.exp(design.size()) < 1e-3 * np.prod(plant.x_max - plant.x_min))
    assert len(untested) <= len(batch) // 10, f"These got no region worth a test: {untested}"


@pytest.mark.parametrize("batch", [[0], [1], [2], *(slow(range(k, k + 20)) for k in range(3, 100, 20))], ids=str)
def test_no_hostile_run_passes_a_bound_at_any_time(tmp_path, batch):
    put_under_stress(any_flow, batch, tmp_path)


@pytest.mark.slow
def test_nor_does_one_whose_modes_rest_apart_at_a_short_period(tmp_path):
    put_under_stress(apart_at_a_short_period, range(20), tmp_path)


def test_the_stress_fails_if_designs_are_refused(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise fmjs.SolverError("This does not show that none exists.")

    monkeypatch.setattr(fmjs, "synthesize", refuse)
    with pytest.raises(AssertionError, match="no region worth a test"):
        put_under_stress(any_flow, range(10), tmp_path)


@cache
def papers_arm(**changes):
    bounds = ["abs(angle) <= pi", "abs(speed) <= 13", "abs(torque) <= 40"]
    return fmjs.load_plant("swing_up", bounds=bounds, target=None, x0=None, **changes)


def heaviest(dt):
    bounds = ["abs(angle) <= pi", "abs(speed) <= 8", "abs(torque) <= 40"]
    return fmjs.from_dynamics(
        papers_arm().fields()["equations"], ["torque"], parameters={"J": 15}, bounds=bounds, dt=dt, R=0.01
    )


#: The plant, its equations again, and the least area of mode 1.
KNOWN = {
    "reactor": (lambda: fmjs.load_plant("reactor"), true_plants.reactor, 74),
    "reactor, errors": (lambda: fmjs.load_plant("reactor", x_error=[0.001, 0.1]), true_plants.reactor, 70),
    "swing_up": (lambda: fmjs.load_plant("swing_up"), true_plants.arm, 106),
    "boost": (lambda: fmjs.load_plant("boost"), true_plants.boost, 150),
    "boost, short period": (lambda: fmjs.load_plant("boost", dt=5e-6), true_plants.boost, 150),
    "arm": (papers_arm, true_plants.arm, 118),
    "arm, errors": (lambda: papers_arm(x_error=(0.01, 0.05)), true_plants.arm, 102),
    "arm, short period": (lambda: papers_arm(dt=0.005), true_plants.arm, 58),
    "heaviest": (lambda: heaviest(0.1), true_plants.heaviest_arm, 64.5),
    "heaviest, short period": (lambda: heaviest(0.005), true_plants.heaviest_arm, 60),
    "heaviest, middling period": (lambda: heaviest(0.01), true_plants.heaviest_arm, 60),
    "cruise": (lambda: fmjs.load_plant("cruise"), true_plants.cruise, 3250),
    "four_tanks": (lambda: fmjs.load_plant("four_tanks"), true_plants.four_tanks, 1.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", KNOWN)
def test_known_plants_get_nearly_all_that_can_be_held(tmp_path, case):
    make, rates, area = KNOWN[case]
    design = fmjs.synthesize(plant := make(), "auto", progress=False)
    assert min(design.area(i) for i in range(plant.modes if "short" in case else 1)) >= area
    assert case != "four_tanks" or np.exp(design.size()) >= 0.75 * np.prod(plant.x_max - plant.x_min)
    true_plant = true_plants.integrated(
        rates, plant, slanted=(lambda x: x[1] - 1.8 * x[0]) if case == "cruise" else None
    )
    assert_no_fault(design, true_plant, tmp_path, 0)

    # Each input at its bound for a long time, from all around the rim, while the mode jumps at random.
    rng = np.random.default_rng(0)
    for run, x in enumerate(design.boundary(0, 24)):
        control, mode = design.controller(converge=False), 0
        wanted = np.where(rng.integers(2, size=plant.inputs), plant.u_max, plant.u_min)
        for _ in range(600 if design.certificate.filter().holds_inputs else 80):
            x = true_plant(x, control(x, mode, wanted=wanted), mode, rng)
            mode = int(rng.integers(plant.modes)) if run % 2 else plant.modes - 1
            assert np.isfinite(x).all()
    if not plant.noisy:
        starts = design.boundary(0, 6)
        runs = fmjs.simulate(
            design, starts, modes=[0] * (4001 if design.certificate.filter().holds_inputs else 801), progress=False
        )
        assert (np.abs(runs.x_final - plant.target[0]) < 1e-3 * sizes(plant)[0]).all() and not runs.violations.any()
