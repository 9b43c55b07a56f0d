"""The explorer keeps its user's choices, says what it shows, and gives code that makes it again."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.support.maths import as_plain_text
from fmjs_core.tools.view import explorer as explorer_module
from fmjs_core.tools.view.animation import _status
from fmjs_core.tools.view.sliders import Sliders

OPTIONS = {"method": "dpo", "guarantee": "mean-square", "premises": "unmatched", "hold_x0": False}


def sliders_for(plant):
    return Sliders(plant, OPTIONS, np.ones(plant.states), np.ones(1 + plant.inputs), lambda: None)


@pytest.mark.parametrize("own", ["mean-square", "every-path"])
@pytest.mark.parametrize(("name", "there", "back"), [("method", "cells", "dpo"), ("disturbance", 0.1, 0)])
def test_the_users_own_guarantee_comes_back(arm, own, name, there, back):
    sliders = sliders_for(arm)
    sliders.guarantee.value = own
    getattr(sliders, name).value = there
    assert sliders.guarantee.value == "every-path" and sliders.guarantee.disabled
    getattr(sliders, name).value = back
    assert sliders.state().options["guarantee"] == own and not sliders.guarantee.disabled


def test_each_row_of_probabilities_adds_up_as_it_is_shown(arm):
    sliders, chance = (
        sliders_for(arm.replace(P=np.tile([1 / 3, 1 / 3, 1 / 6, 1 / 6], (4, 1)))),
        np.random.default_rng(0),
    )
    for _ in range(100):
        assert all(sum(round(100 * each.value) for each in row) == 100 for row in sliders.P)
        sliders.P[chance.integers(4)][chance.integers(4)].value = chance.integers(101) / 100


def test_modes_that_rest_apart_are_designed_for_once_and_shown_with_their_target(monkeypatch):
    made = []

    def counted(plant, real=explorer_module.designed, **options):
        made.append(real(plant, **options))
        return made[-1]

    monkeypatch.setattr(explorer_module, "designed", counted)
    explorer = fmjs.Explorer(fmjs.load_plant("boost"), runs=3, steps=5, resolution=30_000)
    assert explorer.sliders.premises.value == explorer.design.premises and explorer.sliders.premises.disabled
    explorer.sliders.mode0.value = 2
    assert explorer.wait(60) and explorer.design.plant.mode0 == 1 and len(made) == 1
    picture = explorer._canvas.svg
    assert all(each in picture for each in ('"fmjs-target"', '"fmjs-x-target"', "v (V)", "time (s)", "mode 2"))


def test_a_bound_that_is_too_far_to_draw_is_named():
    picture = fmjs.Explorer(fmjs.load_plant("reactor"), runs=3, steps=5)._canvas.svg
    assert all(each in picture for each in ("bound at 280", "T (K)", "time (min)"))
    assert 'd="" transform="scale(.1)" fill="none"' not in picture.partition("</svg>")[0]  # the plane has a bound


@pytest.mark.parametrize("push", [0, 0.05])
def test_the_code_that_it_gives_makes_the_design_on_display(tmp_path, monkeypatch, push):
    monkeypatch.chdir(tmp_path)
    explorer = fmjs.Explorer(fmjs.load_plant("samuelson").replace(u_max=3), runs=2, steps=2, op3_weight=0.1)
    explorer.sliders.P[0][1].value, explorer.sliders.R.index = 0.3, 15
    explorer.sliders.width.value = push
    assert explorer.wait(60)
    explorer._show_command()
    exec(text := explorer._command.value, found := {})
    np.testing.assert_array_equal(found["design"].P_region, explorer.design.P_region)
    assert text.splitlines()[-1] == f"# {explorer.command()}" and "in a shell" in text.splitlines()[-2]


def test_a_run_that_starts_outside_is_not_said_to_have_left(dpo):
    assert _status(dpo, fmjs.simulate(dpo, [3, 9], runs=1, steps=2), 0)[0] == "started outside its region"


def test_simple_formulas_are_shown_without_their_dollars():
    assert as_plain_text(r"$x_1$, $\dot\theta_{12}$, $\frac{a}{b}$, $5 to $6") == "x₁, θ̇₁₂, $\\frac{a}{b}$, $5 to $6"


def test_the_length_of_its_runs_does_not_depend_on_their_number():
    """The cost is 1 / (1 - A^2). After 60 steps, as many again could add 0.4% to it, or for the slower plant 9%."""
    for A, steps in ((0.94, 60), (0.97, 120)):
        plant = fmjs.Plant(A=A, B=1e-6, u_max=1, x_max=2, x0=1)
        assert [fmjs.Explorer(plant, runs=runs).runs.steps for runs in (1, 100)] == [steps] * 2
