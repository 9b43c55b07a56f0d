"""Plants on which the region of `auto` could collapse, and what the user is told if it does."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells import sizing
from fmjs_core.beyond.methods.cells.estimate import estimated_share
from fmjs_core.beyond.models.validated_flow import enclose
from fmjs_core.beyond.search.appraisal import appraised
from fmjs_core.beyond.search.kinds import with_first_ranges

from conftest import CASES, slow
from equation_plants import design, plant


@pytest.mark.parametrize(
    ("name", "area"),
    [
        ("cruise_masses", 19.8),
        slow("levitation", 0.0068),
        slow("van_der_pol", 300),
        slow("oscillating_masses", 0.85 * 6**4),
    ],
)
def test_the_area_is_near_the_limit(name, area):
    found = fmjs.synthesize(fmjs.load_plant(CASES / f"{name}.toml"), "auto")
    assert found.volume(0) >= area and found.verify().ok and "small" not in " ".join(found.notes)


def test_the_cells_go_on_to_narrower_envelopes_for_their_inner_design():
    """Chen and Allgöwer's bilinear plant. On the two widest envelopes, no ellipsoid contracts."""
    equations = ["x' = y + u*(0.5 + 0.5*x)", "y' = x + u*(0.5 - 2*y)"]
    bilinear = fmjs.from_dynamics(equations, ["u"], bounds=["abs(x) <= 1", "abs(y) <= 1", "abs(u) <= 2"], dt=0.1)
    found = fmjs.synthesize(bilinear, "auto", resolution=40_000)
    assert found.method == "cells" and found.area(0) > 2.4


@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("curved", [False, True])
def test_the_enclosure_holds_a_path_whose_input_each_mode_clips(periods, curved):
    tank, chance = plant("two outlets"), np.random.default_rng(periods)
    (flow,), holding, outlets = tank.flows(), tank.holding_input[:, 0], [0.1, 0.9]
    centres, radii = chance.uniform([-1, -1.8], [3, 1.8], (60, 2)).T, np.array([[0.02], [0.3]])
    clipped, plain = (enclose(flow, centres, radii, 32, periods, saturated, curved).end for saturated in (True, False))
    misses = {"clipped": 0, "plain": 0}
    for box in range(60):
        d, turns = radii[:, 0] * chance.choice([-1, -0.3, 0.4, 1], 2), chance.integers(2, size=periods)
        level, asked = centres[:, box] + d + [4, 0]
        for mode in turns:
            valve = np.clip(holding[mode] + asked, 0, 2)
            rate = solve_ivp(
                lambda _, x, u, c: u - c * np.sqrt(x), (0, 0.25), [level], args=(valve, outlets[mode]), rtol=1e-11
            )
            level = rate.y[0, -1]
        at = (..., turns[0] * (periods == 1), box)
        for name, (centre, slope, radius) in {"clipped": clipped, "plain": plain}.items():
            misses[name] += not abs(level - 4 - centre[at] - slope[at] @ d) <= radius[at] + 1e-9
    assert misses["clipped"] == 0 < misses["plain"]


def test_each_mode_uses_its_whole_input_and_no_more(tmp_path):
    design("two outlets, each with its whole input").save(tmp_path / "design.npz")
    found = fmjs.load_design(tmp_path / "design.npz")
    assert found.verify().ok and found.area(0) > 7.9
    starts = np.linspace(*found.certificate.region(0).interval(), 40)[:, None]
    for wanted in (-1e9, 1e9):
        runs = fmjs.simulate(found, starts, steps=80, wanted=lambda x, _, u=wanted: np.full(len(x), u), converge=False)
        assert not runs.left_region.any() and not runs.state_violations.any()
        assert all((runs.u[runs.mode[:, :-1] == mode] == 2 * (wanted > 0)).any() for mode in (0, 1))
        assert 0 <= runs.u.min() <= runs.u.max() <= 2
    assert np.abs(fmjs.simulate(found, starts, steps=1500).x_final - 4).max() < 1e-3


@pytest.mark.slow
def test_a_free_angle_gets_a_range_and_a_note(tmp_path):
    pendulum = fmjs.load_plant(CASES / "free_angle.toml")
    fmjs.synthesize(pendulum, "auto", resolution=20_000).save(tmp_path / "design.npz")
    found = fmjs.load_design(tmp_path / "design.npz")
    assert found.verify().ok and found.holds_start() and "these bounds are added: " in found.notes[-1]
    assert not fmjs.simulate(found, plant=pendulum, runs=1, steps=200).left_region.any()
    assert fmjs.synthesize(pendulum, "dpo", cap=0.5, hold_x0=False).plant.x_max.tolist() == [0.5]
    with pytest.warns(fmjs.FmjsWarning, match="bounds are added"):
        assert fmjs.Explorer(pendulum, runs=2, steps=2).design.verify().ok


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_range_stops_where_the_equations_do_in_any_units(unit):
    tank = fmjs.from_dynamics(
        [f"h' = {unit}*(u - sqrt(h/{unit}))"], ["u"], bounds=["0 <= u <= 3"], target={"h": unit}, dt=0.1
    )
    bounded = fmjs.synthesize(tank, "dpo").plant
    assert bounded.x_min[0] == pytest.approx(0.02 * unit) and 3 * unit <= bounded.x_max[0] < 20 * unit


