"""Easy plants get a design, impossible ones a true reason, and advice applies."""

import time

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.ellipsoids import synthesis
from fmjs_core.beyond.support import progress
from fmjs_core.lmi import solver

from conftest import CASES, case, seeds, slow


def resampled(plant, factor):
    """Euler's rule at `factor` times the period."""
    return plant.replace(A=np.eye(plant.states) + factor * (plant.A - np.eye(plant.states)), B=factor * plant.B)


@pytest.mark.parametrize("R", [slow(1e-6), slow(0.01), 1e4])
@pytest.mark.parametrize("method", ["dpo", "polytope"])
def test_a_stable_plant_has_its_whole_region_whatever_the_weights(method, R):
    assert fmjs.synthesize(case("slow", R=R), method).area(0) == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_a_failure_on_new_scales_is_the_one_that_is_named(monkeypatch):
    """OP2 fails on this plant's first scales. Whether EMPC's OP3 then succeeds depends on the processor."""

    def fail(*_):
        raise fmjs.SolverError("OP3 (the region): clarabel failed numerically.")

    monkeypatch.setattr(synthesis, "empc_region", fail)
    with pytest.raises(fmjs.SolverError, match="^OP3.*method='dpo'"):
        fmjs.synthesize(case("tora_1ms"), "empc", progress=False)


def test_a_plant_without_a_common_ellipsoid():
    assert fmjs.synthesize(case("two_rules"), "dpo").area(0) > 1
    with pytest.raises((fmjs.InfeasibleError, fmjs.SolverError), match="one ellipsoid per mode.*premises='matched'"):
        fmjs.synthesize(case("two_rules"), "dpo", sectors="given")


@pytest.mark.parametrize("guarantee", ["mean-square", "every-path"])
def test_online_mpc_does_not_settle_for_a_set_that_has_collapsed(guarantee):
    design = fmjs.synthesize(case("two_rules"), "online", guarantee)
    runs = fmjs.simulate(design, [0.5, 0], runs=1, steps=20)
    assert runs.inside.all() and np.abs(runs.x[0, -1]).max() < 0.25
    with pytest.raises((fmjs.InfeasibleError, fmjs.SolverError)):
        fmjs.synthesize(case("two_rules"), "online", guarantee, sectors="given")


def test_a_saved_online_design_whose_problem_has_no_solution_keeps_its_offline_set():
    design = fmjs.load_design(CASES / "collapsed_online.npz")
    x, far = design.boundary(0, 4, terminal=True)[0] / 2, [0.1, 0]
    assert design.contains(x, 0) and design.level(x, 0) == pytest.approx(0.25, rel=1e-3)
    assert not design.contains(far, 0)
    with pytest.raises(fmjs.OutsideRegionError):
        design.controller()(far, 0)
    assert fmjs.simulate(design, [x, far], runs=2, steps=3).left_region.tolist() == [False, True]


def test_narrower_bounds_help_where_the_input_changes_sign():
    design = fmjs.synthesize(case("sign_change"), "dpo")
    assert design.verify().ok and design.area(0) > 10 and design.extent(0)[0] < np.pi / 2
    with pytest.raises(fmjs.InfeasibleError, match="narrower bounds help") as error:
        fmjs.synthesize(case("sign_change"), "dpo", sectors="given")
    assert "ider bounds" not in str(error.value)


@pytest.mark.parametrize("method", ["dpo", "online", "polytope"])
def test_a_lasting_mode_without_input_is_refused_before_any_design(monkeypatch, method):
    monkeypatch.setattr("fmjs_core.beyond.search.one_model.attempt", None)
    with pytest.raises(fmjs.InfeasibleError, match=r"Mode 2 .* no input reaches, grows by 1.1177.*mean-square"):
        fmjs.synthesize(case("packet_loss"), method, "every-path")
    monkeypatch.undo()
    assert method != "dpo" or fmjs.synthesize(case("packet_loss", x0=None), "dpo").verify().ok  # the advice is true


@pytest.mark.parametrize("horizon", [5, 8])
def test_empc_on_a_stable_scalar_plant(horizon):
    assert fmjs.synthesize(case("solar_bounded"), "empc", horizon=horizon).contains(10, 0)


@pytest.mark.parametrize(
    ("name", "factor", "method"),
    [
        slow("tora_1ms", 1, "dpo"),
        slow("tora_1ms", 0.1, "dpo"),
        ("two_masses", 1e-3, "dpo"),
        slow("arm", 1e-3, "polytope"),
    ],
)
def test_short_sampling_periods(arm, name, factor, method):
    plant = resampled(arm.replace(x0=[1, -1]) if name == "arm" else case(name), factor)
    design = fmjs.synthesize(plant, method, sectors="given")
    assert design.verify().ok and design.contains(plant.x0, 0)


@pytest.mark.parametrize("seed", seeds(0, 4))
def test_empc_at_a_short_sampling_period_does_not_depend_on_rounding(seed):
    plant = case("tora_1ms")
    design = fmjs.synthesize(plant.replace(R=plant.R * (1 + seed * 1e-14)), "empc", progress=False)
    assert design.verify().ok and design.holds_start()


def test_a_state_outside_names_the_bound_that_it_breaks():
    design = fmjs.synthesize(case("scenarios", x0=[0, 2.5]), "polytope")
    with pytest.raises(fmjs.OutsideRegionError, match=r"\|x2\| <= 2 \(it is 2.5\)"):
        design.controller()([0, 2.5], 0)
    assert "|x2| <= 2" in design.notes[-1] and "=" not in design.notes[-1].replace("<=", "")


@pytest.mark.parametrize(
    "options", [{}, {"premises": "matched"}, {"guarantee": "every-path", "sectors": "narrow"}, {"cost_limit": 100}]
)
def test_advice_never_names_an_option_in_use(arm, options):
    note = fmjs.synthesize(arm.replace(x0=[3, 30]), "dpo", **options).notes[-1]
    used = {"method": "dpo", "guarantee": "mean-square", "premises": "unmatched"} | options
    assert "may come from" in note and not any(f"{name}={value!r}" in note for name, value in used.items())
    assert ("cost_limit" in note) == ("cost_limit" in options)


def test_long_synthesis_shows_its_stage(monkeypatch, capsys):
    def until_shown(*arguments, real=solver._solve):
        deadline = time.monotonic() + 30
        while "OP2" not in "".join(seen) and time.monotonic() < deadline:
            time.sleep(0.02)
            seen.append(capsys.readouterr().err)
        real(*arguments)

    seen = []
    monkeypatch.setattr(progress, "DELAY", 0.01)
    monkeypatch.setattr(solver, "_solve", until_shown)
    fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo")
    assert "Designing, OP2" in "".join(seen)
