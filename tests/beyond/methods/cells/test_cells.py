"""Narrowed sectors, the cells and the automatic choice: nearly all that any controller could hold."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.grid import OUT, HighestRank

from conftest import arm_design, case, every_path_arm, sine_step, slow
from random_plants import random_plant

LIMITS = [123.3, 68.7, 62.8, 60.9]  # test_guarantees.py has the grid that these come from


@pytest.fixture
def cells():
    return every_path_arm("cells")


@pytest.mark.parametrize(
    ("name", "given", "area"),
    [
        ("dpo", ("dpo", "every-path"), 39),
        ("matched", ("dpo", "every-path", "matched"), 52),
        ("polytope", ("polytope",), 69),
    ],
)
def test_a_narrowed_region_is_larger_and_contains_the_given_one(arm, name, given, area):
    design, old = every_path_arm(name), arm_design(*given, sectors="given")
    assert design.area(0) >= area and design.contains(arm.x0, 0) and old.sector is None
    assert all((design.certificate.region(mode).levels(old.boundary(mode).T) <= 1).all() for mode in range(4))
    assert not replace(design, sector=None).verify().ok  # the inequalities need the narrower weights
    assert not replace(design, sector=(design.sector + [1, 0]) / 2).verify().ok  # and these are too narrow


def test_matched_gains_stay_by_the_plants_own_rules(arm):
    design, x = every_path_arm("matched"), np.array([0.3, -0.2])
    np.testing.assert_allclose(design.controller()(x, 2), arm.memberships(x) @ (design.K[2] @ x))


def test_the_cells_come_close_to_the_limit(cells):
    assert cells.area(0) >= 118 and all(0.92 * limit <= cells.area(i) <= limit for i, limit in enumerate(LIMITS))
    points = np.random.default_rng(0).uniform([-3.2, -19], [3.2, 19], (200_000, 2))
    assert (cells.certificate.region(0).levels(points.T) <= 1).mean() * 6.4 * 38 == pytest.approx(
        cells.area(0), rel=0.01
    )
    assert [cells.contains(x, 0) for x in points[:300]] == (
        cells.certificate.region(0).levels(points[:300].T) <= 1
    ).tolist()
    assert all(cells.contains(x, 3) for x in every_path_arm("matched").boundary(3))


def test_the_cells_cost_is_near_the_optimum(arm, cells, dpo):
    assert fmjs.simulate(cells, runs=30_000, keep="summary").mean_cost <= 1.01 * fmjs.grid_limit(arm, [3.3, 15]).cost(
        arm.x0, 0
    )
    points = np.random.default_rng(0).uniform([-3.2, -11], [3.2, 11], (8000, 2))
    starts = points[
        (cells.certificate.region(0).levels(points.T) <= 1) & (dpo.certificate.region(0).levels(points.T) <= 1)
    ]
    assert fmjs.simulate(cells, starts).mean_cost <= 0.92 * fmjs.simulate(dpo, starts).mean_cost


def test_no_cell_on_the_edge_is_left_from_its_corners(cells):
    from scipy.ndimage import binary_erosion

    for mode in range(4):
        held = cells.ranks[mode] < OUT
        edge = np.argwhere(held & ~binary_erosion(held)).T
        starts = np.hstack(
            [
                cells.certificate.grid.state(edge + np.array(corner)[:, None])
                for corner in ([1e-9, 1e-9], [1 - 1e-9] * 2)
            ]
        ).T
        runs = fmjs.simulate(cells, starts, mode, steps=12)
        assert not runs.left_region.any() and not runs.violations.any()


@pytest.mark.parametrize("wanted", [None, 25.0])
def test_one_run_equals_the_batch_to_its_end(cells, wanted):
    policy = None if wanted is None else lambda x, mode: np.full(len(x), wanted)
    runs = fmjs.simulate(cells, cells.boundary(2, 8), 2, steps=cells.certificate.law().budget + 25, wanted=policy)
    for path, inputs, modes in zip(runs.x, runs.u, runs.mode):
        control = cells.controller()
        np.testing.assert_allclose(
            [control(x, mode, wanted=wanted) for x, mode in zip(path[:-1], modes)], inputs, atol=1e-8
        )
        np.testing.assert_allclose(sine_step(path[:-1].T, inputs[:, 0], modes[:-1]).T, path[1:], atol=1e-9)


@pytest.mark.parametrize(
    ("field", "condition"),
    [
        ("ranks", "rank falls"),
        ("choice", "rank falls"),
        ("inputs", "input bound"),
        ("plant", "state bound"),
        ("core", "rank 0"),
    ],
)
def test_one_wrong_cell_fails_verification(arm, field, condition):
    design = arm_design("cells", resolution=(96, 256))
    ranks, choice = design.ranks.copy(), design.choice.copy()
    last = tuple(np.argwhere(ranks == ranks[ranks < OUT].max())[0])
    if field == "choice":
        choice[last] = np.abs(design.inputs + np.sign(design.inputs[choice[last]] + 1) * 40).argmin()
    else:
        ranks[last] = {"ranks": 1, "core": 0}.get(field, ranks[last])
    changes = (
        {"inputs": 1.01 * design.inputs}
        if field == "inputs"
        else {"plant": arm.replace(x_max=2.5)}
        if field == "plant"
        else {}
    )
    failures = replace(design, ranks=ranks, choice=choice, **changes).verify().failures
    assert design.verify().ok and any(condition in failure.name for failure in failures)


def test_a_grid_too_coarse_to_grow_still_has_the_inner_region():
    design = arm_design("cells", resolution=16)
    assert design.verify().ok and design.area(0) >= every_path_arm("matched").area(0)
    assert not fmjs.simulate(design, design.boundary(0, 50)).left_region.any()


def test_the_highest_rank_in_a_box_by_brute_force():
    rng = np.random.default_rng(0)
    ranks = rng.integers(0, 1000, (9, 14, 5)).astype(np.uint16)
    low, high = np.sort(rng.integers(0, [[9], [14], [5]], (2, 3, 200)), axis=0)
    expected = [ranks[tuple(map(slice, a, b + 1))].max() for a, b in zip(low.T, high.T)]
    assert HighestRank(ranks)(low, high).tolist() == expected


def test_a_scalar_plant_reaches_its_exact_limit():
    # x+ = (1 + x^2) x + u with |u| <= 1 can be held exactly while |x| < 1.
    plant = fmjs.from_equations(lambda z: [[1 + z[0]]], [1], [("x1^2", 0, 4)], u_max=1, x_max=2)
    design = fmjs.synthesize(plant, "cells")
    assert design.contains(0.995, 0) and not design.contains(1.001, 0) and design.area(0) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("states", "inputs", "memberships"), [(2, 2, True), (3, 1, True), (2, 1, False)])
def test_other_plants(states, inputs, memberships):
    plant = random_plant(2, (states, states), (inputs, inputs), (2, 2), (2, 2), memberships)
    design = fmjs.synthesize(plant, "cells", resolution=12_000, sectors="given")
    runs = fmjs.simulate(design, design.boundary(0, 200), steps=design.certificate.law().budget + 10)
    assert (design.ranks[design.ranks < OUT] > 0).any() and not runs.left_region.any() and not runs.violations.any()
    assert not fmjs.worst_case(design, steps=8, width=40).found


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (fmjs.Plant(np.eye(4), np.ones(4)), {}, "limit of 3 states"),
        (fmjs.Plant(np.eye(3), np.eye(3)), {}, "limit of 2 inputs"),
        (fmjs.robot_arm(), {"resolution": 10**8}, "limit is 12,000,000"),
        (fmjs.robot_arm(), {"resolution": [8, 8, 8]}, "one for each state"),
        (fmjs.Plant([1, 2], 1, memberships=lambda x: [0.5, 0.5]), {}, "expressions"),
    ],
)
def test_what_the_cells_refuse(plant, options, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.synthesize(plant, "cells", **options)


@pytest.mark.parametrize(("name", "area"), [("inverted_pendulum", 560), slow("sign_change", 16)])
def test_autos_areas(name, area):
    design = fmjs.synthesize(case(name), "auto")
    assert design.area(0) >= area and "chose method='cells'" in design.notes[0]


@pytest.mark.parametrize(
    ("name", "options", "cost"),
    [("two_masses", {"steps": 1500, "theta": [0.5, 0.5]}, 60), ("cart_pendulum", {"steps": 3000}, 4e6)],
)
@pytest.mark.slow
def test_autos_costs(name, options, cost):
    runs = fmjs.simulate(fmjs.synthesize(case(name), "auto"), runs=1, **options)
    assert runs.mean_cost <= cost and not runs.left_region.any()


def test_auto_gives_up_on_a_polytope_that_takes_too_long(monkeypatch):
    plant = fmjs.load_plant("angular_positioning")
    assert fmjs.synthesize(plant, "auto").method == "polytope"
    monkeypatch.setattr("fmjs_core.beyond.search.auto.OF_THE_POLYTOPE", 1e-4)
    assert fmjs.synthesize(plant, "auto").method == "dpo"
    with pytest.raises(fmjs.InfeasibleError, match="mean square"):
        fmjs.synthesize(fmjs.load_plant("unstable_modes"), "auto")
