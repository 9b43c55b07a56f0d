"""Units never matter: hostile runs under slanted bounds, and the same region as in plain units."""

import numpy as np
import pytest

import fmjs_core as fmjs

import stress
from conftest import seeds, slow
from equation_plants import steep
from random_slanted import RandomSlanted

METHODS = [
    {"method": "auto", "resolution": 3000},
    {"method": "polytope"},
    {"method": "dpo", "law": "filter"},
    {"method": "cells", "resolution": 3000},
    {"method": "dpo"},
]


@pytest.mark.parametrize("seed", seeds(2, 300))
def test_a_plant_in_mixed_units_keeps_its_bounds_and_gets_its_region(tmp_path, seed):
    """Each has a design, so a refusal is a failure. A third are given no weights."""
    system, options = RandomSlanted(seed, weighted=seed % 3 > 0), METHODS[seed % len(METHODS)]
    design = fmjs.synthesize(system.plant(), guarantee="every-path", progress=False, **options)
    trial = stress.Trial(design, None, system.units[2:], system.step)
    assert design.verify().ok and "Conditional" not in design.verify().guaranteed
    assert not stress.faults(trial, stress.in_python(design, converge=seed % 2 == 1), seed, long=False)
    if design.certificate.law().filters:
        assert not stress.faults(trial, stress.in_c(design, tmp_path, converge=seed % 2 == 0), seed + 1000, long=False)
    plain = fmjs.synthesize(RandomSlanted(seed, mixed=False).plant(), guarantee="every-path", progress=False, **options)
    assert np.exp(design.size()) / system.units[:2].prod() == pytest.approx(np.exp(plain.size()), rel=0.02)


def cubic(a, b):
    equations = ["x+ = 0.5*x + 0.3*x^3/a^2 + a*u", "y+ = 0.5*y"]
    bounds = ["abs(x/a + y/b) <= 1", "abs(y) <= b", "abs(u) <= 0.3"]
    return fmjs.from_dynamics(equations, ["u"], parameters={"a": a, "b": b}, bounds=bounds)


@pytest.mark.parametrize(
    ("make", "a", "b", "options"),
    [
        (steep, 1e-4, 1e6, METHODS[0]),
        (cubic, 1e-3, 1e5, METHODS[0]),
        (cubic, 1e8, 1e-8, METHODS[1]),
        (cubic, 1e-6, 1e6, {"method": "dpo"}),
        *(slow(make, *units, {"method": "auto"}) for make in (steep, cubic) for units in ((1e-6, 1e6), (1e8, 1e-8))),
    ],
)
def test_so_does_one_that_is_typed_without_weights(tmp_path, make, a, b, options):
    fmjs.synthesize(make(a, b), progress=False, **options).save(tmp_path / "design.npz")
    design, plain = fmjs.load_design(tmp_path / "design.npz"), fmjs.synthesize(make(1, 1), progress=False, **options)
    assert design.verify().ok and design.area(0) / (a * b) == pytest.approx(plain.area(0), rel=0.02)
    assert plain.area(0) > (0.9 if make is steep or options == {"method": "dpo"} else 3.5)


def test_a_state_without_bounds_is_measured_in_its_own_units():
    def duffing(a, b, c):
        equations = ["x' = a*v/b", "v' = b*(x/a - (x/a)^3 - 0.2*v/b + u/c)"]
        keys = {"parameters": {"a": a, "b": b, "c": c}, "target": {"x": "a/2"}, "S": [a**-2, b**-2], "R": c**-2}
        plant = fmjs.from_dynamics(equations, ["u"], bounds=["abs(x) <= 1.5*a", "abs(u) <= c"], dt=0.1, **keys)
        return fmjs.synthesize(plant, "polytope").area(0) / (a * b)

    assert duffing(1e7, 1e-3, 1e-8) == pytest.approx(duffing(1, 1, 1), rel=0.02)


def test_other_weights_are_named_in_a_note_and_chosen_ones_are_kept():
    design = fmjs.synthesize(cubic(1e-6, 1e6), "dpo")
    assert "The identity does not suit these units" in design.notes[-1] and (np.eye(2) == design.plant.S).all()
    x = 0.5 * design.boundary(0, 8)[1]
    assert fmjs.simulate(design, x, runs=1).cost[0] <= design.cost_bound(x, 0)
    assert "identity" not in " ".join(fmjs.synthesize(cubic(1e-6, 1e6).replace(S=2, R=2), "dpo").notes)
