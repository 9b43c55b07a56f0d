"""One design holds any certificate, a law's state is a value, and the saved keys are those of the releases."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.law import CellState
from fmjs_core.beyond.proof.law import of_runs
from fmjs_core.beyond.wrappers.equations.by_mode import InMode

from conftest import SAVED

NAMES = sorted(path.stem for path in SAVED.glob("*.npz"))
REMEMBERING = ["dpo_filter", "polytope", "cells", "euler_apart", "flow_held", "flow_apart_held", "flow_final_cells"]


def saved(name):
    return fmjs.load_design(SAVED / f"{name}.npz")


def keys_of(path):
    with np.load(path) as file:
        return {*file.files, *json.loads(str(file["header"]))} - {"header", "format", "version", "read_as", "callables"}


@pytest.mark.parametrize("name", NAMES)
def test_each_kind_is_the_one_design_and_is_saved_under_the_released_keys(name, tmp_path):
    design = saved(name)
    assert type(design) is fmjs.Design and isinstance(design.certificate, fmjs.Certificate)
    design.save(tmp_path / "again.npz")
    assert keys_of(tmp_path / "again.npz") == keys_of(SAVED / f"{name}.npz")


def test_a_replaced_array_reaches_the_certificate_that_is_held_however_deep():
    cells = saved("cells")
    for name in ("K", "P_region", "inputs"):
        changed = replace(cells, **{name: 2 * getattr(cells, name)})
        assert np.array_equal(changed.certificate.arrays()[name], 2 * getattr(cells, name)) and not changed.verify().ok
    assert changed.certificate.inner is cells.certificate.inner and cells.verify().ok
    assert pytest.approx(2 * cells.K) == replace(cells, K=2 * cells.K).certificate.inner.K
    with pytest.raises(TypeError, match="P_regoin"):
        replace(cells, P_regoin=cells.P_region)
    with pytest.raises(AttributeError, match="facets"):
        _ = cells.facets


@pytest.mark.parametrize("name", REMEMBERING)
def test_a_step_leaves_its_state_alone_and_packing_loses_nothing(name):
    design, rng = saved(name), np.random.default_rng(0)
    plant, law = design.plant, design.certificate.filter()
    x = np.transpose(plant.target[0] + 0.98 * (design.boundary(0, 8) - plant.target[0]))
    mode, state, wanted = np.zeros(8, int), law.start(8), np.tile(plant.u_max[:, None], 8)
    for _ in range(25):
        before, step = deepcopy(state), law.guard(x, mode % plant.readings, None, state, wanted)
        np.testing.assert_equal(state, before)
        np.testing.assert_equal(law.unpacked(law.packed(step.memory)), step.memory)
        last = law.guard(x[:, -1:], mode[-1:] % plant.readings, None, of_runs(state, [7]), wanted[:, -1:])
        np.testing.assert_equal(last.memory, of_runs(step.memory, [7]))
        assert step.inside.all()
        x = np.transpose([plant.step(*run) for run in zip(x.T, step.u.T, mode)])
        mode, state = np.array([rng.choice(plant.modes, p=plant.P[i]) for i in mode]), step.memory
    assert isinstance(state, InMode) == ("apart" in name)
    assert isinstance(getattr(state, "inner", None) if "apart" in name else state, CellState) == (
        design.method == "cells"
    )


@pytest.mark.parametrize("method", ["dpo", "empc", "polytope", "cells"])
def test_the_volume_is_the_share_of_a_box_that_the_region_holds(method):
    plant = fmjs.Plant([[1, 0.3, 0], [0, 1, 0.3], [0, 0, 0.7]], [0, 0, 0.3], u_max=1, x_max=[1, 2, 1])
    design = fmjs.synthesize(plant, method, **{"resolution": 30_000} if method == "cells" else {})
    points = np.random.default_rng(0).uniform(-1, 1, (3, 100_000)) * [[1], [2], [1]]
    for terminal, levels in (
        (False, design.certificate.region(0).levels),
        (True, design.certificate.terminal_set(0).levels),
    ):
        assert design.volume(0, terminal) == pytest.approx(16 * np.mean(levels(points) <= 1), rel=0.06)
