"""converge=False: a filter that keeps the region and the bounds, and otherwise leaves a controller alone."""

import numpy as np
import pytest

import fmjs_core as fmjs

import stress
from conftest import arm_design, designed, every_path_arm, sine_step
from exported import made, octave


def tracking(design, goal):
    """The Riccati law around the state (goal, 0), at which Limon's plant rests without an input."""
    K = fmjs.coupled_riccati(design.plant).K[0]
    return lambda x, mode: (x - [goal, 0]) @ K.T


def last_state(design, goal, **options):
    runs = fmjs.simulate(design, [0, 0], steps=300, runs=1, wanted=tracking(design, goal), **options)
    assert not runs.violations.any() and not runs.left_region.any()
    return runs.x_final[0]


@pytest.mark.parametrize("method", ["auto", "polytope", "cells", "dpo", "empc"])
def test_a_tracking_law_reaches_its_goal(method):
    design = designed("limon", method, **{"resolution": 20_000} if method == "cells" else {})
    np.testing.assert_allclose(last_state(design, 2, converge=False), [2, 0], atol=1e-9)
    assert abs(last_state(design, 2)[0]) < 0.5


def test_a_goal_beyond_the_bound_is_followed_up_to_the_bound():
    np.testing.assert_allclose(last_state(designed("limon", "auto"), 9, converge=False), [5, 0], atol=0.05)


@pytest.mark.parametrize("name", ["filter", "matched", "polytope", "cells"])
def test_an_input_is_changed_only_if_it_would_lead_to_the_rim_or_beyond(name):
    """One controller serves all calls, since it has no schedule."""
    design = arm_design("cells", resolution=(96, 256)) if name == "cells" else every_path_arm(name)
    control, rng, kept, changed = design.controller(converge=False), np.random.default_rng(0), 0, 0
    for x in design.boundary(2, 300) * rng.uniform(0, 1, (300, 1)) ** 0.3:
        wanted = rng.uniform(-40, 40, 1)
        u = control(x, 2, wanted=wanted)
        assert all(design.contains(sine_step(x, u[0], 2), mode) for mode in range(4))
        # An unmatched design must also allow for weights that the arm does not have at this state.
        steps = [design.plant.step(x, wanted, 2, theta) for theta in design.certificate.cover.weights.sum(axis=2)]
        steps = [sine_step(x, wanted[0], 2)] if design.premises == "matched" else steps
        if all(design.level(after, mode) < 0.95 for after in steps for mode in range(4)):
            assert u == wanted
            kept += 1
        changed += u != wanted
    assert kept > 30 and changed > 10


@pytest.mark.parametrize("case", ["dpo", "polytope", "cells", "two inputs, cells", "every uncertainty, polytope"])
def test_the_batch_c_and_matlab_agree_with_one_run(tmp_path, case):
    design, rng = made(case, filters=True), np.random.default_rng(1)
    size = np.where(np.isfinite(design.plant.u_max), design.plant.u_max, 1)
    x = design.boundary(1, 40) * rng.uniform(0.7, 1, (40, 1))
    wanted = 2 * size * rng.uniform(-1, 1, (40, len(size)))

    def inputs(start_run):
        control = start_run()
        return np.array([control(state, 1, asked) for state, asked in zip(x, wanted)]) / size

    expected = inputs(stress.in_python(design, converge=False))
    assert np.abs(expected - inputs(stress.in_a_batch(design))).max() > 1e-3
    np.testing.assert_allclose(inputs(stress.in_a_batch(design, converge=False)), expected, atol=1e-9)
    np.testing.assert_allclose(inputs(stress.in_c(design, tmp_path, converge=False)), expected, atol=1e-5)
    fmjs.export_matlab(design, tmp_path, "arm")
    script = "for k = 1:40, [u(k, :), status(k)] = arm_control(x(k, :), 2, wanted(k, :), [], false); end"
    found = octave(tmp_path, script, x=x, wanted=wanted)
    assert not found["status"].any()
    np.testing.assert_allclose(found["u"] / size, expected, atol=1e-5)


def test_it_leaves_the_designs_other_controllers_as_they_were():
    design = designed("limon", "auto")
    before = last_state(design, 2)
    fmjs.simulate(design, [1, 0], converge=False, workers=2, runs=2)
    assert (last_state(design, 2) == before).all() and "with converge=False" in design.verify().not_guaranteed


def test_what_cannot_do_without_convergence_says_so(arm, dpo):
    for call, message in [
        (lambda: dpo.controller(converge=False), "every-path"),
        (lambda: every_path_arm("online").controller(converge=False), "fixed region"),
        (lambda: every_path_arm("polytope").controller(converge="no"), "True or False"),
        (lambda: fmjs.simulate(arm, converge=False), "needs a design"),
    ]:
        with pytest.raises(fmjs.PlantError, match=message):
            call()
