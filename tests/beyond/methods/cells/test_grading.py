"""Cells that widen away from the target."""

from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.grading import cells_across, graded
from fmjs_core.beyond.methods.cells.grid import TICKS, Grid

import stress
import true_plants
from conftest import shared, slow, widening_arm
from exported import octave

BOUNDS = ["-30 <= x <= 20", "abs(v) <= 20", "abs(u) <= 3"]


@shared
def on_a_flow(dt):
    """A spring that softens. Its curved term keeps the inner region small."""
    chain = {"parameters": {"g": [1, 0.8]}, "P": [[0.9, 0.1], [0.2, 0.8]]}
    spring = fmjs.from_dynamics(["x' = v", "v' = 2*sin(x) - 0.5*v + g*u"], ["u"], bounds=BOUNDS, dt=dt, **chain)
    return fmjs.synthesize(spring, "cells", resolution=30_000)


def spring_rates(x, u, mode, w=None):
    return np.array([x[1], 2 * np.sin(x[0]) - 0.5 * x[1] + [1, 0.8][mode] * u[0]])


@pytest.mark.parametrize("seed", range(20))
def test_each_place_is_in_the_cell_that_a_plain_search_finds(seed):
    rng = np.random.default_rng(seed)
    shape, core = tuple(rng.integers(4, 90, 3).tolist()), 10 ** rng.uniform(-6, 6, 3)
    grid = graded(Grid.reaching(core * 10 ** rng.uniform(0, 5, (2, 3)), shape), core, np.array(shape) / 4)
    assert grid.is_well_formed() and grid.volumes().sum() == pytest.approx(np.prod(shape))
    edges = grid.ticks() / TICKS
    places = np.hstack([edges, np.nextafter(edges, -np.inf), rng.uniform(-3, 95, (3, 200))])
    expected = [np.searchsorted(ends, own, "right") for ends, own in zip(grid.edge_lists(), places)]
    np.testing.assert_array_equal(grid.index(places), expected)
    assert not grid.index(np.full((3, 1), np.nan)).any()


def test_only_a_state_along_which_the_inner_region_is_thin_is_graded():
    grid, core = Grid.reaching(np.array([[40.0, 2], [10, 2]]), (100, 100)), np.ones(2)
    found = graded(grid, core, np.full(2, 20))
    np.testing.assert_allclose(cells_across(found, core), [20, 50], rtol=0.1)
    assert np.ptp(np.diff(found.edges_along(1))) == 0 and graded(grid, 10 * core, np.full(2, 20)).edges is None


def test_they_hold_far_more_than_as_many_equal_cells():
    cells = on_a_flow(0.02).parts[0].certificate.shrunk(0.3)
    widening = graded(cells.grid, cells.inner.extent, np.full(2, 24))
    assert cells.grown(widening).size() > cells.grown(replace(cells.grid, edges=None)).size() + 1


@pytest.mark.parametrize("dt", [0.3, 0.02])
def test_hostile_runs_keep_the_bounds_and_the_area_is_that_of_the_states_inside(dt, tmp_path):
    on_a_flow(dt).save(tmp_path / "design.npz")
    design, rng = fmjs.load_design(tmp_path / "design.npz"), np.random.default_rng(0)
    assert design.verify().ok and design.parts[0].edges is not None
    inside = design.certificate.region(0).levels(rng.uniform([-30, -20], [20, 20], (100_000, 2)).T) <= 1
    assert design.area(0) == pytest.approx(2000 * inside.mean(), rel=0.02)
    for k, x in enumerate(design.boundary(0, 8)):
        control, mode = design.controller(converge=bool(k % 2)), 0
        for wanted in np.repeat(rng.choice([-9.0, 9.0], 4), 15):
            path = true_plants.path(spring_rates, x, control(x, mode, wanted=[wanted]), mode, dt)
            assert (np.abs(path - [[-5], [0]]) <= [[25], [20]]).all()
            x, mode = path[:, -1], rng.integers(2)


@pytest.mark.parametrize("dt", [slow(0.3), 0.02])
def test_the_exports_agree_with_python(dt, tmp_path):
    design, modes = on_a_flow(dt), np.arange(40) // 3 % 2
    control, in_c = design.controller(), stress.in_c(design, tmp_path)()
    x, expected = [max(design.boundary(0, 90), key=lambda x: 3 * x[0] + x[1])], []  # heading for a bound
    for mode in modes.tolist():
        expected.append(control(x[-1], mode, wanted=[3.0]))
        assert in_c(x[-1], mode, [3.0]) == pytest.approx(expected[-1], abs=1e-6)
        x.append(design.plant.step(x[-1], expected[-1], mode))
    fmjs.export_matlab(design, tmp_path, "arm")
    script = "memory = []; for k = 1:40, [u(k, 1), ~, memory] = arm_control(x(k, :), modes(k), 3, memory); end"
    np.testing.assert_allclose(octave(tmp_path, script, x=x, modes=modes + 1.0)["u"], expected, atol=1e-6)
    assert np.min(expected) < 3


def test_the_ranks_fail_on_other_edges_and_edges_that_fall_are_refused(tmp_path):
    design = widening_arm()
    assert design.verify().ok
    assert not replace(design, edges=replace(design.certificate.grid, edges=None).ticks()).verify().ok
    design.save(tmp_path / "design.npz")
    saved = dict(np.load(tmp_path / "design.npz"))
    for edges in (saved["edges"][:, ::-1], saved["edges"] + 0.5, saved["edges"][:, :-1], 2 * saved["edges"]):
        np.savez(tmp_path / "other.npz", **saved | {"edges": edges})
        with pytest.raises(fmjs.PlantError, match="edges"):
            fmjs.load_design(tmp_path / "other.npz")
