"""Plans: what they hold, what a controller does on one, and that nothing of the optimiser is trusted."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import fmjs_core as fmjs
from fmjs_core.beyond.wrappers.plans.optimiser import Optimiser, Path
from fmjs_core.beyond.wrappers.plans.proof import checks

from conftest import program, seeds, slow
from exported import STRICT, octave
from many_states import RATES, design_of, faults_on_a_plan, flown, random_starts, random_trial, trial_of
from stress import in_c, in_python

NO_WAY = [2.3, 2.9, 0, 0]  # the cart cannot stop within its track


def planned(name):
    return fmjs.Design(design_of(name).certificate.changed(on_demand=True, plans=(), method="planned"))


@pytest.mark.parametrize("name", [name if name in ("cart_pole", "quadrotor") else slow(name) for name in RATES])
def test_auto_holds_the_start_and_hostile_runs_keep_to_its_plan(name):
    design = design_of(name)
    (plan,) = design.plans
    assert design.holds_start() and (plan.within > 0).all() and "is held by a plan" in design.notes[0]
    assert faults_on_a_plan(trial_of(design, RATES[name]), in_python(design), plan, np.random.default_rng(0), 6) == []
    assert not any("hold x0" in note for note in design.verify().notes)


def test_those_runs_find_a_plant_that_differs():
    design = design_of("quadrotor")
    windy = trial_of(design, lambda x, u, mode, w: RATES["quadrotor"](x, 0.7 * u, mode, w))
    found = faults_on_a_plan(windy, in_python(design), design.plans[0], np.random.default_rng(0))
    assert len(found) == 3 and "has left the tube" in found[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"), [("cart_pole", 0.4), ("quadrotor", 0.4), ("two_link", 0.9), ("drone", 0.65)]
)
def test_the_share_of_the_box_that_is_planned_and_that_those_plans_hold(name, share):
    design, rng = planned(name), np.random.default_rng(0)
    assert design.estimated_volume(0).share >= share
    needing = [x for x in random_starts(design.plant, 40) if design.level(x, 0) > 1 and design.contains(x, 0)]
    for x in needing:
        assert (
            faults_on_a_plan(trial_of(design, RATES[name]), in_python(design), design.certificate.plan_for(x), rng)
            == []
        )


@pytest.mark.parametrize("seed", seeds(1, 100))
def test_no_plan_fails_on_a_random_plant(seed):
    trial, rng, plans = random_trial(seed), np.random.default_rng(seed), 0
    design, plant = trial.design, trial.design.plant
    for x in (x for x in random_starts(plant, 40, seed) if design.level(x, 0) > 1 and plans < 2):
        try:
            kept = design.with_plan(x, 0, within=2e-3 * plans * plant.own_bounds())
        except fmjs.NoPlanError:
            continue
        plans += 1
        assert kept.verify().ok and faults_on_a_plan(trial, in_python(kept), kept.plans[0], rng) == []
    assert plans == 2


@pytest.mark.parametrize("name", ["cart_pole", "quadrotor"])
@pytest.mark.parametrize(
    ("array", "factor"),
    [
        ("path", 1.05),
        ("inputs", 1.1),
        ("gains", 0.5),
        ("gains", 1.5),
        ("tube", 0.8),
        ("tube", 2),
        ("within", 2),
        ("input_tube", 0.8),
        ("gains", np.nan),
    ],
)
def test_an_altered_plan_fails(name, array, factor):
    design = design_of(name)
    altered = replace(design.plans[0], **{array: factor * getattr(design.plans[0], array)})
    assert not replace(design, plans=(altered,)).verify().ok


def test_a_plan_that_stops_short_or_is_for_tighter_bounds_fails():
    design = design_of("quadrotor")
    plan, bounds = design.plans[0], design.plant.fields()["bounds"]
    short = {name: getattr(plan, name)[:-30] for name in ("path", "tube", "inputs", "input_tube", "gains")}
    failures = replace(design, plans=(replace(plan, **short),)).verify().failures
    assert [each.name for each in failures] == ["the tube ends in the inner region"]
    tighter = design.plant.replace(bounds=[*bounds, "tilt - w <= 2"])
    failed = [check.name for check in checks(design.certificate.inner, tighter, design.plans) if not check.ok]
    assert "the tube keeps the state bounds at the samples" in failed


def test_a_bound_that_is_passed_only_between_two_samples_fails():
    """The mass turns round within the first period."""
    plant = fmjs.from_dynamics(
        ["x' = v", "v' = u"], ["u"], bounds=["abs(x) <= 1.2", "abs(v) <= 3", "abs(u) <= 5.2"], dt=0.4
    )
    design = fmjs.synthesize(plant, "slopes", progress=False).with_plan([0.92, 1], 0)
    x, u = design.plans[0].path[0], design.plans[0].inputs[0, 0, 0]
    highest, at_samples = x[0] - x[1] ** 2 / (2 * u), design.plans[0].path[:, 0].max()
    tighter = plant.replace(bounds=[f"-1.2 <= x <= {(highest + at_samples) / 2}", "abs(v) <= 3", "abs(u) <= 5.2"])
    margins = {check.name: check.ok for check in checks(design.certificate.inner, tighter, design.plans)}
    assert highest > at_samples and [name for name, ok in margins.items() if not ok] == [
        "the tube keeps them between the samples"
    ]


def test_a_path_that_the_optimiser_makes_up_gets_no_plan(monkeypatch):
    def straight(self, start, margin):
        return Path(np.linspace(start, 0 * start, 31), np.zeros((30, 2, 1)))

    monkeypatch.setattr(Optimiser, "path", straight)
    with pytest.raises(fmjs.NoPlanError, match="found a path .* could not be proved") as caught:
        planned("cart_pole").with_plan(NO_WAY, 0)
    assert caught.value.has_a_path


def test_a_start_without_a_path_says_so_and_the_answer_never_changes():
    design, start = planned("cart_pole"), design_of("cart_pole").plant.x0
    with pytest.raises(fmjs.OutsideRegionError, match="found no path"):
        design.controller()(NO_WAY, 0)
    assert not design.contains(NO_WAY, 0) and not design.contains([3, 0, 0, 0], 0) and design.contains(start, 1)
    assert np.array_equal(
        planned("cart_pole").certificate.plan_for(start).gains, design.certificate.plan_for(start).gains
    )
    assert "one start at a time" in design.verify().not_guaranteed and "ignored" in design.verify().not_guaranteed


def test_auto_plans_for_no_other_start():
    design = design_of("quadrotor")
    assert planned("quadrotor").contains(-design.plant.x0, 0) and not design.contains(-design.plant.x0, 0)
    assert design.with_plan(-design.plant.x0, 0).contains(-design.plant.x0, 0)


def test_the_volume_is_an_estimate_with_its_interval():
    estimate = planned("quadrotor").estimated_volume(0, 12)
    assert 100 < estimate.low < estimate.volume < estimate.high < 2713
    assert estimate.volume == pytest.approx(estimate.share * 1.5**2 * 3.14 * 8**2 * 6)


def test_a_run_hands_over_converges_and_costs_less_than_its_bound():
    design = design_of("cart_pole")
    runs = fmjs.simulate(design, steps=600, runs=4)
    assert not runs.left_region.any() and not runs.violations.any() and np.abs(runs.x_final).max() < 0.02
    assert runs.cost.max() < design.start_cost_bound() < np.inf
    pushed = fmjs.simulate(design, steps=10, runs=2, w=[0, 1, 0, 0])
    assert pushed.left_region.all()


@pytest.mark.slow
def test_a_copy_of_a_controller_goes_on_along_the_plan():
    design = design_of("quadrotor")
    control, x = design.controller(), design.plant.x0
    for _ in range(5):
        x = flown(RATES["quadrotor"], x, control(x, 0), 0, design.plant.dt)
    others = copy.deepcopy(control), pickle.loads(pickle.dumps(control))
    with pytest.raises(fmjs.OutsideRegionError, match="left the tube"):
        control(0.9 * x, 0)
    assert all(np.array_equal(each(x, 0), design.plans[0].input(5, x, 0)) for each in others)


def test_a_kept_plan_loads_verifies_and_runs_without_casadi_or_cvxpy(tmp_path):
    design_of("cart_pole").save(tmp_path / "cart.npz")
    code = (
        "import sys; sys.modules.update(casadi=None, cvxpy=None); import fmjs_core as fmjs\n"
        "design = fmjs.load_design('cart.npz')\n"
        "assert design.verify().ok and not fmjs.simulate(design, runs=2).left_region.any()\n"
        "try: design.with_plan(-design.plant.x0, 0)\n"
        "except fmjs.SolverError as error: print(error)"
    )
    assert "pip install casadi" in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)


@pytest.mark.parametrize(
    "damage", [{"plan1.tube": np.ones(3)}, {"plan1.gains": np.array(["a"])}, {"plan3.path": np.ones(3)}]
)
def test_a_damaged_file_is_named(tmp_path, damage):
    design_of("cart_pole").save(path := tmp_path / "cart.npz")
    np.savez(path, **dict(np.load(path)) | damage)
    with pytest.raises(fmjs.PlantError, match="cart.npz"):
        fmjs.load_design(path)


@pytest.mark.parametrize("name", ["cart_pole", "quadrotor"])
def test_the_exports_follow_the_plans_and_fail_outside_their_tubes(name, tmp_path):
    design = design_of(name).with_plan(-design_of(name).plant.x0, 0)
    steps = design.plans[1].periods + 5
    runs = fmjs.simulate(design, -design.plant.x0, steps=steps, runs=1, seed=3)
    x, modes, u = runs.x[0, :-1], runs.mode[0, :-1], runs.u[0]
    start_run = in_c(design, tmp_path)
    subprocess.run([program("cc", "gcc"), *STRICT, "-c", "fmjs.c", "fmjs_example.c"], cwd=tmp_path, check=True)
    control, strayed = start_run(), start_run()
    np.testing.assert_allclose([control(*pair, None) for pair in zip(x, modes.tolist())], u, atol=1e-6)
    strayed(x[0], 0, None)
    with pytest.raises(fmjs.OutsideRegionError):
        strayed(x[1] + 0.01, 0, None)

    fmjs.export_matlab(design, tmp_path, "arm")
    script = f"m = []; for k = 1:{steps}, [u(:, k), s(k), m] = arm_control(x(k, :), modes(k), [], m); end; "
    script += "[~, ~, m] = arm_control(x(1, :), 1, [], []); [~, strayed] = arm_control(x(2, :) + 0.01, 1, [], m)"
    found = octave(tmp_path, script, x=x, modes=modes + 1.0)
    np.testing.assert_allclose(found["u"].T, u, atol=1e-6)
    assert not found["s"].any() and found["strayed"] == 1


def test_a_block_diagram_follows_a_kept_plan():
    design = design_of("cart_pole")
    runs, system = fmjs.simulate(design, steps=30, runs=1), fmjs.to_iosystem(design)
    state = np.zeros(system.nstates)
    for x, mode, u in zip(runs.x[0], runs.mode[0], runs.u[0]):
        assert system.output(0, state, [*x, mode]) == pytest.approx(u)
        state = system.dynamics(0, state, [*x, mode])


@pytest.mark.parametrize("method", ["polytope", slow("cells")])
def test_a_plan_leads_into_any_filters_region(method):
    plant = fmjs.from_dynamics(
        ["a' = b", "b' = 5*sin(a) + u"], ["u"], bounds=["abs(a) <= 5", "abs(b) <= 8", "abs(u) <= 3"], dt=0.05
    )
    design = fmjs.synthesize(plant, method, resolution=600 if method == "cells" else None, progress=False)
    kept = design.with_plan([np.pi, 0], 0, [0.01, 0.01])
    runs = fmjs.simulate(kept, [np.pi + 0.009, -0.009], steps=kept.plans[0].periods + 150, runs=1)
    assert not design.contains([np.pi, 0], 0) and kept.verify().ok and not runs.left_region.any()
    assert np.abs(runs.x_final).max() < 0.05


def test_what_cannot_have_a_plan_says_why(dpo):
    design = design_of("cart_pole")
    with pytest.raises(fmjs.PlantError, match="given by its equations"):
        dpo.with_plan([1, 1], 0)
    with pytest.raises(fmjs.NoPlanError, match="breaks the state bound"):
        design.with_plan([3, 0, 0, 0], 0)
    with pytest.raises(fmjs.PlantError, match="within cannot be negative"):
        design.with_plan(design.plant.x0, 0, [-1, 0, 0, 0])


def test_the_plots_show_the_plan():
    design = design_of("quadrotor")
    labels = fmjs.plot_regions(design, ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert {"Slopes region", "tube of the plan", "plan"} <= set(labels)
    runs = fmjs.simulate(design, runs=1, steps=3)
    rows = fmjs.figures.plan_figure(design, runs, [0]).data.rows[:4]
    assert all(low <= x <= high for (*_, low, high), x in zip(rows, runs.x[0, :, 0]))
    assert fmjs.figures.animate_plan(design, runs, lambda ax, x: ax.plot(*x[:2], "o")).gif.startswith(b"GIF")
