import subprocess

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import program, slow
from exported import STRICT
from observed import PLANTS, design_of, period, random_design

CASES = {
    "a flow": lambda: random_design(1)[:2],
    "matrices": lambda: (design_of("linear", "polytope"), None),
    "cells": lambda: (design_of("angle_only"), PLANTS["angle_only"][1]),
    "rules": lambda: (design_of("rules"), None),
}


@pytest.mark.parametrize("case", ["a flow", "matrices", slow("cells"), slow("rules")])
def test_an_observer_in_c_agrees_with_python_along_runs(tmp_path, case):
    (design, rates), cc, rng = CASES[case](), program("cc", "gcc", "clang"), np.random.default_rng(0)
    _, source, example = fmjs.export_c(design, tmp_path, "rig")
    subprocess.run([cc, *STRICT, source, example, "-lm", "-o", tmp_path / "example"], check=True)
    assert subprocess.check_output([tmp_path / "example"], text=True).startswith("status 0")
    subprocess.run([cc, *STRICT, "-shared", "-fPIC", source, "-lm", "-o", tmp_path / "rig.so"], check=True)
    library, plant = np.ctypeslib.load_library("rig", tmp_path), design.plant
    run, u, n = np.zeros(100), np.zeros(plant.inputs), plant.states
    for k, first in enumerate(plant.origin + 0.9 * (design.boundary(0, 4) - plant.origin)):
        control, x, mode = design.controller(estimate=first), first + 0.9 * plant.x0_error, 0
        library.rig_start(run.ctypes, first.copy().ctypes)
        for _ in range(150):
            y = plant.outputs @ x + 0.9 * plant.y_error * rng.choice([-1, 1])
            wanted = plant.u_max * rng.normal(size=plant.inputs) if k % 2 else None
            assert not library.rig_step(run.ctypes, y.ctypes, mode, None if wanted is None else wanted.ctypes, u.ctypes)
            expected = control(y, mode, wanted=wanted)
            np.testing.assert_allclose(u, expected, atol=1e-6 * np.ptp([plant.u_min, plant.u_max]))
            np.testing.assert_allclose(run[: 2 * n], np.r_[control.estimate, control.error], rtol=1e-9, atol=1e-12)
            assert (np.abs(x - run[:n]) <= run[n : 2 * n]).all()
            run[:n], run[2 * n + 1] = control.estimate, expected.item()  # at its edge, a filter amplifies rounding
            x = period(plant, rates, x, expected, mode, rng)[:, -1]
            mode = int(rng.choice(plant.modes, p=plant.P[mode]))
    wrong = [(y, -1), (np.nan * y, 0), (y + 1e3, 0)]
    assert [library.rig_step(run.ctypes, y.ctypes, mode, None, u.ctypes) for y, mode in wrong] == [2, 3, 4]
    assert np.isinf(run[n : 2 * n]).all()


def test_matlab_says_that_it_cannot(tmp_path):
    with pytest.raises(fmjs.PlantError, match="observer"):
        fmjs.export_matlab(design_of("linear", "polytope"), tmp_path)
    assert not list(tmp_path.iterdir())
