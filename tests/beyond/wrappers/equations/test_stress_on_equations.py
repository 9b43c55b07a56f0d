"""Hostile runs on random equations, stepped by code that shares nothing with their derived model."""

import pytest

import fmjs_core as fmjs

import stress
from conftest import seeds
from random_equations import RandomSystem

METHODS = [
    {"method": "auto", "resolution": 3000},
    {"method": "polytope"},
    {"method": "dpo", "law": "filter", "premises": "matched"},
    {"method": "cells", "resolution": 3000},
    {"method": "dpo"},
]


@pytest.mark.parametrize("seed", seeds(len(METHODS), 100))
def test_no_hostile_run_fails(tmp_path, seed):
    system, options = RandomSystem(seed, apart=seed % 10 == 5), METHODS[seed % len(METHODS)]
    plant = system.plant()
    if plant.centred(0).memberships is None:
        options = {name: value for name, value in options.items() if name != "premises"}
    design = fmjs.synthesize(plant, guarantee="every-path", progress=False, **options)
    trial = stress.Trial(design, None, system.units[system.n : system.n + system.m], system.extreme_step)
    assert design.verify().ok and "Conditional" not in design.verify().guaranteed
    assert not stress.faults(trial, stress.in_python(design), seed, long=False)
    assert not stress.faults(trial, stress.in_a_batch(design, converge=seed % 2 == 0), seed + 1000, long=False)
    if design.certificate.law().filters:
        assert not stress.faults(trial, stress.in_c(design, tmp_path), seed + 2000)
        assert not stress.faults(trial, stress.in_c(design, tmp_path, converge=False), seed + 3000, long=False)
