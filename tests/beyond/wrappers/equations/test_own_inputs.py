"""Modes that need different holding inputs each have their own range around it, with every method."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.models.derived import by_its_rules

from conftest import slow

METHODS = [
    {"method": "dpo"},
    {"guarantee": "every-path"},
    {"guarantee": "every-path", "law": "filter"},
    {"method": "empc"},
]


def loaded(equation="x+ = a*x + u - load", a=(2, 0.5), load=(0, 0.9), **keys):
    """Only the first mode is unstable, and only the second has little room above its holding input."""
    parameters, bounds = {"a": list(a), "load": list(load)}, ["abs(x) <= 20", "abs(u) <= 1"]
    return fmjs.from_dynamics([equation], ["u"], parameters=parameters, bounds=bounds, **{"P": np.eye(2)} | keys)


@pytest.mark.parametrize("options", [*METHODS, {"method": "online"}, {"method": "polytope"}], ids=str)
def test_the_unstable_mode_is_not_held_to_the_other_ones_range(options):
    """x+ = 2 x + u can be held on |x| < 1 with its whole input, and on |x| < 0.1 with the other mode's."""
    found = fmjs.synthesize(loaded(), **options)
    low, high = found.certificate.region(0).interval()
    assert found.verify().ok and -1 < low < -0.4 and 0.4 < high < 1
    runs = fmjs.simulate(found, 0.99 * np.array([[low], [high]]), 0, steps=6)
    assert not runs.left_region.any() and 0.4 < np.abs(runs.u).max() <= 1


@pytest.mark.parametrize(
    ("method", "rate"), [("polytope", False), ("polytope", True), ("cells", False), slow("cells", True)]
)
def test_the_region_is_the_one_that_both_modes_can_hold(method, rate, tmp_path):
    """A mode can hold a x from load - 1 to load + 1. The range that both share would give x from -0.25 to 0.4."""
    keys = {"a": (1, 0.25), "load": (-0.6, 0.75), "P": np.full((2, 2), 0.5)}
    plant = loaded("x' = a*x + u - load", dt=0.2, **keys) if rate else loaded("x+ = x + (a*x + u - load)/5", **keys)
    fmjs.synthesize(plant, method).save(tmp_path / "design.npz")
    found = fmjs.load_design(tmp_path / "design.npz")
    assert found.verify().ok and [
        found.certificate.region(1).interval()[0],
        found.certificate.region(0).interval()[1],
    ] == pytest.approx([-1, 0.4], rel=0.06)
    starts = 0.999 * np.linspace(*found.certificate.region(0).interval(), 20)[:, None]
    for wanted in (-1e9, 1e9):
        runs = fmjs.simulate(found, starts, steps=200, wanted=lambda x, _, u=wanted: np.full(len(x), u), converge=False)
        assert not runs.left_region.any() and np.abs(runs.u).max() <= 1


@pytest.mark.parametrize("options", [{"guarantee": "every-path"}, {"method": "polytope"}], ids=str)
def test_a_design_that_uses_the_other_modes_range_fails_its_check(options):
    found = fmjs.synthesize(loaded(), **options)
    other = by_its_rules(loaded(load=(0.9, 0)), True, own_inputs=True)[0].model
    swapped = replace(found.parts[0], plant=other.plant, made_on=other)
    assert any("input bound" in check.name for check in swapped.verify().failures)


def test_an_input_in_a_nonlinear_term_keeps_the_shared_range_and_a_note_says_so():
    found = fmjs.synthesize(loaded("x+ = a*x + u + 0.01*u^3 - load"), "polytope")
    assert found.verify().ok and any("u keeps to the range that all of them have" in note for note in found.notes)
    assert "range that all" not in " ".join(fmjs.synthesize(loaded(), "polytope").notes)


def test_the_centred_plant_keeps_the_shared_range():
    assert loaded().centred().input_ranges[..., 0] == pytest.approx(np.array([[-1, -1], [0.1, 0.1]]))
