"""A solution under the paper's symbols."""

import re

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import SAVED, arm_design


@pytest.mark.parametrize("method", ["dpo", "empc"])
def test_the_unknowns_of_lemma_3_are_those_of_its_change_of_variables(method):
    design = arm_design(method)
    arm, s = design.plant, design.symbols
    assert s["E"] @ s["F"].mT == pytest.approx(s["M"] - s["L"], rel=1e-6)  # (39)
    assert np.pi * np.sqrt(np.linalg.det(s["L"][0])) == pytest.approx(design.area(0), rel=0.01)
    assert s["F"].copy().axes == ("mode", "state", "eta") and s["F"].mT.axes == ()
    Theta = np.block([[s["L"], s["M"]], [s["F"].mT, 0 * s["F"].mT]])
    for i, j, h in np.ndindex(4, 4, 2):
        Pi, push = arm.A[i, h] + arm.B[i, h] @ s["K"][i, 0], arm.B[i, h] @ s["calC"][i, 0]
        Xi = np.block([[Pi, push], [0 * push.T, s["calA"][i, j, h]]])
        first = Pi @ s["L"][i] + arm.B[i, h] @ s["X"][i, 0]
        Gamma = np.block([[first, Pi @ s["M"][i]], [first + s["Y"][i, j, h], Pi @ s["M"][i]]])
        assert Theta[j].T @ s["calP"][j] @ Xi @ Theta[i] == pytest.approx(Gamma, abs=1e-6)


@pytest.mark.parametrize("name", ["dpo", "online", "polytope", "cells", "flow_dpo", "euler_apart", "flow_final_cells"])
def test_each_kind_names_its_axes_and_prints_its_own_numbers(name):
    design = fmjs.load_design(SAVED / f"{name}.npz")
    symbols, text = design.symbols, design.latex(digits=17)
    assert all(len(each.axes) == each.ndim for each in symbols.values()) and np.array_equal(symbols["K"], design.K)
    assert type(2 * symbols["K"]) is type(symbols["K"][0]) is np.ndarray
    assert text.count("begin{bmatrix}") == sum(np.prod(each.shape[:-2]) for each in symbols.values() if each.ndim)
    first = (
        re.search(r"K_\{1,1\} = \\begin\{bmatrix\} (.*?) \\end", text)[1].replace(r" \cdot 10^{", "e").replace("}", "")
    )
    assert [float(entry) for entry in first.split("&")] == design.K[0, 0, 0].tolist()


def test_some_symbols_alone_and_one_that_does_not_exist(dpo):
    assert dpo.latex("sigma", digits=2) == rf"\[ \sigma = {dpo.sigma:.2g} \]" + "\n"
    with pytest.raises(fmjs.PlantError, match="Psy"):
        dpo.latex(["Psy"])
