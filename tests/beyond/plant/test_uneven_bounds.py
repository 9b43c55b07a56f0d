"""Bounds whose two sides differ, and half-spaces."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.io import savemat

import fmjs_core as fmjs

from conftest import case

CART = {
    "A": [[1, 0.5], [0, 1]],
    "B": [0.125, 0.5],
    "u_min": -0.3,
    "u_max": 1,
    "x_min": [-1, -4],
    "x_max": [6, 1.5],
    "x0": [4, 0],
}


@cache
def cart_design(method):
    return fmjs.synthesize(fmjs.Plant(**CART), method, **({"resolution": 40_000} if method == "cells" else {}))


def sides(plant):
    return [side.tolist() for side in (plant.u_min, plant.u_max, plant.x_min, plant.x_max)]


@pytest.mark.parametrize(
    ("method", "ends"), [("polytope", [-3, 1]), ("cells", [-3, 1]), ("auto", [-3, 1]), ("online", [-1, 1])]
)
def test_a_doubling_state_can_be_held_as_far_as_the_opposite_input_reaches(method, ends):
    """x+ = 2 x + u stands still at x = -u. An ellipsoid gets only the tighter side."""
    design = fmjs.synthesize(fmjs.Plant(A=2, B=1, u_min=-1, u_max=3), method)
    assert (design.certificate.region(0).interval() / ends > 0.99).all() and (
        design.certificate.region(0).interval() / ends <= 1
    ).all()
    assert any("tighter side" in note for note in design.notes) == (method == "online")


def test_half_spaces_give_nearly_the_largest_invariant_set():
    """For the plant of Mayne, Seron and Raković (2005), that set has an area of 44.64."""
    design = fmjs.synthesize(case("half_spaces", x_min=-np.inf), "auto")
    assert 43.5 <= design.area(0) <= 44.64
    assert design.contains([-9, 1], 0) and not design.contains([2.1, -1], 0)


@pytest.mark.parametrize("method", ["polytope", "cells"])
def test_the_region_is_near_that_of_dynamic_programming(method):
    limit = fmjs.grid_limit(fmjs.Plant(**CART), [6.3, 4.2]).area(0)
    assert 0.95 * limit <= cart_design(method).area(0) <= 1.01 * limit
    assert cart_design(method).holds_start()


@pytest.mark.parametrize("method", ["polytope", "cells"])
@pytest.mark.parametrize("tighter", [{"u_min": -0.25}, {"x_min": [-0.9, -4]}, {"u_max": 0.8}, {"x_max": [5.5, 1.5]}])
def test_the_verifier_checks_each_side(method, tighter):
    design = cart_design(method)
    assert design.verify().ok
    assert not replace(design, plant=design.plant.replace(**tighter)).verify().ok


@pytest.mark.parametrize("method", ["polytope", "cells"])
def test_a_filter_lets_through_the_wider_side_and_clips_at_the_tighter(method):
    for wanted, applied in [(0.9, 0.9), (5, 1), (-0.9, -0.3)]:
        assert cart_design(method).controller(converge=False)([2, 0], 0, wanted=[wanted]) == pytest.approx([applied])


def test_memberships_need_only_hold_on_the_uneven_box():
    plant = fmjs.from_equations(
        lambda z: [[1 + 0.1 * z[0]]], [0.1], [("sqrt(1 + x1)", 0.3, 3.01)], x_min=-0.9, x_max=8, u_min=-30, u_max=2
    )
    design = fmjs.synthesize(plant, "auto")
    assert (
        design.certificate.region(0).interval() == pytest.approx([-0.9, 8], rel=1e-3)
        and "Conditional" not in design.verify().guaranteed
    )


def test_the_simulator_counts_each_side():
    plant = fmjs.Plant(A=1, B=1, x_min=-1, x_max=3)
    assert fmjs.simulate(plant, [[2], [-2], [4]], 0, steps=1).state_violations.astype(bool).tolist() == [0, 1, 1]


def test_each_side_defaults_to_the_others_negative_and_follows_it():
    assert sides(fmjs.Plant(A=1, B=1, u_min=-2, x_max=3)) == [[-2], [2], [-3], [3]]
    assert sides(fmjs.Plant(A=1, B=1, u_max=2, x_max=3).replace(u_max=5, x_min=-1)) == [[-5], [5], [-1], [3]]
    assert sides(fmjs.Plant(**CART).replace(u_max=5, x_max=None)) == [[-0.3], [5], [], []]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"u_min": 0}, "u_min must be negative.*resting value"),
        ({"x_min": [-1, 2]}, "x_min must be negative"),
        ({"x_min": [-1, -2, -3]}, "x_min.*2"),
        ({"u_min": np.nan}, "u_min"),
        ({"u_min": None, "u_max": [-0.3, 1]}, "u_min=-0.3, u_max=1"),
    ],
)
def test_bad_sides_are_refused(fields, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.Plant(**CART | fields)


def test_a_start_beyond_one_side_names_it():
    assert "-1 <= x1 <= 6 (it is -2)" in fmjs.Plant(**CART).broken_bounds(np.array([-2.0, 0]))


@pytest.mark.parametrize("ending", ["json", "toml", "yaml", "npz"])
def test_a_plant_file_keeps_each_side(tmp_path, ending):
    fields, path = CART | {"x_min": [-np.inf, -4], "u_max": np.inf}, tmp_path / f"cart.{ending}"
    if ending == "json":
        fmjs.save_plant(fmjs.Plant(**fields), path)
    elif ending == "npz":
        np.savez(path, **fields)
    else:
        path.write_text("".join(f"{key}{' =' if ending == 'toml' else ':'} {value}\n" for key, value in fields.items()))
    assert sides(fmjs.load_plant(path)) == [[-0.3], [np.inf], [-np.inf, -4], [6, 1.5]]


def test_a_workspace_gives_its_lower_bounds(tmp_path):
    given = {"A": CART["A"], "B": [[0.125], [0.5]], "umin": -0.3, "umax": 1, "Xmin": [[-1], [-4]], "Xmax": [[6], [1.5]]}
    savemat(tmp_path / "cart.mat", given)
    assert sides(fmjs.load_plant(tmp_path / "cart.mat")) == sides(fmjs.Plant(**CART))


@pytest.mark.parametrize("method", ["polytope", "cells", "dpo"])
def test_a_saved_design_keeps_each_side(tmp_path, method):
    cart_design(method).save(tmp_path / "cart.npz")
    loaded, x = fmjs.load_design(tmp_path / "cart.npz"), 0.9 * cart_design(method).boundary(0, 1)[0]
    assert sides(loaded.plant) == sides(fmjs.Plant(**CART)) and loaded.verify().ok
    assert loaded.controller()(x, 0) == cart_design(method).controller()(x, 0)


def test_a_sweep_moves_one_side():
    result = fmjs.sweep(fmjs.Plant(A=2, B=1, u_max=1), {"u_min": [-1, -3]}, method="polytope", runs=0, workers=1)
    assert [row["area"] for row in result.rows] == pytest.approx([2, 4], rel=0.01)