def test_the_quick_estimate_is_near_a_limit_that_is_known():
    """x+ = 1.1 x + u can be held where 0.1 |x| < 1. A pushed mass can stop within 5/6 of this box."""
    assert estimated_share(fmjs.Plant(1.1, 1, u_max=1, x_max=20), np.array([[-20], [20]])) == pytest.approx(
        0.5, abs=0.05
    )
    mass = fmjs.from_dynamics(["x'' = u"], ["u"], bounds=["abs(x) <= 1", "abs(x') <= 1", "abs(u) <= 0.5"], dt=0.01)
    assert estimated_share(mass, np.array([[-1, -1], [1, 1]])) == pytest.approx(5 / 6, abs=0.12)


def test_the_quick_estimate_takes_a_plant_whose_states_have_no_bounds():
    assert estimated_share(fmjs.Plant(1.1, 1, u_max=1), np.array([[-20], [20]])) == pytest.approx(0.5, abs=0.05)


def test_the_first_note_has_the_share_and_the_start_and_a_small_region_is_called_so():
    equations, bounds = ["x' = 4*sin(x) + u"], ["abs(x) <= 8", "abs(u) <= 5"]
    whole = fmjs.synthesize(fmjs.from_dynamics(equations, ["u"], bounds=bounds, dt=0.1, x0=[7]), "auto")
    assert whole.notes[0].startswith("The region is 100% of the box of the bounds. The start [7] is in the region.")
    assert "small" not in " ".join(whole.notes)
    small = fmjs.Design(appraised(fmjs.synthesize(whole.plant, guarantee="every-path", cost_limit=1).certificate))
    assert small.area(0) < 16 / 3 and "The start [7] is outside" in small.notes[0]
    assert "could hold 100% of the box. The likeliest cause is that it is convex" in small.notes[1]


@pytest.mark.parametrize("w_max", [None, 0.02])
def test_many_modes_share_a_room_and_lose_little_by_it(w_max, monkeypatch):
    A = [[[1, 0.2], [a, 1]] for a in np.linspace(0.05, 0.2, 8)]
    many = fmjs.Plant(A, [[[0], [0.2]]] * 8, P=np.full((8, 8), 1 / 8), u_max=1, x_max=1, w_max=w_max and [w_max] * 2)
    shared = fmjs.synthesize(many, guarantee="every-path")
    monkeypatch.setattr("fmjs_core.beyond.lmi.decrease.EveryPath.shares_rooms", False)
    monkeypatch.setattr("fmjs_core.lmi.solver.MAX_COMPILED", 0)
    assert shared.verify().ok and shared.area(0) > 0.95 * fmjs.synthesize(many, guarantee="every-path").area(0)


def test_wider_bounds_do_not_give_a_smaller_region():
    """On the widest grid, the inner region is less than a cell."""

    def area(bound):
        bounds = [f"abs(a) <= {bound}", f"abs(b) <= {bound}", "abs(u) <= 0.4"]
        henon = fmjs.from_dynamics(
            ["a+ = 1 - 1.4*a^2 + b + u", "b+ = 0.3*a"], ["u"], bounds=bounds, target={"u": 0, "a": 0.63}
        )
        return fmjs.synthesize(henon, "cells", resolution=40_000).area(0)

    assert area(60) >= area(1.5) > 4


def test_cells_far_below_the_estimate_get_a_finer_grid(monkeypatch):
    """The car must rock to and fro, and on the first grid a step gains less than a cell."""
    monkeypatch.setitem(sizing.MOST_PER_MODE, 2, 2**13)
    equations, bounds = ["v+ = v + 0.003*u - 0.01*cos(3*p)", "p+ = p + v"], ["abs(v) <= 0.14", "-1.2 <= p <= 0.9"]
    car = fmjs.from_dynamics(equations, ["u"], bounds=[*bounds, "abs(u) <= 1"], target={"p": 0.5236})
    first, found = fmjs.synthesize(car, "cells", resolution=2**13), fmjs.synthesize(car, "cells")
    assert found.verify().ok and found.parts[0].ranks.size > 2**14 and found.area(0) > 1.5 * first.area(0)


def test_a_range_follows_from_what_the_input_can_do_and_not_from_the_period():
    """Rössler's attractor, whose quick third state says little about the other two."""
    equations = ["x' = -y - z", "y' = x + 0.1*y + u", "z' = z*(x - 6) + 0.1"]
    free = fmjs.from_dynamics(equations, ["u"], bounds=["abs(u) <= 4"], target={"x": 0}, dt=0.1)
    with pytest.warns(fmjs.FmjsWarning, match="bounds are added"):
        assert 2 < with_first_ranges(free).x_max[0] < 20
