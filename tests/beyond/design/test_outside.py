"""Outside its region, and on a rig that differs from its model, a controller does its best."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.proof.certificate import Use

import rigs
from conftest import SAVED, TESTS, slow
from exported import made, octave

IN = {"python": lambda design, folder, **options: rigs.in_python(design, **options), "c": rigs.in_c}
FORMAT4 = ("slopes", "plan", "flow_cells")


@cache
def saved(name):
    if name.startswith("two inputs"):
        return made(name, filters=True)
    return fmjs.load_design((TESTS / "saved/format4" if name in FORMAT4 else SAVED) / f"{name}.npz")


@pytest.mark.parametrize("language", IN)
def test_the_pole_swings_up_on_its_rig(language, tmp_path):
    design = rigs.default_design("short_track")
    control, x, statuses = IN[language](design, tmp_path)(), design.plant.x0, []
    for _ in range(600):
        u, status = control(x, 0, None)
        x, statuses = rigs.period(rigs.short_track, x, u, 0.02), [*statuses, status]
        assert not design.plant.breaks_bounds(x) and abs(u) <= 20
    assert np.abs(x).max() < 1e-3 and "outside" in statuses and statuses[0] == statuses[-1] == "ok"


def test_a_strict_controller_that_has_left_its_tube_raises_with_the_same_inputs():
    design = rigs.default_design("short_track")
    strict, loose, x, raised = design.controller(), design.controller(strict=False), design.plant.x0, []
    for _ in range(120):
        try:
            u = strict(x, 0)
        except fmjs.OutsideRegionError as error:
            u, raised = error.input, [*raised, str(error)]
        assert u == loose(x, 0) and strict.status == loose.status
        x = rigs.period(rigs.short_track, x, u, 0.02)
    assert "left the tube" in raised[0] and "strict=False" in raised[0]


def test_a_run_that_sticks_at_its_start_follows_its_plan_on_and_one_that_leaps_back_begins_anew():
    design = rigs.default_design("short_track")
    (plan,), stuck, used = design.plans, design.controller(strict=False), design.controller()
    inputs = [stuck(design.plant.x0, 0) for _ in range(30)]
    assert stuck.status == "outside" and inputs[-1] == np.clip(plan.input(29, design.plant.x0, 0), -20, 20)
    for x in plan.path[:30]:
        used(x, 0)
    assert used(design.plant.x0, 0) == inputs[0]


@pytest.mark.parametrize("language", IN)
@pytest.mark.parametrize("converge", [False, True])
def test_the_motor_pendulum_stays_near_its_bound_under_any_policy(language, converge, tmp_path):
    start_run, left = IN[language](rigs.default_design("motor_pendulum"), tmp_path, converge=converge), 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        policy = rigs.at_random(rng) if seed % 2 else rigs.pid(rng.choice([-1, 1]) * rng.uniform(1.1, 1.3))
        angles, statuses = rigs.with_an_encoder(start_run(), policy, 300)
        assert np.abs(angles).max() < 1.1
        left += "outside" in statuses
    assert left or converge


@pytest.mark.parametrize("language", IN)
def test_restarts_do_not_put_off_convergence(language, tmp_path):
    control = IN[language](rigs.default_design("motor_pendulum"), tmp_path)()
    angles, _ = rigs.with_an_encoder(control, rigs.pid(0.8), 1500)
    assert angles.max() > 0.4 and np.abs(angles[-500:]).max() < 0.06 and control.restarts() > 100


def test_nor_do_they_under_a_lazy_built_in_input():
    design = fmjs.synthesize(fmjs.Plant([1.0, 1.5], 1, u_max=1, x_max=1), "polytope")
    control, x = replace(design, K=0 * design.K + 0.02).controller(strict=False), np.array([0.9])
    for _ in range(400):
        x = 0.99 * x + control(x, 0)
    assert abs(x) < 0.05 and control.restarts > 10


def test_a_good_controller_of_ones_own_is_heeded_down_to_the_noise():
    design, rng = fmjs.synthesize(fmjs.Plant(1.0, 1, u_max=1, x_max=1), "polytope"), np.random.default_rng(0)
    control, x, passed = design.controller(), np.array([0.9]), []
    for _ in range(1000):
        seen = x + 0.01 * rng.uniform(-1, 1)
        x = x + (u := control(seen, 0, wanted=-0.3 * seen))
        passed.append(u == -0.3 * seen or abs(seen) < 0.02)
    assert all(passed) and control.restarts > 500


@pytest.mark.parametrize("name", ["dpo_filter", "polytope", "cells", "flow_held", "euler_apart", "slopes", "online"])
def test_outside_no_wanted_input_is_heeded_and_the_error_has_the_best_one(name):
    design = saved(name)
    plant, rim = design.plant, design.boundary(0, 5, terminal=design.certificate.solves_online)
    for x in [plant.origin + far * (each - plant.origin) for each in rim for far in (30, 1e25)]:
        loose = design.controller(strict=False)
        inputs = [loose(x, 0, wanted=wanted) for wanted in (plant.u_min, plant.u_max)]
        assert loose.status == "outside" and inputs[0] == inputs[1] and plant.u_min <= inputs[0] <= plant.u_max
        with pytest.raises(fmjs.OutsideRegionError) as caught:
            design.controller()(x, 0, wanted=plant.u_max)
        assert caught.value.input == inputs[0]
    assert np.isfinite(loose(np.full(plant.states, 1e300), 0)).all()
    loose(plant.target[0], 0)
    assert loose.status == "ok"


KINDS = ["dpo", "dpo_filter", "polytope", "cells", "flow_held", "euler_apart", "slopes", "plan", "two inputs, dpo"]
KINDS += [slow(name) for name in ("flow_apart_held", "flow_final_cells", "polytope_disturbed", "two inputs, cells")]


@pytest.mark.parametrize("name", KINDS)
def test_all_five_forms_of_a_controller_agree_on_a_run_that_is_knocked_about(name, tmp_path):
    """It strays at most steps, leaves the region, and jumps."""
    design, steps, rng = saved(name), 90, np.random.default_rng(1)
    plant, filters = design.plant, design.certificate.law().filters
    rim = design.boundary(0, 7) - plant.target[0]
    x0 = plant.x0 if name == "plan" else plant.target[0] + 0.97 * rim[1]
    knocks = np.abs(rim).max(axis=0) * rng.normal(size=(steps, plant.states)) * rng.choice([0, 0.004, 0.03], (steps, 1))
    knocks[[3, 50]] = 0.2 * rim[1], 1.4 * rim[4]
    modes, size = rng.integers(plant.readings, size=steps + 1), design.certificate.reach(np.eye(plant.states))
    modes[0], span = 0, np.where(np.isfinite(plant.u_max - plant.u_min), plant.u_max - plant.u_min, 1)
    for wanted in (None, np.minimum(plant.u_max, 1e3))[: 1 + filters]:
        control, x, rows = rigs.in_python(design)(), x0, []
        for k in range(steps):
            rows.append((x, *control(x, modes[k], wanted)))
            x = plant.step(x, rows[-1][1], modes[k]) + knocks[k]
            x = np.clip(np.where(np.isfinite(x), x, x0), plant.origin - 2 * size, plant.origin + 2 * size)
        states, inputs, statuses = map(np.array, zip(*rows))
        assert {"ok", "outside"} == set(statuses) and (control.restarts() > 1 or not filters or name == "plan")

        def agrees(found):
            np.testing.assert_allclose(np.array(found) / span, inputs / span, 1e-5, 1e-5)  # noqa: B023

        law = design.certificate.running(Use(watched=True))
        memory, batch = law.start(1), []
        for x, mode in zip(states, modes):
            given = x[:, None], mode[None], None, memory
            step = law.step(*given) if wanted is None else law.guard(*given, wanted[:, None])
            memory, batch = step.memory, [*batch, step.u[:, 0]]
        agrees(batch)
        if wanted is None:
            system = fmjs.to_iosystem(design)
            state, block = np.zeros(system.nstates), []
            for x, mode in zip(states, modes):
                block.append(system.output(0, state, [*x, mode]))
                state = system.dynamics(0, state, [*x, mode]) if filters else state
            agrees(block)
        if filters:
            in_c = rigs.in_c(design, tmp_path)()
            found = [in_c(x, mode, wanted) for x, mode in zip(states, modes)]
            agrees([u for u, _ in found])
            assert [status for _, status in found] == statuses.tolist() and in_c.restarts() == control.restarts()
        fmjs.export_matlab(design, tmp_path, "arm")
        script = f"m = []; for k = 1:{steps}, [u(k, :), s(k), m] = arm_control(x(k, :), modes(k), wanted, m); end"
        done = octave(tmp_path, script, x=states, modes=modes + 1.0, wanted=[] if wanted is None else wanted)
        agrees(done["u"])
        assert (done["s"][0] == (statuses == "outside")).all()


def test_simulate_on_a_rig_gives_the_inputs_of_a_controller():
    design = rigs.default_design("short_track")
    runs = fmjs.simulate(design, steps=150, runs=1, plant=design.plant.replace(parameters={"M": 1.03, "m": 0.206}))
    control = rigs.in_python(design)()
    inputs, statuses = zip(*(control(x, 0, None) for x in runs.x[0, :-1]))
    np.testing.assert_allclose(inputs, runs.u[0], atol=1e-9)
    assert (np.array(statuses) == "ok").tolist() == runs.inside[0].tolist() and not runs.violations.any()


def pendulum(x, u):
    return np.array([x[1], (u[0] + 0.73575 * np.sin(x[0]) - 0.1 * x[1]) / 0.0375])


FAULTS = {"lost": (np.nan, 1), "wild": (1e6, 1), "burst": (1e6, 3), "slight": (0.1, 1)}


@pytest.mark.parametrize("fault", ["lost", slow("wild"), slow("burst"), "slight", "pushed"])
def test_an_observer_predicts_through_a_sample_that_it_rejects_and_claims_no_false_bound(fault, tmp_path):
    design, first = fmjs.load_design(TESTS / "saved/format4/observer.npz"), [0.5, 0.2]
    (added, samples), runs = FAULTS.get(fault, (0, 0)), []
    for language in IN:
        control, x, rows = IN[language](design, tmp_path, estimate=first)(), np.array([0.5, 0.3]), []
        for k in range(600):
            u, status = control(x[:1] + (added if 20 <= k < 20 + samples else 0), 0, [1.0] if k > 20 else None)
            estimate, error = control.estimate()
            assert (np.abs(x - estimate) <= error).all() or (fault == "pushed" and status == "ok")  # not yet seen
            assert abs(x[0] - estimate[0]) < 0.1 and np.isfinite(error).all() == (status == "ok")
            rows.append([*u, *estimate, status == "ok"])
            x = rigs.period(pendulum, x, u + (0.11 if fault == "pushed" and k < 60 else 0), 0.01)
        assert rows[0][-1] and status == "unexplained" and np.abs(x).max() < 0.01
        runs.append(rows)
    np.testing.assert_allclose(*runs, atol=1e-5)


@pytest.mark.parametrize("y", [np.nan, 0.9])
def test_a_strict_observer_raises_with_its_input_and_goes_on(y):
    design = fmjs.load_design(TESTS / "saved/format4/observer.npz")
    strict, loose = (design.controller(estimate=[0.2, 0], strict=strict) for strict in (True, False))
    assert strict([0.2], 0) == loose([0.2], 0)
    with pytest.raises(fmjs.OutsideRegionError, match="finite|cannot explain") as caught:
        strict([y], 0)
    assert caught.value.input == loose([y], 0) and (strict.estimate == loose.estimate).all()
    assert strict.status == "unexplained" and strict.estimate[1] != 0 and np.isinf(strict.error).all()


def test_after_a_call_that_fails_an_observer_cannot_know_whether_a_period_has_passed():
    control = fmjs.load_design(TESTS / "saved/format4/observer.npz").controller(estimate=[0.2, 0])
    control([0.2], 0)
    with pytest.raises(fmjs.PlantError, match="wanted"):
        control([0.2], 0, wanted=[np.nan])
    assert np.isinf(control.error).all()


class OnEvents:
    """It holds its input for three steps."""

    def __init__(self):
        self.calls, self.held = 0, 0.0

    def __call__(self, x, mode):
        self.held, self.calls = self.held if self.calls % 3 else -0.4 * x, self.calls + 1
        return self.held


def in_a_closure():
    own = OnEvents()
    return lambda x, mode: own(x, mode)


@pytest.mark.parametrize("make", [OnEvents, in_a_closure, lambda: OnEvents().__call__])
def test_each_run_has_its_own_copy_of_a_controller_with_memory(make):
    plant, alone, x, expected = fmjs.Plant(1.05, 1, u_max=1, x0=0.5), OnEvents(), np.array([0.5]), []
    for _ in range(10):
        expected.append(alone(x, 0))
        x = plant.step(x, expected[-1], 0)
    design = fmjs.from_controller(plant, make())
    for _ in range(2):
        np.testing.assert_allclose(fmjs.simulate(design, steps=10, runs=4).u, [expected] * 4)
    first, second = design.controller(), design.controller()
    assert [first([0.5], 0), first([0.1], 0), second([0.1], 0)] == pytest.approx([-0.2, -0.2, -0.04])
