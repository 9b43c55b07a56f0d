"""Input that is easy to misread gets a message that names the cause."""

import inspect
import pickle

import pytest

import fmjs_core as fmjs

FUNCTIONS = [name for name in fmjs.__all__ if inspect.isfunction(getattr(fmjs, name))]


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: fmjs.Plant(2, 1, Q=1), "S"),
        (lambda: fmjs.synthesize(fmjs.robot_arm(), metod="auto"), "method"),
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
