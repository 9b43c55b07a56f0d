"""Input that is easy to misread gets a message that names the cause."""

import inspect
import json
import pickle
import re

import control
import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import case

FUNCTIONS = [name for name in fmjs.__all__ if inspect.isfunction(getattr(fmjs, name))]


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: fmjs.Plant(2, 1, Q=1), "S"),
        (lambda: fmjs.synthesize(fmjs.robot_arm(), "dpo", metod="auto"), "method"),
        (lambda: fmjs.simulate(fmjs.robot_arm(), step=5), "steps"),
        (lambda: fmjs.from_equations(2, 1, [], umax=1), "u_max"),
    ],
)
def test_a_mistyped_keyword_names_the_nearest_and_is_still_a_type_error(call, nearest):
    with pytest.raises(TypeError, match=f"Did you mean '{nearest}'") as caught:
        call()
    assert isinstance(caught.value, fmjs.PlantError)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_public_function_does_so_and_can_be_sent_to_a_process(name):
    function = getattr(fmjs, name)
    assert pickle.loads(pickle.dumps(function)) is function
    parameters = inspect.signature(function).parameters.values()
    if parameters and all(each.kind is not each.VAR_KEYWORD for each in parameters):
        with pytest.raises(fmjs.PlantError, match="Unknown argument 'nonsense'"):
            function(nonsense=1)


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ({"u_max": [-2, 5]}, "u_min=-2, u_max=5"),
        ({"u_max": [0, 5]}, "resting value"),
        ({"x_max": [-3, 1]}, "x_min=-3, x_max=1"),
        ({"x_max": [[-3, 1], [-2, 4]]}, r"x_min=\[-3, -2\], x_max=\[1, 4\]"),
        ({"x_max": [[-3, -4], [1, 2]]}, r"x_max=\[1, 2\]"),
        ({"w_max": [-0.1, 0.3]}, "wider side, w_max=0.3,"),
    ],
)
def test_a_range_in_place_of_a_bound(fields, remedy):
    with pytest.raises(fmjs.PlantError, match=f"looks like a range.*{remedy}"):
        fmjs.Plant(np.eye(2), [0, 1], **fields)


def test_half_spaces_get_one_warning():
    with pytest.warns(fmjs.FmjsWarning, match=r"-10 <= \[1, 0\] x <= 2.*symmetric.*<= 2.*x_min=-inf") as caught:
        design = fmjs.synthesize(case("half_spaces").replace(R=1), "polytope")
    assert len(caught) == 1 and design.extent(0)[0] == pytest.approx(2)
    with pytest.warns(fmjs.FmjsWarning, match="opposed"):
        fmjs.Plant(np.eye(2), [0, 1], Phi=[[1, 2], [-2, -4]], x_max=[1, np.inf])
    assert len(fmjs.Plant(np.eye(2), [0, 1], Phi=[[1, 2], [-2, -4]], x_max=[1, 2]).Phi) == 2


def test_a_flat_b_for_each_mode_gets_both_readings():
    with pytest.warns(fmjs.FmjsWarning, match="2 inputs.*one flat B per mode") as caught:
        assert case("flat_b").inputs == 2
    columns, shared = map(json.loads, re.findall(r"B = (\[.*?\])\.", str(caught[0].message)))
    assert case("flat_b", B=columns).B[:, 0, :, 0].tolist() == [[0, 1], [0, 0.5]]
    assert case("flat_b", B=shared).inputs == case("flat_b", u_max=[5, 5]).inputs == 2
    with pytest.raises(fmjs.PlantError, match="flat column for each mode"):
        fmjs.Plant([np.eye(2)] * 3, [[0, 1]] * 3, np.eye(3))


def test_a_flat_b_for_each_mode_of_equations_gets_both_readings():
    def plant(B):
        return fmjs.from_equations(lambda z: [[1, 0.1], [z[0], 1]], B, [("cos(x1)", -1, 1)], P=np.eye(2))

    with pytest.warns(fmjs.FmjsWarning, match="one flat B per mode") as caught:
        plant([[0, 1], [0, 0.5]])
    readings = map(json.loads, re.findall(r"B = (\[.*?\])\.", str(caught[0].message)))
    assert [plant(B).inputs for B in readings] == [1, 2]


def with_term(term, **fields):
    terms = [("cos(x2)", -1, 1), term]
    return fmjs.from_equations(lambda z: [[0, 1], [z[1], 0.1 * z[0] - 1]], [0, 1], terms, dt=0.1, **fields)


@pytest.mark.parametrize(
    ("term", "fields", "said"),
    [
        (("sin(x1)/x1", 0.9, 1), {"x_max": 2}, r"'sin\(x1\)/x1'.*from about 0.45465 to 1\."),
        ((lambda x: np.sinc(x[0] / np.pi), 0.9, 1), {"x_max": 2}, r"from about 0.45465 to 1\."),
        (("cos(x1)/x1", -1, 1), {}, r"'cos\(x1\)/x1'.*pole.*\[0, 0\]"),
        (("1/(x1 - 0.7)", -9, 9), {"x_max": 2}, r"pole.*near x = \[0.7,"),
        (("cos(x1)", -1, 0.5), {}, "is 1 at the origin"),
    ],
)
def test_a_term_outside_its_bounds_is_named(term, fields, said):
    with pytest.raises(fmjs.PlantError, match=rf"^terms\[1\].*{said}") as caught:
        with_term(term, **fields)
    assert "memberships" not in str(caught.value)


def test_the_term_is_named_after_a_change_too():
    with pytest.raises(fmjs.PlantError, match=r"^terms\[1\]"):
        with_term(("sin(x1)/x1", 0.9, 1), x_max=0.5).replace(x_max=2)


@pytest.mark.parametrize(("bounds", "side"), [((-1, 3), "-0.9999"), ((-3, 1), "0.9999")])
def test_the_note_names_the_side_on_which_a_term_leaves_its_bounds(bounds, side):
    plant = fmjs.from_equations(lambda z: [[0, 1], [z[0], -1]], [0, 1], [("x1", *bounds)], dt=0.1, u_max=5)
    (note,) = fmjs.synthesize(plant, "dpo").notes
    assert f"symmetric about the origin, and somewhere beyond [1, 0] x = {side} a term leaves its bounds" in note


def test_the_report_says_how_several_continuous_rules_were_sampled():
    held = fmjs.from_statespace([control.ss(a, 1, 1, 0) for a in (1, 2)], dt=0.1, u_max=1)
    stepped = fmjs.Plant([1, 2], 1, dt=0.1, u_max=1)
    assert held.A.ravel() == pytest.approx(np.exp([0.1, 0.2])) and stepped.A.ravel() == pytest.approx([1.1, 1.2])
    assert "separate zero-order hold of each rule at 0.1 s" in str(fmjs.synthesize(held, "dpo").verify())
    assert "Euler's rule at 0.1 s" in str(fmjs.synthesize(stepped, "dpo").verify())


def test_a_policy_that_takes_only_the_states_is_told_so(dpo):
    with pytest.raises(fmjs.PlantError, match="function of the states and the modes"):
        fmjs.simulate(dpo, wanted=lambda x: x)


def test_a_report_says_what_is_promised_before_its_margins(dpo):
    lines = str(dpo.verify()).splitlines()
    assert lines[1] == "Guaranteed:" and lines.index("Not guaranteed:") < 8
    assert next(k for k, line in enumerate(lines) if "smallest margin" in line) > lines.index("Not guaranteed:")
