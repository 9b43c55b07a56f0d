"""Designs for the differential equations: what they promise, and that each check can fail."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs

import stress
import true_plants
from conftest import arm_design, slow, with_parts
from equation_plants import COARSE, design, plant, rim, sizes

#: Its period is so long that the position swings well beyond its samples.
SPRING = {"inputs": ["u"], "bounds": ["abs(x) <= 1", "abs(v) <= 3", "abs(u) <= 1"], "dt": 0.5}
SPRING["equations"] = ["x' = v", "v' = -4 * x - 0.2 * x^3 + u"]


def spring(x, u, mode, w):
    return [x[1], -4 * x[0] - 0.2 * x[0] ** 3 + u[0]]


def quick_tank(x, u, mode, w):
    return [x[1] - (0.5, 0.45)[mode] * (np.sqrt(4 + x[0]) - 2), 2 * (u[0] - x[1])]


def failures(found, **changes):
    return {check.name for check in replace(found, **changes).verify().failures}


@pytest.mark.parametrize("options", [COARSE, {"method": "polytope"}, {"guarantee": "every-path"}], ids=str)
def test_the_bounds_hold_between_samples(options):
    found = fmjs.synthesize(own := fmjs.from_dynamics(**SPRING), progress=False, **options)
    trial = stress.Trial(found, None, sizes(own)[1], true_plants.integrated(spring, own))
    assert not stress.faults(trial, stress.in_python(found, converge=False), 0, long=False)
    assert not fmjs.worst_case(found, "bounds", steps=6, width=40).found


def test_cells_that_ignore_the_bends_pass_a_bound_and_fail_verification():
    found = fmjs.synthesize(fmjs.from_dynamics(**SPRING), "cells", resolution=12_000, progress=False)
    cells = found.certificate.inner
    table = cells.images.table(1)
    roots, table.roots = table.roots, 0 * table.roots
    vars(table).pop("_bends")
    careless = with_parts(found, cells.grown(cells.grid))
    driven = {"wanted": lambda x, _: np.sign(x[:, 1]), "converge": False}
    runs = fmjs.simulate(careless, rim(careless, count=40), **driven)
    assert runs.violations.any() and np.abs(runs.x[..., 0]).max() <= 1
    table.roots = roots
    assert failures(careless) == {"cells: the rank falls on every path"}


@pytest.mark.parametrize("case", ["reactor, cells", "exact tank, polytope", "noisy tank, a final set of cells"])
def test_verify_starts_from_the_equations(case):
    found = design(case)
    assert found.verify().ok and failures(found, plant=found.plant.replace(dt=0.3 * found.plant.fields()["dt"]))


def test_a_final_set_must_keep_itself():
    found = design("noisy tank, a final set of cells")
    ranks = found.parts[0].ranks
    dented = np.where(np.arange(ranks.shape[1])[:, None] % 2, ranks, np.maximum(ranks, 1)).astype(np.uint16)
    assert failures(found, ranks=dented) == {"cells: the rank falls on every path"}
    assert failures(found, plant=found.plant.replace(x_error=0.1))


@pytest.mark.parametrize("case", ["quick tank, held inputs", "noisy tank, a final set of cells"])
def test_a_short_period_holds_inputs_and_keeps_the_bounds(tmp_path, case):
    found = design(case)
    trial = stress.Trial(found, None, sizes(found.plant)[1], true_plants.integrated(quick_tank, found.plant))
    assert (
        found.certificate.filter().holds_inputs
        and "one controller must serve the whole run" in found.verify().guaranteed
    )
    assert not stress.faults(trial, stress.in_c(found, tmp_path, converge=False), 0, long=False)
    driven = {"wanted": lambda x, _: np.where(x[:, 0] > 1, 2, -1), "error": "extremes" if found.plant.noisy else None}
    runs = fmjs.simulate(found, rim(found, depth=1, count=16), steps=300, converge=False, **driven)
    assert not (runs.violations.any() or runs.left_region.any())
    assert found.plant.noisy or not all(found.contains(x, 0) for x in runs.x[:, ::3].reshape(-1, 2))


def test_the_region_does_not_shrink_with_the_period():
    areas = [
        fmjs.synthesize(plant("quick tank").replace(dt=dt), progress=False, **COARSE).area(0) for dt in (0.3, 1e-4)
    ]
    assert areas[1] > 0.97 * areas[0] > 20


def test_a_hostile_run_ends_in_the_final_set_of_cells():
    found = fmjs.synthesize(plant("exact tank").replace(x_error=0.03), "cells", resolution=12_000, progress=False)
    steps = found.certificate.filter().inner.budget + 20
    runs = fmjs.simulate(found, rim(found), steps=steps, wanted=lambda x, _: np.full(len(x), 3), error="extremes")
    assert not runs.violations.any() and max(found.final_level(y, 0) for y in runs.x[:, -2] + runs.error[:, -1]) <= 1
    assert found.area(0, terminal=True) < 0.1 * found.area(0) and "true state" in found.verify().guaranteed


def test_the_papers_design_can_be_run_on_the_differential_equations():
    arm = plant("swing_up").replace(bounds=["abs(angle) <= pi", "abs(torque) <= 40"], target=None)
    matched = arm_design("dpo", "every-path", "matched")
    by_euler, exact = (fmjs.simulate(matched, [1, -1], plant=each) for each in (arm.replace(sampling="euler"), arm))
    np.testing.assert_allclose(by_euler.x, fmjs.simulate(matched, [1, -1]).x, atol=1e-9)
    assert np.abs(exact.x - by_euler.x).max() > 0.01 and np.abs(exact.x_final).max() < 0.1
    with pytest.raises(fmjs.PlantError, match="rests at 0"):
        fmjs.simulate(matched, plant=plant("swing_up"))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"x_error": 2}, fmjs.PlantError, "x_error = .* is as large as the room"),
        ({"x_error": -1}, fmjs.PlantError, "must not be negative"),
        slow({"x_error": 0.45}, fmjs.SolverError, "No proof was found.*a smaller x_error"),
        ({"equations": ["x' = v", "v' = 9e4 * x + x^3 + u"]}, fmjs.SolverError, "No proof was found.*a shorter dt"),
        ({"equations": ["x' = v", "v+ = u"], "bounds": ["x + v <= 1"]}, fmjs.PlantError, "Bound them apart"),
        ({"equations": ["x' = x + x^3", "v' = u"]}, fmjs.InfeasibleError, "no input reaches.*inputs enter the"),
        ({"u_max": 3}, fmjs.PlantError, "as an inequality"),
        ({"sampling": "rk4"}, fmjs.PlantError, "exact, euler"),
    ],
)
def test_a_refusal_says_why(changes, error, message):
    with pytest.raises(error, match=message):
        fmjs.synthesize(fmjs.from_dynamics(**SPRING | changes), progress=False, **COARSE)


@pytest.mark.parametrize(
    "damage",
    [{"layouts": [[1, 1, 99, 2]] * 2}, {"layouts": [[9, 9, 4, 3]] * 2}, {"layouts": [[0, 9, 4, 2]] * 2}, {"rooms": 1}],
    ids=str,
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    design("quick tank, held inputs").save(tmp_path / "d.npz")
    named = {name if name == "rooms" else f"part1.{name}": np.array(value) for name, value in damage.items()}
    np.savez(tmp_path / "d.npz", **dict(np.load(tmp_path / "d.npz")) | named)
    with pytest.raises(fmjs.PlantError, match="layout|room"):
        fmjs.load_design(tmp_path / "d.npz")


@pytest.mark.slow
def test_a_linear_plant_keeps_its_region_at_a_short_period():
    """The double integrator can be stopped from the area 16/3."""
    keys = {"equations": ["x' = v", "v' = u"], "inputs": ["u"], "bounds": ["abs(x) <= 1", "abs(u) <= 1"]}
    for dt in (0.1, 0.005):
        found = fmjs.synthesize(fmjs.from_dynamics(**keys, dt=dt), "auto", resolution=60_000, progress=False)
        assert 0.9 * 16 / 3 < found.area(0) < 16 / 3
